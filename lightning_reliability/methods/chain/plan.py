"""Spend each input's calls on trips: a race of its groups first, then more where they help."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from lightning_reliability.methods.chain import tuning
from lightning_reliability.methods.chain.corrections import half_width, interval
from lightning_reliability.methods.chain.doubts import flag_doubts
from lightning_reliability.methods.chain.estimate import ChainEstimate, estimate_from
from lightning_reliability.methods.chain.mode_groups import ModeGroups
from lightning_reliability.methods.chain.passes import pull, release
from lightning_reliability.methods.chain.trips import Race, Trips
from lightning_reliability.methods.sampling.allowance import share_out
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.screening import Screening
from lightning_reliability.methods.sampling.weights import resample
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.rows import where_true

_SHORTEST_PASS = tuning.STAGES * tuning.STEPS_A_STAGE[0]
# Both ways, and the gradient that it starts with.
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
    limit, lengths = problem.spent + tuning.MOST_CALLS, [tuning.LONGEST_TRIP] * tuning.MOST_ROUNDS
    if problem.allowance is not None:
        lengths = [max(min(share // 2, lengths[0]) // each, _SHORTEST_TRIP) for each in (1, 2)]
    rate = -torch.special.log_ndtr(-pilot.distance.amin(1))
    wanted = _wanted_steps(rate, problem.log_floor)
    problem = share_out(problem, wanted.sqrt(), FEWEST_CALLS, 2 * wanted.clamp(max=lengths[0]))
    first = _steps_left(problem).minimum(wanted).clamp(max=lengths[0])
    groups = ModeGroups.of(pilot, first)
    trips, race = _race(problem, groups, first)
    result, outcome, error = _judged(trips, race, problem)
    # A trip much shorter than the first adds little, and is the likeliest to go astray.
    shortest = (first // 2).clamp(min=_SHORTEST_TRIP)
    for number, longest in enumerate(lengths[1:]):
        missing = _missing_steps(result, outcome, error, trips, problem.log_floor)
        # One trip may look blind by chance, and unlimited splitting costs a thousand times as much.
        # Longer trips would water that sign down, so the first is repeated as it was.
        again = (outcome.doubt == Doubt.NO_GRADIENT) & (not number and problem.allowance is None)
        missing = torch.where(again, _REPEATS * first, missing)
        problem = _dealt(problem, missing, outcome.trusted, longest)
        steps = missing.minimum(_steps_left(problem)).minimum((limit - problem.spent) / 2)
        if not len(rows := where_true(steps >= shortest)):
            break
        length = (steps / (steps / longest).ceil()).maximum(shortest)
        length = length.where(~again, length.minimum(first))
        trips = trips.joined(_more_trips(problem, groups, result, rows, steps[rows], length[rows]))
        result, outcome, error = _judged(trips, race, problem)
    return outcome.note(groups=groups.count)


def _dealt(problem: Problem, missing: Tensor, trusted: Tensor, longest: int) -> Problem:
    """Whole trips for as many as a shared budget allows: the flagged, then the least precise."""
    rank = (missing + missing.max() * ~trusted).argsort(descending=True).argsort()
    chosen = (rank < problem.shared_calls_left // (2 * longest + 1)) & (missing > 0)
    return share_out(problem, chosen.double(), 0, 2 * missing + FEWEST_CALLS)


def _judged(trips: Trips, race: Race, problem: Problem) -> tuple[ChainEstimate, Outcome, Tensor]:
    """The estimate so far, its outcome with any doubts, and its whole standard error."""
    result = estimate_from(trips, race)
    outcome, error = interval(result, race, problem)
    flag_doubts(outcome, result.signs, error, problem)
    return result, outcome, error


def _steps_left(problem: Problem) -> Tensor:
    return (problem.calls_left / 2).floor()


def _wanted_steps(rate: Tensor, log_floor: float) -> Tensor:
    """What the goal takes. Far past the floor any error is harmless, so less is asked."""
    goal = (
        tuning.GOAL
        + ((rate + log_floor * tuning.CONTENDER**2).clamp(min=0) / tuning.SLACK_PAST_FLOOR).square()
    )
    steps = tuning.USUAL_DRAG * rate.clamp(max=-log_floor) / goal
    return steps.clamp(min=4 * _SHORTEST_PASS)


def _missing_steps(
    result: ChainEstimate, outcome: Outcome, error: Tensor, trips: Trips, log_floor: float
) -> Tensor:
    owner = trips.slot // tuning.MOST_GROUPS
    done = torch.zeros_like(outcome.log_p).index_add_(0, owner, trips.steps)
    # The upper end also holds the doubts about lost races and lesser regions.
    lopsided = (outcome.log_upper - outcome.log_p - half_width(error)).clamp(min=0)
    variance = result.chance_variance + (lopsided / Z_95).square()
    missing = (done * (variance / tuning.GOAL - 1)).nan_to_num(0.0).clamp(min=0)
    return missing.masked_fill(
        (outcome.log_upper < log_floor) | (outcome.doubt == Doubt.NO_GRADIENT), 0
    )


def _stage_steps(steps: Tensor) -> Tensor:
    """The longest usual stage within a pass of `steps`."""
    ladder = torch.tensor(tuning.STEPS_A_STAGE, device=steps.device)
    rung = torch.searchsorted(ladder * tuning.STAGES, steps.long(), right=True) - 1
    return ladder[rung.clamp(min=0)]


def _race(problem: Problem, groups: ModeGroups, steps: Tensor) -> tuple[Trips, Race]:
    """Pull a chain for every group, and bring back the best with the rest of the `steps`.

    An input's chains share their random numbers, which halves the variance of their differences.
    """
    steps = steps - groups.count
    out = _stage_steps(steps * tuning.RACING_SHARE / groups.count)
    places = torch.arange(tuning.MOST_GROUPS, device=steps.device)
    owner, group = (places < groups.count[:, None]).nonzero().unbind(1)
    aimed, plain = groups.aim(problem, owner, group)
    pulled = pull(replace(aimed, coupled=len(owner) > len(steps)), plain, out[owner])
    overlap = groups.overlap(owner, pulled.chains.score, pulled.chains.modes)
    raced = problem.full(-math.inf, tuning.MOST_GROUPS)
    raced[owner, group] = (pulled.log_p - overlap.log()).nan_to_num(-1e9, -1e9, -1e9)

    left = (steps // tuning.STAGES).long() - groups.count * out
    returning = _returning(raced, out, left)
    won = where_true(returning[owner, group])
    back = (left // returning.sum(1))[owner[won]]
    # In pairs of steps, which halves the number of batch shapes.
    back = (back - back % 2).clamp(min=tuning.STEPS_A_STAGE[0])
    winners, slot = pulled.take(won), (owner * tuning.MOST_GROUPS + group)[won]
    trips = Trips.of(slot, winners, release(aimed.take(won), winners, back), back, overlap[won])
    return trips, Race(raced, tuning.STAGES * out, groups.close > groups.count)


def _returning(raced: Tensor, out: Tensor, left: Tensor) -> Tensor:
    """The winner, and as many close losers as the steps `left` can bring back unhurried."""
    best = raced.amax(1, keepdim=True)
    error = (tuning.USUAL_DRAG * (-best).clamp(min=0) / (tuning.STAGES * out[:, None])).sqrt()
    affordable = raced.argsort(1, descending=True).argsort(1) < (left // out).clamp(min=1)[:, None]
    return affordable & (raced >= best - tuning.CLOSE_RACE * error)


def _more_trips(
    problem: Problem,
    groups: ModeGroups,
    result: ChainEstimate,
    rows: Tensor,
    steps: Tensor,
    length: Tensor,
) -> Trips:
    """Deal the `steps` of the inputs `rows` to their groups, by what each could still matter."""
    each_way = _stage_steps((length - 1) / 2)
    count = (steps / (2 * tuning.STAGES * each_way + 1)).long()
    hope = (result.log_p + tuning.UPSET * result.variance.sqrt())[rows].nan_to_num(
        -math.inf, neginf=-math.inf
    )
    chosen = resample(hope.softmax(1), int(count.max()), problem.random)
    row, trip = (torch.arange(chosen.shape[1], device=rows.device) < count[:, None]).nonzero().T
    owner, group = rows[row], chosen[row, (2 * trip + 1) * chosen.shape[1] // (2 * count[row])]
    aimed, plain = groups.aim(problem, owner, group)
    pulled = pull(aimed, plain, each_way[row])
    overlap = groups.overlap(owner, pulled.chains.score, pulled.chains.modes)
    back = release(aimed, pulled, each_way[row])
    return Trips.of(owner * tuning.MOST_GROUPS + group, pulled, back, each_way[row], overlap)
