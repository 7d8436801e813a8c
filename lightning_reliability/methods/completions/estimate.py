"""Share a prompt's calls among plain draws, rounds that learn, and the trees that give p."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from scipy import stats

from lightning_reliability.methods.completions.guides import ROWS_A_GUIDE, grow_round, guides_of
from lightning_reliability.methods.completions.trees import Guide, Harvest
from lightning_reliability.methods.sampling.allowance import in_groups
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import PLENTY_OF_HITS, plain_sampling
from lightning_reliability.methods.sampling.weights import binomial_outcome, unseen_variance
from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.says import Says
from lightning_reliability.tensors.rows import where_true

# No sign tells that every rare turn has been met, so a prompt spends all calls that it is allowed.
# From the first number on they count as no limit, and it spends the second.
_NO_LIMIT = 10**7
_DEFAULT_CALLS = 2000
# Plain draws come first, and take this share of the calls.
_PLAIN_SHARE = 0.1
# Then so many rounds learn where to branch, each with this share and at least so many calls.
_LEARNING_ROUNDS = 5
_LEARNING_SHARE = 0.05
_FEWEST_TO_LEARN = 4
# Where those find no failure, they are tried so many times in all. Plain draws get the rest.
_ATTEMPTS = 2
# A score that has shown no grades after so many of them is taken for a yes or a no.
_ROUNDS_TO_FIND_A_LEAD = 2
# With fewer calls than this, trees would be too narrow to say more than plain draws.
_FEWEST_CALLS = 64
# The last round has at least so many trees, whose spread gives the interval.
_FEWEST_TREES = 8
# A value is flagged if its standard error is above this share of it.
_LARGEST_ERROR = 0.35
# Its interval reaches this many times as far up as down.
_SKEW = 2.0
# Even an exact sum is off by about so many nats, since each batch rounds the logits otherwise.
_ROUNDING = 0.01


def sample_completions(problem: Problem) -> Outcome:
    """Estimate each prompt by trees, or by plain draws where those say more."""
    calls_left = problem.common_calls_left
    calls = _DEFAULT_CALLS if calls_left >= _NO_LIMIT else calls_left
    if calls < _FEWEST_CALLS:
        return plain_sampling(problem, calls)
    problem = replace(problem, allowance=problem.spent + calls)
    return in_groups(problem, ROWS_A_GUIDE, lambda rows: _estimate(problem.take(rows)))


def _estimate(problem: Problem) -> Outcome:
    calls = problem.common_calls_left
    plain_sampling(problem, int(_PLAIN_SHARE * calls))
    hits, draws = problem.ledger.plain_counts[problem.index].T
    rare = where_true(hits * calls < PLENTY_OF_HITS * draws.clamp(min=1)).tolist()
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
    is_misled = [row in guides and guides[row].is_misled for row in range(len(problem))]
    return outcome.flag(torch.tensor(is_misled, device=hits.device), Doubt.MISSPELT)


def _harvests(guides: dict[int, Guide], calls: int) -> dict[int, Harvest]:
    """Return the trees that give p, for the rows whose guides have learnt a way to failure."""
    harvests: dict[int, Harvest] = {}
    for _ in range(_ATTEMPTS):
        learnt = _learn(guides, calls)
        harvests |= {row: harvest for row, harvest in learnt.items() if harvest.is_whole}
        guides = {
            row: guides[row] for row in guides if row not in harvests and guides[row].has_a_lead
        }
        ready = {row: guide for row, guide in guides.items() if learnt[row].totals.any()}
        harvests |= grow_round(ready, _calls_left_to(ready), _FEWEST_TREES)
        guides = {row: guide for row, guide in guides.items() if row not in ready}
    return harvests


def _learn(guides: dict[int, Guide], calls: int) -> dict[int, Harvest]:
    """Grow a few short rounds, and return for each row the last that found any failure."""
    calls_a_round = max(int(_LEARNING_SHARE * calls), _FEWEST_TO_LEARN)
    harvests: dict[int, Harvest] = {}
    for rounds in range(1, _LEARNING_ROUNDS + 1):
        for row, harvest in grow_round(guides, calls_a_round, fewest_trees=1).items():
            if row not in harvests or harvest.totals.any():
                harvests[row] = harvest
            guides[row].learn(float(harvests[row].totals.mean()))
        guides = {
            row: guide
            for row, guide in guides.items()
            if not harvests[row].is_whole and (rounds < _ROUNDS_TO_FIND_A_LEAD or guide.has_a_lead)
        }
    return harvests


def _calls_left_to(guides: dict[int, Guide]) -> int:
    return min((guide.problem.common_calls_left for guide in guides.values()), default=0)


def _outcome_of(harvest: Harvest, guide: Guide, calls: int) -> Outcome:
    """Return the mean of one prompt's trees, with its interval."""
    count = len(harvest.totals)
    mean = harvest.totals.mean(0, keepdim=True)
    if harvest.is_whole:
        return Outcome.of(mean.log(), mean.log() - _ROUNDING, mean.log() + _ROUNDING)
    between_trees = (harvest.totals / mean).std() / math.sqrt(count)
    error = (harvest.spread / (count * mean)).maximum(between_trees)
    half_width = stats.t.ppf(0.975, count - 1) * (error**2 + unseen_variance(calls)).sqrt()
    # Trees that have missed a rare turn are both low and sure of themselves.
    upper = mean.log() + _SKEW * half_width + guide.unseen_turns / math.sqrt(calls)
    outcome = Outcome.of(mean.log(), mean.log() - half_width, upper, relative_error=error)
    outcome.revise(mean == 0, log_p=0.0)
    outcome.flag(mean == 0, Doubt.NO_FAILURE)
    return outcome.flag(error > _LARGEST_ERROR, Doubt.FEW_SAMPLES)


def _counted(problem: Problem, guides: list[Guide | None]) -> Outcome:
    """Draw plainly until failures are plentiful or the calls are spent, and return the counts."""
    while True:
        hits, draws = problem.ledger.plain_counts[problem.index].double().T
        wanting = where_true((hits < PLENTY_OF_HITS) & (problem.calls_left > 0))
        if not len(wanting):
            break
        rest = problem.take(wanting)
        plain_sampling(rest, min(int(draws[wanting].max()) + 1, rest.common_calls_left))

    outcome = binomial_outcome(hits, draws)
    has_no_lead = [guide is not None and not guide.has_a_lead for guide in guides]
    outcome.overrule_doubt((hits == 0) & hits.new_tensor(has_no_lead).bool(), Doubt.PLATEAU)
    if isinstance(problem.scorer.score, Says):
        # No tree gave the texts any chance, so `top_k` or the like seems to rule them out.
        outcome.overrule_doubt(hits == 0, Doubt.NONE)
    return outcome
