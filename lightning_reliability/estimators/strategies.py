"""The methods of the default that follow gradients, with their checks and second tries."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from torch import Tensor

from lightning_reliability.estimators.ams import AMS
from lightning_reliability.estimators.annealed_tilt import AnnealedTilt
from lightning_reliability.estimators.base import run
from lightning_reliability.gradient_free.strata import by_number_of_changes
from lightning_reliability.gradient_free.subset import subset_simulation
from lightning_reliability.model.evaluation import module_of
from lightning_reliability.model.problem import Problem
from lightning_reliability.routing import FEW_FEATURES, chains_alone, first_try
from lightning_reliability.sampling.allowance import handed
from lightning_reliability.sampling.levels import LOW_DIMENSION
from lightning_reliability.sampling.outcome import REASONS, Doubt, Outcome
from lightning_reliability.sampling.plain import plain_look
from lightning_reliability.scores.base import BuiltIn
from lightning_reliability.tensors.rows import where_true
from lightning_reliability.tilt.roughness import RANK_GRADIENTS, gradient_rank

_LONG_TILT = AnnealedTilt(tolerance=0.4, max_calls=60_000)
_CROSS_CHECK = AMS(num_particles=512, quantile=0.1)
# Close levels give under two thirds of the usual variance for the same calls.
_FEW_PIXELS = AMS(num_particles=192, mcmc_steps=44, quantile=0.5)
_LOW_DIMENSION_SPLIT = AMS(num_particles=1024)
# A mismatch up to this leaves a tilt's weights even enough to trust their spread.
_FLAT = 0.02
# What a bent tilt may have missed, in nats, where the calls pay for no splitting.
_UNCHECKED = 0.8
# From this ln p on, plain draws reach every region that matters.
_COMMON = -1.5
# Splitting replaces a tilt's result only where it can run to the floor.
AMPLE_CALLS = 500_000
# Below this many calls, splitting is no better than a second try by gradients.
FEWEST_FOR_SPLITTING = 5000
# Plain draws from a model that no other method can be trusted on.
_DRAWS_OF_A_RANDOM_MODEL = 20_000
# What splitting usually takes an input, where nothing limits it.
SPLITTING_CALLS = 200_000

FEW_DIRECTIONS = "the score bends in a few directions only"
FEW_DIMENSIONS = f"the noise has {LOW_DIMENSION} dimensions or fewer"


def by_gradients(problem: Problem) -> Outcome:
    """Plain sampling, tilts or a chain, as each input's first draws suggest."""
    outcome = first_try(problem)
    _second_try(outcome, problem)
    if problem.dim <= LOW_DIMENSION:
        outcome.log_upper += _UNCHECKED * _bent(outcome)
    bent = _bent_in_few_directions(outcome, problem)
    _announce(problem, FEW_DIRECTIONS, bent)
    _prefer_splitting(outcome, problem, bent, AMS())
    return _split_the_doubtful(outcome, problem)


def checked_tilts(problem: Problem) -> Outcome:
    """In few dimensions a gradient easily leads past a narrow region, so splitting checks it."""
    outcome = run(AnnealedTilt(), problem)
    _cross_check(outcome, problem)
    return _split_the_doubtful(outcome, problem)


def few_changes(problem: Problem) -> Outcome:
    """Strata by the number of changes, and splitting where failure takes more of them."""
    outcome = by_number_of_changes(problem)
    _retry(outcome, problem, subset_simulation, ~outcome.trusted & (problem.calls_left > 0))
    return outcome


def close_levels(problem: Problem) -> Outcome:
    """Few pixels turn one by one, which no smooth gradient describes."""
    return run(_FEW_PIXELS, problem)


def _split_the_doubtful(outcome: Outcome, problem: Problem) -> Outcome:
    wanted = _worth_splitting(outcome, problem) & (problem.calls_left >= FEWEST_FOR_SPLITTING)
    if wanted.any():
        _announce(problem, REASONS[Doubt(int(outcome.doubt[wanted].mode().values))], wanted)
        _retry(outcome, problem, splitting, wanted)
    return outcome


def _announce(problem: Problem, cause: str, wanted: Tensor) -> None:
    if problem.allowance is None and (count := int(wanted.sum())):
        calls = count * min(SPLITTING_CALLS, problem.common_calls_left)
        problem.runner.counter.on_fallback(cause, calls)


def _worth_splitting(outcome: Outcome, problem: Problem) -> Tensor:
    """The doubtful inputs that get a method of a hundred times the calls."""
    wanted = ~outcome.trusted
    if problem.dim > LOW_DIMENSION:
        wanted &= (outcome.doubt != Doubt.OUT_OF_CALLS) | _warped(
            outcome
        )  # A chain that was merely hurried.
    if problem.allowance is not None and problem.dim > FEW_FEATURES:
        # On a large, rough network it would take hours, which no budget is meant to allow.
        wanted &= ~_chained(outcome)
    return wanted


def _chained(outcome: Outcome) -> Tensor:
    return outcome.diagnostics.get("chained", outcome.log_p * math.nan) == 1


def _warped(outcome: Outcome) -> Tensor:
    """Whose score no method that uses its scale can follow."""
    return outcome.diagnostics.get("warped", outcome.log_p * math.nan) == 1


def without_fallback(problem: Problem) -> Outcome:
    """Count the failures that turn up, and guess the rest. No costlier method would be trusted."""
    draws = min(_DRAWS_OF_A_RANDOM_MODEL, problem.common_calls_left // 2)
    outcome = plain_look(problem, Doubt.RANDOM_MODEL, draws)
    rows = where_true(outcome.diagnostics["hits"] == 0)
    if len(rows) and problem.runner.gradient_fault is None:
        guess = first_try(problem.take(rows))
        outcome.log_p[rows] = guess.log_p.minimum(outcome.log_p[rows])
    return outcome


def _second_try(outcome: Outcome, problem: Problem) -> None:
    """Give doubtful inputs whatever calls are left."""
    if problem.allowance is not None:
        # A fit or a chain that was cut short raises doubts that a longer chain may not have.
        wanted = ~outcome.trusted & ~_warped(outcome)
        if wanted.any():
            shared = handed(problem, where_true(wanted), problem.shared_calls_left)
            # A chain is blind where the gradient is, and few dimensions are cheap to split.
            blind = bool((outcome.doubt[wanted] == Doubt.NO_GRADIENT).all())
            method = subset_simulation if blind or problem.dim <= LOW_DIMENSION else chains_alone
            _retry(outcome, problem, lambda _: method(shared), wanted)
        return
    if problem.dim > FEW_FEATURES or problem.common_calls_left < _LONG_TILT.max_calls:
        wanted = ~outcome.trusted & ~_chained(outcome) & (outcome.doubt != Doubt.NO_GRADIENT)
        wanted &= ~_warped(outcome)
        _retry(outcome, problem, chains_alone, wanted)
    starved = (outcome.doubt == Doubt.FEW_SAMPLES) | (outcome.doubt == Doubt.NO_FAILURE)
    _retry(outcome, problem, partial(run, _LONG_TILT), starved & ~_warped(outcome))


def splitting(problem: Problem) -> Outcome:
    """AMS where the calls are ample, again with longer chains where they mixed poorly."""
    calls, low = problem.common_calls_left, problem.dim <= LOW_DIMENSION
    if calls < AMPLE_CALLS:
        return subset_simulation(problem)
    outcome = run(AMS(), problem)
    patient = AMS(mcmc_steps=50 if low else 200)
    _retry(outcome, problem, partial(run, patient), outcome.doubt == Doubt.POOR_MIXING)
    return outcome


def _retry(
    outcome: Outcome, problem: Problem, method: Callable[[Problem], Outcome], wanted: Tensor
) -> None:
    rows = where_true(wanted)
    if not len(rows):
        return
    new, old = method(problem.take(rows)), outcome.take(rows)
    # Broken methods err low, so a second answer far below the first one's interval is no comfort.
    new.flag(new.log_upper < old.log_lower - 2, Doubt.CONTRADICTED)
    # Of two doubtful answers keep the higher, or the one that has seen a failure.
    keep_old = ~new.trusted & old.log_lower.isfinite()
    keep_old &= (old.log_p > new.log_p) | new.log_lower.isinf()
    better = where_true(~keep_old)
    outcome.put(rows[better], new.take(better))


def _bent(outcome: Outcome) -> Tensor:
    """Whose tilts met anything but flat boundaries."""
    nothing = outcome.log_p * math.nan
    mismatch, annealed = (
        outcome.diagnostics.get(name, nothing) for name in ("mismatch", "annealed")
    )
    return (mismatch > _FLAT) | (annealed == 1)


def _cross_check(outcome: Outcome, problem: Problem) -> None:
    """Doubt a tilt's result where splitting finds clearly more, or replace it if it is bent."""
    several = outcome.diagnostics.get("tilts", problem.full(0.0)) > problem.runner.modes
    ample = problem.calls_left >= AMPLE_CALLS
    bent = (_bent(outcome) | several) & _estimated(outcome, problem) & ample
    if len(rows := where_true(outcome.trusted & ~bent)):
        check, tilted = run(_CROSS_CHECK, problem.take(rows)), outcome.take(rows)
        tilted.flag(check.log_lower > tilted.log_upper, Doubt.CONTRADICTED)
        outcome.put(rows, tilted)
    _prefer_splitting(outcome, problem, bent, _LOW_DIMENSION_SPLIT)
    outcome.log_upper += _UNCHECKED * (_bent(outcome) & ~ample)


def _bent_in_few_directions(outcome: Outcome, problem: Problem) -> Tensor:
    """A few variables among many bend a boundary as they do in low dimension."""
    wanted = _estimated(outcome, problem) & (problem.calls_left >= AMPLE_CALLS)
    # A network has few directions too where the noise turns few ReLUs, but tilts suit it.
    owner = module_of(problem.runner.perturbed.model)
    network = owner is not None and next(owner.parameters(), None) is not None
    wanted &= not network and not isinstance(problem.runner.score, BuiltIn)
    if len(rows := where_true(wanted)):
        rank = gradient_rank(problem.take(rows))
        wanted[rows] = (rank < RANK_GRADIENTS - 1) & ((rank > 1) | _bent(outcome)[rows])
    return wanted


def _estimated(outcome: Outcome, problem: Problem) -> Tensor:
    return outcome.trusted & (outcome.log_p > problem.log_floor) & (outcome.log_p < _COMMON)


def _prefer_splitting(outcome: Outcome, problem: Problem, wanted: Tensor, method: AMS) -> None:
    """Tilts miss the mass along a ridge, between close regions and behind a jump, and cannot tell.

    Splitting finds it. The tilt's result stands only where splitting fails or finds clearly less.
    """
    if len(rows := where_true(wanted)):
        split, tilted = run(method, problem.take(rows)), outcome.take(rows)
        short = split.log_upper < tilted.log_lower
        tilted.flag(~split.trusted & (split.log_lower > tilted.log_upper), Doubt.CONTRADICTED)
        outcome.put(rows, tilted)
        # Splitting has its own bad days, on scores that rise unevenly, so the interval spans both.
        split.log_lower = split.log_lower.minimum(tilted.log_lower)
        split.log_upper = split.log_upper.maximum(tilted.log_upper)
        better = where_true(split.trusted & ~short)
        outcome.put(rows[better], split.take(better))
