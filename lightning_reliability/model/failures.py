"""What is kept of the draws that failed: one counterexample an input, and sums over all of them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.noise.base import NoiseMap
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.noise.trial import (
    chance_of_a_change,
    chance_of_a_jump,
    jumps_of,
    moments_of_moves,
)
from lightning_reliability.tensors.gaps import differs, gaps_as_zeros
from lightning_reliability.tensors.normal import unit
from lightning_reliability.tensors.rows import where_true

# With fewer failing draws than this, the gradients at failing points say more, if there are any.
_ENOUGH_DRAWS = 16
# A score of exactly zero is always narrow.
_LEAST_MARGIN = 1e-30


@dataclass
class Counterexamples:
    """One failing draw of each input that has had one, and beside it the input's first.

    The tensors have a row for each input, and a spare last row that takes the writes to discard.
    That way, keeping a draw needs no host synchronisation.

    Attributes:
        values: The noisy inputs, flat.
        score: Their largest scores; -1 where there is no counterexample.
        first_values: The first that each input had, which is kept to be run again.
        first_score: Its largest score; -1 until there is one.
        mode: The column of the score that each fails most.
        score_to_beat: What a later draw must reach to take each one's place. It is the score of
            that one, up to the `margin`, and zero at first.
        margin: The score beyond which another batch's rounding cannot undo a failure.
    """

    values: Tensor
    score: Tensor
    first_values: Tensor
    first_score: Tensor
    mode: Tensor
    score_to_beat: Tensor
    margin: float = _LEAST_MARGIN

    @classmethod
    def none(cls, clean: Tensor) -> Counterexamples:
        """Return empty slots for the `clean` inputs."""
        slots = len(clean) + 1
        dtype = clean.dtype if clean.is_floating_point() else torch.float32
        values = clean.new_full((slots, clean[0].numel()), math.nan, dtype=dtype)
        mode = torch.zeros(slots, dtype=torch.long, device=clean.device)
        nothing = mode.float() - 1
        return cls(
            values=values,
            score=nothing,
            first_values=torch.empty_like(values),
            first_score=nothing.clone(),
            mode=mode,
            score_to_beat=torch.zeros_like(nothing),
        )

    @property
    def found(self) -> Tensor:
        """Whether each slot holds a counterexample."""
        return self.score >= 0

    @property
    def is_narrow(self) -> Tensor:
        """Whether each slot holds one that is not known to fail by the `margin`."""
        return self.found & (self.score_to_beat < self.margin)

    def require_margin(self, margin: float) -> None:
        """Set the `margin`. Those kept so far were not held against it, and so count as narrow."""
        self.margin = max(margin, _LEAST_MARGIN)
        self.score_to_beat.zero_()

    def keep(self, index: Tensor, noisy: Tensor, scores: Tensor) -> None:
        """Keep the latest clear failure: late samples are the most typical of the failure set.

        Args:
            index: Each row's input, [rows].
            noisy: Noisy inputs [rows, samples, size], whose `scores` are [rows, samples, modes].
        """
        # This runs at every model call, and `index_select` takes half as long as plain indexing.
        row_count, samples, modes = scores.shape
        worst_score, place = scores.flatten(1).max(1)
        spare = self.mode.shape[0] - 1
        slot = index.masked_fill(worst_score < self.score_to_beat.index_select(0, index), spare)
        # Of the rows that share an input only one may write, or their values could interleave.
        rows = torch.arange(row_count, device=index.device)
        writer = torch.zeros_like(self.mode).scatter_reduce_(0, slot, rows, "amax")
        slot.masked_fill_(writer.index_select(0, slot) != rows, spare)

        worst_draw = noisy.flatten(0, 1)
        if samples > 1:
            worst_draw = worst_draw.index_select(0, (place // modes).add_(rows, alpha=samples))
            place %= modes
        worst_draw = worst_draw.to(self.values.dtype)
        worst_score = worst_score.float()
        self.values.index_copy_(0, slot, worst_draw)
        self.score.index_copy_(0, slot, worst_score)
        self.mode.index_copy_(0, slot, place)
        self.score_to_beat.index_copy_(0, slot, worst_score.clamp(max=self.margin))

        slot.masked_fill_(self.first_score.index_select(0, slot) >= 0, spare)
        self.first_values.index_copy_(0, slot, worst_draw)
        self.first_score.index_copy_(0, slot, worst_score)

    def forget(self, index: int | Tensor) -> None:
        """Drop the counterexamples of these inputs."""
        self.values[index] = math.nan
        self.score[index] = -1
        self.score_to_beat[index] = 0
        self.first_values[index] = math.nan
        self.first_score[index] = -1


class Causes(NamedTuple):
    """What one input's failing draws say of each of its values, on the CPU and in its shape.

    Attributes:
        shift: Each value's squared mean move in the failures, in standard deviations of the noise.
            Under a sparse noise it is how much more often than usual the value changed. Where
            the noise has parts of both kinds, it is the sum of the two, in the units of the first.
        spread: By how much the variance of that move exceeds the noise's own.
        draws: The number of failing draws behind both.
        source: `"draws"`, `"changes"`, or `"gradients"`, whose `shift` sums to one.
    """

    shift: Tensor
    spread: Tensor
    draws: int
    source: str


@dataclass(frozen=True)
class FailingDraws:
    """Sums over each input's failing draws, plain ones and those that a method steered alike.

    A draw with a gradient adds only that. Each sum is [inputs, size], and each count [inputs].

    Attributes:
        law: The noise.
        clean: The inputs, [inputs, 1, size].
        moves: The sum of the moves from the clean input. Under a sparse noise a change counts as 1.
        squared_moves: The sum of their squares.
        jumps: How often each value was changed by a sparse part of a noise that has other parts.
        draws: The number of moves.
        squared_slopes: The sum of the squared unit gradients.
        gradients: The number of gradients.
    """

    law: NoiseMap
    clean: Tensor
    moves: Tensor
    squared_moves: Tensor
    jumps: Tensor
    draws: Tensor
    squared_slopes: Tensor
    gradients: Tensor

    @classmethod
    def none(cls, law: NoiseMap, clean: Tensor) -> FailingDraws:
        """Return the sums of no draws."""
        inputs, _, size = clean.shape
        return cls(
            law,
            clean,
            moves=clean.new_zeros(inputs, size),
            squared_moves=clean.new_zeros(inputs, size),
            jumps=clean.new_zeros(inputs, size),
            draws=clean.new_zeros(inputs),
            squared_slopes=clean.new_zeros(inputs, size),
            gradients=clean.new_zeros(inputs),
        )

    def add(
        self, index: Tensor, u: Tensor, noisy: Tensor, scores: Tensor, gradient: Tensor | None
    ) -> None:
        """Add the failures among the draws `noisy` [rows, samples, size] of the inputs `index`.

        The `gradient` is in the latents `u`. It is of use only if it has an entry for each value.
        """
        row, sample = (scores.amax(-1) >= 0).nonzero(as_tuple=True)
        owner = index[row]
        ones = self.draws.new_ones(len(row))
        if gradient is None:
            failing = noisy[row, sample]
            clean = self.clean[owner, 0]
            moves = gaps_as_zeros(failing - clean)
            if isinstance(self.law, SparseMap):
                moves = differs(failing, clean).to(moves)
            elif self.law.has_a_sparse_part:
                has_jumped = jumps_of(self.law, owner, u[row, sample], clean.shape[1])
                self.jumps.index_add_(0, owner, has_jumped.to(moves))
                moves = moves.masked_fill(has_jumped, 0)
            self.moves.index_add_(0, owner, moves)
            self.squared_moves.index_add_(0, owner, moves.square())
            self.draws.index_add_(0, owner, ones)
        elif gradient.shape == noisy.shape:
            self.squared_slopes.index_add_(0, owner, unit(gradient[row, sample]).square())
            self.gradients.index_add_(0, owner, ones)

    def causes(self, is_right: Tensor, shape: torch.Size) -> dict[int, Causes]:
        """Return, by place, the causes of the inputs that are right and have failed enough."""
        is_sparse = isinstance(self.law, SparseMap)
        fewest_draws = 1 if is_sparse else 2  # A variance takes two.
        by_gradients = (self.draws < _ENOUGH_DRAWS) & (self.gradients > 0)
        rows = where_true(is_right & (by_gradients | (self.draws >= fewest_draws)))
        if not len(rows):
            return {}
        by_gradients = by_gradients[rows]
        shift, spread = self._shift_and_spread(rows, by_gradients[:, None])
        shift = shift.cpu().view(-1, *shape)
        spread = spread.cpu().view(-1, *shape)
        gradients = self.gradients[rows].clamp(max=_ENOUGH_DRAWS)
        counts = torch.where(by_gradients, gradients, self.draws[rows]).long().tolist()
        usual_source = "changes" if is_sparse else "draws"
        sources = ["gradients" if guided else usual_source for guided in by_gradients.tolist()]
        return {
            row: Causes(shift[place], spread[place], counts[place], sources[place])
            for place, row in enumerate(rows.tolist())
        }

    def _shift_and_spread(self, rows: Tensor, by_gradients: Tensor) -> tuple[Tensor, Tensor]:
        """Return those two fields of `Causes` for the inputs `rows`, each as [rows, size]."""
        law = self.law.take(rows)
        clean = self.clean[rows]
        moves = self.moves[rows]
        draws = self.draws[rows, None]
        if isinstance(law, SparseMap):
            shift = moves / draws - chance_of_a_change(law, clean)[:, 0]
            return shift, torch.zeros_like(shift)
        usual_mean, usual_std = (moment[:, 0] for moment in moments_of_moves(law, clean))
        variance = (self.squared_moves[rows] - moves.square() / draws) / (draws - 1)
        # Chance alone adds the variance of a mean to its square.
        shift = ((moves / draws - usual_mean).square() - variance / draws) / usual_std.square()
        mean_squared_slope = self.squared_slopes[rows] / self.gradients[rows, None]
        shift = mean_squared_slope.where(by_gradients, shift.where(usual_std > 0, 0))
        spread = (variance / usual_std.square() - 1).where(~by_gradients & (usual_std > 0), 0)
        if law.has_a_sparse_part:
            shift += _shift_by_jumps(self.jumps[rows] / draws, chance_of_a_jump(law, clean)[:, 0])
        return shift, spread


def _shift_by_jumps(share: Tensor, chance: Tensor) -> Tensor:
    """Return what jumps add to a squared shift, if a `share` of the failures had them.

    A failure that always needs a jump of the chance q counts as 2 ln(1/q), as does one that needs a
    normal draw of that chance. One that has the jump no more often than usual counts as nothing.
    """
    excess = (share - chance) / (1 - chance)
    return (-2 * chance.log() * excess).where((chance > 0) & (chance < 1), 0)
