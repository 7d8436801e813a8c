"""Rank the failure modes by forward passes alone, so that cost does not grow with their number."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows, running_sum

# Plain draws that rank the modes. More rank them better, and every input pays for them.
PILOT = 32
# The same where there are more than FEW_MODES, since chance then picks among many leaders.
WIDE_PILOT = 256
# Up to FEW_MODES are all fitted. Of more, as many as matter, up to MOST_MODES.
FEW_MODES = 16
MOST_MODES = 128
# The share of p that the modes left out may seem to hold: by choice, and before a flag.
SHARE_LEFT_OUT = 0.02
SHARE_THAT_CROWDS = 0.15
# From this failing share of the pilot on, plain sampling is cheaper than any fit.
COMMON = 0.25


def mode_scale(scores: Tensor) -> Tensor:
    """One over each mode's spread in scores [inputs, samples, modes], as [inputs, 1, modes]."""
    return inverse_spread(scores.std(1, keepdim=True))


def inverse_spread(spread: Tensor) -> Tensor:
    widest = spread.amax(-1, keepdim=True)
    # A constant mode, or a constant input, has no spread to go by.
    spread = spread.where(spread > 0, widest).masked_fill(widest == 0, 1.0)
    return 1 / spread.clamp(min=1e-18)


@dataclass
class Screening(Rows):
    """What plain draws from the noise show.

    Attributes:
        scores: [inputs, draws, modes].
        spread: The standard deviation of each mode's score, [inputs, modes].
        scale: One over that, with chance differences between the modes evened out.
        distance: From each mode's mean to failure, in those units.
        ranked: The modes to fit, the likeliest first, [inputs, k].
        wanted: Which of those each input needs.
        crowded: Whether the modes left out seem to hold much of the probability, [inputs].
        failing_share: Of the draws, [inputs].
        straight: Whether the leading mode has been seen to be nearly linear, [inputs].
        calls: What the screening cost an input.
    """

    scores: Tensor
    spread: Tensor
    scale: Tensor
    distance: Tensor
    ranked: Tensor
    wanted: Tensor
    crowded: Tensor
    failing_share: Tensor
    straight: Tensor
    calls: int

    @property
    def common(self) -> Tensor:
        """Whether failure is so common that no tilt is needed."""
        return self.failing_share >= COMMON


def screen(problem: Problem, budget: int) -> Screening:
    """Draw at most `budget` times for each input."""
    count = min(PILOT, budget)

    def draw() -> Tensor:
        return torch.cat([problem.take(rows).plain_scores(count) for rows in problem.tiles(count)])

    draws = min(WIDE_PILOT, budget) // count if problem.runner.modes > FEW_MODES else 1
    scores = torch.cat([draw() for _ in range(draws)], 1)
    samples, spread = scores.shape[1], scores.std(1)
    evened = _evened(spread, samples)
    distance = (-scores.mean(1) / evened).nan_to_num(0.0, 1e9, -1e9)
    nearest_first, ranked = distance.sort(1)
    shares = torch.special.log_ndtr(-nearest_first.clamp(-40, 1e4)).softmax(1)
    remaining = running_sum(shares.flip(1)).flip(1)
    wanted = remaining[:, :MOST_MODES] > SHARE_LEFT_OUT
    wanted[:, :FEW_MODES] = True
    count = int(wanted.sum(1).max())
    return Screening(
        scores=scores,
        spread=spread,
        scale=inverse_spread(evened).to(scores.dtype),
        distance=distance,
        ranked=ranked[:, :count],
        wanted=wanted[:, :count],
        crowded=shares[:, MOST_MODES:].sum(1) > SHARE_THAT_CROWDS,
        failing_share=(scores.amax(-1) >= 0).to(scores.dtype).mean(1),
        straight=torch.zeros_like(wanted[:, 0]),
        calls=samples,
    )


def _evened(spread: Tensor, samples: int) -> Tensor:
    """The spread of each mode.

    Among hundreds of modes, chance errors in the spreads would pick the leaders. So the spreads
    are shrunk toward their median by as much as sampling explains their differences.
    """
    log_spread = spread.double().log().masked_fill(spread == 0, torch.nan)
    deviation = log_spread - log_spread.nanquantile(0.5, dim=1, keepdim=True)
    error = 1 / (2 * samples)
    explained = (error / deviation.square().nanmean(1, keepdim=True)).clamp(max=1).nan_to_num(1.0)
    # Never by more than three standard errors, or one wide mode among equals would be lost.
    limit = 3 * error**0.5
    return (log_spread - (explained * deviation).clamp(-limit, limit)).exp().nan_to_num(0.0)
