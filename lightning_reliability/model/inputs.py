"""The model's arguments: one tensor, a tuple or a dict, of which one part gets the noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

Inputs = Tensor | tuple[Any, ...] | list[Any] | Mapping[str, Any]
Key = str | int


def has_rows(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0


@dataclass(frozen=True)
class Arguments:
    """`parts` by position or name. Tensors have one row an input; the rest are constants."""

    parts: dict[Any, Any]
    named: bool

    @classmethod
    def of(cls, inputs: Any) -> Arguments:
        named = isinstance(inputs, Mapping)
        parts = (
            dict(inputs)
            if named
            else dict(enumerate(inputs if isinstance(inputs, tuple | list) else [inputs]))
        )
        lengths = {key: len(value) for key, value in parts.items() if has_rows(value)}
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
    def first(self) -> Tensor:
        return next(filter(has_rows, self.parts.values()))

    def __len__(self) -> int:
        return len(self.first)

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
            for key, value in self.parts.items()
            if has_rows(value) and key not in (replaced or {})
        }
        return replace(self, parts={**self.parts, **parts, **(replaced or {})})

    def apply(self, model: Callable[..., Any]) -> Any:
        return model(**self.parts) if self.named else model(*self.parts.values())
