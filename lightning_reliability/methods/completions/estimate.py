"""Share a prompt's calls among plain draws, rounds that learn, and the trees that give p."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy import stats

from lightning_reliability.methods.completions.guides import (
    ROWS_A_GUIDE,
    grow_round,
    guides_of,
    kind_of_guide,
)
from lightning_reliability.methods.completions.trees import Harvest, TreeGuide
from lightning_reliability.methods.sampling.allowance import in_groups, with_calls_left
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import (
    CUTTING_TAIL,
    plain_sampling,
    plain_until_plenty,
)
from lightning_reliability.methods.sampling.weights import binomial_interval, unseen_variance
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import where_true


class _LearningRound(NamedTuple):
    share_of_the_calls: float
    scouting: bool


_TREES = _LearningRound(0.04, scouting=False)
_SCOUTS = _LearningRound(0.1, scouting=True)
# These rounds learn where to branch. Scouts go twice, since one rare turn may lead to another. A
# prompt that has met no failure gets the second attempt too, and after that plain draws.
_ATTEMPTS = (
    (_TREES, _SCOUTS, _TREES, _SCOUTS, _TREES, _TREES),
    (_TREES, _TREES, _TREES, _TREES),
)
# No sign tells that every rare turn has been met, so sampled trees spend all calls that they are
# allowed. That is the first number if the user has set no limit, and never more than the second.
CALLS_WITHOUT_A_LIMIT = 2000
MOST_CALLS = 100_000
# Plain draws come first, and take this share of the calls.
_PLAIN_SHARE = 0.1
# A narrower tree than this would learn nothing.
_FEWEST_TO_LEARN = 4
# A score that has shown no grades after so many rounds is taken for a yes or a no.
_ROUNDS_TO_FIND_A_LEAD = 2
# With fewer calls than this, trees would be too narrow to say more than plain draws.
_FEWEST_CALLS = 80
# The last round has at least so many trees, whose spread gives the interval.
_FEWEST_TREES = 8
# The interval of sampled trees reaches this many times as far up as down, before any margin.
_SKEW = 2.0
# Even an exact sum may be off by so many nats, since half precision rounds each batch otherwise.
_ROUNDING = 0.1


def sample_completions(problem: Problem) -> Outcome:
    """Estimate each prompt by trees, or by plain draws where those say more."""
    problem = with_calls_left(problem, min(problem.common_calls_left, MOST_CALLS))
    return in_groups(problem, ROWS_A_GUIDE, lambda rows: _estimate(problem.take(rows)))


def _estimate(problem: Problem) -> Outcome:
    calls = problem.common_calls_left
    if calls < _FEWEST_CALLS:
        return plain_sampling(problem, calls)
    plain_sampling(problem, int(_PLAIN_SHARE * calls))
    hits, draws = problem.ledger.plain_counts[problem.index].T
    # A prompt is rare if all its calls would give plain draws too few hits.
    expected_hits = calls * hits / draws
    rare = where_true(expected_hits < kind_of_guide(problem).hits_to_prefer_counting).tolist()
    prompts = [problem.take(slice(row, row + 1)) for row in rare]
    guides = dict(zip(rare, guides_of(prompts), strict=True))

    outcome = Outcome.unknown(problem)
    harvests = _harvests(guides, calls)
    for row, harvest in harvests.items():
        outcome.put(slice(row, row + 1), _outcome_of(harvest, guides[row], calls))

    others = [row for row in range(len(problem)) if row not in harvests]
    if others:
        rows = torch.tensor(others, device=hits.device)
        outcome.put(rows, _counted(problem.take(rows), [guides.get(row) for row in others]))
    matcher_disagrees = [
        row in guides and guides[row].matcher_disagrees for row in range(len(problem))
    ]
    return outcome.flag(
        torch.tensor(matcher_disagrees, device=hits.device), Doubt.MATCHER_DISAGREES
    )


def _harvests(guides: dict[int, TreeGuide], calls: int) -> dict[int, Harvest]:
    """Return the trees that give p, for the rows that are exact or have a lead to a failure."""
    harvests: dict[int, Harvest] = {}
    pending = guides
    for rounds in _ATTEMPTS:
        ready = {}
        still_pending = {}
        for row, trial in _learn(pending, rounds, calls).items():
            if trial.is_exact:
                harvests[row] = trial
            elif guides[row].has_a_lead and trial.totals.any():
                guides[row].stop_learning()
                ready[row] = guides[row]
            elif guides[row].has_a_lead:
                still_pending[row] = guides[row]
        harvests |= grow_round(ready, _calls_left_to(ready), _FEWEST_TREES)
        pending = still_pending
    return harvests


def _learn(
    guides: dict[int, TreeGuide], rounds: tuple[_LearningRound, ...], calls: int
) -> dict[int, Harvest]:
    """Grow these short rounds, and return for each row the last that found any failure."""
    harvests: dict[int, Harvest] = {}
    for number, (share, scouting) in enumerate(rounds, start=1):
        its_calls = max(int(share * calls), _FEWEST_TO_LEARN)
        for row, harvest in grow_round(guides, its_calls, scouting=scouting).items():
            if row not in harvests or harvest.totals.any() or harvest.is_exact:
                harvests[row] = harvest
            guides[row].learn(float(harvests[row].totals.mean()))
        guides = {
            row: guide
            for row, guide in guides.items()
            if not harvests[row].is_exact and (number < _ROUNDS_TO_FIND_A_LEAD or guide.has_a_lead)
        }
    return harvests


def _calls_left_to(guides: dict[int, TreeGuide]) -> int:
    return min((guide.problem.common_calls_left for guide in guides.values()), default=0)


def _outcome_of(harvest: Harvest, guide: TreeGuide, calls: int) -> Outcome:
    """Return the mean of one prompt's trees, with its interval."""
    count = len(harvest.totals)
    mean = harvest.totals.mean(0, keepdim=True)
    if harvest.is_exact:
        return Outcome.of(mean.log(), mean.log() - _ROUNDING, mean.log() + _ROUNDING)
    between_trees = (harvest.totals / mean).std() / math.sqrt(count)
    error = (harvest.spread / (count * mean)).maximum(between_trees)
    half_width = stats.t.ppf(0.975, count - 1) * (error**2 + unseen_variance(calls)).sqrt()
    # Trees that have missed a rare turn are both low and sure of themselves.
    upper = mean.log() + _SKEW * half_width + guide.upper_margin / math.sqrt(calls)
    # Where failures are common, even the few plain draws leave less room than that.
    hits, draws = guide.problem.ledger.plain_counts[guide.problem.index].double().T
    _, counted_upper = binomial_interval(hits, draws, tail=CUTTING_TAIL)
    upper = upper.minimum(counted_upper.maximum(mean.log() + half_width))
    outcome = Outcome.of(mean.log(), mean.log() - half_width, upper, relative_error=error)
    # Trees may all lose the failure that an earlier round met. They then know nothing of p, and
    # give p = 1, which `bounded_by_plain_draws` will replace.
    outcome.revise(mean == 0, log_p=0.0)
    return outcome.flag((mean == 0) | (error > guide.largest_error), Doubt.FEW_SAMPLES)


def _counted(problem: Problem, guides: list[TreeGuide | None]) -> Outcome:
    """Return the counts of plain draws, and for a row without a hit the doubt of its guide."""
    outcome = plain_until_plenty(problem)
    hits = outcome.diagnostics["hits"]
    for row, guide in enumerate(guides):
        if guide is not None and not hits[row]:
            outcome.overrule_doubt(problem.positions() == row, guide.doubt_without_a_failure)
    return outcome
