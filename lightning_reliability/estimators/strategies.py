"""The methods of the default's table, and the checks that splitting makes of tilts."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_reliability.estimators.ams import AMS
from lightning_reliability.estimators.annealed_tilt import AnnealedTilt
from lightning_reliability.estimators.base import run_estimator
from lightning_reliability.estimators.escalation import (
    AMPLE_CALLS,
    FEWEST_FOR_SPLITTING,
    SPLITTING,
    STEPS,
    announce_splitting,
    escalate,
    splitting,
    splitting_alone,
)
from lightning_reliability.methods.flat.estimate import sample_by_labels
from lightning_reliability.methods.gradient_free.by_regression import sample_by_regression
from lightning_reliability.methods.gradient_free.strata import sum_over_strata
from lightning_reliability.methods.gradient_free.subset import subset_simulation
from lightning_reliability.methods.routing import FEW_FEATURES
from lightning_reliability.methods.sampling.levels import LOW_DIMENSION
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import plain_sampling, short_plain_run
from lightning_reliability.methods.sampling.retries import keep_better
from lightning_reliability.methods.sampling.weights import NO_HIT_BOUND
from lightning_reliability.methods.tilt.roughness import RANK_GRADIENTS, gradient_rank
from lightning_reliability.model.modules import module_of
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.mixed import LatentPerOption, MixedLatent
from lightning_reliability.scores.base import BuiltInScore
from lightning_reliability.tensors.rows import where_true

# A quick run that would show a region which flat tilts have missed.
_CROSS_CHECK = AMS(num_particles=512, quantile=0.1)
# Close levels give under two thirds of the usual variance for the same calls.
_FEW_PIXELS = AMS(num_particles=192, mcmc_steps=44, quantile=0.5)
# The run that takes the place of bent tilts in few dimensions.
_LOW_DIMENSION_SPLIT = AMS(num_particles=1024)
# What a bent tilt may have missed, in nats, where the calls pay for no splitting.
_UNCHECKED = 0.8
# The most plain draws from a model on which no other method can be trusted.
_DRAWS_OF_A_RANDOM_MODEL = 20_000

# The causes that are named when costly splitting is announced.
FEW_DIRECTIONS = "the score bends in a few directions only"
FEW_DIMENSIONS = f"the noise has {LOW_DIMENSION} dimensions or fewer"


def by_gradients(problem: Problem) -> Outcome:
    """Run plain sampling, tilts, a chain or splitting, as each input's first draws suggest."""
    outcome = escalate(problem)
    if problem.dim <= LOW_DIMENSION:
        outcome.raise_upper_end(_UNCHECKED * outcome.bent)
    if len(rows := where_true(_bent_in_few_directions(outcome, problem))):
        announce_splitting(problem.take(rows), FEW_DIRECTIONS)
        split = run_estimator(AMS(), problem.take(rows))
        outcome.put(rows, _prefer_splitting(outcome.take(rows), split))
    return outcome


def checked_tilts(problem: Problem) -> Outcome:
    """Run tilts and check them by splitting, since a gradient easily leads past a narrow region."""
    outcome = run_estimator(AnnealedTilt(), problem)
    ample = problem.calls_left >= AMPLE_CALLS
    to_split = outcome.bent & _has_a_value(outcome, problem) & ample
    if len(rows := where_true(outcome.trusted & ~to_split)):
        check = run_estimator(_CROSS_CHECK, problem.take(rows))
        tilted = outcome.take(rows)
        outcome.put(rows, tilted.flag(check.log_lower > tilted.log_upper, Doubt.CONTRADICTED))
    if len(rows := where_true(to_split)):
        split = run_estimator(_LOW_DIMENSION_SPLIT, problem.take(rows))
        outcome.put(rows, _prefer_splitting(outcome.take(rows), split))
    outcome.raise_upper_end(_UNCHECKED * (outcome.bent & ~ample))
    if len(rows := where_true(~outcome.trusted & (problem.calls_left >= FEWEST_FOR_SPLITTING))):
        keep_better(outcome, rows, splitting(problem.take(rows)))
    return outcome


def few_changes(problem: Problem) -> Outcome:
    """Sample in strata by the number of changes, and split where failure takes more of them."""
    outcome = sum_over_strata(problem)
    if len(rows := where_true(~outcome.trusted & (problem.calls_left > 0))):
        keep_better(outcome, rows, subset_simulation(problem.take(rows)))
    return outcome


def by_columns(problem: Problem) -> Outcome:
    """Follow a linear fit of a table's score, and go by the labels where that does not suit."""
    outcome = sample_by_regression(problem)
    if len(rows := where_true(~outcome.trusted & (problem.calls_left > 0))):
        keep_better(outcome, rows, flat_scores(problem.take(rows)))
    return outcome


def flat_scores(problem: Problem) -> Outcome:
    """Go by the labels alone, and split where failure takes too many values for that."""
    outcome = sample_by_labels(_with_a_latent_per_option(problem))
    # A failure of many values is one that the walks cannot follow, or that no wide draw meets.
    has_no_bound = outcome.log_bound == 0
    is_unmet = (outcome.doubt == Doubt.NO_FAILURE) & has_no_bound
    needs_many = (outcome.doubt == Doubt.MANY_VALUES) | is_unmet
    if len(rows := where_true(needs_many & (problem.calls_left > 0))):
        split = splitting_alone(problem.take(rows))
        # Where it stalls, the guess and the reason from the labels say more. Its bound still holds.
        stalled = where_true(split.doubt == Doubt.PLATEAU)
        split.put(stalled, outcome.take(rows[stalled]))
        outcome.put(rows, split)
    _draw_plainly_where_flagged(outcome, problem)
    return outcome


def _with_a_latent_per_option(problem: Problem) -> Problem:
    """Give each option of a sparse part its own latent, unless that makes too many."""
    mixed = MixedLatent.of(problem.noise_map, problem.zeros(1, 0))
    noise_map = LatentPerOption.of(problem.noise_map, mixed)
    return (
        problem.with_noise_map(noise_map)
        if problem.dim < noise_map.dim <= FEW_FEATURES
        else problem
    )


def _draw_plainly_where_flagged(outcome: Outcome, problem: Problem) -> None:
    """Give flagged inputs as many plain draws as a search took, where those would say more.

    The draws go into the ledger, from which every flagged result takes its interval.
    """
    rows = where_true(~outcome.trusted & (problem.calls_left > 0))
    if not len(rows):
        return
    flagged = problem.take(rows)
    draws = min(flagged.common_calls_left, int(flagged.spent.max()))
    has_failed = problem.ledger.plain_counts[flagged.index, 0] > 0
    is_loose = has_failed | (outcome.log_bound[rows] > math.log(NO_HIT_BOUND / draws))
    if len(loose := where_true(is_loose)):
        plain_sampling(flagged.take(loose), draws)


def close_levels(problem: Problem) -> Outcome:
    """Run AMS with close levels, since no smooth gradient describes a few pixels that turn."""
    return run_estimator(_FEW_PIXELS, problem)


def without_fallback(problem: Problem) -> Outcome:
    """Count the failures that turn up, and guess the rest. No costlier method would be trusted."""
    draws = min(_DRAWS_OF_A_RANDOM_MODEL, problem.common_calls_left // 2)
    outcome = short_plain_run(problem, Doubt.RANDOM_MODEL, draws)
    rows = where_true(outcome.diagnostics["hits"] == 0)
    if len(rows) and problem.gradient_fault is None:
        cheap_steps = [step for step in STEPS if step is not SPLITTING]
        guess = escalate(problem.take(rows), cheap_steps)
        outcome.put_guess(rows, guess.log_p.minimum(outcome.log_p[rows]))
    return outcome


def _bent_in_few_directions(outcome: Outcome, problem: Problem) -> Tensor:
    """Mark the inputs whose boundary a few variables among many bend, as in low dimension."""
    # A network has few directions too where the noise turns few ReLUs, but tilts suit it.
    if _is_a_network(problem) or isinstance(problem.scorer.score, BuiltInScore):
        return torch.zeros_like(outcome.bent)
    bent = _has_a_value(outcome, problem) & (problem.calls_left >= AMPLE_CALLS)
    if len(rows := where_true(bent)):
        rank = gradient_rank(problem.take(rows))
        bent[rows] = (rank < RANK_GRADIENTS - 1) & ((rank > 1) | outcome.bent[rows])
    return bent


def _is_a_network(problem: Problem) -> bool:
    """Return whether the model is a module that has parameters."""
    module = module_of(problem.runner.perturbed.model)
    return module is not None and next(module.parameters(), None) is not None


def _has_a_value(outcome: Outcome, problem: Problem) -> Tensor:
    """Mark the trusted results that lie above the floor."""
    return outcome.trusted & (outcome.log_p > problem.log_floor)


def _prefer_splitting(tilted: Outcome, split: Outcome) -> Outcome:
    """Return splitting's results in place of the tilts', for the same inputs.

    Tilts miss the mass along a ridge, between close regions and behind a jump, and cannot tell.
    Splitting finds it. The tilt's result stands only where splitting fails or finds clearly less.
    """
    found_less = split.log_upper < tilted.log_lower
    # Splitting has its own bad days, on scores that rise unevenly, so the interval spans both.
    spanning = split.copy()
    spanning.revise(
        split.trusted,
        log_lower=split.log_lower.minimum(tilted.log_lower),
        log_upper=split.log_upper.maximum(tilted.log_upper),
    )
    preferred = tilted.copy()
    preferred.flag(~split.trusted & (split.log_lower > tilted.log_upper), Doubt.CONTRADICTED)
    rows = where_true(split.trusted & ~found_less)
    preferred.put(rows, spanning.take(rows))
    return preferred
