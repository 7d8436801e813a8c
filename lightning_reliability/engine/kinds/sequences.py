"""Rows that their batch pads, measured without that padding."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from enum import Enum

import torch
from torch import Tensor

from lightning_reliability.engine.kinds.base import InputKind, Stack, grouped, size_buckets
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
    """Inputs that are kept without their padding, and are padded again to share a call."""

    padding: Padding = field(kw_only=True)
    lengths: Lengths = Lengths.APART

    @classmethod
    def of(cls, rows: Tensors, padding: Padding, lengths: Lengths = Lengths.APART) -> Sequences:
        """Return the kind that reads the same batches as `rows`, and knows their padding."""
        inherited = {attribute.name: getattr(rows, attribute.name) for attribute in fields(Tensors)}
        return cls(**inherited, padding=padding, lengths=lengths)

    def succeeded_by(self, new: InputKind, chosen: bool) -> InputKind:
        if not isinstance(new, Tensors):
            return new
        # A later batch may happen to have no padding, which does not undo what this one showed.
        if chosen or not isinstance(new, Sequences):
            return Sequences.of(new, self.padding, self.lengths)
        return new

    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        if not may_pad or self.lengths is Lengths.APART:
            return super().groups(examples, may_pad)
        alike = grouped(examples, self._form_without_length)
        return [bucket for group in alike for bucket in size_buckets(group, self._length)]

    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        if len(set(map(self._length, examples))) > 1:
            return PaddedStack(self, examples, device)
        return TensorStack(self, examples, device)

    def _length(self, example: Example) -> int:
        return self.padding.length(example.parts)

    def _form_without_length(self, example: Example) -> tuple[str, str]:
        """Return a key that is equal for the examples that padding lets share a batch."""
        shapes = {name: list(shape) for name, shape in self._shapes_to_match(example).items()}
        for name, axis in self.padding.axes.items():
            shapes[name][axis - 1] = -1
        return repr(shapes), example.variant

    def _parts_to_measure(self, padded: Parts, bare: Parts) -> Parts:
        return bare

    @property
    def _branching_parts(self) -> frozenset[str]:
        return self.controls - {self.padding.guide}


class PaddedStack(TensorStack):
    """A group of sequences of different lengths, which it pads as their loader does."""

    def __init__(self, kind: Sequences, examples: Sequence[Example], device: torch.device) -> None:
        super().__init__(kind, examples, device)
        lengths = [kind.padding.length(example.parts) for example in examples]
        self._padding = kind.padding
        self._pads_to_the_call = kind.lengths is Lengths.TO_THE_CALL
        self._lengths = torch.tensor(lengths).to(device)
        self._width = max(lengths)

    def for_noise(self, traits: NoiseTraits) -> Tensor:
        clean = super().for_noise(traits)
        if traits.padding != "zeros":
            return clean
        is_padding = self.without_padding(torch.zeros_like(clean)).isnan()
        return clean.masked_fill(is_padding.to(clean.device), 0)

    @property
    def targets(self) -> Tensor | None:
        name = self.examples[0].target
        if name is None:
            return None
        all_rows = torch.arange(len(self.examples))
        return self._padded(name, self.parts[name], all_rows, self._width)

    @property
    def unpadded(self) -> Tensor:
        _, unpadded = self._steps_and_mask(self._lengths, self._width)
        return unpadded

    def without_padding(self, noisy: Tensor) -> Tensor:
        noisy = super().without_padding(noisy)
        is_a_layers_output = self.noisy is None
        if is_a_layers_output and noisy.ndim > 2 and noisy.shape[1] == self._width:
            noisy[~self.unpadded.cpu()] = math.nan
        return noisy

    def _padder(self, rows: Tensor) -> Callable[[str, Tensor], Tensor]:
        width = int(self._lengths[rows].max()) if self._pads_to_the_call else self._width
        return lambda name, part: self._padded(name, part, rows, width)

    def _steps_and_mask(self, lengths: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """Return the example's step at each place [rows, width], and whether it has one there."""
        steps = torch.arange(width, device=lengths.device).expand(len(lengths), -1)
        if self._padding.left:
            steps = steps - (width - lengths[:, None])
        unpadded = (steps >= 0) & (steps < lengths[:, None])
        return steps.clamp(min=0), unpadded

    def _padded(self, name: str, part: Tensor, rows: Tensor, width: int) -> Tensor:
        """Pad a part of the examples `rows` to `width` steps, with the loader's side and value."""
        if name not in self._padding.axes:
            return part
        axis = self._padding.axes[name]
        lengths = self._lengths[rows.to(self.device)].to(part.device)
        steps, unpadded = self._steps_and_mask(lengths, width)

        by_step = part.movedim(axis, 1)
        row_numbers = torch.arange(len(part), device=part.device)[:, None]
        aligned = by_step[row_numbers, steps]
        is_padding = ~unpadded.view(*unpadded.shape, *[1] * (aligned.ndim - 2))
        filled = aligned.masked_fill(is_padding, self._padding.fills[name])
        return filled.movedim(1, axis).contiguous()
