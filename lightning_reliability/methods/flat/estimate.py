"""Divide the calls between the widening, the search and the last draws, and judge the result."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.flat.bounds import bound_of_corners, judge_unbroken, with_a_bound
from lightning_reliability.methods.flat.proposal import RegionMixture
from lightning_reliability.methods.flat.search import RegionSearch
from lightning_reliability.methods.flat.widening import (
    StepCounts,
    Widening,
    in_the_input,
    most_steps,
    widen,
)
from lightning_reliability.methods.sampling.allowance import in_groups, with_calls_left
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import (
    plain_sampling,
    plain_until_enough,
    short_plain_run,
)
from lightning_reliability.methods.sampling.weights import WeightSums
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import where_true

# With fewer calls than this, too few wide draws fail to show a tree's likeliest leaf.
FEWEST_FOR_LABELS = 750
# An input never takes more than this many.
_MOST_CALLS = 8000
# Its draws are kept, so a large input takes only as many calls as hold this many latents.
_MOST_LATENTS = 2**24
# The widening, the walks and the rounds' draws take at most these shares of them. The last draws
# get the rest, and alone give the estimate.
_WIDENING_SHARE = 0.17
_WALKING_SHARE = 0.28
_DRAWING_SHARE = 0.3
_ROUNDS = 4
# More calls buy more walks and longer ones alike. A round has one walk for the root of this many.
_CALLS_A_SQUARED_WALK = 125

# Plain sampling is tried if all the calls promise so many hits. The trial takes this share of them,
# and must see so many.
_PROMISING_HITS = 15
_TRIAL_SHARE = 1 / 8
_HITS_OF_A_TRIAL = 2

# Walks on trees keep no more values than this, on average. Those on planes of many keep more.
_MOST_VALUES_OF_A_CORNER = 6
# A plane takes about so many calls for each latent to be fitted.
_CALLS_A_LATENT = 25
# A result with fewer effective samples than this is flagged.
_FEWEST_EFFECTIVE_SAMPLES = 8
# A plane is a region of its own if this share of p lies beyond it and beyond no corner.
_SHARE_OF_A_PLANE = 0.1
# A wide failure outside all known regions is taken to stand for this many times the p of one inside
# those that carry the estimate. The upper end makes room for that.
_UNKNOWN_WEIGHT = 3
# A result is flagged if there are this many times more of the former than of the latter.
_MOST_UNKNOWN = 4


@dataclass(frozen=True)
class _RoundSizes:
    """The sizes of one round of the search."""

    walks: int
    walk_steps: int
    draws: int

    @classmethod
    def of(cls, calls: int) -> _RoundSizes:
        walks = round(math.sqrt(calls / _CALLS_A_SQUARED_WALK))
        return cls(
            walks=walks,
            walk_steps=int(_WALKING_SHARE * calls / _ROUNDS / walks),
            draws=int(_DRAWING_SHARE * calls / _ROUNDS),
        )


def sample_by_labels(problem: Problem) -> Outcome:
    """Estimate p from nothing but whether each draw fails."""
    calls_in_memory = max(_MOST_LATENTS // problem.dim, FEWEST_FOR_LABELS)
    calls = min(problem.common_calls_left, _MOST_CALLS, calls_in_memory)
    problem = with_calls_left(problem, calls)
    return in_groups(problem, calls, lambda rows: _sample_group(problem.take(rows)))


def _sample_group(problem: Problem) -> Outcome:
    """Widen the noise, and send each input on by what that shows."""
    # A group that starts again for lack of memory has spent some of its calls.
    calls = problem.common_calls_left
    if calls < FEWEST_FOR_LABELS:
        return short_plain_run(problem, Doubt.OUT_OF_CALLS, calls)
    step_draws = int(_WIDENING_SHARE * calls / most_steps(problem))
    widening = widen(problem, max(step_draws, 1))

    has_failed = widening.draws.fails.any(1)
    felt_counts = in_the_input(widening.counts, problem)
    is_common = _fails_commonly(problem, felt_counts, calls)
    outcome = Outcome.unknown(problem)
    if len(rows := where_true(is_common)):
        common = problem.take(rows)
        first_draws = int(_TRIAL_SHARE * calls)
        outcome.put(rows, plain_until_enough(common, first_draws, common.common_calls_left))
    if len(rows := where_true(~is_common & has_failed)):
        searched, log_of_corners = _searched(problem.take(rows), widening.take(rows), calls)
        outcome.put(rows, with_a_bound(searched, felt_counts.take(rows), log_of_corners))
    if len(rows := where_true(~has_failed)):
        walk_steps = _RoundSizes.of(calls).walk_steps
        outcome.put(
            rows, judge_unbroken(problem.take(rows), widening.counts.take(rows), walk_steps)
        )
    return outcome


def _fails_commonly(problem: Problem, counts: StepCounts, calls: int) -> Tensor:
    """Mark the inputs that plain draws can measure. Many rare ways to fail can look common."""
    log_guess, _ = counts.log_p_of_a_plane()
    is_common = (log_guess.exp() * calls >= _PROMISING_HITS) & (counts.hits.sum(1) > 0)
    if len(rows := where_true(is_common)):
        trial = plain_sampling(problem.take(rows), int(_TRIAL_SHARE * calls))
        is_common[rows] = trial.diagnostics["hits"] >= _HITS_OF_A_TRIAL
    return is_common


def _searched(problem: Problem, widening: Widening, calls: int) -> tuple[Outcome, Tensor]:
    """Estimate the inputs whose failures a search can follow.

    The second result is the bound on ln p that each input's corners give.
    """
    plan = _RoundSizes.of(calls)
    search = RegionSearch.start(widening)
    search = search.after_walks(problem.exploring(), plan.walks, plan.walk_steps)

    # Failures that need very many values have no corner to be found, and too wide a plane.
    values_needed = (search.corners.outer != 0).sum(-1).double().mean(1)
    is_dense = values_needed > _MOST_VALUES_OF_A_CORNER
    is_hopeless = is_dense & (calls < _CALLS_A_LATENT * problem.dim)
    outcome = Outcome.unknown(problem, Doubt.MANY_VALUES)
    are_common = widening.counts.are_enough
    log_of_corners = bound_of_corners(search.corners, are_common)
    if len(rows := where_true(~is_hopeless)):
        followed = problem.take(rows)
        finished = _after_the_rounds(followed, search.take(rows), plan)
        outcome.put(rows, _sampled(followed, finished))
        log_of_corners[rows] = bound_of_corners(finished.corners, are_common[rows])
    return outcome, log_of_corners


def _after_the_rounds(problem: Problem, search: RegionSearch, plan: _RoundSizes) -> RegionSearch:
    """Finish a search that has made the walks of its first round."""
    exploring = problem.exploring()
    for round_number in range(_ROUNDS):
        if round_number > 0:
            search = search.after_walks(exploring, plan.walks, plan.walk_steps)
        search = search.refitted().after_draws(exploring, plan.draws)
    return search.refitted()


def _sampled(problem: Problem, search: RegionSearch) -> Outcome:
    """Spend the calls that are left on the draws that give the estimate."""
    proposal = search.proposal()
    u, _ = proposal.draw(problem, problem.common_calls_left)
    log_weights = proposal.log_weights(u).masked_fill(problem.scores(u) < 0, -math.inf)
    outcome = WeightSums.empty(problem).add(log_weights).outcome(_FEWEST_EFFECTIVE_SAMPLES)

    unknown = _unknown_over_known(search, proposal, u, log_weights.softmax(1).nan_to_num(0.0))
    outcome.raise_upper_end((_UNKNOWN_WEIGHT * unknown).log1p())
    outcome.flag(unknown > _MOST_UNKNOWN, Doubt.SCATTERED)
    return outcome.note(unknown_failures=unknown)


def _unknown_over_known(
    search: RegionSearch, proposal: RegionMixture, u: Tensor, weights: Tensor
) -> Tensor:
    """Return the wide failures outside all known regions, over those in the ones that carry p.

    The weights cannot show a region that the mixture lacks, but the wider noise does. Where there
    are few ways to fail, its failures lie in the same few regions again and again.

    Args:
        weights: Those of the last draws `u`, which add up to one.
    """
    in_planes, in_corners = proposal.regions_that_hold(u)
    weights_outside_corners = weights.masked_fill(in_corners.any(-1), 0)
    plane_counts = (weights_outside_corners[..., None] * in_planes).sum(1) >= _SHARE_OF_A_PLANE
    counts = torch.cat([plane_counts, torch.ones_like(in_corners[:, 0])], 1)[:, None]

    wide_failures = search.is_wide & search.draws.fails
    wide_inside = torch.cat(proposal.regions_that_hold(search.draws.u), -1) & counts
    unknown = (wide_failures & ~wide_inside.any(-1)).sum(1)
    support = (wide_inside & wide_failures[..., None]).sum(1)
    best_support = (torch.cat([in_planes, in_corners], -1) * support[:, None]).amax(-1)
    # One more of each keeps a handful of failures from looking conclusive.
    return (unknown + 1) / ((weights * best_support).sum(1) + 1)
