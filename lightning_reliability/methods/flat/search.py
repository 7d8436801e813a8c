"""The search for the regions of failure, whose every round walks, fits and draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.methods.flat.corners import Corners, walk_to_corners
from lightning_reliability.methods.flat.planes import LabelledDraws, Planes
from lightning_reliability.methods.flat.proposal import RegionMixture
from lightning_reliability.methods.flat.widening import Widening
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import unit
from lightning_reliability.tensors.rows import Rows, pick

# This share of a round's draws comes from the wider noise.
_WIDE_SHARE = 0.5
# That noise is narrower than the widening's last by this factor, so its failures are likelier ones.
_NARROWING = 1.15
# One walk in so many starts from a draw of the other parts, and finds a known region's neighbours.
_WALKS_A_NEIGHBOUR = 3
# The shares are refitted to so many of the heaviest failures. The few very heaviest count alike,
# lest a lucky one decide.
_HEAVIEST = 200
_COUNTED_ALIKE = 4


@dataclass(frozen=True)
class RegionSearch(Rows):
    """All that is known of where each input fails.

    Attributes:
        is_wide: Which `draws` are from a wider noise, [inputs, draws], as are the next two.
        is_walked: Those from which a walk has started.
        log_weights: The weights of the rounds' failures when they were drawn, and else -inf.
        plane: The one plane that suits all failures best.
        polytope: Planes that share the failures between them.
        scale: That of the wider noise in the rounds, [inputs].
    """

    draws: LabelledDraws
    is_wide: Tensor
    is_walked: Tensor
    log_weights: Tensor
    plane: Planes
    polytope: Planes
    corners: Corners
    scale: Tensor

    @classmethod
    def start(cls, widening: Widening) -> RegionSearch:
        """Begin with a plane and no corner, for inputs of which some wide draw has failed."""
        draws = widening.draws
        direction = unit((unit(draws.u) * draws.fails[..., None]).sum(1, keepdim=True))
        plane = Planes.through(direction * widening.scale[:, None, None])
        no_points = draws.u[:, :0]
        return cls(
            draws=draws,
            is_wide=draws.is_drawn,
            is_walked=torch.zeros_like(draws.fails),
            log_weights=torch.full_like(draws.fails, -math.inf, dtype=torch.float64),
            plane=plane.fitted_to(draws),
            polytope=Planes(no_points, no_points),
            corners=Corners(no_points, no_points),
            scale=(widening.scale / _NARROWING).clamp(min=1),
        )

    def after_walks(self, problem: Problem, count: int, most_steps: int) -> RegionSearch:
        """Walk from the failures that are least well covered, and add the corners that are met."""
        starts = self._starts(count)
        corners = walk_to_corners(problem, pick(self.draws.u, starts), self.plane.slope, most_steps)
        # More sides would each get too few draws to be fitted.
        new_sides = Planes.through(corners.outer[:, : math.ceil(count / 2)])
        return replace(
            self,
            is_walked=self.is_walked.scatter(1, starts, True),
            polytope=self.polytope.joined(new_sides, axis=1),
            corners=self.corners.joined(corners, axis=1),
        )

    def refitted(self) -> RegionSearch:
        """Fit the planes to all draws so far."""
        return replace(
            self,
            plane=self.plane.fitted_to(self.draws),
            polytope=self.polytope.fitted_to(self.draws),
        )

    def after_draws(self, problem: Problem, count: int) -> RegionSearch:
        """Draw from what is known and from the wider noise, and keep the draws."""
        proposal = self.proposal().widened(_WIDE_SHARE)
        u, is_wide = proposal.draw(problem, count)
        fails = problem.scores(u) >= 0
        log_weights = proposal.log_weights(u).masked_fill(~fails, -math.inf)
        return replace(
            self,
            draws=self.draws.joined(LabelledDraws(u, fails, torch.ones_like(fails)), axis=1),
            is_wide=torch.cat([self.is_wide, is_wide], 1),
            is_walked=torch.cat([self.is_walked, torch.zeros_like(fails)], 1),
            log_weights=torch.cat([self.log_weights, log_weights], 1),
        )

    def proposal(self) -> RegionMixture:
        """Return the mixture that suits what is known, without the wider noise."""
        centers = torch.cat([self.plane.point, self.polytope.point], 1)
        log_weights, heaviest = self.log_weights.topk(min(_HEAVIEST, self.log_weights.shape[1]))
        cap = log_weights[:, _COUNTED_ALIKE - 1, None].nan_to_num(neginf=math.inf)
        weights = log_weights.minimum(cap).softmax(1).nan_to_num(0.0)
        proposal = RegionMixture.of(centers, self.corners, self.scale)
        return proposal.refitted(pick(self.draws.u, heaviest), weights)

    def _starts(self, count: int) -> Tensor:
        """Return the places of the failures that would weigh the most, [inputs, count]."""
        u = self.draws.u
        if self.corners.outer.shape[1]:
            log_weights = self.proposal().log_weights(u)
            neighbours = count // _WALKS_A_NEIGHBOUR
        else:
            log_weights = -u.square().sum(-1) / 2
            neighbours = 0
        log_weights = log_weights.masked_fill(~self.draws.fails | self.is_walked, -math.inf)
        wide = log_weights.masked_fill(~self.is_wide, -math.inf).topk(count - neighbours)
        near = log_weights.masked_fill(self.is_wide, -math.inf).topk(neighbours)
        starts = torch.cat([wide.indices, near.indices], 1)
        # An input that is short of failures walks from one of them again.
        first_failure = self.draws.fails.long().argmax(1, keepdim=True)
        return starts.where(self.draws.fails.gather(1, starts), first_failure)
