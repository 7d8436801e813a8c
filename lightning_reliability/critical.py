"""`critical_scale`: how much noise an input can take."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.errors import check_between
from lightning_reliability.estimate import Estimate, Status, has_status, printed_table
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.allowance import FEWEST_CALLS
from lightning_reliability.model.context import CallCounter, Context
from lightning_reliability.model.inputs import Inputs
from lightning_reliability.model.perturbed import Model
from lightning_reliability.model.warm_start import WarmStart
from lightning_reliability.noise.base import Noise, check_noise, check_scalable
from lightning_reliability.scores.base import Score
from lightning_reliability.simulation import Simulation
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.randomness import derive_seed
from lightning_reliability.tensors.rounding import End
from lightning_reliability.tensors.rows import where_true
from lightning_reliability.tensors.strings import as_targets

# The search covers this many times the given noise, either way.
RANGE = 1000.0
# Each round estimates p at one trial scale for each input, and the search ends after so many.
_MOST_ROUNDS = 16
# A round takes only a share of the calls that are left, since most searches need this many more.
_ROUNDS_AHEAD = 3
# One round changes ln(scale) by at most this much, until the bracket has both ends.
_LONGEST_STRIDE = math.log(8)
# A floor this many decades below the goal keeps the far side cheap, yet shows the slope.
_FLOOR_DECADES = 8
# The ends of the bracket are first sought at most this many decades of p from `p_critical`.
_MARGIN = 0.4
# That margin grows by this factor after each estimate that was too vague to be an end.
_MARGIN_GROWTH = 1.5
# No trial aims above this log10 p, since the reliability index is zero at p = 1/2.
_HIGHEST_AIM = -0.4
# An end of the bracket above this log10 p has no reliability index to interpolate.
_HIGHEST_USEFUL_END = -0.3
# A trial stays this share of the bracket away from its ends. Without it, the brackets of a robust
# CNN end nearly twice as wide.
_INSET = 0.05
# The search stops at a bracket of this width in ln(scale), however far apart p is at its ends.
_NARROWEST_BRACKET = 0.005
# A bracket that is wider than this in ln(scale) does not pin the scale down.
_WIDEST_RELIABLE_BRACKET = math.log(1.5)


@dataclass(frozen=True, repr=False, eq=False)
class CriticalScale:
    """The noise level at which each input's failure probability reaches `p_critical`.

    Attributes:
        scale: [inputs] float64, as a multiple of the noise that was given. It is 0 for an input
            that fails under the faintest noise, and 1000 for one that no noise tried could break.
        lower: A scale at which p was significantly below `p_critical`; 0 if there was none.
        upper: One at which it was significantly above; inf if there was none.
        status: `ok`, or `unreliable` where the estimates did not pin the scale down.
        calls: Rows through the model.
    """

    scale: Tensor
    lower: Tensor
    upper: Tensor
    status: list[Status]
    calls: Tensor

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        lowers = [End.LOWER.to_digits(lower, 3) for lower in self.lower.tolist()]
        uppers = [End.UPPER.to_digits(upper, 3) for upper in self.upper.tolist()]
        columns = zip(self.scale, lowers, uppers, self.calls, self.status, strict=True)
        rows = [
            f"{scale:9.3g}  [{low:7.3g}, {high:7.3g}] {calls:9d}  {status!s}"
            for scale, low, high, calls, status in columns
        ]
        return printed_table(
            "CriticalScale", f"{'scale':>9}  {'interval':^18} {'calls':>9}  status", rows
        )


def critical_scale(
    model: Model,
    inputs: Inputs,
    targets: Tensor | None = None,
    *,
    noise: Noise,
    p_critical: float = 1e-6,
    estimator: str | Estimator = "auto",
    score: Score | None = None,
    batch_size: int | None = None,
    seed: int = 0,
    perturb: str | int | None = None,
    perturb_at: str | None = None,
) -> CriticalScale:
    """Find, for each input, the multiple of `noise` at which p reaches `p_critical`.

    The search assumes that p grows with the noise.

    Args:
        model: Any callable on a batch.
        inputs: A tensor, a tuple or a dict, as in `failure_probability`.
        targets: One row an input. None means the clean prediction.
        noise: With `Gaussian(1.0)` or `Uniform(1.0)`, the multiple is the deviation or radius
            itself.
        p_critical: The probability to reach.
        estimator: A name or an instance.
        score: As in `failure_probability`.
        batch_size: The most rows in one model call.
        seed: Of the private generator.
        perturb: The key or position of the tensor that gets the noise.
        perturb_at: The dotted name of a layer whose output gets it instead.

    Returns:
        Each input's `scale`, with its interval and status.

    >>> from lightning_reliability import Gaussian
    >>> logit = lambda x: 9.5 - x.sum(1) / 10
    >>> round(critical_scale(logit, torch.zeros(1, 100), noise=Gaussian(1.0)).scale.item(), 1)
    2.0
    """
    check_critical_level(p_critical)
    check_noise(noise)
    check_scalable(noise)
    simulation = Simulation.of(
        noise, estimator, score, p_critical, batch_size, seed, perturb, perturb_at
    )
    simulation, call = simulation.with_tables_encoded(model, inputs, targets)
    targets = as_targets(call.targets)
    return search_scale(simulation, call.model, call.inputs, targets, p_critical, seed)


def check_critical_level(p_critical: float) -> None:
    """Refuse a level with no room for the search's floor below it, or a positive β above it."""
    check_between("p_critical", p_critical, 1e-290, 0.25)


def search_scale(
    simulation: Simulation,
    model: Model,
    inputs: Inputs,
    targets: Tensor | None,
    p_critical: float,
    seed: int,
    counter: CallCounter | None = None,
    budget: int | None = None,
) -> CriticalScale:
    """Search for each input's critical scale, with at most `budget` calls in all."""
    count = len(simulation.perturbed(model, inputs, targets).arguments)
    if counter is None:
        counter = CallCounter()
    calls_before = counter.calls
    simulation = replace(simulation, p_min=p_critical * 10.0**-_FLOOR_DECADES)
    bracket = _Bracket(count, math.log10(p_critical))
    warm_start = WarmStart()
    for round_number in range(_MOST_ROUNDS):
        rows = where_true(bracket.searching())
        if not len(rows):
            break
        round_budget = None
        if budget is not None:
            round_budget = (budget - (counter.calls - calls_before)) // _ROUNDS_AHEAD
            if round_budget < FEWEST_CALLS * count:
                break
        context = Context(warm_start, counter, factor=bracket.trial.exp())
        round_seed = derive_seed(seed, round_number)
        result = simulation.run_with(
            context, model, inputs, targets, round_seed, only=rows, budget=round_budget
        )
        warm_start = result.warm_start
        bracket.update(rows, result.estimate)
    return bracket.result()


def _log_beta(log10_p: Tensor) -> Tensor:
    """Return ln of the reliability index, which for a linear model is a constant - ln(scale)."""
    return (-normal.quantile(10**log10_p)).clamp(min=0.1).log()


class _Bracket:
    """For each input, the nearest trials at which p is known to be below and above the goal.

    Attributes:
        goal: log10 of the critical probability.
        trial: ln of the scale to try next.
        margin: How many decades of p from the goal that trial aims, so that it can tell the side.
        low: ln of the scale at the lower end; -inf until there is one.
        high: ln of the scale at the upper end; inf until there is one.
        low_p: log10 p at the lower end.
        high_p: log10 p at the upper end.
        calls: What each input has cost.
    """

    def __init__(self, count: int, goal: float) -> None:
        zeros = torch.zeros(count, dtype=torch.float64, device="cpu")
        self.goal = goal
        self.trial = zeros.clone()
        # Larger probabilities are estimated more closely, and so need less of a margin.
        self.margin = zeros + min(_MARGIN, 0.05 - 0.06 * goal)
        self.low = zeros - math.inf
        self.high = zeros + math.inf
        self.low_p = zeros - math.inf
        self.high_p = zeros.clone()
        self.calls = zeros.long()

    def searching(self) -> Tensor:
        """Return whether each input needs another round."""
        is_tight = torch.maximum(*self._gaps()) < 2 * self.margin
        return ~(is_tight | (self._width < _NARROWEST_BRACKET) | self._is_out_of_range())

    def update(self, rows: Tensor, estimate: Estimate) -> None:
        """Enter the estimates of the inputs `rows` at their trial scales, and choose new trials."""
        self.calls[rows] += estimate.calls
        log10_p = estimate.log10_p
        is_below, is_above = self._sides(estimate)
        trial = self.trial[rows]
        self.low[rows[is_below]] = trial[is_below]
        self.low_p[rows[is_below]] = log10_p[is_below]
        self.high[rows[is_above]] = trial[is_above]
        self.high_p[rows[is_above]] = log10_p[is_above]

        is_off_the_goal = (log10_p - self.goal).abs() > self.margin[rows] / 2
        vague = rows[~is_below & ~is_above & is_off_the_goal]
        self.margin[vague] *= _MARGIN_GROWTH
        self.trial[rows] = self._next_trial(rows, estimate, is_above)

    def result(self) -> CriticalScale:
        """Return the scales that the brackets point to."""
        inside = self._interpolate(torch.full_like(self.low, self.goal), inset=0.0).exp()
        # Without a full bracket, claim no more noise than was seen to be safe.
        scale = torch.where(self._width.isfinite(), inside, self.low.exp())
        are_settled = self._is_out_of_range() | (self._width < _WIDEST_RELIABLE_BRACKET)
        status = [Status.OK if settled else Status.UNRELIABLE for settled in are_settled.tolist()]
        return CriticalScale(scale, self.low.exp(), self.high.exp(), status, self.calls)

    @property
    def _width(self) -> Tensor:
        return self.high - self.low

    def _gaps(self) -> tuple[Tensor, Tensor]:
        """Return how many decades of p the lower end and the upper end are from the goal."""
        # A missing upper end is further than any real end, but not as far as a missing lower one.
        return self.goal - self.low_p, (self.high_p - self.goal) + self.high.isinf() * 1e3

    def _is_out_of_range(self) -> Tensor:
        return (self.high <= -math.log(RANGE)) | (self.low >= math.log(RANGE))

    def _sides(self, estimate: Estimate) -> tuple[Tensor, Tensor]:
        """Return whether each estimate shows that p is below the goal, and that it is above."""
        has_no_interval = has_status(estimate, Status.APPROXIMATE)
        upper = torch.where(has_no_interval, estimate.log10_p, estimate.log10_upper)
        lower = torch.where(has_no_interval, estimate.log10_p, estimate.log10_lower)
        is_below = ~has_status(estimate, Status.UNRELIABLE) & (upper < self.goal)
        is_below |= has_status(estimate, Status.BELOW_FLOOR)  # A bounded noise may break nothing.
        # Estimators that break err low, so even a flagged one can show that p is too high.
        return is_below, lower >= self.goal

    def _next_trial(self, rows: Tensor, estimate: Estimate, is_above: Tensor) -> Tensor:
        """Return ln of the scales that should replace the end which is further from the goal."""
        low_gap, high_gap = self._gaps()
        aim = self.goal + torch.where(low_gap > high_gap, -self.margin, self.margin)
        aim = aim.clamp(max=_HIGHEST_AIM)
        stride = _log_beta(estimate.log10_p) - _log_beta(aim[rows])
        stride = stride.clamp(-_LONGEST_STRIDE, _LONGEST_STRIDE)
        # At the floor the distance is unknown, and a flagged bound says only that more is needed.
        is_at_floor = estimate.log10_p <= math.log10(estimate.p_min)
        is_flagged_bound = has_status(estimate, Status.UNRELIABLE) & ~is_above
        stride = torch.where(is_at_floor | is_flagged_bound, stride.clamp(min=1.0), stride)
        inside = self._interpolate(aim, _INSET)[rows]
        trial = torch.where(self._width.isfinite()[rows], inside, self.trial[rows] + stride)
        return trial.clamp(-math.log(RANGE), math.log(RANGE))

    def _interpolate(self, log10_p: Tensor, inset: float) -> Tensor:
        """Return the ln(scale) that gives this p, at least a share `inset` from either end."""
        low_index = _log_beta(self.low_p)
        high_index = _log_beta(self.high_p)
        share = (low_index - _log_beta(log10_p)) / (low_index - high_index)
        share = share.nan_to_num(0.5).clamp(inset, 1 - inset)
        # An end at the floor or near p = 1 tells no distance, so bisect.
        is_at_floor = self.low_p <= self.goal - (_FLOOR_DECADES - 0.01)
        tells_no_distance = is_at_floor | (self.high_p > _HIGHEST_USEFUL_END)
        return self.low + share.masked_fill(tells_no_distance, 0.5) * self._width
