"""Changes of a whole image by a few parameters, each uniform in its range."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from lightning_reliability.noise.base import (
    AffineMap,
    Noise,
    NoiseMap,
    NoiseTraits,
    Pair,
    as_tensor,
    check_extent,
    configurable,
    extent,
    flat,
    has_channels_last,
    units,
)
from lightning_reliability.tensors import normal

Range = float | Sequence[float]
# The weights of red, green and blue in a grey level.
_LUMA = (0.2989, 0.587, 0.114)
# A blur's kernel reaches so many standard deviations.
_BLUR_REACH = 4


@dataclass
class ParametricMap(NoiseMap):
    """`change(images, parameters)` in the images' own units.

    Attributes:
        low: With `high`, each parameter's range, [inputs, 1, parameters].
        free: Which of them vary, and so have a latent.
    """

    change: Callable[[Tensor, Tensor], Tensor]
    images: Tensor
    low: Tensor
    high: Tensor
    free: tuple[int, ...]
    back: AffineMap

    @property
    def dim(self) -> int:
        return max(len(self.free), 1)

    def __call__(self, u: Tensor) -> Tensor:
        share = normal.cdf(u).unbind(-1)
        places = {number: share[at] for at, number in enumerate(self.free)}
        shares = [places.get(number, 0 * share[0]) for number in range(self.low.shape[-1])]
        parameters = self.low.lerp(self.high, torch.stack(shares, -1)).flatten(0, 1)
        changed = self.change(self.images.repeat_interleave(u.shape[1], dim=0), parameters)
        return self.back(changed.reshape(*u.shape[:2], -1))


def _parametric(
    noise: Any,
    inputs: Tensor,
    factor: Tensor,
    ranges: Sequence[tuple[float, float]],
    neutral: Sequence[float],
) -> ParametricMap:
    """A multiple of the noise stretches each range away from its `neutral` value."""
    if inputs.ndim not in (3, 4):
        raise ValueError(
            f"{type(noise).__name__} needs images [inputs, channels, height, width], got shape "
            f"{list(inputs.shape)}."
        )
    x = flat(inputs)
    mean, std = (each.expand_as(x) for each in units(getattr(noise, "normalization", None), inputs))
    center = x.new_tensor(neutral)
    low, high = (
        center + factor * (x.new_tensor(end) - center) for end in zip(*ranges, strict=True)
    )
    images, change = (x * std + mean).view(len(x), -1, *inputs.shape[-2:]), noise._change
    if has_channels_last(inputs):
        change = partial(_with_channels_last, change)
    free = tuple(number for number, (start, end) in enumerate(ranges) if end > start)
    return ParametricMap(change, images, low, high, free, AffineMap(-mean / std, 1 / std))


def _with_channels_last(
    change: Callable[..., Tensor], images: Tensor, parameters: Tensor
) -> Tensor:
    return change(images.movedim(-1, 1), parameters).movedim(1, -1)


def _range(
    name: str, value: Any, around: float | None, least: float = -math.inf
) -> tuple[float, float]:
    """A pair, or a number: the reach on both sides of `around`, or without that a fixed value."""
    ends = as_tensor(name, value).flatten().tolist()
    if len(ends) == 1 and around is None:
        ends *= 2
    elif len(ends) == 1 and around is not None and ends[0] >= 0:
        ends = [max(around - ends[0], least), around + ends[0]]
    if len(ends) != 2 or not least <= ends[0] <= ends[1] < math.inf or math.isinf(ends[0]):
        lowest = f", from {least:g} on" * math.isfinite(least)
        raise ValueError(
            f"`{name}` must be a number that is not negative, or a pair (low, high){lowest}, got "
            f"{value!r}."
        )
    return ends[0], ends[1]


class _OnImages(Noise):
    """A noise that must know which axes are an image's height and width."""

    _traits = NoiseTraits(on_images=True)

    def _layout_doubt(self, inputs: Tensor) -> str | None:
        shape = list(inputs.shape[1:])
        if len(shape) != 3 or has_channels_last(inputs) or shape[2] >= min(shape[:2]):
            return None
        return (
            f"{type(self).__name__} reads images of shape {shape} as [channels, height, width], "
            "but their last axis is the shortest, as in a layout with channels last. If so, move "
            "the channels to the front in the loader."
        )


@configurable
@dataclass(frozen=True, eq=False)
class Affine(_OnImages):
    """A turned, shifted or zoomed camera, with the ranges of torchvision's `RandomAffine`.

    Images are interpolated bilinearly, and shifts are not rounded to whole pixels.

    Args:
        degrees: The largest angle, or a pair (low, high). A positive one turns clockwise.
        translate: The largest shifts, as shares of the width and of the height.
        scale: A pair (low, high) of zoom factors.
        fill: The value beyond the image's edge; None continues the edge.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.
    """

    degrees: Range = 0
    translate: Sequence[float] | None = None
    scale: Sequence[float] | None = None
    _: KW_ONLY
    fill: float | None = 0.0
    normalization: Pair | None = None

    _traits = NoiseTraits(moves_pixels=True, on_images=True)

    def __post_init__(self) -> None:
        check_extent("fill", 0, None, self.normalization)
        if self._ranges() == [(0, 0)] * 3 + [(1, 1)]:
            raise ValueError("Affine changes nothing. Give `degrees`, `translate` or `scale`.")

    def _ranges(self) -> list[tuple[float, float]]:
        shifts = as_tensor("translate", (0, 0) if self.translate is None else self.translate)
        if shifts.shape != (2,) or not ((shifts >= 0) & (shifts <= 1)).all():
            raise ValueError(
                f"`translate` must be two shares of the width and the height, from 0 to 1, got "
                f"{self.translate!r}."
            )
        zoom = _range("scale", 1 if self.scale is None else self.scale, None, 1e-6)
        return [_range("degrees", self.degrees, 0), *((-x, x) for x in shifts.tolist()), zoom]

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        return _parametric(self, inputs, factor, self._ranges(), (0, 0, 0, 1))

    def _change(self, images: Tensor, parameters: Tensor) -> Tensor:
        angle, right, down, zoom = parameters.unbind(1)
        cos, sin = (each(angle.deg2rad()) / zoom.clamp(min=1e-3) for each in (torch.cos, torch.sin))
        aspect = images.shape[-2] / images.shape[-1]
        # From each output pixel back to where it came from, in units of half the width and height.
        linear = torch.stack([cos, sin * aspect, -sin / aspect, cos], 1).view(-1, 2, 2)
        offset = -2 * linear @ torch.stack([right, down], 1)[..., None]
        grid = functional.affine_grid(torch.cat([linear, offset], 2), list(images.shape), False)
        mode, fill = ("border", 0.0) if self.fill is None else ("zeros", self.fill)
        return functional.grid_sample(images - fill, grid, "bilinear", mode, False) + fill


@configurable
@dataclass(frozen=True, eq=False)
class ColorJitter(_OnImages):
    """Another exposure, with the ranges of torchvision's `ColorJitter`.

    The three changes come in this order, and each is clipped to `bounds`.

    Args:
        brightness: The largest relative change, or a pair (low, high) of factors.
        contrast: The same.
        saturation: The same.
        bounds: The range `(low, high)` that values are clipped to.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.
    """

    brightness: Range = 0
    contrast: Range = 0
    saturation: Range = 0
    bounds: Sequence[float] = (0, 1)
    _: KW_ONLY
    normalization: Pair | None = None

    def __post_init__(self) -> None:
        check_extent("bounds", 0, self._bounds, self.normalization)
        if self._ranges() == [(1, 1)] * 3:
            raise ValueError("ColorJitter changes nothing. Give one of its three ranges.")

    @property
    def _bounds(self) -> tuple[float, float]:
        return _range("bounds", self.bounds, None)

    def _ranges(self) -> list[tuple[float, float]]:
        names = "brightness", "contrast", "saturation"
        return [_range(name, getattr(self, name), 1, 0) for name in names]

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        if inputs.ndim == 4 and inputs.shape[3 if has_channels_last(inputs) else 1] not in (1, 3):
            raise ValueError(
                f"ColorJitter needs 1 or 3 channels first or last, got shape {list(inputs.shape)}."
            )
        extent("bounds", 0, self._bounds, self.normalization, inputs)
        return _parametric(self, inputs, factor, self._ranges(), (1, 1, 1))

    def _change(self, images: Tensor, parameters: Tensor) -> Tensor:
        def grey(x: Tensor) -> Tensor:
            weights = x.new_tensor(_LUMA if x.shape[1] == 3 else (1,))
            return (x * weights[:, None, None]).sum(1, keepdim=True)

        low, high = self._bounds
        brightness, contrast, saturation = parameters.clamp(min=0).T[..., None, None, None]
        x = (low + brightness * (images - low)).clamp(low, high)
        x = grey(x).mean((2, 3), keepdim=True).lerp(x, contrast).clamp(low, high)
        return grey(x).lerp(x, saturation).clamp(low, high)


@configurable
@dataclass(frozen=True, eq=False)
class Blur(_OnImages):
    """A Gaussian blur.

    Args:
        sigma: In pixels, as in torchvision: a pair (low, high), or fixed.
    """

    sigma: Range

    def __post_init__(self) -> None:
        if not _range("sigma", self.sigma, None, 0)[1]:
            raise ValueError("Blur changes nothing. Give a positive `sigma`, such as (0.1, 2).")

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        return _parametric(self, inputs, factor, [_range("sigma", self.sigma, None, 0)], (0,))

    def _change(self, images: Tensor, parameters: Tensor) -> Tensor:
        sigma = parameters.clamp(min=1e-2)
        for _ in range(2):
            size = images.shape[-1]
            reach = min(math.ceil(_BLUR_REACH * float(sigma.detach().max())), size - 1)
            taps = torch.arange(-reach, reach + 1, device=images.device)
            # Each row is cut at its own reach, so that it does not depend on its batch.
            beyond = taps.abs() > (_BLUR_REACH * sigma).ceil()
            weights = (-((taps / sigma) ** 2) / 2).masked_fill(beyond, -math.inf).softmax(1)
            padded = functional.pad(images, (reach, reach, 0, 0), "reflect").transpose(0, 1)
            kernels = weights[:, None, None]
            images = functional.conv2d(padded, kernels, groups=len(images)).transpose(0, 1).mT
        return images
