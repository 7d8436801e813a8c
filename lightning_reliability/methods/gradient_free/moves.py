"""Proposals that keep the noise's own law, one for each block of the latent."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.kernels import rotate, varied_angles
from lightning_reliability.methods.sampling.levels import LOW_DIMENSION
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.sparse import SparseMap, latent_of
from lightning_reliability.tensors.rows import running_sum

# One proposal changes at most this many sites.
_MOST_CHANGES = 6


@dataclass(frozen=True)
class Move(ABC):
    """A proposal that changes the `columns` of the latent, by a step whose size is from 0 to 1."""

    columns: slice

    @property
    def width(self) -> int:
        """The number of columns that the move changes."""
        return self.columns.stop - self.columns.start

    @abstractmethod
    def propose(self, problem: Problem, u: Tensor, size: Tensor) -> Tensor:
        """Return a proposal for whole latents [rows, chains, dim], with a `size` for each row."""

    def _with_block(self, u: Tensor, block: Tensor) -> Tensor:
        """Return a copy of `u` that has `block` in this move's columns."""
        return torch.cat([u[..., : self.columns.start], block, u[..., self.columns.stop :]], -1)


class Rotation(Move):
    """A move that turns its block toward a fresh normal draw, at size 1 by a right angle."""

    def propose(self, problem: Problem, u: Tensor, size: Tensor) -> Tensor:
        block = u[..., self.columns]
        angle = size[:, None] * math.pi / 2
        # Few latents may have narrow and wide regions at once. With many, one angle suits all
        # chains, and varying it doubles the variance of ln p.
        if self.width <= LOW_DIMENSION:
            angle = varied_angles(angle, problem.random.uniform(*u.shape[:2]))
        return self._with_block(u, rotate(block, problem.random.normal(*block.shape), angle))


@dataclass(frozen=True)
class Redraw(Move):
    """A move that draws some sites of a sparse block afresh.

    Most redraws would leave a site as it is and waste a call. So a site is picked by a weight that
    is its rate if it is clean and 1 if it is changed, and Metropolis's rule makes up for that
    before the model is asked.
    """

    block_number: int

    def propose(self, problem: Problem, u: Tensor, size: Tensor) -> Tensor:
        sites: SparseMap = problem.noise_map.blocks[self.block_number].sites
        random = problem.random
        block = u[..., self.columns].clone()
        rates = sites.rate.expand_as(block)
        options = sites.options.expand_as(block)
        weights = _site_weights(rates, sites.choices(block))
        num_redraws = (_MOST_CHANGES * size[:, None, None] * random.uniform(*u.shape[:2], 1)).ceil()

        for redraw in range(math.ceil(_MOST_CHANGES * float(size.max()))):
            site_draw, choice_draw, acceptance_draw = random.uniform(3, *u.shape[:2], 1)

            # Pick a site by its weight.
            cumulative = running_sum(weights)
            total_weight = cumulative[..., -1:]
            site = torch.searchsorted(cumulative, site_draw * total_weight)
            site = site.clamp(max=self.width - 1)
            old_weight = weights.gather(-1, site)
            rate = rates.gather(-1, site)
            num_options = options.gather(-1, site)

            # A changed site is drawn from its law, and a clean one from that law given a change.
            quantile = choice_draw * old_weight
            choice = (quantile / rate.clamp(min=1e-30) * num_options).ceil() * (quantile < rate)
            new_weight = _site_weights(rate, choice)

            # Metropolis's ratio is the total weight before, over the total weight after.
            accepted = acceptance_draw * (total_weight - old_weight + new_weight) <= total_weight
            accepted &= redraw < num_redraws
            latent = latent_of(choice.minimum(num_options), rate, num_options)
            block.scatter_(-1, site, latent.where(accepted, block.gather(-1, site)))
            weights.scatter_(-1, site, new_weight.where(accepted, old_weight))
        return self._with_block(u, block)


def _site_weights(rate: Tensor, choice: Tensor) -> Tensor:
    """Return the weights by which sites are picked: 1 if changed, and else the rate of change."""
    return rate.maximum((choice > 0).to(rate.dtype))


def moves_for(problem: Problem) -> list[Move]:
    """Return a move for each block of the problem's latent, with the widest first."""
    moves: list[Move] = []
    for block_number, (columns, block) in enumerate(problem.noise_map.spans()):
        moves.append(Rotation(columns) if block.sites is None else Redraw(columns, block_number))
    return sorted(moves, key=lambda move: -move.width)
