"""`Columns`: a noise for each column of a table, or for each tensor of a batch."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.errors import SetupError, nearest_name_text
from lightning_reliability.noise.base import (
    Multiple,
    Noise,
    NoiseMap,
    NoiseTraits,
    configurable,
    is_zero,
    noise_text,
    shaped_like,
    traits_of,
    unscaled,
    without_omegaconf,
)
from lightning_reliability.noise.compose import Compose
from lightning_reliability.noise.side_by_side import (
    Field,
    limits_of,
    side_by_side,
    traits_side_by_side,
)
from lightning_reliability.noise.text import Typos
from lightning_reliability.tensors.trees import leaves, map_leaves

# Single precision holds every whole number up to this one.
_LARGEST_EXACT_IN_SINGLE = 2**24


@configurable
@dataclass(frozen=True, eq=False)
class Columns(Noise):
    """A noise for each column, in that column's units. The other columns stay as they are.

    Whole numbers stay whole, and a gap stays a gap.

    Args:
        noises: By the name of a data frame's column, by the key of a dict batch, or by the number
            of a tensor's column. A tuple of columns gets one noise together, as `Nataf` needs.

    >>> from lightning_reliability import CategorySwap, Gaussian, Missing
    >>> noise = Columns({"fever": Gaussian(0.5), "age": Missing(0.1), "town": CategorySwap(0.1)})
    """

    noises: Mapping[Any, Noise]

    def __post_init__(self) -> None:
        given = without_omegaconf(self.noises)
        if not isinstance(given, Mapping) or not given:
            raise TypeError(
                "Columns needs a dict of one or more noises, as in "
                f"Columns({{'age': Gaussian(2.0)}}), got {given!r}."
            )
        for name, noise in given.items():
            _check_noise_of_a_column(name, noise)
        object.__setattr__(self, "noises", dict(given))

    @property
    def _traits(self) -> NoiseTraits:
        return traits_side_by_side(list(self.noises.values()))

    @property
    def _is_zero(self) -> bool:
        return all(map(is_zero, self.noises.values()))

    def _parts(self, inputs: Tensor) -> Iterator[tuple[Noise, Tensor]]:
        yield _on_numbered_columns(self, inputs), inputs

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        return _on_numbered_columns(self, inputs)._bind(inputs, factor)


def _check_noise_of_a_column(name: Any, noise: Any) -> None:
    if not isinstance(noise, Noise):
        raise TypeError(f"The column {name!r} needs a noise such as Gaussian(0.1), got {noise!r}.")
    traits = traits_of(noise)
    if isinstance(unscaled(noise), Typos) or traits.on_edges or traits.on_prompts:
        raise ValueError(
            f"{noise_text(noise)} cannot go beside other noises in `Columns`. Give it by itself, "
            f"with {name!r} as the inputs."
        )


class Step(NamedTuple):
    """One single noise of a composition.

    Attributes:
        key: What `Columns` has named for it. It is None for a noise that is outside any.
        factor: The multiple of the noise.
    """

    key: Hashable
    noise: Noise
    factor: float


def steps_of(noise: Noise, key: Hashable = None, factor: float = 1.0) -> list[Step]:
    """Take a noise apart into single ones, in the order in which they are applied."""
    if isinstance(noise, Multiple):
        return steps_of(noise.noise, key, factor * noise.factor)
    if isinstance(noise, Compose):
        return [step for part in noise.noises for step in steps_of(part, key, factor)]
    if isinstance(noise, Columns) and key is None:
        by_name = noise.noises.items()
        return [step for name, part in by_name for step in steps_of(part, name, factor)]
    return [Step(key, noise, factor)]


def has_keys_of_a_batch(noise: Noise) -> bool:
    """Tell whether the noise names the tensors of a batch that get it, by their keys."""
    return any(isinstance(step.key, str) for step in steps_of(noise))


def _check_that_no_gap_is_made(step: Step, dtype: torch.dtype) -> None:
    if traits_of(step.noise).makes_gaps and not dtype.is_floating_point:
        raise SetupError(
            f"{step.key!r} is {dtype}, which cannot hold NaN. Give `Missing` another `fill`."
        )


# The columns of one tensor


def _on_numbered_columns(noise: Columns, inputs: Tensor) -> Noise:
    """Return the noise on the inputs' last axis. In a time series, a column spans all times."""
    places = torch.arange(inputs.shape[1:].numel(), device="cpu").view(inputs.shape[1:])
    fields = []
    for step in steps_of(noise):
        numbers = _column_numbers(step.key, places.shape[-1] if places.ndim else 0)
        _check_that_no_gap_is_made(step, inputs.dtype)
        of_the_field = places[..., numbers]
        fields.append(
            Field(
                names=tuple(numbers),
                places=of_the_field.flatten().tolist(),
                shape=tuple(of_the_field.shape),
                limits=[limits_of(inputs.dtype)],
                noise=step.noise,
                factor=step.factor,
            )
        )
    return side_by_side(fields)


def _column_numbers(key: Any, count: int) -> list[int]:
    numbers = list(key) if isinstance(key, tuple) else [key]
    for number in numbers:
        if isinstance(number, str) or number not in range(count):
            raise SetupError(
                f"`Columns` names {number!r}, but the inputs are a tensor whose columns are "
                f"numbered from 0 to {count - 1}. Use those numbers, or give a data frame."
            )
    return [int(number) for number in numbers]


# The tensors of a batch


def tensor_names(noise: Noise, known: Collection[str]) -> dict[Hashable, str]:
    """Return the tensor that each key of the noise names, among those `known` by their paths."""
    names: dict[Hashable, str] = {}
    for step in steps_of(noise):
        if not isinstance(step.key, str):
            raise SetupError(
                f"{noise_text(noise)} names some tensors of the batch, so each of its noises needs "
                "a key of its own in `Columns`."
            )
        # A key counts from the innermost dict too, if only one has it.
        matches = [name for name in known if f".{name}".endswith(f".{step.key}")]
        if step.key not in known and len(matches) != 1:
            raise SetupError(_unknown_tensor_text(step.key, known))
        names[step.key] = step.key if step.key in known else matches[0]
    return names


def _unknown_tensor_text(key: str, known: Collection[str]) -> str:
    if not any(name and not name.isdecimal() for name in known):
        return (
            f"`Columns` names {key!r}, but the inputs have no names. Give a data frame or a dict, "
            "or name a tensor's columns by their numbers, as in Columns({0: Gaussian(0.1)})."
        )
    return (
        f"`Columns` names {key!r}, which is no tensor that the model reads. "
        f"{nearest_name_text(key, known)}"
    )


@dataclass(frozen=True)
class JoinedTensors:
    """The tensors of a batch that a noise names, side by side in one flat tensor.

    Attributes:
        values: That tensor, [rows, size].
        noise: The same noise, as one on `values`.
        places: Where each tensor lies in a row, by its name.
    """

    values: Tensor
    noise: Noise
    places: dict[str, slice]

    @classmethod
    def of(cls, noise: Noise, batch: Any, known: Collection[str] | None = None) -> JoinedTensors:
        """Join the batch's tensors. The noise may name those that are `known`, or else any."""
        tensors = {name: tensor for name, tensor in leaves(batch).items() if tensor.ndim}
        names = tensor_names(noise, tensors if known is None else known)
        named = {name: tensors[name].detach() for name in names.values()}
        places = {}
        start = 0
        for name, tensor in named.items():
            places[name] = slice(start, start + math.prod(tensor.shape[1:]))
            start = places[name].stop

        fields = []
        for step in steps_of(noise):
            name = names[step.key]
            tensor = named[name]
            _check_that_no_gap_is_made(step, tensor.dtype)
            shape = tuple(tensor.shape[1:]) if tensor.ndim > 1 else (1,)
            limits = [limits_of(tensor.dtype)]
            fields.append(Field((name,), places[name], shape, limits, step.noise, step.factor))
        return cls(joined_rows_of(list(named.values())), side_by_side(fields), places)

    def into(self, batch: Any, values: Tensor) -> Any:
        """Return a copy of a batch with these joined `values` in place of its named tensors."""

        def replaced(name: str, leaf: Any) -> Any:
            if name not in self.places:
                return leaf
            return shaped_like(values[:, self.places[name]], leaf).to(leaf.device)

        return map_leaves(batch, replaced)


def joined_rows_of(tensors: list[Tensor]) -> Tensor:
    """Put the flat rows of tensors side by side, in a precision that holds all their values."""
    dtype = torch.float64 if any(map(_needs_double, tensors)) else torch.float32
    device = next((tensor.device for tensor in tensors if not tensor.is_cpu), "cpu")
    rows = [tensor.reshape(len(tensor), math.prod(tensor.shape[1:])) for tensor in tensors]
    return torch.cat([of_a_tensor.to(device, dtype) for of_a_tensor in rows], 1)


def _needs_double(tensor: Tensor) -> bool:
    if tensor.is_floating_point():
        return tensor.dtype == torch.float64
    return bool((tensor.long().abs() > _LARGEST_EXACT_IN_SINGLE).any())
