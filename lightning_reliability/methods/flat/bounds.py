"""What is still known of an input that gets no trusted value."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from lightning_reliability.methods.flat.corners import Corners, walk_to_corners
from lightning_reliability.methods.flat.proposal import wider
from lightning_reliability.methods.flat.widening import StepCounts, in_the_input
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import plain_sampling
from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.base import is_graded
from lightning_reliability.tensors.normal import LATENT_LIMIT
from lightning_reliability.tensors.rows import pick, where_true

# A search may miss nearer regions, so a bound has only this share of the depth that it found.
_TRUSTED_DEPTH = 1 / 2
# A few failures of the widest noise count as those of a noise that is only so many times wider. A
# bounded noise does not grow even that much, and its few failures then give no bound.
_TRUSTED_SCALE = 2.0


def bound_of_corners(corners: Corners, are_common: Tensor) -> Tensor:
    """Return the bound on ln p that the corners give, with room for nearer ones that were not met.

    Args:
        are_common: Whether failures are common under a wide noise. Where they are not, they may be
            those of a near corner of many values, whose walks were cut short.
    """
    log_bound = _TRUSTED_DEPTH * corners.log_masses.amax(1).double()
    return log_bound.where(are_common, log_bound.maximum(corners.highest_log_mass))


def with_a_bound(searched: Outcome, counts: StepCounts, log_of_corners: Tensor) -> Outcome:
    """Return the outcome of a search with a bound, and with a guess where it has no value.

    The counts bound a boundary that is flat or bends inward, and the search bounds a corner.
    """
    has_no_value = searched.log_lower.isinf()
    log_of_draws = (_TRUSTED_DEPTH * searched.log_upper).masked_fill(has_no_value, -math.inf)
    log_guess, log_of_counts = counts.log_p_of_a_plane()
    log_bound = log_of_counts.maximum(log_of_corners).maximum(log_of_draws)

    outcome = searched.copy()
    outcome.tighten_bound(log_bound)
    # The guess is far too low for a corner, so it goes no deeper than the bound suggests.
    outcome.revise(has_no_value, log_p=log_guess.maximum(log_bound / _TRUSTED_DEPTH))
    return outcome


def judge_unbroken(problem: Problem, counts: StepCounts, walk_steps: int) -> Outcome:
    """Try the widest noise on inputs that the widening has not broken.

    That no label turns under it proves nothing, since a corner of many values is hardly likelier
    there. So an input needs a score that stays far from failure, or a failure that is far away.
    Any other gets plain draws.
    """
    draws = problem.common_calls_left // 2
    scale = problem.zeros() + LATENT_LIMIT
    u = wider(problem.draw(draws), scale)
    scores = problem.exploring().scores(u)
    hits = (scores >= 0).sum(1, keepdim=True).double()
    widest = StepCounts(scale[:, None].double(), hits, problem.full(draws, 1))
    counts = in_the_input(counts.joined(widest, axis=1), problem)

    never = problem.full(-math.inf)
    outcome = Outcome.of(never, never, never)
    is_far = (hits[:, 0] > 0) & (counts.scale[:, -1] > _TRUSTED_SCALE)
    if len(rows := where_true(is_far)):
        failure = pick(u[rows], scores[rows].argmax(1, keepdim=True))
        outcome.put(rows, _bounded(problem.take(rows), failure, counts.take(rows), walk_steps))
    # A wide noise may only lower the score, so the one without noise counts too.
    clean_scores = problem.clean.scores[problem.index, None]
    stays_clear = _stays_clear(torch.cat([scores, clean_scores], 1))
    if len(rows := where_true(~is_far & ~stays_clear)):
        unknown = problem.take(rows)
        outcome.put(rows, plain_sampling(unknown, unknown.common_calls_left))
    return outcome


def _stays_clear(scores: Tensor) -> Tensor:
    """Mark the inputs whose highest score is further from failure than from their lowest."""
    highest = scores.amax(1)
    return is_graded(scores) & (-highest > highest - scores.amin(1))


def _bounded(problem: Problem, failure: Tensor, counts: StepCounts, walk_steps: int) -> Outcome:
    """Bound inputs by one `failure` of the widest noise, and by how few of those there were."""
    corner = walk_to_corners(problem.exploring(), failure, torch.zeros_like(failure), walk_steps)
    trusted_counts = replace(counts, scale=counts.scale.clamp(max=_TRUSTED_SCALE))
    _, log_of_counts = trusted_counts.log_p_of_a_plane()
    is_common = torch.zeros_like(log_of_counts, dtype=torch.bool)
    log_bound = log_of_counts.maximum(bound_of_corners(corner, is_common))
    outcome = Outcome.without_interval(log_bound)
    outcome.tighten_bound(log_bound)
    return outcome.flag(outcome.trusted, Doubt.NO_FAILURE)
