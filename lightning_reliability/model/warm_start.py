"""What one run leaves for the next on the same inputs. It changes the cost, and not the answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_reliability.model.memory import BatchLimit
from lightning_reliability.tensors.rows import Rows

# So many of an input's best tilts are kept.
_KEPT = 2
_NO_MODE = -1


@dataclass
class KnownTilts(Rows):
    """The best tilts that were found for each input.

    Attributes:
        theta: The parameters of the tilts, [inputs, 2, dim].
        mode: The column of the score that each aims at, [inputs, 2]; -1 where there is no tilt.
    """

    theta: Tensor
    mode: Tensor

    @classmethod
    def stacked(cls, rows: Sequence[KnownTilts | None]) -> KnownTilts | None:
        """Join the tilts of single inputs, or return None if no input has any.

        An input gets a blank row if it has no tilts, or none of the same size as the first ones.
        """
        first = next((row for row in rows if row is not None), None)
        if first is None:
            return None
        blank = cls(torch.zeros_like(first.theta), torch.full_like(first.mode, _NO_MODE))
        shape = first.theta.shape
        filled = [row if row is not None and row.theta.shape == shape else blank for row in rows]
        return cls(
            theta=torch.cat([row.theta for row in filled]),
            mode=torch.cat([row.mode for row in filled]),
        )


@dataclass(frozen=True)
class WarmStart:
    """Starting points for a run.

    Attributes:
        tilts: The tilts that the last run found, if it fitted any.
        batch_limit: The limit on batches. The run lowers it in place if memory runs out.
    """

    tilts: KnownTilts | None = None
    batch_limit: BatchLimit = field(default_factory=BatchLimit)


class TiltMemory:
    """The best tilts of each input during one run. It starts from a copy of the `known` ones.

    Its methods take the `index` of some inputs, and ignore stored tilts that do not suit the
    present latents: their size `dim`, their `device` and their `dtype`.
    """

    def __init__(
        self, known: KnownTilts | None, inputs: int, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.tilts = None if known is None else KnownTilts(known.theta.clone(), known.mode.clone())
        self._inputs = inputs
        self._device = device
        self._dtype = dtype

    def recall(self, index: Tensor, dim: int) -> KnownTilts | None:
        """Return a copy of these inputs' tilts, or None if none are stored."""
        tilts = self._suitable(dim)
        return None if tilts is None else tilts.take(index)

    def remember(self, index: Tensor, theta: Tensor, mode: Tensor) -> None:
        """Store the first few of the tilts `theta` [rows, tilts, dim], in place of the old ones."""
        dim = theta.shape[-1]
        tilts = self._suitable(dim)
        if tilts is None:
            tilts = KnownTilts(
                theta=theta.new_zeros(self._inputs, _KEPT, dim),
                mode=mode.new_full((self._inputs, _KEPT), _NO_MODE),
            )
            self.tilts = tilts
        count = min(_KEPT, mode.shape[1])
        tilts.mode[index] = _NO_MODE
        tilts.mode[index, :count] = mode[:, :count]
        tilts.theta[index, :count] = theta[:, :count]

    def forget(self, index: Tensor, dim: int, doubtful: Tensor) -> None:
        """Drop the tilts of the rows that are `doubtful`.

        A tilt that led nowhere may lie where the score is flat, and would mislead the next fit.
        """
        tilts = self._suitable(dim)
        if tilts is not None:
            tilts.mode[index] = tilts.mode[index].masked_fill(doubtful[:, None], _NO_MODE)

    def _suitable(self, dim: int) -> KnownTilts | None:
        if self.tilts is None:
            return None
        theta = self.tilts.theta
        if theta.device != self._device or theta.dtype != self._dtype:
            return None
        return self.tilts if theta.shape == (self._inputs, _KEPT, dim) else None
