"""Rank the failure modes by forward passes alone, so that cost does not grow with their number."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows, running_sum

# This many plain draws rank the modes. More rank them better, and every input pays for them.
_DRAWS = 32
# With more than FEW_MODES it takes this many, since chance then picks among many leaders.
_DRAWS_FOR_MANY_MODES = 256
# Up to FEW_MODES are all fitted. Of more, as many as matter are, up to _MOST_MODES.
FEW_MODES = 16
_MOST_MODES = 128
# Modes are left out as long as they seem to hold no more than this share of p together.
_SHARE_LEFT_OUT = 0.02
# An input is crowded if the modes beyond _MOST_MODES seem to hold more than this share.
_SHARE_THAT_CROWDS = 0.15
# From this failing share of the draws on, plain sampling is cheaper than any fit.
_COMMON_SHARE = 0.25
# A mode without any spread is this far from failure, or this far into it.
_CONSTANT_DISTANCE = 1e9
# Modes that lie further from failure than this all get the same share of p.
_FURTHEST_DISTANCE = 1e4
# A spread is evened by at most this many standard errors, or one wide mode among equals is lost.
_MOST_EVENING = 3


def mode_scale(scores: Tensor) -> Tensor:
    """Return one over each mode's spread in scores [inputs, samples, modes]: [inputs, 1, modes]."""
    return _inverse_spread(scores.std(1, keepdim=True))


def _inverse_spread(spread: Tensor) -> Tensor:
    """Return one over the spread of each mode, which is finite even where a spread is zero."""
    widest = spread.amax(-1, keepdim=True)
    # A constant mode, or a constant input, has no spread to go by.
    spread = spread.where(spread > 0, widest).masked_fill(widest == 0, 1.0)
    return 1 / spread.clamp(min=1e-18)


@dataclass
class Screening(Rows):
    """What plain draws from the noise show of each input's modes.

    Attributes:
        scores: The scores of the draws, [inputs, draws, modes].
        spread: The standard deviation of each mode's score, [inputs, modes].
        scale: One over that, with chance differences between the modes evened out.
        distance: How far each mode's mean is from failure, in those units.
        ranked: The modes to fit, the likeliest first, [inputs, k].
        is_wanted: Which of those each input needs.
        is_crowded: Whether the modes left out seem to hold much of the probability, [inputs].
        failing_share: The share of the draws that fail, [inputs].
        is_straight: Whether the leading mode has been seen to be nearly linear, [inputs].
        calls: What the screening cost an input.
    """

    scores: Tensor
    spread: Tensor
    scale: Tensor
    distance: Tensor
    ranked: Tensor
    is_wanted: Tensor
    is_crowded: Tensor
    failing_share: Tensor
    is_straight: Tensor
    calls: int

    @property
    def fails_often(self) -> Tensor:
        """Whether failure is so common that no tilt is needed."""
        return self.failing_share >= _COMMON_SHARE


def screen(problem: Problem, budget: int) -> Screening:
    """Rank each input's modes by at most `budget` plain draws, and choose those that matter."""
    scores = _plain_scores(problem, budget)
    num_draws = scores.shape[1]
    spread = scores.std(1)
    evened_spread = _evened(spread, num_draws)
    distance = (-scores.mean(1) / evened_spread).nan_to_num(
        nan=0.0, posinf=_CONSTANT_DISTANCE, neginf=-_CONSTANT_DISTANCE
    )

    # Each mode seems to hold a share of p in proportion to the normal tail beyond its distance.
    sorted_distance, ranked = distance.sort(1)
    shares = torch.special.log_ndtr(-sorted_distance.clamp(max=_FURTHEST_DISTANCE)).softmax(1)
    share_from_here_on = running_sum(shares.flip(1)).flip(1)
    wanted = share_from_here_on[:, :_MOST_MODES] > _SHARE_LEFT_OUT
    wanted[:, :FEW_MODES] = True
    most_wanted = int(wanted.sum(1).max())
    return Screening(
        scores=scores,
        spread=spread,
        scale=_inverse_spread(evened_spread).to(scores.dtype),
        distance=distance,
        ranked=ranked[:, :most_wanted],
        is_wanted=wanted[:, :most_wanted],
        is_crowded=shares[:, _MOST_MODES:].sum(1) > _SHARE_THAT_CROWDS,
        failing_share=(scores.amax(-1) >= 0).to(scores.dtype).mean(1),
        is_straight=torch.zeros_like(wanted[:, 0]),
        calls=num_draws,
    )


def _plain_scores(problem: Problem, budget: int) -> Tensor:
    """Return the scores [inputs, draws, modes] of plain draws, more of them for many modes."""
    draws_a_round = min(_DRAWS, budget)
    num_rounds = 1
    if problem.modes > FEW_MODES:
        num_rounds = min(_DRAWS_FOR_MANY_MODES, budget) // draws_a_round

    def one_round() -> Tensor:
        tiles = problem.tiles(draws_a_round)
        return torch.cat([problem.take(rows).plain_scores(draws_a_round) for rows in tiles])

    return torch.cat([one_round() for _ in range(num_rounds)], 1)


def _evened(spread: Tensor, num_draws: int) -> Tensor:
    """Shrink the modes' spreads toward their median, as far as sampling explains the differences.

    Among hundreds of modes, chance errors in the spreads would otherwise pick the leaders.
    """
    log_spread = spread.double().log().masked_fill(spread == 0, torch.nan)
    deviation = log_spread - log_spread.nanquantile(0.5, dim=1, keepdim=True)
    sampling_variance = 1 / (2 * num_draws)
    observed_variance = deviation.square().nanmean(1, keepdim=True)
    explained_share = (sampling_variance / observed_variance).clamp(max=1).nan_to_num(1.0)
    limit = _MOST_EVENING * sampling_variance**0.5
    shrinkage = (explained_share * deviation).clamp(-limit, limit)
    return (log_spread - shrinkage).exp().nan_to_num(0.0)
