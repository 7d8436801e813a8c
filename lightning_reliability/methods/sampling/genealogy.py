"""The variance of a particle estimate, read from how fast the particles' lineages merge."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.rows import Rows, blend

# Once about this share of pairs has a common ancestor, too few families are left to measure with.
_RESTART = 0.15
# At least this share of pairs counts as unrelated, so that a single family has a finite variance.
_LEAST_UNRELATED = 0.05
# The variance is itself an estimate, so the interval is wider by this factor.
_WIDENING = 1.1
# `log_normal_outcome` adds at most this to ln p, so a run must go this far past the floor.
LARGEST_CORRECTION = 1.0


@dataclass
class Genealogy(Rows):
    """The particles' ancestors, which give Var(ln p) ≈ -ln P(two have different ancestors).

    Where the chains mix badly, lucky families keep winning and this grows, which a formula for
    independent particles would not show. When few families are left, their variance is put by and
    every particle founds a new one.

    Attributes:
        ancestor: The founder of each particle's family, [inputs, particles].
        earlier_variance: The variance that was put by, [inputs].
    """

    ancestor: Tensor
    earlier_variance: Tensor

    @classmethod
    def start(cls, problem: Problem, size: int) -> Genealogy:
        """Return the genealogy of `size` particles that each found a family."""
        founders = torch.arange(size, device=problem.index.device).repeat(len(problem), 1)
        return cls(founders, earlier_variance=problem.full(0.0))

    def variance(self, weights: Tensor) -> Tensor:
        """Return the variance of ln p, were the run to end with these weights on the particles."""
        size = self.ancestor.shape[1]
        weights = weights.double()
        family_weights = torch.zeros_like(weights).scatter_add_(1, self.ancestor, weights)
        related = (family_weights.square().sum(1) / weights.sum(1).square()).nan_to_num(1.0)
        unrelated = ((1 - related) * size / (size - 1)).clamp(_LEAST_UNRELATED, 1)
        return self.earlier_variance - unrelated.log()

    def descend(self, parents: Tensor) -> Genealogy:
        """Return the genealogy after a resampling that chose these `parents`."""
        children = Genealogy(self.ancestor.gather(1, parents), self.earlier_variance)
        variance = children.variance(torch.ones_like(parents))
        restarts = variance - self.earlier_variance > _RESTART
        founders = torch.arange(parents.shape[1], device=parents.device).expand_as(parents)
        return Genealogy(
            ancestor=blend(restarts, founders, children.ancestor),
            earlier_variance=torch.where(restarts, variance, self.earlier_variance),
        )


def log_normal_outcome(log_p: Tensor, variance: Tensor, **figures: Tensor) -> Outcome:
    """Return the outcome of an unbiased estimate of p whose logarithm is normal.

    The logarithm of such an estimate is low by variance / 2. That is added back, since the
    logarithm is what gets averaged and plotted.
    """
    half_width = _WIDENING * Z_95 * variance.sqrt()
    center = log_p + (variance / 2).clamp(max=LARGEST_CORRECTION)
    return Outcome.of(center, log_p - half_width, log_p + variance / 2 + half_width, **figures)
