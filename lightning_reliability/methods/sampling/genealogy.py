"""The variance of a particle estimate, read from how fast the particles' lineages merge."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.rows import Rows, blend

# Once this share of pairs has a common ancestor, too few families are left to measure with.
_RESTART = 0.15
# The most that `log_normal_outcome` adds to ln p, and so how far past the floor a run must go.
LARGEST_CORRECTION = 1.0


@dataclass
class Genealogy(Rows):
    """Var(ln p) ≈ -ln(the chance that two particles have different ancestors).

    Where the chains mix badly, lucky families keep winning and this grows, which a formula for
    independent particles would not show.
    """

    ancestor: Tensor
    closed: Tensor

    @classmethod
    def start(cls, problem: Problem, size: int) -> Genealogy:
        founders = torch.arange(size, device=problem.index.device).repeat(len(problem), 1)
        return cls(founders, problem.full(0.0))

    def variance(self, weights: Tensor) -> Tensor:
        """Of the log estimate, were it to end with these weights on the particles."""
        size = self.ancestor.shape[1]
        weights = weights.double()
        families = torch.zeros_like(weights).scatter_add_(1, self.ancestor, weights)
        related = (families.square().sum(1) / weights.sum(1).square()).nan_to_num(1.0)
        unrelated = ((1 - related) * size / (size - 1)).clamp(0.05, 1)
        return self.closed - unrelated.log()

    def descend(self, parents: Tensor) -> Genealogy:
        """Follow a resampling step."""
        children = Genealogy(self.ancestor.gather(1, parents), self.closed)
        variance = children.variance(torch.ones_like(parents))
        restart = variance - self.closed > _RESTART
        founders = torch.arange(parents.shape[1], device=parents.device).expand_as(parents)
        return Genealogy(
            blend(restart, founders, children.ancestor), torch.where(restart, variance, self.closed)
        )


def log_normal_outcome(log_p: Tensor, variance: Tensor, **figures: Tensor) -> Outcome:
    """From an unbiased estimate of p with a log-normal spread.

    The logarithm of such an estimate is low by variance / 2. That is added back, since the
    logarithm is what gets averaged and plotted.
    """
    half = 1.1 * Z_95 * variance.sqrt()  # The variance is itself an estimate.
    center = log_p + (variance / 2).clamp(max=LARGEST_CORRECTION)
    return Outcome.of(center, log_p - half, log_p + variance / 2 + half, **figures)
