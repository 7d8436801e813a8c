"""A group of examples on the device, from which any rows can be collated into a batch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.noise.base import NoiseTraits
from lightning_reliability.tensors.trees import mapped

if TYPE_CHECKING:
    from lightning_reliability.engine.kinds.tensors import Collator


def stacked(rows: Sequence[Tensor]) -> Tensor:
    """Rows of different shapes repeat their last values, which keeps them within any bounds."""
    shape = [max(sizes) for sizes in zip(*(row.shape for row in rows), strict=True)]

    def extended(row: Tensor) -> Tensor:
        for axis, size in enumerate(shape):
            if not row.shape[axis] and size:
                return row.new_zeros(shape)
            if row.shape[axis] < size:
                row = row.index_select(axis, torch.arange(size).clamp(max=row.shape[axis] - 1))
        return row

    return torch.stack([extended(row) for row in rows])


class Stack:
    """Each part as one tensor [examples, ...], with every example at the start of each axis.

    Attributes:
        lengths: Each example's own, where they differ.
    """

    def __init__(
        self, collator: Collator, examples: Sequence[Example], device: torch.device
    ) -> None:
        self.collator, self.examples, self.device = collator, examples, device
        self.parts = self._stacked_parts()
        padding = collator.padding
        lengths = [padding.length(each.parts) for each in examples] if padding else []
        self.lengths = torch.tensor(lengths).to(device) if len(set(lengths)) > 1 else None
        self._width = max(lengths, default=0)

    def _stacked_parts(self) -> dict[str, Tensor]:
        return {
            name: self._placed(name, stacked([each.parts[name] for each in self.examples]))
            for name in self.examples[0].parts
        }

    def _placed(self, name: str, tensor: Tensor) -> Tensor:
        return tensor if name in self.collator.on_host else tensor.to(self.device)

    @property
    def clean(self) -> Tensor | None:
        """The tensor that gets the noise. Bytes get it in their own units."""
        if self.collator.noisy is None:
            return None
        x = self.parts[self.collator.noisy]
        return x.float() if x.element_size() < 4 and not x.is_floating_point() else x

    def for_noise(self, traits: NoiseTraits) -> Tensor:
        """The same, in the form that one noise takes."""
        x = self.parts[str(self.collator.noisy)] if traits.integers else self.clean
        assert x is not None
        if traits.padding == "zeros" and self.lengths is not None:
            return self.without_padding(x).nan_to_num(0.0).to(x.device)
        return x

    @property
    def targets(self) -> Tensor | None:
        name, rows = self.examples[0].target, torch.arange(len(self.examples))
        return None if name is None else self._padded(name, self.parts[name], rows, self._width)

    @property
    def unpadded(self) -> Tensor | None:
        """[examples, steps]: where a collated batch is no padding."""
        if self.lengths is None:
            return None
        return self._steps(self.lengths, self._width)[1]

    def collate(self, rows: Tensor, noisy: Tensor | None) -> Any:
        """The batch of the examples `rows`, as the step takes it, with `noisy` in its place."""
        collator, width = self.collator, self._width
        if self.lengths is not None and collator.lengths.name == "TO_THE_CALL":
            width = int(self.lengths[rows].max())
        first = self.examples[0]
        chosen = [self.examples[row] for row in rows.tolist()] if first.items else []

        def filled(name: str, leaf: Any) -> Any:
            if name in self.parts:
                part = self.parts[name]
                if name == collator.noisy and noisy is not None:
                    return self._padded(name, self._typed(noisy, part), rows, width)
                return self._padded(name, part[rows.to(part.device)], rows, width)
            if name in first.items:
                values = [each.items[name] for each in chosen]
                return np.array(values) if isinstance(leaf, np.ndarray) else type(leaf)(values)
            value = first.shared.get(name, leaf)
            return self._placed(name, value.clone()) if isinstance(value, Tensor) else value

        return mapped(collator.template, filled)

    def _typed(self, noisy: Tensor, like: Tensor) -> Tensor:
        if not self.collator.rounds:
            return noisy
        limits = torch.iinfo(like.dtype)
        return noisy.round().clamp(limits.min, limits.max).to(like.dtype)

    def _steps(self, lengths: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """For each place of a padded row: the example's own step, and whether there is one."""
        assert self.collator.padding is not None
        steps = torch.arange(width, device=lengths.device).expand(len(lengths), -1)
        steps = steps - (width - lengths[:, None]) * self.collator.padding.left
        return steps.clamp(min=0), (steps >= 0) & (steps < lengths[:, None])

    def _padded(self, name: str, x: Tensor, rows: Tensor, width: int) -> Tensor:
        padding = self.collator.padding
        if self.lengths is None or padding is None or name not in padding.axes:
            return x
        steps, kept = self._steps(self.lengths[rows.to(self.device)].to(x.device), width)
        x = x.movedim(padding.axes[name], 1)
        x = x[torch.arange(len(x), device=x.device)[:, None], steps]
        x = x.masked_fill(~kept.view(*kept.shape, *[1] * (x.ndim - 2)), padding.fills[name])
        return x.movedim(1, padding.axes[name]).contiguous()

    def without_padding(self, noisy: Tensor) -> Tensor:
        """Counterexamples [examples, ...], with NaN after the end of each."""
        noisy, name, kept = noisy.cpu().clone(), self.collator.noisy, self.unpadded
        if name is None:
            if kept is not None and noisy.ndim > 2 and noisy.shape[1] == kept.shape[1]:
                noisy[~kept.cpu()] = math.nan
            return noisy
        for row, each in zip(noisy, self.examples, strict=True):
            for axis, size in enumerate(each.parts[name].shape):
                row.narrow(axis, size, row.shape[axis] - size).fill_(math.nan)
        return noisy
