"""Rank the failure modes by forward passes alone, so that cost does not grow with their number."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.tilt import tuning


@dataclass
class Screening:
    """What plain draws from the noise show.

    Attributes:
        spread: The standard deviation of each mode's score, [inputs, modes].
        ranked: The modes to fit, the likeliest first, [inputs, k].
        wanted: Which of those each input needs.
        crowded: Whether the modes left out seem to hold much of the probability, [inputs].
        failed: Whether any draw failed, [inputs].
        common: Whether failure is so common that no tilt is needed, [inputs].
        calls: What the screening cost an input.
    """

    spread: Tensor
    ranked: Tensor
    wanted: Tensor
    crowded: Tensor
    failed: Tensor
    common: Tensor
    calls: int


def screen(problem: Problem, budget: int) -> Screening:
    def draw() -> Tensor:
        parts = [problem.take(rows) for rows in problem.tiles(tuning.PILOT)]
        return torch.cat([part.mode_scores(part.draw(tuning.PILOT)) for part in parts])

    scores = draw()
    if scores.shape[-1] > tuning.FEW_MODES:
        more = min(tuning.WIDE_PILOT, budget // 2) // tuning.PILOT - 1
        scores = torch.cat([scores, *(draw() for _ in range(more))], 1)
    samples, spread = scores.shape[1], scores.std(1)
    distance, ranked = _distances(scores.mean(1), spread, samples).sort(1)
    shares = torch.special.log_ndtr(-distance.clamp(-40, 1e4)).softmax(1)
    remaining = shares.flip(1).cumsum(1).flip(1)
    wanted = remaining[:, : tuning.MOST_MODES] > tuning.SHARE_LEFT_OUT
    wanted[:, : tuning.FEW_MODES] = True
    count = int(wanted.sum(1).max())
    return Screening(
        spread=spread,
        ranked=ranked[:, :count],
        wanted=wanted[:, :count],
        crowded=shares[:, tuning.MOST_MODES :].sum(1) > tuning.SHARE_THAT_CROWDS,
        failed=scores.amax((1, 2)) >= 0,
        common=(scores.amax(-1) >= 0).to(scores.dtype).mean(1) >= tuning.COMMON,
        calls=samples,
    )


def _distances(mean: Tensor, spread: Tensor, samples: int) -> Tensor:
    """Standard deviations from each mode's mean to failure.

    Among hundreds of modes, chance errors in the spreads would pick the leaders. So the spreads
    are shrunk toward their median by as much as sampling explains their differences.
    """
    log_spread = spread.double().log().masked_fill(spread == 0, torch.nan)
    deviation = log_spread - log_spread.nanquantile(0.5, dim=1, keepdim=True)
    error = 1 / (2 * samples)
    explained = (error / deviation.square().nanmean(1, keepdim=True)).clamp(max=1).nan_to_num(1.0)
    # Never by more than three standard errors, or one wide mode among equals would be lost.
    limit = 3 * error**0.5
    shrunk = (log_spread - (explained * deviation).clamp(-limit, limit)).exp().nan_to_num(0.0)
    return (-mean / shrunk).nan_to_num(0.0, 1e9, -1e9)
