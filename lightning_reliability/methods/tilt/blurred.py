"""Estimate p from a mixture of tilts whose boundary is blurred.

On a rough score, how far a draw lies along its tilt says only how likely it is to fail. Most of p
then lies where one draw in a hundred fails, each with a huge weight, so a few hundred draws
usually end far too low. Here the heavy draws count by their chance of failing, and not by whether
they did. That chance is a probit curve in the log weight, which is exact if the rest of the score
is normal. More draws leave less of p to the curve, so the estimate tends to the plain one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.weights import effective_size
from lightning_reliability.methods.tilt.mixture import BLOCK, Mixture, in_blocks, tilted_draws
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import where_true

# The curve covers the heaviest draws, down to so many failures. Fewer fix its slope poorly, and
# more fit it to a part of the boundary that holds none of p.
_FITTED_FAILURES = 100
# With fewer failures than this, or fewer effective draws under the curve, a result is flagged.
_FEWEST_DRAWS = 10
# The prior standard deviations of the curve's height and slope, and of each tilt's own offset.
# The first only keeps a sharp boundary's slope finite.
_VAGUE = 20.0
_OFFSET = 1.0
# Newton's method needs this many steps for a sharp boundary.
_NEWTON_STEPS = 12
# Where the rest of the score is skewed, ln p errs by about these shares of the blur. A long tail
# toward failure hides more than a short one can feign. Both cover a chi-square of 20 degrees.
_SHAPE_ERROR_IF_LOW = 0.7
_SHAPE_ERROR_IF_HIGH = 0.25


@dataclass
class _Draws:
    """The draws of each input, [inputs, draws]. Places that are left over weigh nothing.

    Attributes:
        log_weight: ln(noise / mixture).
        nearest_tilt: The tilt that is likeliest to have made the draw.
    """

    log_weight: Tensor
    fails: Tensor
    nearest_tilt: Tensor


@dataclass
class _Curve:
    """The chance of failure at each input's draws, as a probit curve.

    Attributes:
        features: What the curve depends on, [inputs, draws, features].
        index: Φ⁻¹ of the chance, [inputs, draws].
        covariance: That of the coefficients, [inputs, features, features].
        blur: The nats of weight over which the index changes by one, [inputs].
    """

    features: Tensor
    index: Tensor
    covariance: Tensor
    blur: Tensor

    def variance(self, shares: Tensor) -> Tensor:
        """Return what the coefficients add to the variance of ln p, given each draw's share."""
        sensitivity = (shares * _mills_ratio(self.index))[:, None] @ self.features
        return (sensitivity @ self.covariance @ sensitivity.mT)[:, 0, 0]


def sample_blurred(problem: Problem, mixture: Mixture) -> Outcome:
    """Spend each input's calls on draws from its mixture, and estimate p."""
    draws = _draw(problem, mixture)
    is_drawn = draws.log_weight.isfinite()
    plain_terms = draws.log_weight.masked_fill(~draws.fails, -math.inf)
    heaviest = plain_terms.topk(min(_FITTED_FAILURES, plain_terms.shape[1])).values
    is_fitted = is_drawn & (draws.log_weight >= heaviest[:, -1:])
    curve = _fit_curve(draws, is_fitted, num_tilts=mixture.log_share.shape[1])
    terms = plain_terms.where(~is_fitted, draws.log_weight + torch.special.log_ndtr(curve.index))

    log_p = terms.logsumexp(1) - is_drawn.sum(1).double().log()
    size = effective_size(terms)
    error = (curve.variance(terms.softmax(1)) + 1 / size).sqrt()
    failures = draws.fails.sum(1)
    # A curve that is fitted to only the heaviest of many failures has less far to be carried.
    carried = curve.blur * (_FITTED_FAILURES / failures).clamp(max=1).sqrt()
    outcome = Outcome.of(
        log_p,
        log_p - normal.Z_95 * error.hypot(_SHAPE_ERROR_IF_HIGH * carried),
        log_p + normal.Z_95 * error.hypot(_SHAPE_ERROR_IF_LOW * carried),
    )
    outcome.revise(failures == 0, log_p=0.0, log_lower=-math.inf, log_upper=0.0)
    outcome.flag(failures == 0, Doubt.NO_FAILURE)
    outcome.flag((failures < _FEWEST_DRAWS) | (size < _FEWEST_DRAWS), Doubt.FEW_SAMPLES)
    return outcome.note(effective_sample_size=size, blur=curve.blur)


def _draw(problem: Problem, mixture: Mixture) -> _Draws:
    """Draw until no input can pay for another block. Each must be able to pay for one."""

    def sample(part: Problem, _: slice, tilts: Mixture, components: Tensor) -> Tensor:
        t = tilted_draws(part, tilts, components, BLOCK).flatten(1, 2)
        return torch.cat([part.scores(t).double()[..., None], tilts.log_ratios(t)], 2)

    columns = []
    while len(rows := where_true(problem.calls_left >= 2 * BLOCK)):
        paying = problem.take(rows)
        blocks = paying.common_calls_left // (2 * BLOCK)
        drawn = in_blocks(paying, mixture.take(rows), blocks, sample)
        columns.append(problem.full(math.nan, *drawn.shape[1:]).index_copy(0, rows, drawn))
    table = torch.cat(columns, 1)
    log_ratios = table[..., 1:].masked_fill(table[..., 1:].isnan(), math.inf)
    return _Draws(-log_ratios.logsumexp(2), table[..., 0] >= 0, log_ratios.argmax(2))


def _fit_curve(draws: _Draws, is_fitted: Tensor, num_tilts: int) -> _Curve:
    """Fit the chance of failure to how light a draw is, with an offset for each tilt."""
    lightness = (-draws.log_weight).masked_fill(~is_fitted, math.nan)
    lightness = lightness - lightness.nanmean(1, keepdim=True)
    spread = lightness.square().nanmean(1, keepdim=True).sqrt()
    lightness = (lightness / spread).nan_to_num(0.0)

    # The features are scaled so that every coefficient has a standard normal prior.
    shared = _VAGUE * torch.stack([lightness, torch.ones_like(lightness)], 2)
    tilts = torch.arange(num_tilts, device=lightness.device)
    offsets = _OFFSET * (draws.nearest_tilt[..., None] == tilts).double()
    features = torch.cat([shared, offsets], 2).masked_fill(~is_fitted[..., None], 0)
    coefficients, covariance = _fit_probit(features, draws.fails)
    blur = spread[:, 0] / (_VAGUE * coefficients[:, 0, 0])
    return _Curve(features, (features @ coefficients)[..., 0], covariance, blur)


def _fit_probit(features: Tensor, fails: Tensor) -> tuple[Tensor, Tensor]:
    """Return the likeliest coefficients [inputs, features, 1] and their covariance."""
    signed = features.where(fails[..., None], -features)
    prior = torch.eye(features.shape[2], device=features.device, dtype=features.dtype)
    coefficients = torch.zeros_like(features[:, :1]).mT
    for _ in range(_NEWTON_STEPS):
        agreement = signed @ coefficients
        slope = _mills_ratio(agreement)
        curvature = slope * (slope + agreement)
        covariance = torch.linalg.inv_ex(signed.mT @ (curvature * signed) + prior).inverse
        coefficients = coefficients + covariance @ (signed.mT @ slope - coefficients)
    return coefficients, covariance


def _mills_ratio(index: Tensor) -> Tensor:
    """Return φ / Φ, which is the derivative of ln Φ."""
    return (normal.log_pdf(index) - torch.special.log_ndtr(index)).exp()
