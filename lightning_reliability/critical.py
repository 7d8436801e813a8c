"""`critical_scale`: how much noise an input can take."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.errors import check_between
from lightning_reliability.estimate import Estimate, Status, has_status, table, verdict
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.allowance import FEWEST_CALLS
from lightning_reliability.model.context import CallCounter, WarmStart
from lightning_reliability.model.inputs import Inputs
from lightning_reliability.model.perturbed import Model
from lightning_reliability.model.preparation import Context
from lightning_reliability.noise.base import Noise, check_noise, check_scalable
from lightning_reliability.scores.base import Score
from lightning_reliability.simulation import Simulation
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.randomness import derive_seed
from lightning_reliability.tensors.rows import where_true
from lightning_reliability.tensors.strings import as_targets

# The search covers this many times the given noise, either way.
RANGE = 1000.0
_MOST_ROUNDS = 16
_ROUNDS_AHEAD = 3
_LONGEST_STRIDE = math.log(8)
# The ends of the bracket are sought at most this many decades of p from `p_critical`.
_MARGIN = 0.4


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
        columns = zip(self.scale, self.lower, self.upper, self.calls, self.status, strict=True)
        rows = [
            f"{scale:9.3g}  [{low:7.3g}, {high:7.3g}] {calls:9d}  {verdict(status, '')}"
            for scale, low, high, calls, status in columns
        ]
        return table("CriticalScale", f"{'scale':>9}  {'interval':^18} {'calls':>9}  status", rows)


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
    return search_scale(simulation, model, inputs, as_targets(targets), p_critical, seed)


def check_critical_level(p_critical: float) -> None:
    """The search needs room for its floor below the level, and a positive β above it."""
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
    """`budget` is the most calls for the whole search."""
    count = len(simulation.perturbed(model, inputs, targets).arguments)
    counter = counter or CallCounter()
    start = counter.calls
    # A floor somewhat below the goal keeps the far side cheap, yet shows the slope.
    simulation = replace(simulation, p_min=p_critical * 1e-8)
    bracket, warm_start = _Bracket(count, math.log10(p_critical)), WarmStart()
    for number in range(_MOST_ROUNDS):
        rows = where_true(bracket.searching())
        allowed = budget
        if budget is not None:
            # A round takes only a share of what is left, since most searches need a few more.
            allowed = (budget - counter.calls + start) // _ROUNDS_AHEAD
        if not len(rows) or (allowed is not None and allowed < FEWEST_CALLS * count):
            break
        estimate = simulation.run(
            model,
            inputs,
            targets,
            derive_seed(seed, number),
            Context(warm_start, counter, bracket.trial.exp()),
            only=rows,
            budget=allowed,
        )
        bracket.update(rows, estimate)
    return bracket.result()


def _log_beta(log10_p: Tensor) -> Tensor:
    """ln of the reliability index, which for a linear model falls one for one with ln(scale)."""
    return (-normal.quantile(10**log10_p)).clamp(min=0.1).log()


class _Bracket:
    """For each input, ln(scale) and log10 p of the nearest trials known to be below and above."""

    def __init__(self, count: int, goal: float) -> None:
        zeros = torch.zeros(count, dtype=torch.float64, device="cpu")
        self.goal, self.trial = goal, zeros.clone()
        self.margin = zeros + min(_MARGIN, 0.05 - 0.06 * goal)
        self.low, self.high = zeros - math.inf, zeros + math.inf
        self.low_p, self.high_p = zeros - math.inf, zeros.clone()
        self.calls = zeros.long()

    def _gaps(self) -> tuple[Tensor, Tensor]:
        return self.goal - self.low_p, (self.high_p - self.goal) + self.high.isinf() * 1e3

    def _at_an_end(self) -> Tensor:
        return (self.high <= -math.log(RANGE)) | (self.low >= math.log(RANGE))

    def searching(self) -> Tensor:
        tight = torch.maximum(*self._gaps()) < 2 * self.margin
        return ~(tight | (self.high - self.low < 0.005) | self._at_an_end())

    def update(self, rows: Tensor, estimate: Estimate) -> None:
        self.calls[rows] += estimate.calls
        trial, log10_p = self.trial[rows], estimate.log10_p
        trusted = ~has_status(estimate, Status.UNRELIABLE)
        guess = has_status(estimate, Status.APPROXIMATE)
        below = trusted & (torch.where(guess, log10_p, estimate.log10_upper) < self.goal)
        below |= has_status(estimate, Status.BELOW_FLOOR)  # A bounded noise may break nothing.
        # Estimators that break err low, so even a flagged one can show that p is too high.
        above = torch.where(guess, log10_p, estimate.log10_lower) >= self.goal
        self.low[rows[below]], self.low_p[rows[below]] = trial[below], log10_p[below]
        self.high[rows[above]], self.high_p[rows[above]] = trial[above], log10_p[above]
        unclear = ~below & ~above & ((log10_p - self.goal).abs() > self.margin[rows] / 2)
        self.margin[rows[unclear]] = (1.5 * self.margin[rows[unclear]]).clamp(max=3)

        low_gap, high_gap = self._gaps()
        aim = self.goal + torch.where(low_gap > high_gap, -self.margin, self.margin)
        aim = aim.clamp(max=-0.4)
        stride = (_log_beta(log10_p) - _log_beta(aim[rows])).clamp(
            -_LONGEST_STRIDE, _LONGEST_STRIDE
        )
        # At the floor the distance is unknown, and a flagged bound says only that more is needed.
        at_floor = log10_p <= math.log10(estimate.p_min)
        stride = torch.where(at_floor | (~trusted & ~above), stride.clamp(min=1.0), stride)
        bracketed = (self.high - self.low).isfinite()[rows]
        inside = self._interpolate(aim, 0.05)[rows]
        trial = torch.where(bracketed, inside, trial + stride)
        self.trial[rows] = trial.clamp(-math.log(RANGE), math.log(RANGE))

    def _interpolate(self, log10_p: Tensor, inset: float) -> Tensor:
        """Where in the bracket p is reached, at least a share `inset` from either end."""
        low, high = _log_beta(self.low_p), _log_beta(self.high_p)
        share = ((low - _log_beta(log10_p)) / (low - high)).nan_to_num(0.5).clamp(inset, 1 - inset)
        # An end at the floor or near p = 1 tells no distance, so bisect.
        blunt = (self.low_p <= self.goal - 7.99) | (self.high_p > -0.3)
        return self.low + share.masked_fill(blunt, 0.5) * (self.high - self.low)

    def result(self) -> CriticalScale:
        inside = self._interpolate(torch.full_like(self.low, self.goal), 0.0).exp()
        # Without a full bracket, claim no more noise than was seen to be safe.
        scale = torch.where((self.high - self.low).isfinite(), inside, self.low.exp())
        settled = self._at_an_end() | (self.high - self.low < math.log(1.5))
        status = [Status.OK if each else Status.UNRELIABLE for each in settled.tolist()]
        return CriticalScale(scale, self.low.exp(), self.high.exp(), status, self.calls)
