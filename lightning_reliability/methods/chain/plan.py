"""Spend each input's calls on trips: a race of its groups first, then more where they help.

A step of a chain takes one gradient, and so two calls.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from lightning_reliability.methods.chain import tuning
from lightning_reliability.methods.chain.estimate import (
    ChainEstimate,
    GroupEstimates,
    Race,
    Trips,
    estimate_from,
    finite_log_p,
    half_width,
)
from lightning_reliability.methods.chain.passes import pull, release
from lightning_reliability.methods.chain.rivals import ModeGroups
from lightning_reliability.methods.sampling.allowance import share_calls_by_weight
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.screening import Screening
from lightning_reliability.methods.sampling.weights import resample
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.rows import where_true

_SHORTEST_PASS = tuning.STAGES * tuning.STEPS_A_STAGE[0]
# A trip is a pass each way, and the gradient that it starts with.
_SHORTEST_TRIP = 2 * _SHORTEST_PASS + 1
FEWEST_CALLS = 2 * _SHORTEST_TRIP
# So many more trips halve the chance error of the first one's signs.
_REPEATS = 3


def run_chains(problem: Problem, pilot: Screening, share: int) -> Outcome:
    """Estimate inputs that have `FEWEST_CALLS` left, or that share that many each.

    Under a shared budget, no trip is longer than an input's own `share` of the calls pays for.
    What other inputs leave buys one more round of shorter trips, side by side, so that no chain
    keeps the device waiting for it alone.
    """
    call_limit = problem.spent + tuning.MOST_CALLS
    longest_first, *longest_later = _longest_trips(problem, share)
    wanted = _wanted_steps(pilot, problem.log_floor)
    most_calls = 2 * wanted.clamp(max=longest_first)
    problem = share_calls_by_weight(problem, wanted.sqrt(), FEWEST_CALLS, most_calls)
    first_steps = _steps_left(problem).minimum(wanted).clamp(max=longest_first)
    groups = ModeGroups.of(pilot, first_steps)
    trips, race = _race(problem, groups, first_steps)
    estimate = estimate_from(trips, race, problem)

    # A trip much shorter than the first adds little, and is the likeliest to go astray.
    shortest = (first_steps // 2).clamp(min=_SHORTEST_TRIP)
    for number, longest in enumerate(longest_later):
        # One trip may look blind by chance, and unlimited splitting costs a thousand times as much.
        # Longer trips would water that sign down, so the first is repeated as it was.
        may_repeat = number == 0 and problem.allowance is None
        repeated = (estimate.outcome.doubt == Doubt.NO_GRADIENT) & may_repeat
        missing = _missing_steps(estimate, trips, problem.log_floor)
        missing = torch.where(repeated, _REPEATS * first_steps, missing)
        problem = _deal_whole_trips(problem, missing, estimate.outcome.trusted, longest)
        steps = missing.minimum(_steps_left(problem)).minimum((call_limit - problem.spent) / 2)
        rows = where_true(steps >= shortest)
        if not len(rows):
            break

        length = (steps / (steps / longest).ceil()).maximum(shortest)
        length = length.where(~repeated, length.minimum(first_steps))
        more = _more_trips(problem, groups, estimate.groups, rows, steps[rows], length[rows])
        trips = trips.joined(more)
        estimate = estimate_from(trips, race, problem)
    return estimate.outcome.note(groups=groups.count)


def _longest_trips(problem: Problem, share: int) -> list[int]:
    """Return the most steps that one trip may take, for each round."""
    if problem.allowance is None:
        return [tuning.LONGEST_TRIP] * tuning.MOST_ROUNDS
    affordable = min(share // 2, tuning.LONGEST_TRIP)
    return [max(affordable, _SHORTEST_TRIP), max(affordable // 2, _SHORTEST_TRIP)]


def _steps_left(problem: Problem) -> Tensor:
    return (problem.calls_left / 2).floor()


def _wanted_steps(pilot: Screening, log_floor: float) -> Tensor:
    """Return the steps in which each input should reach the goal, to judge by the pilot.

    Far past the floor any error is harmless, so the goal is looser there.
    """
    rate = -torch.special.log_ndtr(-pilot.distance.amin(1))
    past_floor = (rate + log_floor * tuning.CONTENDER**2).clamp(min=0)
    goal = tuning.GOAL + (past_floor / tuning.SLACK_PAST_FLOOR).square()
    steps = tuning.USUAL_DRAG * rate.clamp(max=-log_floor) / goal
    return steps.clamp(min=4 * _SHORTEST_PASS)


def _missing_steps(estimate: ChainEstimate, trips: Trips, log_floor: float) -> Tensor:
    """Return the steps that each input still needs to reach the goal, to judge by its trips."""
    outcome = estimate.outcome
    steps_taken = torch.zeros_like(outcome.log_p).index_add_(0, trips.owner, trips.steps)
    # The upper end also holds the doubts about lost races and lesser regions.
    lopsided = (outcome.log_upper - outcome.log_p - half_width(estimate.error)).clamp(min=0)
    variance = estimate.groups.chance_variance + (lopsided / Z_95).square()
    lasting_variance = estimate.error.square() - estimate.groups.chance_variance
    goal = tuning.GOAL + tuning.HIDDEN_SHARE * lasting_variance
    missing = (steps_taken * (variance / goal - 1)).nan_to_num(0.0).clamp(min=0)
    pointless = (outcome.log_upper < log_floor) | (outcome.doubt == Doubt.NO_GRADIENT)
    return missing.masked_fill(pointless, 0)


def _deal_whole_trips(problem: Problem, missing: Tensor, trusted: Tensor, longest: int) -> Problem:
    """Deal a shared budget to as many inputs as can have a trip of the `longest` length.

    The flagged inputs come first, and then those that have the most steps `missing`.
    """
    urgency = missing + missing.max() * ~trusted
    rank = urgency.argsort(descending=True).argsort()
    affordable = problem.shared_calls_left // (2 * longest + 1)
    chosen = (rank < affordable) & (missing > 0)
    return share_calls_by_weight(problem, chosen.double(), 0, 2 * missing + FEWEST_CALLS)


def _stage_steps(pass_steps: Tensor) -> Tensor:
    """Return the longest of `STEPS_A_STAGE` that fits a pass of `pass_steps`, or the shortest."""
    ladder = torch.tensor(tuning.STEPS_A_STAGE, device=pass_steps.device)
    rung = torch.searchsorted(ladder * tuning.STAGES, pass_steps.long(), right=True) - 1
    return ladder[rung.clamp(min=0)]


def _race(problem: Problem, groups: ModeGroups, steps: Tensor) -> tuple[Trips, Race]:
    """Pull a chain for every group, and bring back the best with the rest of the `steps`.

    An input's chains share their random numbers, which halves the variance of their differences.
    """
    # Each chain takes one gradient before its first step.
    steps = steps - groups.count
    out_steps = _stage_steps(steps * tuning.RACING_SHARE / groups.count)
    numbers = torch.arange(tuning.MOST_GROUPS, device=steps.device)
    owner, group = (numbers < groups.count[:, None]).nonzero().unbind(1)
    aimed, plain_scores = groups.aim(problem, owner, group)
    pulled = pull(replace(aimed, coupled=len(owner) > len(steps)), plain_scores, out_steps[owner])
    overlap = groups.overlap(owner, pulled.chains.score, pulled.chains.modes)
    log_p = problem.full(-math.inf, tuning.MOST_GROUPS)
    log_p[owner, group] = finite_log_p(pulled.log_p - overlap.log())
    race = Race(log_p, tuning.STAGES * out_steps, incomplete=groups.close_modes > groups.count)

    spare_steps = (steps // tuning.STAGES).long() - groups.count * out_steps
    returning = _returning_groups(log_p, out_steps, spare_steps)
    won = where_true(returning[owner, group])
    back_steps = (spare_steps // returning.sum(1))[owner[won]]
    # Even numbers of steps halve the number of batch shapes.
    back_steps = (back_steps - back_steps % 2).clamp(min=tuning.STEPS_A_STAGE[0])
    winners = pulled.take(won)
    back_work = release(aimed.take(won), winners, back_steps)
    slot = owner * tuning.MOST_GROUPS + group
    return Trips.of(slot[won], winners, back_work, back_steps, overlap[won]), race


def _returning_groups(log_p: Tensor, out_steps: Tensor, spare_steps: Tensor) -> Tensor:
    """Mark the winner of each race, and as many close losers as can come back unhurried.

    Both numbers of steps are those of one stage.
    """
    best = log_p.amax(1, keepdim=True)
    error = (tuning.USUAL_DRAG * (-best).clamp(min=0) / (tuning.STAGES * out_steps[:, None])).sqrt()
    rank = log_p.argsort(1, descending=True).argsort(1)
    affordable = (spare_steps // out_steps).clamp(min=1)
    return (rank < affordable[:, None]) & (log_p >= best - tuning.CLOSE_RACE * error)


def _more_trips(
    problem: Problem,
    groups: ModeGroups,
    estimates: GroupEstimates,
    rows: Tensor,
    steps: Tensor,
    length: Tensor,
) -> Trips:
    """Spend the `steps` of the inputs `rows` on trips of about `length` steps.

    The trips are dealt to an input's groups by how much of p each could still hold.
    """
    stage_steps = _stage_steps((length - 1) / 2)
    count = (steps / (2 * tuning.STAGES * stage_steps + 1)).long()
    hope = (estimates.log_p + tuning.UPSET * estimates.variance.sqrt())[rows]
    hope = hope.nan_to_num(-math.inf, neginf=-math.inf)
    most_trips = int(count.max())
    drawn_groups = resample(hope.softmax(1), most_trips, problem.random)
    row, trip = (torch.arange(most_trips, device=rows.device) < count[:, None]).nonzero().T
    owner = rows[row]
    # The draws are sorted, so an input with fewer trips takes evenly spaced ones.
    group = drawn_groups[row, (2 * trip + 1) * most_trips // (2 * count[row])]

    stage_steps = stage_steps[row]
    aimed, plain_scores = groups.aim(problem, owner, group)
    pulled = pull(aimed, plain_scores, stage_steps)
    overlap = groups.overlap(owner, pulled.chains.score, pulled.chains.modes)
    back_work = release(aimed, pulled, stage_steps)
    return Trips.of(owner * tuning.MOST_GROUPS + group, pulled, back_work, stage_steps, overlap)
