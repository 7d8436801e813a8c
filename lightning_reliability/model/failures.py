"""What is kept of the draws that failed: one counterexample an input, and sums over all of them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.noise.base import NoiseMap
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.noise.trial import chance_of_a_change, moments
from lightning_reliability.tensors.normal import unit
from lightning_reliability.tensors.rows import pick, where_true

# With fewer failing draws than this, the gradients at failing points say more, if there are any.
_ENOUGH = 16


@dataclass
class Counterexamples:
    """Tensors lead with [inputs + 1]. The spare last row takes the writes to discard.

    Attributes:
        values: Flat noisy inputs.
        mode: The column of the score that each fails most.
        clearance: Its score over `margin`, up to 1; -1 where there is none.
        margin: The score beyond which another batch's rounding cannot undo a failure.
    """

    values: Tensor
    mode: Tensor
    clearance: Tensor
    margin: float = 0.0

    @classmethod
    def none(cls, clean: Tensor) -> Counterexamples:
        slots = len(clean) + 1
        mode = torch.zeros(slots, dtype=torch.long, device=clean.device)
        dtype = clean.dtype if clean.is_floating_point() else torch.float32
        return cls(
            clean.new_full((slots, clean[0].numel()), math.nan, dtype=dtype), mode, mode.float() - 1
        )

    @property
    def found(self) -> Tensor:
        return self.clearance >= 0

    def keep(self, index: Tensor, x: Tensor, scores: Tensor) -> None:
        """Keep the latest clear failure: late samples are the most typical of the failure set.

        Args:
            index: Each row's input, [rows].
            x: Noisy inputs [rows, samples, size], whose `scores` are [rows, samples, modes].
        """
        worst, place = scores.flatten(1).max(1)
        clearance = (worst / max(self.margin, 1e-30)).clamp(max=1).float()
        spare = len(self.mode) - 1
        slot = index.masked_fill((worst < 0) | (clearance < self.clearance[index]), spare)
        # Of the rows that share an input only one may write, or their values could interleave.
        rows = torch.arange(len(index), device=index.device)
        writer = index.new_zeros(spare + 1).scatter_reduce_(0, slot, rows, "amax")
        slot = slot.masked_fill(writer[slot] != rows, spare)
        failing = pick(x, place[:, None] // scores.shape[-1])[:, 0]
        self.values.index_copy_(0, slot, failing.to(self.values.dtype))
        self.mode.index_copy_(0, slot, place % scores.shape[-1])
        self.clearance.index_copy_(0, slot, clearance)

    def forget(self, index: int) -> None:
        self.values[index], self.clearance[index] = math.nan, -1


class Causes(NamedTuple):
    """Of one input. The tensors are on the CPU, in its shape.

    Attributes:
        shift: Each value's squared mean move in the failures, in standard deviations of the noise.
            Under a sparse noise it is how much more often than usual the value changed.
        spread: By how much the variance of that move exceeds the noise's own.
        draws: The failing ones behind both.
        source: `"draws"`, `"changes"`, or `"gradients"`, whose `shift` sums to one.
    """

    shift: Tensor
    spread: Tensor
    draws: int
    source: str


@dataclass
class FailingDraws:
    """For each input, of plain draws and of those that a method steered alike.

    Attributes:
        clean: [inputs, 1, size].
        sums: Of the moves, of their squares, and of the squared unit gradients; [3, inputs, size].
        counts: Of the draws without gradients, and of those with; [2, inputs].
    """

    law: NoiseMap
    clean: Tensor
    sums: Tensor
    counts: Tensor

    @classmethod
    def none(cls, law: NoiseMap, clean: Tensor) -> FailingDraws:
        rows, _, size = clean.shape
        return cls(law, clean, clean.new_zeros(3, rows, size), clean.new_zeros(2, rows))

    def add(self, index: Tensor, x: Tensor, scores: Tensor, gradient: Tensor | None) -> None:
        """Draws `x` [rows, samples, size] of the inputs `index`, and any gradient in the latent."""
        row, sample = (scores.amax(-1) >= 0).nonzero(as_tuple=True)
        owner, ones = index[row], self.counts.new_ones(len(row))
        if gradient is None:
            moves = x[row, sample] - self.clean[owner, 0]
            moves = (moves != 0).to(moves) if isinstance(self.law, SparseMap) else moves
            self.sums[0].index_add_(0, owner, moves)
            self.sums[1].index_add_(0, owner, moves.square())
            self.counts[0].index_add_(0, owner, ones)
        elif gradient.shape == x.shape:
            self.sums[2].index_add_(0, owner, unit(gradient[row, sample]).square())
            self.counts[1].index_add_(0, owner, ones)

    def causes(self, right: Tensor, shape: torch.Size) -> dict[int, Causes]:
        """By place, of the inputs that are `right` without noise and have failed often enough."""
        sparse = isinstance(self.law, SparseMap)
        guided = (self.counts[0] < _ENOUGH) & (self.counts[1] > 0)
        if not len(rows := where_true(right & (guided | (self.counts[0] > 1 - sparse)))):
            return {}
        law, clean, guided = self.law.take(rows), self.clean[rows], guided[rows, None]
        (total, squares, slopes), (count, steps) = self.sums[:, rows], self.counts[:, rows, None]
        if isinstance(law, SparseMap):
            shift = total / count - chance_of_a_change(law, clean)[:, 0]
            spread = torch.zeros_like(shift)
        else:
            mean, usual = (each[:, 0] for each in moments(law, clean))
            variance = (squares - total.square() / count) / (count - 1)
            # Less what chance adds to the square of a mean.
            shift = ((total / count - mean).square() - variance / count) / usual.square()
            shift = (slopes / steps).where(guided, shift.where(usual > 0, 0))
            spread = (variance / usual.square() - 1).where(~guided & (usual > 0), 0)
        sources = [
            "gradients" if x else "changes" if sparse else "draws" for x in guided[:, 0].tolist()
        ]
        columns = (
            *(each.cpu().view(-1, *shape) for each in (shift, spread)),
            torch.where(guided, steps.clamp(max=_ENOUGH), count)[:, 0].long().tolist(),
            sources,
        )
        return dict(zip(rows.tolist(), map(Causes, *columns), strict=True))
