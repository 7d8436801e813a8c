"""The model's arguments: one tensor, a tuple or a dict, of which one part gets the noise."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.model.checks import check_can_get_noise
from lightning_reliability.model.forms import Entrance
from lightning_reliability.noise.base import Noise, traits_of
from lightning_reliability.noise.text import on_strings
from lightning_reliability.tensors.strings import are_strings

Inputs = Tensor | tuple[Any, ...] | list[Any] | Mapping[str, Any]
Key = str | int
ONLY_STRINGS = (
    "The inputs are strings, and the only noise for those is `Typos()`, with no tokenizer."
)
# Of several lists of strings, the one with such a key gets the typos, unless the user names one.
TEXT_KEYS = ("text", "texts", "sentence", "sentences", "query", "queries", "x", "input", "inputs")


def has_rows(value: Any) -> bool:
    """Return whether the value is a tensor with at least one axis."""
    return isinstance(value, Tensor) and value.ndim > 0


def text_key(strings: Collection[Any], perturb: Key | None) -> Any:
    """Return the one that gets the typos among the keys of several lists of `strings`."""
    names = TEXT_KEYS if perturb is None else (str(perturb),)
    # A name may be the last part of a dotted key.
    endings = tuple(f".{name}" for name in names)
    candidates = [key for key in strings if f".{key}".endswith(endings)]
    if perturb is None and not candidates:
        candidates = list(strings)
    if len(candidates) != 1:
        raise ValueError(
            f"Say which of the strings {list(strings)} gets the typos, as in "
            f"`perturb={next(iter(strings))!r}`."
        )
    return candidates[0]


@dataclass(frozen=True)
class Arguments:
    """The arguments of the model for all inputs.

    Attributes:
        parts: Each argument, by its position or name. Tensors have one row an input, and the rest
            are constants.
        named: Whether they are passed by name.
    """

    parts: dict[Any, Any]
    named: bool

    @classmethod
    def of(cls, inputs: Any) -> Arguments:
        """Check what the user gave as `inputs`, and return it as arguments."""
        if isinstance(inputs, Mapping):
            arguments = cls(dict(inputs), named=True)
        elif isinstance(inputs, tuple | list) and not are_strings(inputs):
            arguments = cls(dict(enumerate(inputs)), named=False)
        else:
            arguments = cls({0: inputs}, named=False)
        lengths = {key: len(part) for key, part in arguments._with_rows.items()}
        if not lengths:
            raise TypeError(
                f"`inputs` must be a tensor with one row an input, or a tuple or dict of such "
                f"tensors, got a {type(inputs).__name__}. Use `torch.as_tensor`, or for text a "
                "list of strings."
            )
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"Each tensor of `inputs` needs one row an input, but their lengths are {lengths}. "
                "Bind what all inputs share into the model, with `functools.partial`."
            )
        return arguments

    def __len__(self) -> int:
        return len(next(iter(self._with_rows.values())))

    def place_of(self, noise: Noise, perturb: Key | None) -> Key:
        """Return the key of the part that gets this noise, and check that it can."""
        if on_strings(noise):
            strings = [key for key, part in self._strings.items() if len(part) == len(self)]
            if strings:
                return text_key(strings, perturb)
        if not self._tensors:
            raise TypeError(ONLY_STRINGS)
        integers = traits_of(noise).integers
        key = self.noisy_key(perturb, integers=integers == "needs")
        check_can_get_noise(self.parts[key], integers=integers is not None)
        return key

    def noisy_key(self, perturb: Key | None, integers: bool = False) -> Key:
        """Return the key of the tensor that gets the noise.

        Args:
            perturb: The key that the user has named, if any.
            integers: Whether the noise is one for categories, and not for floating-point values.
        """
        tensors = self._tensors
        if perturb is None:
            return _likeliest_key(tensors, integers)
        if perturb not in tensors:
            raise ValueError(
                f"`perturb={perturb!r}` names no input tensor. Use one of {list(tensors)}."
            )
        return perturb

    def take(self, index: Tensor, replaced: Mapping[Key, Tensor] | None = None) -> Arguments:
        """Return the rows `index` of each part, on its own device, or else its `replaced` rows."""
        if replaced is None:
            replaced = {}
        taken = {
            key: _rows_of(part, index)
            for key, part in self._with_rows.items()
            if key not in replaced
        }
        return replace(self, parts={**self.parts, **taken, **replaced})

    def apply(self, model: Callable[..., Any]) -> Any:
        """Call the model with these arguments."""
        return model(**self.parts) if self.named else model(*self.parts.values())

    def apply_through(self, entrance: Entrance, model: Callable[..., Any]) -> Any:
        """Call the model with these arguments, in the form that its `entrance` gives them."""
        return entrance.call(lambda parts: Arguments(parts, self.named).apply(model), self.parts)

    @property
    def _tensors(self) -> dict[Any, Tensor]:
        return {key: part for key, part in self.parts.items() if has_rows(part)}

    @property
    def _strings(self) -> dict[Any, Any]:
        return {key: part for key, part in self.parts.items() if are_strings(part)}

    @property
    def _with_rows(self) -> dict[Any, Any]:
        """The parts with a row an input. Beside a tensor, strings are constants such as names."""
        tensors = self._tensors
        return tensors if tensors else self._strings


def _rows_of(part: Any, index: Tensor) -> Any:
    if isinstance(part, Tensor):
        return part.detach().index_select(0, index.to(part.device))
    return [part[row] for row in index.tolist()]


def _likeliest_key(tensors: dict[Any, Tensor], integers: bool) -> Key:
    """Return the key of the one tensor that suits the noise.

    If none does, it is that of an image in bytes, or else the first.
    """
    with_values = {key: tensor for key, tensor in tensors.items() if tensor.shape[1:].numel()}
    if with_values:
        tensors = with_values
    fitting = [key for key, tensor in tensors.items() if tensor.is_floating_point() != integers]
    if integers:
        # A mask or the lengths are no categories.
        categories = [key for key in fitting if tensors[key].ndim > 1 and tensors[key].max() > 1]
        if categories:
            fitting = categories
    if len(fitting) > 1:
        kind = "integer" if integers else "floating-point"
        raise ValueError(
            f"The inputs hold several {kind} tensors: {fitting}. Say which gets the noise, as "
            f"in `perturb={fitting[0]!r}`."
        )
    images = [key for key, tensor in tensors.items() if tensor.dtype == torch.uint8]
    return next(chain(fitting, images, tensors))
