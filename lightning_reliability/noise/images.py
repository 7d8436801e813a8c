"""Changes of a whole image by a few parameters, each uniform in its range."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from lightning_reliability.noise.base import (
    AffineMap,
    Noise,
    NoiseMap,
    NoiseTraits,
    as_tensor,
    configurable,
    flat,
    has_channels_last,
)
from lightning_reliability.noise.parameters import (
    Pair,
    check_normalization,
    checked_bounds,
    units_of,
)
from lightning_reliability.tensors import normal

Range = float | Sequence[float]
# It takes images [rows, channels, height, width] and parameters [rows, parameters].
ImageChange = Callable[[Tensor, Tensor], Tensor]

# These are the weights of red, green and blue in a grey level.
_LUMA = (0.2989, 0.587, 0.114)
# A multiple of `Affine` may stretch the zoom to zero and below. It stops here.
_LEAST_ZOOM = 1e-3
# A blur's kernel reaches this many standard deviations.
_BLUR_REACH = 4
# A blur this narrow, in pixels, changes nothing. It stands in for zero, by which none can divide.
_LEAST_SIGMA = 1e-2


@dataclass
class ParametricMap(NoiseMap):
    """The map of an image noise. A latent u sets one parameter to low + (high - low)·Φ(u).

    Attributes:
        change: The function that changes the images by the parameters.
        images: The clean images, in their original units.
        low: The lower end of each parameter's range, [inputs, 1, parameters].
        high: The upper end, in the same shape.
        varying: The positions of the parameters that vary, and so have a latent.
        to_input: The map from the original units to the model's.
    """

    change: ImageChange
    images: Tensor
    low: Tensor
    high: Tensor
    varying: tuple[int, ...]
    to_input: AffineMap

    @property
    def dim(self) -> int:
        return max(len(self.varying), 1)

    def __call__(self, u: Tensor) -> Tensor:
        uniforms = normal.cdf(u).unbind(-1)
        # A fixed parameter stays at its lower end. The product keeps it in the gradient's graph.
        shares = [0 * uniforms[0]] * self.low.shape[-1]
        for position, uniform in zip(self.varying, uniforms, strict=False):
            shares[position] = uniform
        parameters = self.low.lerp(self.high, torch.stack(shares, -1)).flatten(0, 1)
        changed = self.change(self.images.repeat_interleave(u.shape[1], dim=0), parameters)
        return self.to_input(changed.reshape(*u.shape[:2], -1))


def _with_channels_last(change: ImageChange, images: Tensor, parameters: Tensor) -> Tensor:
    """Apply `change` to images [rows, height, width, channels]."""
    return change(images.movedim(-1, 1), parameters).movedim(1, -1)


def _read_range(
    name: str, given: Any, *, around: float | None = None, least: float = -math.inf
) -> tuple[float, float]:
    """Read the argument `name` as a range (low, high) that starts at `least` or above.

    A lone number is the reach to both sides of `around`. Without `around`, it is a fixed value.
    """
    ends = as_tensor(name, given).flatten().tolist()
    if len(ends) == 1:
        number = ends[0]
        if around is None:
            ends = [number, number]
        elif number >= 0:
            ends = [max(around - number, least), around + number]
    if len(ends) != 2 or not least <= ends[0] <= ends[1] < math.inf or math.isinf(ends[0]):
        lowest = f", from {least:g} on" if math.isfinite(least) else ""
        raise ValueError(
            f"`{name}` must be a number that is not negative, or a pair (low, high){lowest}, got "
            f"{given!r}."
        )
    return ends[0], ends[1]


class _OnImages(Noise):
    """A noise that changes a whole image, and must know which axes are its height and width."""

    _traits = NoiseTraits(on_images=True)
    # Each parameter has a value at which it changes nothing.
    _neutral: ClassVar[tuple[float, ...]]

    @abstractmethod
    def _ranges(self) -> list[tuple[float, float]]:
        """Return the range of each parameter, and refuse arguments that give none."""

    @abstractmethod
    def _change(self, images: Tensor, parameters: Tensor) -> Tensor:
        """Change images [rows, channels, height, width] by parameters [rows, parameters]."""

    def _changes_nothing(self) -> bool:
        return self._ranges() == [(neutral, neutral) for neutral in self._neutral]

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        if inputs.ndim not in (3, 4):
            raise ValueError(
                f"{type(self).__name__} needs images [inputs, channels, height, width], got shape "
                f"{list(inputs.shape)}."
            )
        clean = flat(inputs)
        units = units_of(getattr(self, "normalization", None), inputs)
        ranges = self._ranges()
        lows, highs = zip(*ranges, strict=True)
        neutral = clean.new_tensor(self._neutral)
        change: ImageChange = self._change
        if has_channels_last(inputs):
            change = partial(_with_channels_last, change)
        return ParametricMap(
            change=change,
            images=units.original(clean).view(len(clean), -1, *inputs.shape[-2:]),
            # A multiple of the noise stretches each range away from its neutral value.
            low=neutral + factor * (clean.new_tensor(lows) - neutral),
            high=neutral + factor * (clean.new_tensor(highs) - neutral),
            varying=tuple(position for position, (low, high) in enumerate(ranges) if high > low),
            to_input=units.normalising_map(like=clean),
        )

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
    # The parameters are the angle, the shifts to the right and down, and the zoom.
    _neutral = (0, 0, 0, 1)

    def __post_init__(self) -> None:
        check_normalization(self.normalization)
        if self._changes_nothing():
            raise ValueError("Affine changes nothing. Give `degrees`, `translate` or `scale`.")

    def _ranges(self) -> list[tuple[float, float]]:
        shifts = as_tensor("translate", (0, 0) if self.translate is None else self.translate)
        if shifts.shape != (2,) or not ((shifts >= 0) & (shifts <= 1)).all():
            raise ValueError(
                f"`translate` must be two shares of the width and the height, from 0 to 1, got "
                f"{self.translate!r}."
            )
        right, down = shifts.tolist()
        zoom = _read_range("scale", 1 if self.scale is None else self.scale, least=1e-6)
        angle = _read_range("degrees", self.degrees, around=0)
        return [angle, (-right, right), (-down, down), zoom]

    def _change(self, images: Tensor, parameters: Tensor) -> Tensor:
        angle, right, down, zoom = parameters.unbind(1)
        cos = angle.deg2rad().cos() / zoom.clamp(min=_LEAST_ZOOM)
        sin = angle.deg2rad().sin() / zoom.clamp(min=_LEAST_ZOOM)
        aspect = images.shape[-2] / images.shape[-1]
        # `linear` and `offset` lead from each output pixel back to where it came from, in units of
        # half the width and half the height.
        linear = torch.stack([cos, sin * aspect, -sin / aspect, cos], 1).view(-1, 2, 2)
        offset = -2 * linear @ torch.stack([right, down], 1)[..., None]
        grid = _affine_grid(linear, offset, *images.shape[-2:])
        padding = "border" if self.fill is None else "zeros"
        # `grid_sample` can only fill with zeros, so the fill is taken off before and added after.
        fill = 0.0 if self.fill is None else self.fill
        moved = functional.grid_sample(
            images - fill, grid, mode="bilinear", padding_mode=padding, align_corners=False
        )
        return moved + fill


def _affine_grid(linear: Tensor, offset: Tensor, height: int, width: int) -> Tensor:
    """Return what torch's `affine_grid` does, which on a CPU takes longer than moving the images.

    Args:
        linear: The matrices [images, 2, 2], after which each `offset` [images, 2, 1] is added.
    """

    def pixel_centers(count: int) -> Tensor:
        return (2 * torch.arange(count, device=linear.device, dtype=linear.dtype) + 1) / count - 1

    by_column = linear[..., :1] * pixel_centers(width)
    by_row = linear[..., 1:] * pixel_centers(height) + offset
    return (by_row[..., None] + by_column[..., None, :]).movedim(1, -1)


@configurable
@dataclass(frozen=True, eq=False)
class ColorJitter(_OnImages):
    """Another exposure, with the ranges of torchvision's `ColorJitter`.

    The three changes come in this order, and each is clipped to `bounds`.

    Args:
        brightness: The largest relative change, or a pair (low, high) of factors.
        contrast: The range of the contrast, given like `brightness`.
        saturation: The range of the saturation, given like `brightness`.
        bounds: The range `(low, high)` that values are clipped to.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.
    """

    brightness: Range = 0
    contrast: Range = 0
    saturation: Range = 0
    bounds: Sequence[float] = (0, 1)
    _: KW_ONLY
    normalization: Pair | None = None

    # The parameters are the factors of the brightness, the contrast and the saturation.
    _neutral = (1, 1, 1)

    def __post_init__(self) -> None:
        _read_range("bounds", self.bounds)
        check_normalization(self.normalization)
        if self._changes_nothing():
            raise ValueError("ColorJitter changes nothing. Give one of its three ranges.")

    @property
    def _bounds(self) -> tuple[float, float]:
        return _read_range("bounds", self.bounds)

    def _ranges(self) -> list[tuple[float, float]]:
        names = ("brightness", "contrast", "saturation")
        return [_read_range(name, getattr(self, name), around=1, least=0) for name in names]

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        channel_axis = 3 if has_channels_last(inputs) else 1
        if inputs.ndim == 4 and inputs.shape[channel_axis] not in (1, 3):
            raise ValueError(
                f"ColorJitter needs 1 or 3 channels first or last, got shape {list(inputs.shape)}."
            )
        checked_bounds(inputs, self._bounds, units_of(self.normalization, inputs))
        return super()._bind(inputs, factor)

    def _change(self, images: Tensor, parameters: Tensor) -> Tensor:
        low, high = self._bounds
        brightness, contrast, saturation = parameters.clamp(min=0).T[..., None, None, None]
        # The three factors scale the distance from black, from the mean grey level, and from each
        # pixel's own grey level.
        images = (low + brightness * (images - low)).clamp(low, high)
        images = _grey(images).mean((2, 3), keepdim=True).lerp(images, contrast).clamp(low, high)
        return _grey(images).lerp(images, saturation).clamp(low, high)


def _grey(images: Tensor) -> Tensor:
    """Return the grey level of each pixel, [rows, 1, height, width]."""
    weights = images.new_tensor(_LUMA if images.shape[1] == 3 else (1,))
    return (images * weights[:, None, None]).sum(1, keepdim=True)


@configurable
@dataclass(frozen=True, eq=False)
class Blur(_OnImages):
    """A Gaussian blur.

    Args:
        sigma: In pixels, as in torchvision: a pair (low, high), or fixed.
    """

    sigma: Range

    _neutral = (0,)

    def __post_init__(self) -> None:
        if self._changes_nothing():
            raise ValueError("Blur changes nothing. Give a positive `sigma`, such as (0.1, 2).")

    def _ranges(self) -> list[tuple[float, float]]:
        return [_read_range("sigma", self.sigma, least=0)]

    def _change(self, images: Tensor, parameters: Tensor) -> Tensor:
        sigma = parameters.clamp(min=_LEAST_SIGMA)
        # A Gaussian blur is a blur along the width, and then one along the height.
        transposed = _blurred_along_width(images, sigma).mT
        return _blurred_along_width(transposed, sigma).mT


def _blurred_along_width(images: Tensor, sigma: Tensor) -> Tensor:
    """Blur each image along its last axis, by its own `sigma` [rows, 1]. The edges reflect."""
    width = images.shape[-1]
    reach = min(math.ceil(_BLUR_REACH * float(sigma.detach().max())), width - 1)
    offsets = torch.arange(-reach, reach + 1, device=images.device)
    # Each kernel is cut at its own reach, so that an image's blur does not depend on its batch.
    beyond_reach = offsets.abs() > (_BLUR_REACH * sigma).ceil()
    log_weights = -((offsets / sigma) ** 2) / 2
    kernels = log_weights.masked_fill(beyond_reach, -math.inf).softmax(1)
    # The rows take the place of the channels, so that each is a group with its own kernel.
    padded = functional.pad(images, (reach, reach, 0, 0), "reflect").transpose(0, 1)
    return functional.conv2d(padded, kernels[:, None, None], groups=len(images)).transpose(0, 1)
