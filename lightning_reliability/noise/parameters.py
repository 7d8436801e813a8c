"""The settings that many noises share: a scale, `bounds` and `normalization`.

Users give a scale and bounds in the data's original units, such as pixels from 0 to 1. This module
checks them, broadcasts them to the inputs, and converts them to the units that the model receives.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.noise.base import (
    AffineMap,
    as_tensor,
    flat,
    has_channels_last,
    skips_checks,
    working_dtype,
)
from lightning_reliability.tensors.frames import is_series

Parameter = float | Sequence[float] | Tensor
Pair = tuple[Parameter, Parameter]

# An input may pass its bounds by this share of its size, which allows for rounding.
_SLACK = 1e-6
# A normalised input gets more slack, for a mean and a std that were copied to four digits.
_SLACK_IF_NORMALISED = 1e-3


# Checks that need no inputs


def check_parameters(
    name: str, scale: Any, bounds: Pair | None, normalization: Pair | None
) -> None:
    """Refuse a scale, bounds or a normalization that no inputs could fit. `name` is the scale's."""
    scales = as_tensor(name, scale)
    if not (scales.isfinite() & (scales >= 0)).all():
        raise ValueError(f"`{name}` must be finite and not negative, got {scale!r}.")
    check_bounds(bounds)
    check_normalization(normalization)


def check_bounds(bounds: Pair | None) -> None:
    """Refuse anything but None or a pair (low, high) with low <= high."""
    if bounds is None:
        return
    low, high = _pair_of_tensors("bounds", bounds, "(low, high)")
    are_comparable = low.shape == high.shape or 1 in (low.numel(), high.numel())
    if low.isnan().any() or high.isnan().any() or (are_comparable and (low > high).any()):
        raise ValueError(f"`bounds` must be (low, high) with low <= high, got {bounds!r}.")


def check_normalization(normalization: Pair | None) -> None:
    """Refuse anything but None or a finite pair (mean, std) with std > 0."""
    if normalization is None:
        return
    mean, std = _pair_of_tensors("normalization", normalization, "(mean, std)")
    if not (mean.isfinite().all() and (std.isfinite() & (std > 0)).all()):
        raise ValueError(
            f"`normalization` must be (mean, std), finite with std > 0, got {normalization!r}."
        )


def _pair_of_tensors(name: str, pair: Any, meaning: str) -> tuple[Tensor, Tensor]:
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise ValueError(f"`{name}` must be a pair {meaning}, got {pair!r}.")
    return as_tensor(name, pair[0]), as_tensor(name, pair[1])


# Fitting the settings to inputs


def per_value(
    name: str, parameter: Any, inputs: Tensor, *, vector_is_channels: bool = False
) -> Tensor:
    """Broadcast a parameter to every value of the flat inputs, as [inputs, 1, size].

    A list or a pandas `Series` has one number for each channel. A tensor broadcasts by torch's
    rules, unless it is a vector and `vector_is_channels` is set.
    """
    tensor = as_tensor(name, parameter)
    given_shape = list(tensor.shape)
    is_a_list = isinstance(parameter, Sequence) or is_series(parameter)
    if tensor.ndim == 1 and (is_a_list or vector_is_channels):
        fits_last_axis = has_channels_last(inputs) and len(tensor) == inputs.shape[-1]
        if not fits_last_axis:
            tensor = tensor.view(-1, *[1] * (inputs.ndim - 2))
    try:
        tensor = tensor.to(inputs.device, working_dtype(inputs)).expand(inputs.shape)
    except RuntimeError as error:
        raise ValueError(
            f"`{name}` of shape {given_shape} does not fit inputs of shape "
            f"{list(inputs.shape)}. Give a number, a list with one value a channel, or a tensor "
            "that broadcasts against the inputs, batch dimension included."
        ) from error
    return tensor.reshape(len(inputs), 1, -1)


class Units(NamedTuple):
    """The normalisation of a batch: the model receives (original - mean) / std.

    Attributes:
        mean: The mean for each value, [inputs, 1, size]. Without a normalisation it is a lone 0.
        std: The standard deviation in the same shape. Without a normalisation it is a lone 1.
        are_normalised: Whether the user gave a normalisation.
    """

    mean: Tensor
    std: Tensor
    are_normalised: bool

    def original(self, values: Tensor) -> Tensor:
        """Convert flat values from the model's units to the original ones."""
        return values * self.std + self.mean

    def normalising_map(self, like: Tensor) -> AffineMap:
        """Return the map from the original units to the model's, for flat inputs like these."""
        std = self.std.expand_as(like)
        return AffineMap(-self.mean.expand_as(like) / std, 1 / std)


def units_of(normalization: Pair | None, inputs: Tensor) -> Units:
    """Broadcast the user's `normalization` to the flat inputs."""
    if normalization is None:
        zero = inputs.new_zeros((), dtype=working_dtype(inputs))
        one = inputs.new_ones((), dtype=working_dtype(inputs))
        return Units(zero, one, are_normalised=False)
    mean = per_value("normalization", normalization[0], inputs, vector_is_channels=True)
    std = per_value("normalization", normalization[1], inputs, vector_is_channels=True)
    return Units(mean, std, are_normalised=True)


def map_around(
    inputs: Tensor, name: str, scale: Parameter, bounds: Pair | None, normalization: Pair | None
) -> AffineMap:
    """Return the map `inputs + scale * u` within `bounds`, all in the model's units.

    `name` is that of the scale, for error messages.
    """
    center = flat(inputs)
    scales = per_value(name, scale, inputs)
    units = units_of(normalization, inputs)
    if bounds is None:
        return AffineMap(center, scales / units.std)
    low, high = checked_bounds(inputs, bounds, units)
    return AffineMap(center.clamp(low, high), scales / units.std, low, high)


def checked_bounds(inputs: Tensor, bounds: Pair, units: Units) -> tuple[Tensor, Tensor]:
    """Return the bounds of each flat value in the model's units, and refuse inputs beyond them."""
    low = (per_value("bounds", bounds[0], inputs) - units.mean) / units.std
    high = (per_value("bounds", bounds[1], inputs) - units.mean) / units.std
    if skips_checks() or _lie_within(inputs, low, high, units):
        return low, high
    original = units.original(flat(inputs))
    original = original[~original.isnan()]
    if units.are_normalised:
        remedy = "That is after undoing `normalization`; check its mean and std."
    else:
        remedy = (
            "If the data loader normalises them, pass `normalization=(mean, std)` to the noise."
        )
    raise ValueError(
        f"The inputs run from {original.min():.4g} to {original.max():.4g}, outside `bounds` "
        f"{bounds}. The likely cause is normalisation. {remedy}"
    )


def _lie_within(inputs: Tensor, low: Tensor, high: Tensor, units: Units) -> bool:
    """Tell whether all inputs lie between `low` and `high`, but for rounding."""
    values = flat(inputs)
    precision = torch.finfo(inputs.dtype if inputs.is_floating_point() else values.dtype)
    least_slack = _SLACK_IF_NORMALISED if units.are_normalised else _SLACK
    size = values.abs() + (units.mean / units.std).abs()
    slack = max(2 * precision.eps, least_slack) * size
    return not ((values < low - slack) | (values > high + slack)).any()
