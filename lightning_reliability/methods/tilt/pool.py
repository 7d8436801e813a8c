"""The candidate tilts of each input: start, refine, merge and mix them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.levels import LOW_DIMENSION
from lightning_reliability.methods.sampling.screening import Screening
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.candidates import Candidates, farthest_radius, refine
from lightning_reliability.methods.tilt.mixture import Mixture
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family
from lightning_reliability.tensors.rows import pick


@dataclass
class Pool:
    """The candidates, the same number of slots for each input, and their standing.

    Attributes:
        candidates: One a row, with those of an input next to each other.
        alive: Whether a slot was neither dropped nor merged; [inputs, slots], as are the rest.
        starts: How many starting points have led to it.
        warm: Whether it began from a remembered tilt.
        remembers: Whether any slots are kept for remembered tilts.
        repeats_modes: Whether any input has several slots for one mode.
    """

    candidates: Candidates
    alive: Tensor
    starts: Tensor
    warm: Tensor
    remembers: bool
    repeats_modes: bool

    @classmethod
    def start(cls, problem: Problem, pilot: Screening, budget: int) -> Pool:
        """Start from the remembered tilts, and from no tilt at all for every likely mode."""
        mode, alive = _starting_modes(problem, pilot, budget)
        theta = problem.zeros(mode.shape[1], problem.dim)
        warm = torch.zeros_like(alive)
        remembered = problem.tilt_memory.recall(problem.index, problem.dim)
        if remembered is not None:
            modes = pilot.spread.shape[1]
            usable = (
                (remembered.mode >= 0) & (remembered.mode < modes) & ~pilot.fails_often[:, None]
            )
            theta = torch.cat([remembered.theta, theta], 1)
            mode = torch.cat([remembered.mode.clamp(0, modes - 1), mode], 1)
            alive = torch.cat([usable, alive], 1)
            warm = torch.cat([usable, warm], 1)
        candidates = Candidates.start(mode.reshape(-1, 1), theta.view(-1, 1, problem.dim))
        return cls(
            candidates=candidates,
            alive=alive,
            starts=(alive & ~warm).long(),
            warm=warm,
            remembers=remembered is not None,
            repeats_modes=mode.shape[1] > pilot.ranked.shape[1],
        )

    def table(self, values: Tensor) -> Tensor:
        """Reshape a field of the candidates to [inputs, slots, ...]."""
        return values.reshape(*self.alive.shape, *values.shape[2:])

    def among_alive(self, values: Tensor) -> Tensor:
        """Return a field of the candidates as [inputs, slots], infinite for the dead ones."""
        return self.table(values).masked_fill(~self.alive, math.inf)

    def any_alive(self, holds: Tensor) -> Tensor:
        """Return for each input whether a flag of the candidates holds for a living one."""
        return (self.table(holds) & self.alive).any(1)

    def cosines(self) -> Tensor:
        """Return the cosines of the mean gradients, [inputs, slots, slots]; -inf across modes."""
        directions = self.table(self.candidates.direction)
        mode = self.table(self.candidates.mode)[..., None]
        return (directions @ directions.mT).masked_fill(mode != mode.mT, -math.inf)

    def refine(
        self, problem: Problem, family: Family, rows: Tensor, pairs: int, reach: float
    ) -> None:
        """Give the candidates `rows` one round of `pairs`, or of a single draw if that is zero.

        Their tilts go no farther than `reach`, except those that began from a remembered one.
        """
        owner = rows // self.alive.shape[1]
        # A copy of every candidate would take as long as a small model's call.
        takes_all = len(rows) == self.alive.numel()
        old = self.candidates if takes_all else self.candidates.take(rows)
        family = family.take(owner)
        problem = problem.take(owner, noise_map=family.to_input)
        t = self._draws(problem, family, old.tilt.theta, pairs)
        warm = self.warm.view(-1, 1)[rows]
        radius = torch.full_like(old.level, reach)
        radius = radius.masked_fill(warm, farthest_radius(problem.log_floor))
        new = refine(problem, family, old, t, radius)
        if takes_all:
            self.candidates = new
        else:
            self.candidates.put(rows, new)

    def _draws(self, problem: Problem, family: Family, theta: Tensor, pairs: int) -> Tensor:
        """Draw [rows, samples, dim] from the tilts `theta`: `pairs`, or a first single point."""
        if pairs:
            sampler = family.sampler(theta)
            return sampler.mirrored(problem.random, len(theta), 1, pairs, problem.dim)[:, 0]
        # Neighbouring starts mirror each other, so that opposite regions are both found.
        z = problem.random.normal(len(theta) // 2 + 1, 1, problem.dim)
        z = torch.stack([z, -z], 1).flatten(0, 1)[: len(theta)]
        if self.remembers:
            return family.sampler(theta)(z[:, None])[:, 0]
        return family.untilted(z)

    def merge_duplicates(self) -> None:
        """Merge each candidate into the first of its mode that it cannot be told from."""
        if not self.repeats_modes:
            return
        slots = self.alive.shape[1]
        same = self._indistinguishable() & self.alive[:, None] & self.alive[:, :, None]
        same |= torch.eye(slots, dtype=torch.bool, device=same.device)
        first = same.to(torch.uint8).argmax(-1)
        leads = first == torch.arange(slots, device=first.device)
        # Join only a candidate that stays, or a chain of neighbours would swallow a whole ring.
        joins = ~leads & leads.gather(1, first)
        self.starts = self.starts.scatter_add(1, first, self.starts * joins)
        self.alive = self.alive & ~joins

    def _indistinguishable(self) -> Tensor:
        """Mark the pairs that share a mode, and differ by no more than sampling explains."""
        candidates = self.candidates
        error = self.table(candidates.roughness / candidates.samples.clamp(min=1))[..., None]
        explained = (2 * (error + error.mT)).clamp(max=tuning.MOST_EXPLAINED)
        harmless = tuning.HARMLESS / (self.table(candidates.tilt.radius)[..., None] ** 2 + 1)
        return 2 - 2 * self.cosines() < explained + harmless

    def drop_negligible(self, round_number: int) -> None:
        """Drop the candidates whose rate is far behind the best one's of their input."""
        candidates = self.candidates
        # A rate that is still moving is given the benefit of the doubt, on both sides.
        highest = self.among_alive(candidates.rate + candidates.drift)
        if round_number == 0:
            # One gradient says little. Only a remembered tilt rules others out.
            highest = highest.masked_fill(~self.warm, math.inf) + tuning.NEGLIGIBLE
        lowest = self.table(candidates.least_rate - candidates.drift) / (1 + slack(round_number))
        self.alive &= lowest <= highest.amin(1, keepdim=True) + tuning.NEGLIGIBLE

    def to_mixture(self, family: Family, common: Tensor) -> Mixture:
        """Mix the living candidates by their rates. Inputs whose failure is `common` get θ = 0."""
        candidates = self.candidates
        rate = self.among_alive(candidates.rate).double()
        most_alive = max(1, int(self.alive.sum(1).max()))
        order = rate.argsort(1)[:, :most_alive]

        def in_order(values: Tensor) -> Tensor:
            return pick(self.table(values), order)

        rate = rate.gather(1, order)
        logits = rate[:, :1] - rate
        # An input with no living candidate keeps its first slot.
        logits[:, 0] = 0
        logits = logits.nan_to_num(-math.inf, neginf=-math.inf)
        theta = family.resolved(in_order(candidates.tilt.theta) * ~common[:, None, None])
        length = in_order(candidates.length).clamp(min=1e-30)
        return Mixture(
            family=family,
            sampler=family.sampler(theta),
            theta=theta,
            mode=in_order(candidates.mode),
            log_share=logits.log_softmax(1),
            log_mgf=family.moments(theta.double()).log_mgf.sum(-1),
            slope=in_order(candidates.tilt.strength) / length,
            spread=in_order(candidates.tilt.spread) * length,
            mismatch=in_order(candidates.mismatch),
        )


def slack(round_number: int) -> float:
    """Return the relative error that a rate may still have after a round."""
    return tuning.SLACK[min(round_number, len(tuning.SLACK) - 1)]


def _starting_modes(problem: Problem, pilot: Screening, budget: int) -> tuple[Tensor, Tensor]:
    """Return the mode of each starting point, and whether it is used; both are [inputs, slots].

    Every likely mode starts once, and more often where one score may hide several regions.
    """
    modes = pilot.spread.shape[1]
    extra_starts = 0
    if modes <= tuning.MODES_THAT_SHARE_STARTS:
        starts = _shared_starts(problem.dim, budget) // modes
        # An even number gives each start its mirror image.
        ranks = [rank for rank in range(modes) for _ in range(starts + starts % 2)]
    else:
        if not pilot.is_straight.all():
            extra_starts = tuning.EXTRA_STARTS
        ranks = [0] * extra_starts + list(range(pilot.ranked.shape[1]))
    rank_of_slot = torch.tensor(ranks, device=pilot.ranked.device)
    used = pilot.is_wanted[:, rank_of_slot] & ~pilot.fails_often[:, None]
    used[:, :extra_starts] &= ~pilot.is_straight[:, None]
    return pilot.ranked[:, rank_of_slot], used


def _shared_starts(dim: int, budget: int) -> int:
    """Return the number of starting points that a score with few modes gets in all."""
    most = tuning.MOST_STARTS_IN_LOW_DIMENSION * LOW_DIMENSION // max(dim, LOW_DIMENSION)
    most = max(most, tuning.MOST_STARTS)
    return min(most, max(budget // tuning.CALLS_A_START, tuning.FEWEST_STARTS))
