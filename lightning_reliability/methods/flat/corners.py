"""Walk failing latents toward the origin, one call a step, to the corners of their regions.

A walk first sets to zero the values that its failure does not need, in blocks and with the smallest
first. It then bisects those that are left. A tree's leaf is a box, and the walk ends at its corner.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import unit
from lightning_reliability.tensors.rows import Rows, where_true

# A value is bisected until the density at the two ends of its bracket differs by so many nats. A
# finer bracket costs a call for each halving, and wastes fewer draws.
_BRACKET_NATS = 1.0
# After a value that is needed, the next block is this share of the undecided ones. Needed values
# are large, and so come in a row.
_BLOCK_AFTER_A_NEED = 1 / 4


@dataclass(frozen=True)
class Corners(Rows):
    """Where the walks ended. Both ends of each value's bracket are [inputs, corners, dim].

    Attributes:
        outer: A latent that fails.
        inner: For each value, the largest at which the walk was safe, or zero.
    """

    outer: Tensor
    inner: Tensor

    @property
    def thresholds(self) -> Tensor:
        """Where each value's tail is taken to begin.

        That is the safe end of a narrow bracket, so that the tails hold the whole region. A wide
        bracket is cut to that width, or a walk that was cut short would stand for all the space.
        """
        least = (self.outer.square() - 2 * _BRACKET_NATS).clamp(min=0).sqrt()
        return self.outer.sign() * self.inner.abs().maximum(least)

    @property
    def log_masses(self) -> Tensor:
        """The ln of the chance that the noise passes each corner in all its values."""
        return self._log_masses_beyond(self.outer)

    @property
    def highest_log_mass(self) -> Tensor:
        """The most that any of an input's `log_masses` could reach, were the walks to go on."""
        return self._log_masses_beyond(self.inner).amax(1).double()

    def _log_masses_beyond(self, ends: Tensor) -> Tensor:
        return torch.special.log_ndtr(-ends.abs()).masked_fill(self.outer == 0, 0).sum(-1)


@dataclass(frozen=True)
class _Walks(Rows):
    """One walk a row. Vectors are [walks, dim] and the rest [walks, 1].

    Attributes:
        rank: Each value's place when they are sorted by how likely they are to be needed.
        outer: The sizes of the values of the last latent that failed.
        inner: The largest size of each that was safe.
        decided: How many values, in that order, have been tried at zero.
        block: How many more are to be tried next.
    """

    sign: Tensor
    rank: Tensor
    outer: Tensor
    inner: Tensor
    decided: Tensor
    block: Tensor

    @classmethod
    def start(cls, u: Tensor, need: Tensor) -> _Walks:
        rank = need.argsort(1).argsort(1)
        decided = torch.zeros_like(rank[:, :1])
        half = (u.shape[1] + 1) // 2
        return cls(u.sign(), rank, u.abs(), torch.zeros_like(u), decided, block=decided + half)

    @property
    def undecided(self) -> Tensor:
        return self.rank.shape[1] - self.decided

    @property
    def bracket_nats(self) -> Tensor:
        return (self.outer.square() - self.inner.square()) / 2

    @property
    def goes_on(self) -> Tensor:
        return (self.undecided[:, 0] > 0) | (self.bracket_nats.amax(1) > _BRACKET_NATS)

    def trial(self) -> Tensor:
        """Return the sizes to try: the next block at zero, or else the widest bracket halved."""
        in_block = (self.rank >= self.decided) & (self.rank < self.decided + self.block)
        widest = self.bracket_nats.argmax(1, keepdim=True)
        middle = (self.outer + self.inner).gather(1, widest) / 2
        bisected = self.outer.scatter(1, widest, middle)
        return torch.where(self.undecided > 0, self.outer.masked_fill(in_block, 0), bisected)

    def after(self, trial: Tensor, fails: Tensor) -> _Walks:
        """Return the walks once it is known whether each `trial` still `fails`."""
        is_dropping = self.undecided > 0
        is_new_inner_end = ~fails & (trial < self.outer) & ~is_dropping

        # A block that cannot go is halved, until it is the single value that is needed.
        is_decided = is_dropping & (fails | (self.block == 1))
        decided = self.decided + self.block.where(is_decided, 0)
        left = self.rank.shape[1] - decided
        after_a_drop = (2 * self.block).minimum((left + 1) // 2)
        after_a_need = (_BLOCK_AFTER_A_NEED * left).long()
        next_block = torch.where(fails, after_a_drop, after_a_need)
        return _Walks(
            sign=self.sign,
            rank=self.rank,
            outer=torch.where(fails, trial, self.outer),
            inner=torch.where(is_new_inner_end, trial, self.inner),
            decided=decided,
            block=torch.where(is_decided, next_block, (self.block + 1) // 2).clamp(min=1),
        )


def walk_to_corners(problem: Problem, failures: Tensor, slope: Tensor, most_steps: int) -> Corners:
    """Walk each of the `failures` [inputs, count, dim] inward, in at most so many calls each.

    Args:
        slope: That of a plane which tells roughly where failure lies, [inputs, 1, dim].
    """
    # A value that goes against the slope is less likely to be needed than its size suggests.
    agreement = failures.sign() * unit(slope) * math.sqrt(problem.dim)
    need = failures.abs() * agreement.sigmoid()
    shape = failures.shape
    owner = problem.positions().repeat_interleave(shape[1])
    walks = _Walks.start(failures.flatten(0, 1), need.flatten(0, 1))
    for _ in range(most_steps):
        rows = where_true(walks.goes_on)
        if not len(rows):
            break
        going = walks.take(rows)
        trial = going.trial()
        fails = problem.take(owner[rows]).scores((going.sign * trial)[:, None]) >= 0
        walks.put(rows, going.after(trial, fails))
    return Corners(
        outer=(walks.sign * walks.outer).view(shape),
        inner=(walks.sign * walks.inner).view(shape),
    )
