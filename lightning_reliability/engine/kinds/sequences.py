"""Rows that their batch pads, measured without that padding."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from enum import Enum

import torch
from torch import Tensor

from lightning_reliability.engine.kinds.base import InputKind, Stack, buckets, grouped
from lightning_reliability.engine.kinds.batch_rows import Parts
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.padding import Padding
from lightning_reliability.engine.kinds.tensors import Tensors, TensorStack
from lightning_reliability.noise.base import NoiseTraits


class Lengths(Enum):
    """How rows of different lengths are measured. A way is used only once it is proved."""

    APART = "each length in calls of its own"
    TO_THE_GROUP = "padded to the longest of a group"
    TO_THE_CALL = "padded to the longest of each call"


@dataclass(frozen=True)
class Sequences(Tensors):
    padding: Padding = field(kw_only=True)
    lengths: Lengths = Lengths.APART

    @classmethod
    def of(cls, rows: Tensors, padding: Padding, lengths: Lengths = Lengths.APART) -> Sequences:
        own = {each.name: getattr(rows, each.name) for each in fields(Tensors)}
        return cls(**own, padding=padding, lengths=lengths)

    def succeeded_by(self, new: InputKind, chosen: bool) -> InputKind:
        if isinstance(new, Tensors) and (chosen or not isinstance(new, Sequences)):
            return Sequences.of(new, self.padding, self.lengths)
        return new

    def _measured(self, padded: Parts, bare: Parts) -> Parts:
        return bare

    @property
    def _branching(self) -> frozenset[str]:
        return self.controls - {self.padding.guide}

    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        if not may_pad or self.lengths is Lengths.APART:
            return super().groups(examples, may_pad)

        def without_length(each: Example) -> tuple[str, str]:
            shapes = {name: list(shape) for name, shape in self._shapes(each).items()}
            for name, axis in self.padding.axes.items():
                shapes[name][axis - 1] = -1
            return repr(shapes), each.variant

        return [
            bucket
            for group in grouped(examples, without_length)
            for bucket in buckets(group, lambda each: self.padding.length(each.parts))
        ]

    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        uneven = len({self.padding.length(each.parts) for each in examples}) > 1
        return (PaddedStack if uneven else TensorStack)(self, examples, device)


class PaddedStack(TensorStack):
    def __init__(self, kind: Sequences, examples: Sequence[Example], device: torch.device) -> None:
        super().__init__(kind, examples, device)
        self._padding, self._cuts = kind.padding, kind.lengths is Lengths.TO_THE_CALL
        lengths = [kind.padding.length(each.parts) for each in examples]
        self._lengths, self._width = torch.tensor(lengths).to(device), max(lengths)

    def for_noise(self, traits: NoiseTraits) -> Tensor:
        x = super().for_noise(traits)
        zeros = traits.padding == "zeros"
        return self.without_padding(x).nan_to_num(0.0).to(x.device) if zeros else x

    @property
    def targets(self) -> Tensor | None:
        name, rows = self.examples[0].target, torch.arange(len(self.examples))
        return None if name is None else self._padded(name, self.parts[name], rows, self._width)

    @property
    def unpadded(self) -> Tensor:
        return self._steps(self._lengths, self._width)[1]

    def without_padding(self, noisy: Tensor) -> Tensor:
        noisy = super().without_padding(noisy)
        if self.noisy is None and noisy.ndim > 2 and noisy.shape[1] == self._width:
            noisy[~self.unpadded.cpu()] = math.nan
        return noisy

    def _padder(self, rows: Tensor) -> Callable[[str, Tensor], Tensor]:
        width = int(self._lengths[rows].max()) if self._cuts else self._width
        return lambda name, x: self._padded(name, x, rows, width)

    def _steps(self, lengths: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """For each place of a padded row: the example's own step, and whether there is one."""
        steps = torch.arange(width, device=lengths.device).expand(len(lengths), -1)
        steps = steps - (width - lengths[:, None]) * self._padding.left
        return steps.clamp(min=0), (steps >= 0) & (steps < lengths[:, None])

    def _padded(self, name: str, x: Tensor, rows: Tensor, width: int) -> Tensor:
        padding = self._padding
        if name not in padding.axes:
            return x
        steps, kept = self._steps(self._lengths[rows.to(self.device)].to(x.device), width)
        x = x.movedim(padding.axes[name], 1)
        x = x[torch.arange(len(x), device=x.device)[:, None], steps]
        x = x.masked_fill(~kept.view(*kept.shape, *[1] * (x.ndim - 2)), padding.fills[name])
        return x.movedim(1, padding.axes[name]).contiguous()
