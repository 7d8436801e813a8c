"""Fit planes between the safe draws and the failing ones.

This is a logistic regression whose logit is the soft maximum over the planes, so the safe set is
taken to be a polytope. Labels without any noise pin a plane down far better than a mean of the
failures would.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.tensors.normal import LATENT_LIMIT, dot, unit
from lightning_reliability.tensors.rows import Rows

# A fit takes so many steps of descent with momentum. Its stride falls from the first one to zero.
_STEPS = 60
_FIRST_STRIDE = 0.3
_MOMENTUM = 0.8
# The running mean of a plane's squared gradient gives this weight to the latest step.
_SQUARE_WEIGHT = 0.1
# A plane whose gradient is shorter than this has its draws right, and slows down.
_SMALL_GRADIENT = 0.01
# A new plane's logit rises by this much for each standard deviation.
_FIRST_SLOPE = 2.0


@dataclass(frozen=True)
class LabelledDraws(Rows):
    """Latents [inputs, draws, dim], whether each fails, and whether it is more than padding."""

    u: Tensor
    fails: Tensor
    is_drawn: Tensor


@dataclass(frozen=True)
class Planes(Rows):
    """Each input's planes. The logit of one is slope·(u - point), and both are [inputs, k, dim].

    Attributes:
        point: The plane's point that is nearest to the origin, or the origin if that is beyond it.
    """

    slope: Tensor
    point: Tensor

    @classmethod
    def through(cls, points: Tensor) -> Planes:
        """Return the planes that have these nearest points."""
        return cls(_FIRST_SLOPE * unit(points), points)

    def fitted_to(self, draws: LabelledDraws) -> Planes:
        """Return the planes after a descent on the logistic loss, which starts from these."""
        # A rough fit has no use for the double precision of a table, which takes twice the time.
        single = Planes(self.slope.float(), self.point.float())
        fitted = single._descended(replace(draws, u=draws.u.float()))
        return Planes(fitted.slope.to(self.slope), fitted.point.to(self.point))

    def _descended(self, draws: LabelledDraws) -> Planes:
        # Each plane turns about its own point, near which its draws lie. That keeps the slope and
        # the offset from pulling at each other.
        slope = self.slope.clone()
        offset = torch.zeros_like(slope[..., 0])
        slope_momentum = torch.zeros_like(slope)
        offset_momentum = torch.zeros_like(offset)
        mean_square = torch.zeros_like(offset)
        for step in range(_STEPS):
            errors = _errors(draws, slope, offset - dot(slope, self.point))
            offset_gradient = errors.sum(1)
            slope_gradient = errors.mT @ draws.u - offset_gradient[..., None] * self.point
            slope_momentum = _MOMENTUM * slope_momentum + slope_gradient
            offset_momentum = _MOMENTUM * offset_momentum + offset_gradient

            # As in Adam, the step is divided by the gradient's usual length.
            square = slope_gradient.square().sum(-1) + offset_gradient.square()
            mean_square = mean_square.lerp(square, _SQUARE_WEIGHT)
            length = (mean_square / (1 - (1 - _SQUARE_WEIGHT) ** (step + 1))).sqrt()
            stride = _FIRST_STRIDE * (1 - step / _STEPS) / (length + _SMALL_GRADIENT)
            slope -= stride[..., None] * slope_momentum
            offset -= stride * offset_momentum

        distance = (dot(slope, self.point) - offset) / slope.norm(dim=-1)
        distance = distance.nan_to_num(0.0).clamp(0, LATENT_LIMIT)
        return Planes(slope, unit(slope) * distance[..., None])


def _errors(draws: LabelledDraws, slope: Tensor, at_origin: Tensor) -> Tensor:
    """Return the loss's derivative by each plane's logit, [inputs, draws, planes]."""
    logits = torch.baddbmm(at_origin[:, None], draws.u, slope.mT)
    # The cap keeps the exponentials from subnormal numbers, which are slow.
    least = math.log(torch.finfo(torch.float32).eps)
    highest = logits.amax(-1, keepdim=True)
    shares = logits.sub_(highest).clamp_(min=least).exp_()
    total = shares.sum(-1, keepdim=True)
    chance = (highest + total.log()).clamp_(min=least).sigmoid_()
    error = (chance - draws.fails[..., None].to(chance)) * draws.is_drawn[..., None]
    return shares.mul_(error / total)
