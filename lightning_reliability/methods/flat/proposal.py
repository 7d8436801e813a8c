"""The mixture that is drawn from, and its density over that of the noise.

Its parts come in this order:

- For each plane, a unit normal around its nearest point. The first plane is fitted to all failures
  by itself, and the others share them as the sides of a polytope.
- For each corner, the noise beyond it. That is exact for a tree's leaf.
- A crossing of the corners, in which each value takes its tail from a corner of its own. It reaches
  the many ways to fail that are made of the same few thresholds, as in a vote.
- The wider noise, which finds regions that are not known yet.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.methods.flat.corners import Corners
from lightning_reliability.methods.sampling.weights import resample
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import Rows, blend, even_slices, pick, running_sum

# In this share of the draws from a corner, a value is normal around its threshold and not beyond
# it. That bounds the weights where the region is no box.
_SOFT_SHARE = 0.05
# Before any draw has shown which parts serve, the first plane, the polytope and the corners get
# these shares. The crossing gets the rest.
_PLANE_SHARE = 0.25
_POLYTOPE_SHARE = 0.25
_CORNERS_SHARE = 0.35
# A part's mass is only a guess, so this much of a share goes by that power of the masses instead.
_EVENED_SHARE = 0.4
_EVENING_POWER = 0.25
# The shares are refitted to the failures in so many steps, and this much of the first ones stays.
_REFITTING_STEPS = 3
_KEPT_SHARE = 0.3


@dataclass(frozen=True)
class RegionMixture(Rows):
    """A mixture for each input.

    Attributes:
        centers: The nearest points of the planes, [inputs, planes, dim].
        thresholds: Where the tails of each corner begin, or zero; [inputs, corners, dim].
        corner_shares: How often the crossing takes a tail from each corner, [inputs, corners].
        scale: How many times wider the wider noise is, [inputs].
        shares: Of all parts, [inputs, parts].
    """

    centers: Tensor
    thresholds: Tensor
    corner_shares: Tensor
    scale: Tensor
    shares: Tensor

    @classmethod
    def of(cls, centers: Tensor, corners: Corners, scale: Tensor) -> RegionMixture:
        """Return a mixture whose shares go by the mass beyond each plane and corner.

        The wider noise has no share yet.
        """
        side_log_masses = torch.special.log_ndtr(-centers[:, 1:].norm(dim=-1))
        one = torch.ones_like(scale)[:, None]
        shares = [
            _PLANE_SHARE * one,
            _POLYTOPE_SHARE * _shares_by_mass(side_log_masses),
            _CORNERS_SHARE * _shares_by_mass(corners.log_masses),
            (1 - _PLANE_SHARE - _POLYTOPE_SHARE - _CORNERS_SHARE) * one,
            0 * one,
        ]
        # The root of a mass is halfway between trusting the masses and ignoring them.
        corner_shares = (corners.log_masses / 2).softmax(1)
        return cls(centers, corners.thresholds, corner_shares, scale, torch.cat(shares, 1))

    def refitted(self, u: Tensor, weights: Tensor) -> RegionMixture:
        """Return the mixture with shares that suit the draws `u`, whose `weights` add up to one.

        These are steps of expectation and maximisation. Weights that are all zero change nothing.
        """
        log_ratios = self._log_ratios_of_parts(u)
        shares = self.shares
        for _ in range(_REFITTING_STEPS):
            responsibilities = (log_ratios + shares.log()[:, None]).softmax(-1)
            fitted = (responsibilities * weights[..., None].to(u.dtype)).sum(1)
            shares = fitted.lerp(self.shares, _KEPT_SHARE)
            shares = shares / shares.sum(1, keepdim=True)
        return replace(self, shares=shares)

    def widened(self, share: float) -> RegionMixture:
        """Return the mixture in which the wider noise has this share."""
        shares = (1 - share) * self.shares
        shares[:, -1] = share
        return replace(self, shares=shares)

    def log_weights(self, u: Tensor) -> Tensor:
        """Return ln(noise / mixture) at `u` [inputs, draws, dim]."""
        log_ratios = self._log_ratios_of_parts(u) + self.shares.log()[:, None]
        return -log_ratios.logsumexp(-1).double()

    def regions_that_hold(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return which planes, and which corners, each draw lies beyond; [inputs, draws, k]."""
        beyond_planes = u @ self.centers.mT >= self.centers.square().sum(-1)[:, None]
        beyond_corners = [
            (u * threshold >= threshold.square()).all(-1)
            for threshold in self.thresholds.split(1, dim=1)
        ]
        return beyond_planes, torch.stack(beyond_corners, -1)

    def draw(self, problem: Problem, count: int) -> tuple[Tensor, Tensor]:
        """Return latents [inputs, count, dim], and which of them are from the wider noise."""
        planes = self.centers.shape[1]
        part = resample(self.shares, count, problem.random)
        is_wide = part == self.shares.shape[1] - 1
        z = problem.draw(count)
        around_planes = z + pick(self.centers, part.clamp(max=planes - 1))
        beyond_corners = _beyond(problem, self._thresholds_of(problem, part - planes), z)
        u = blend(part < planes, around_planes, beyond_corners)
        return blend(is_wide, wider(z, self.scale), u), is_wide

    def _thresholds_of(self, problem: Problem, corner: Tensor) -> Tensor:
        """Return the thresholds of each draw's `corner`. One past the last is the crossing."""
        last = self.thresholds.shape[1] - 1
        chances = problem.random.uniform(len(problem), corner.shape[1] * problem.dim)
        crossed = torch.searchsorted(running_sum(self.corner_shares), chances)
        of_each_value = blend(corner > last, crossed.view(*corner.shape, -1), corner[..., None])
        return self.thresholds.gather(1, of_each_value.clamp(0, last))

    def _log_ratios_of_parts(self, u: Tensor) -> Tensor:
        """Return ln(part / noise) at `u`, as [inputs, draws, parts]."""
        of_planes = u @ self.centers.mT - self.centers.square().sum(-1)[:, None] / 2
        # Each draw takes a value for each corner, so pieces of them take as much as all draws do.
        pieces = even_slices(u.shape[1], max(1, u.shape[1] // self.thresholds.shape[1]))
        of_corners = torch.cat([self._log_ratios_of_corners(u[:, piece]) for piece in pieces], 1)
        scale = self.scale[:, None]
        of_the_wider = u.square().sum(-1) * (1 - scale**-2) / 2 - u.shape[-1] * scale.log()
        return torch.cat([of_planes, of_corners, of_the_wider[..., None]], -1)

    def _log_ratios_of_corners(self, u: Tensor) -> Tensor:
        """Return ln(part / noise) for each corner, and last for their crossing."""
        threshold = self.thresholds[:, None]
        product = u[:, :, None] * threshold
        square = threshold.square()
        log_soft = product - square / 2 + math.log(_SOFT_SHARE)
        log_hard = math.log(1 - _SOFT_SHARE) - torch.special.log_ndtr(-threshold.abs())
        by_value = torch.where(product >= square, log_soft.logaddexp(log_hard), log_soft)
        by_value.masked_fill_(threshold == 0, 0)
        crossed = (by_value + self.corner_shares.log()[:, None, :, None]).logsumexp(2)
        return torch.cat([by_value.sum(-1), crossed.sum(-1, keepdim=True)], -1)


def wider(z: Tensor, scale: Tensor) -> Tensor:
    """Return normal latents [inputs, draws, dim] times each input's `scale`."""
    return (z * scale[:, None, None]).clamp_(-normal.LATENT_LIMIT, normal.LATENT_LIMIT)


def _shares_by_mass(log_masses: Tensor) -> Tensor:
    return log_masses.softmax(1).lerp((_EVENING_POWER * log_masses).softmax(1), _EVENED_SHARE)


def _beyond(problem: Problem, thresholds: Tensor, z: Tensor) -> Tensor:
    """Draw each value beyond its threshold, away from zero, or now and then `z` away from it."""
    tail = normal.cdf(-thresholds.abs().double()) * problem.random.uniform(*z.shape)
    hard = -thresholds.sign() * normal.quantile(tail).to(z.dtype)
    is_soft = (thresholds == 0) | (problem.random.uniform(*z.shape) < _SOFT_SHARE)
    return torch.where(is_soft, thresholds + z, hard)
