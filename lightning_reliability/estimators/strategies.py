"""The methods of the default's table, and the checks that splitting makes of tilts."""

from __future__ import annotations

from torch import Tensor

from lightning_reliability.estimators.ams import AMS
from lightning_reliability.estimators.annealed_tilt import AnnealedTilt
from lightning_reliability.estimators.base import run
from lightning_reliability.estimators.escalation import (
    AMPLE_CALLS,
    FEWEST_FOR_SPLITTING,
    SPLITTING,
    STEPS,
    announce,
    escalate,
    splitting,
    take_the_better,
)
from lightning_reliability.methods.gradient_free.strata import by_number_of_changes
from lightning_reliability.methods.gradient_free.subset import subset_simulation
from lightning_reliability.methods.sampling.levels import LOW_DIMENSION
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import plain_look
from lightning_reliability.methods.tilt.roughness import RANK_GRADIENTS, gradient_rank
from lightning_reliability.model.modules import module_of
from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.base import BuiltIn
from lightning_reliability.tensors.rows import where_true

_CROSS_CHECK = AMS(num_particles=512, quantile=0.1)
# Close levels give under two thirds of the usual variance for the same calls.
_FEW_PIXELS = AMS(num_particles=192, mcmc_steps=44, quantile=0.5)
_LOW_DIMENSION_SPLIT = AMS(num_particles=1024)
# What a bent tilt may have missed, in nats, where the calls pay for no splitting.
_UNCHECKED = 0.8
# From this ln p on, plain draws reach every region that matters.
_COMMON = -1.5
# Plain draws from a model that no other method can be trusted on.
_DRAWS_OF_A_RANDOM_MODEL = 20_000

FEW_DIRECTIONS = "the score bends in a few directions only"
FEW_DIMENSIONS = f"the noise has {LOW_DIMENSION} dimensions or fewer"


def by_gradients(problem: Problem) -> Outcome:
    """Plain sampling, tilts, a chain or splitting, as each input's first draws suggest."""
    outcome = escalate(problem)
    if problem.dim <= LOW_DIMENSION:
        outcome.log_upper += _UNCHECKED * outcome.bent
    if len(rows := where_true(_bent_in_few_directions(outcome, problem))):
        announce(problem.take(rows), FEW_DIRECTIONS)
        _prefer_splitting(outcome, problem, rows, AMS())
    return outcome


def checked_tilts(problem: Problem) -> Outcome:
    """In few dimensions a gradient easily leads past a narrow region, so splitting checks it."""
    outcome = run(AnnealedTilt(), problem)
    ample = problem.calls_left >= AMPLE_CALLS
    bent = outcome.bent & _estimated(outcome, problem) & ample
    if len(rows := where_true(outcome.trusted & ~bent)):
        check, tilted = run(_CROSS_CHECK, problem.take(rows)), outcome.take(rows)
        outcome.put(rows, tilted.flag(check.log_lower > tilted.log_upper, Doubt.CONTRADICTED))
    if len(rows := where_true(bent)):
        _prefer_splitting(outcome, problem, rows, _LOW_DIMENSION_SPLIT)
    outcome.log_upper += _UNCHECKED * (outcome.bent & ~ample)
    if len(rows := where_true(~outcome.trusted & (problem.calls_left >= FEWEST_FOR_SPLITTING))):
        take_the_better(outcome, rows, splitting(problem.take(rows)))
    return outcome


def few_changes(problem: Problem) -> Outcome:
    """Strata by the number of changes, and splitting where failure takes more of them."""
    outcome = by_number_of_changes(problem)
    if len(rows := where_true(~outcome.trusted & (problem.calls_left > 0))):
        take_the_better(outcome, rows, subset_simulation(problem.take(rows)))
    return outcome


def close_levels(problem: Problem) -> Outcome:
    """Few pixels turn one by one, which no smooth gradient describes."""
    return run(_FEW_PIXELS, problem)


def without_fallback(problem: Problem) -> Outcome:
    """Count the failures that turn up, and guess the rest. No costlier method would be trusted."""
    draws = min(_DRAWS_OF_A_RANDOM_MODEL, problem.common_calls_left // 2)
    outcome = plain_look(problem, Doubt.RANDOM_MODEL, draws)
    rows = where_true(outcome.diagnostics["hits"] == 0)
    if len(rows) and problem.runner.gradient_fault is None:
        guess = escalate(problem.take(rows), [each for each in STEPS if each is not SPLITTING])
        outcome.log_p[rows] = guess.log_p.minimum(outcome.log_p[rows])
    return outcome


def _bent_in_few_directions(outcome: Outcome, problem: Problem) -> Tensor:
    """A few variables among many bend a boundary as they do in low dimension."""
    wanted = _estimated(outcome, problem) & (problem.calls_left >= AMPLE_CALLS)
    # A network has few directions too where the noise turns few ReLUs, but tilts suit it.
    owner = module_of(problem.runner.perturbed.model)
    network = owner is not None and next(owner.parameters(), None) is not None
    wanted &= not network and not isinstance(problem.runner.score, BuiltIn)
    if len(rows := where_true(wanted)):
        rank = gradient_rank(problem.take(rows))
        wanted[rows] = (rank < RANK_GRADIENTS - 1) & ((rank > 1) | outcome.bent[rows])
    return wanted


def _estimated(outcome: Outcome, problem: Problem) -> Tensor:
    return outcome.trusted & (outcome.log_p > problem.log_floor) & (outcome.log_p < _COMMON)


def _prefer_splitting(outcome: Outcome, problem: Problem, rows: Tensor, method: AMS) -> None:
    """Tilts miss the mass along a ridge, between close regions and behind a jump, and cannot tell.

    Splitting finds it. The tilt's result stands only where splitting fails or finds clearly less.
    """
    split, tilted = run(method, problem.take(rows)), outcome.take(rows)
    short = split.log_upper < tilted.log_lower
    tilted.flag(~split.trusted & (split.log_lower > tilted.log_upper), Doubt.CONTRADICTED)
    outcome.put(rows, tilted)
    # Splitting has its own bad days, on scores that rise unevenly, so the interval spans both.
    split.log_lower = split.log_lower.minimum(tilted.log_lower)
    split.log_upper = split.log_upper.maximum(tilted.log_upper)
    better = where_true(split.trusted & ~short)
    outcome.put(rows[better], split.take(better))
