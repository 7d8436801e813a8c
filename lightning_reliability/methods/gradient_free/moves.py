"""Proposals that keep the noise's own law, one for each block of the latent."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.kernels import rotate, varied
from lightning_reliability.methods.sampling.levels import LOW_DIMENSION
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.sparse import SparseMap, latent_of
from lightning_reliability.tensors.rows import running_sum

# The most sites that one proposal changes.
_MOST_CHANGES = 6


@dataclass(frozen=True)
class Move(ABC):
    """It changes the `columns` of the latent, by a step whose size is from 0 to 1."""

    columns: slice

    @abstractmethod
    def propose(self, problem: Problem, u: Tensor, size: Tensor) -> Tensor:
        """From whole latents [rows, chains, dim], with a `size` for each row."""

    def _with(self, u: Tensor, block: Tensor) -> Tensor:
        return torch.cat([u[..., : self.columns.start], block, u[..., self.columns.stop :]], -1)


class Rotation(Move):
    """Toward a fresh normal draw."""

    def propose(self, problem: Problem, u: Tensor, size: Tensor) -> Tensor:
        block, random = u[..., self.columns], problem.random
        angle = size[:, None] * math.pi / 2
        # Few latents may have narrow and wide regions at once. With many, one angle suits all
        # chains, and varying it doubles the variance of ln p.
        if block.shape[-1] <= LOW_DIMENSION:
            angle = varied(angle, random.uniform(*u.shape[:2]))
        return self._with(u, rotate(block, random.normal(*block.shape), angle))


@dataclass(frozen=True)
class Redraw(Move):
    """Draw some sites of the sparse block `number` afresh.

    Most redraws would leave a site as it is and waste a call. So a site is picked by its chance of
    changing, and Metropolis's rule makes up for that before the model is asked.
    """

    number: int

    def propose(self, problem: Problem, u: Tensor, size: Tensor) -> Tensor:
        sites: SparseMap = problem.noise.blocks[self.number].sites
        random, block = problem.random, u[..., self.columns].clone()
        rate, options = (each.expand_as(block) for each in (sites.rate, sites.options))
        weights = rate.maximum((sites.choices(block) > 0).to(rate.dtype))
        wanted = (_MOST_CHANGES * size[:, None, None] * random.uniform(*u.shape[:2], 1)).ceil()
        for change in range(math.ceil(_MOST_CHANGES * float(size.max()))):
            pick, fresh, verdict = random.uniform(3, *u.shape[:2], 1)
            totals = running_sum(weights)
            total = totals[..., -1:]
            site = torch.searchsorted(totals, pick * total).clamp(max=block.shape[-1] - 1)
            old, own_rate, own_options = (x.gather(-1, site) for x in (weights, rate, options))
            # A changed site is drawn from its law, and another from that law given a change.
            fresh = fresh * old
            choice = (fresh / own_rate.clamp(min=1e-30) * own_options).ceil() * (fresh < own_rate)
            new = own_rate.maximum((choice > 0).to(rate.dtype))
            accepted = (verdict * (total - old + new) <= total) & (change < wanted)
            latent = latent_of(choice.minimum(own_options), own_rate, own_options)
            block.scatter_(-1, site, latent.where(accepted, block.gather(-1, site)))
            weights.scatter_(-1, site, new.where(accepted, old))
        return self._with(u, block)


def moves_for(problem: Problem) -> list[Move]:
    """The largest block's first."""
    moves: list[Move] = []
    for number, block in enumerate(problem.noise.blocks):
        start = moves[-1].columns.stop if moves else 0
        columns = slice(start, start + block.size)
        moves.append(Rotation(columns) if block.sites is None else Redraw(columns, number))
    return sorted(moves, key=lambda move: move.columns.start - move.columns.stop)
