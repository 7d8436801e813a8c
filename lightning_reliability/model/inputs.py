"""The model's arguments: one tensor, a tuple or a dict, of which one part gets the noise."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.model.checks import check_noisy
from lightning_reliability.noise.base import Noise, traits_of
from lightning_reliability.noise.text import on_strings
from lightning_reliability.tensors.strings import are_strings

Inputs = Tensor | tuple[Any, ...] | list[Any] | Mapping[str, Any]
Key = str | int
ONLY_STRINGS = (
    "The inputs are strings, and the only noise for those is `Typos()`, with no tokenizer."
)
TEXT_KEYS = ("text", "texts", "sentence", "sentences", "query", "queries", "x", "input", "inputs")


def has_rows(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0


def text_key(strings: Collection[Any], perturb: Key | None) -> Any:
    """Of the keys of several lists of strings, the one that gets the typos."""
    wanted = TEXT_KEYS if perturb is None else (str(perturb),)
    named = [key for key in strings if f".{key}".endswith(tuple(f".{x}" for x in wanted))]
    if len(found := list(strings) if perturb is None and not named else named) != 1:
        raise ValueError(
            f"Say which of the strings {list(strings)} gets the typos, as in "
            f"`perturb={next(iter(strings))!r}`."
        )
    return found[0]


@dataclass(frozen=True)
class Arguments:
    """`parts` by position or name. Tensors have one row an input; the rest are constants."""

    parts: dict[Any, Any]
    named: bool

    @classmethod
    def of(cls, inputs: Any) -> Arguments:
        named = isinstance(inputs, Mapping)
        several = isinstance(inputs, tuple | list) and not are_strings(inputs)
        parts = dict(inputs) if named else dict(enumerate(inputs if several else [inputs]))
        lengths = {key: len(value) for key, value in cls(parts, named)._with_rows.items()}
        if not lengths:
            raise TypeError(
                f"`inputs` must be a tensor with one row an input, or a tuple or dict of such "
                f"tensors, got a {type(inputs).__name__}. Use `torch.as_tensor`."
            )
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"Each tensor of `inputs` needs one row an input, but their lengths are {lengths}. "
                "Bind what all inputs share into the model, with `functools.partial`."
            )
        return cls(parts, named)

    @property
    def _with_rows(self) -> dict[Any, Any]:
        """Beside a tensor, strings are constants, such as the names of classes."""
        tensors = {key: value for key, value in self.parts.items() if has_rows(value)}
        return tensors or {key: value for key, value in self.parts.items() if are_strings(value)}

    def __len__(self) -> int:
        return len(next(iter(self._with_rows.values())))

    def place_of(self, noise: Noise, perturb: Key | None) -> Key:
        """The part that gets this noise, checked."""
        strings = {k: v for k, v in self.parts.items() if are_strings(v) and len(v) == len(self)}
        if on_strings(noise) and strings:
            return text_key(strings, perturb)
        if not any(map(has_rows, self.parts.values())):
            raise TypeError(ONLY_STRINGS)
        integers = traits_of(noise).integers
        key = self.noisy_key(perturb, integers == "needs")
        check_noisy(self.parts[key], integers=integers is not None)
        return key

    def noisy_key(self, perturb: Key | None, integers: bool = False) -> Key:
        """The part that gets the noise, which may be one for `integers`."""
        if perturb is not None:
            if not has_rows(self.parts.get(perturb)):
                known = [key for key, value in self.parts.items() if has_rows(value)]
                raise ValueError(
                    f"`perturb={perturb!r}` names no input tensor. Use one of {known}."
                )
            return perturb
        tensors = {key: value for key, value in self.parts.items() if has_rows(value)}
        tensors = {key: x for key, x in tensors.items() if x.shape[1:].numel()} or tensors
        kind = "integer" if integers else "floating-point"
        fitting = [key for key, x in tensors.items() if x.is_floating_point() != integers]
        if integers:  # A mask or the lengths are no categories.
            fitting = [
                key for key in fitting if tensors[key].ndim > 1 and tensors[key].max() > 1
            ] or fitting
        if len(fitting) > 1:
            raise ValueError(
                f"The inputs hold several {kind} tensors: {fitting}. Say which gets the noise, as "
                f"in `perturb={fitting[0]!r}`."
            )
        images = [key for key, x in tensors.items() if x.dtype == torch.uint8]
        return next(iter(fitting or images or tensors))

    def take(self, index: Tensor, replaced: Mapping[Key, Tensor] | None = None) -> Arguments:
        """The rows `index`, each part on its own device, and with the parts of `replaced`."""
        parts = {
            key: value.detach().index_select(0, index.to(value.device))
            if isinstance(value, Tensor)
            else [value[at] for at in index.tolist()]
            for key, value in self._with_rows.items()
            if key not in (replaced or {})
        }
        return replace(self, parts={**self.parts, **parts, **(replaced or {})})

    def apply(self, model: Callable[..., Any]) -> Any:
        return model(**self.parts) if self.named else model(*self.parts.values())
