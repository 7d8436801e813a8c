"""Model, noise and score as one function of latents [inputs, samples, dim].

It splits batches, takes gradients and counts calls.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.model.runner import Runner
from lightning_reliability.noise.base import NoiseMap
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import Rows, even_slices


class NoGradientError(ValueError):
    """The score cannot be differentiated with respect to the input."""


@dataclass
class Problem(Rows):
    """Some of the inputs, ready to be scored. `take` narrows it; the tallies stay shared.

    Attributes:
        index: Each row's place among the user's inputs. Rows may repeat an input.
        log_floor: ln(p_min).
        max_calls: What one input may cost in all.
        allowance: Each row's part of a budget that the rows share, in calls; None without one.
        mode_shift: [rows, 1, modes], -inf on the modes that `ascent` does not follow.
        mode_scale: [rows, 1, modes] positive factors on the scores, which leave failure as it is.
        coupled: Whether adjacent rows of one input get the same draws, to be compared.
        watch: Whether to look for counterexamples, which a hot loop may leave to a later stage.
    """

    runner: Runner
    noise: NoiseMap
    index: Tensor
    log_floor: float
    max_calls: int = 2**53
    allowance: Tensor | None = None
    mode_shift: Tensor | None = None
    mode_scale: Tensor | None = None
    coupled: bool = False
    watch: bool = True

    def __len__(self) -> int:
        return len(self.index)

    @property
    def dim(self) -> int:
        return self.noise.dim

    @property
    def random(self) -> Randomness:
        return self.runner.random

    @property
    def spent(self) -> Tensor:
        return self.runner.calls[self.index].double()

    @property
    def calls_left(self) -> Tensor:
        most = (
            self.max_calls if self.allowance is None else self.allowance.clamp(max=self.max_calls)
        )
        return most - self.spent

    @property
    def shared_calls_left(self) -> Tensor:
        """What is left of the budget that the rows share."""
        return (self.calls_left if self.allowance is None else self.allowance - self.spent).sum()

    @property
    def common_calls_left(self) -> int:
        """What every input can still afford."""
        return int(self.calls_left.min())

    def with_noise(self, noise: NoiseMap) -> Problem:
        return replace(self, noise=noise)

    def limited_to(self, calls: int) -> Problem:
        return replace(self, max_calls=min(self.max_calls, calls))

    def zeros(self, *shape: int) -> Tensor:
        """Zeros [rows, *shape] in the precision of the latents."""
        return torch.zeros(len(self), *shape, device=self.index.device, dtype=self.random.dtype)

    def full(self, value: float, *shape: int) -> Tensor:
        """A float64 tensor [rows, *shape], for weights and probabilities."""
        return torch.full((len(self), *shape), value, device=self.index.device, dtype=torch.float64)

    def positions(self) -> Tensor:
        return torch.arange(len(self), device=self.index.device)

    def draw(self, samples: int) -> Tensor:
        """Standard normal latents [rows, samples, dim]."""
        u = self.random.normal(len(self), samples, self.dim)
        return u[(self.index != self.index.roll(1)).cumsum(0) - 1] if self.coupled else u

    def draws(self, count: int) -> Iterator[Tensor]:
        """So many latents [rows, 1, dim], of which as many are drawn at once as fill a batch."""
        for run in even_slices(count, max(1, self.runner.batch_size // len(self))):
            yield from self.draw(len(range(count)[run])).split(1, dim=1)

    def tiles(self, samples: int) -> Iterator[slice]:
        """Runs of rows whose samples fill one model call, so that they stay in the cache."""
        return even_slices(len(self), max(1, self.runner.batch_size // samples))

    def mode_scores(self, u: Tensor) -> Tensor:
        """[rows, samples, modes]."""
        return self._evaluate(u, None, gradient=False)[0]

    def plain_scores(self, samples: int) -> Tensor:
        """Those of fresh draws from the noise."""
        noise, draws = self.noise.plain(self.random, len(self), samples)
        return self.counted(self.with_noise(noise).mode_scores(draws))

    def counted(self, scores: Tensor) -> Tensor:
        """Note that `scores` [rows, samples, modes] are those of plain draws, and return them."""
        hits = (scores.amax(-1) >= 0).sum(1)
        tally = torch.stack([hits, torch.full_like(hits, scores.shape[1])], 1)
        self.runner.plain.index_add_(0, self.index, tally)
        return scores

    def scores(self, u: Tensor) -> Tensor:
        """The largest score over the modes, [rows, samples]."""
        return self.mode_scores(u).amax(-1)

    def gradients(self, u: Tensor, mode: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The score of `mode` [rows, samples or 1], or else the largest, and its gradient in u."""
        mode = None if mode is None else mode.expand(u.shape[:2])
        scores, gradient = self._evaluate(u, mode, gradient=True)
        return self._of_mode(scores, mode), gradient

    def ascent(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Every mode's score, the largest of those that are followed, and its gradient in u."""
        scores, gradient = self._evaluate(u, None, gradient=True)
        return scores, self._of_mode(scores, None), gradient

    def hessians(self, u: Tensor) -> Tensor:
        """Of the largest score at u [rows, 1, dim], as [rows, dim, dim]; three calls a column."""
        basis = torch.eye(self.dim, device=u.device, dtype=u.dtype)

        def in_batches() -> Tensor:
            columns = basis.split(self.runner.batch_size)
            tiles = self.tiles(len(columns[0]))
            return torch.cat(
                [torch.cat([self.take(t)._curve(u[t], c) for c in columns], 1) for t in tiles]
            )

        return self.runner.within_memory(in_batches)

    def require_gradients(self, method: str) -> None:
        if self.runner.gradient_fault is not None:
            raise NoGradientError(
                f"{method} needs the gradient of the score with respect to the input, but "
                f"{self.runner.gradient_fault}. Keep the forward pass in torch, without "
                "`detach` or reentrant checkpointing, or use estimator='auto' or 'ams'."
            )

    def _evaluate(self, u: Tensor, mode: Tensor | None, gradient: bool) -> tuple[Tensor, Tensor]:
        return self.runner.within_memory(lambda: self._in_batches(u, mode, gradient))

    def _in_batches(self, u: Tensor, mode: Tensor | None, gradient: bool) -> tuple[Tensor, Tensor]:
        rows, samples = u.shape[:2]
        size = self.runner.batch_size
        if rows * samples <= size:
            return self._one_batch(u, mode, gradient)
        scores, gradients = [], torch.empty_like(u) if gradient else u
        for tile in self.tiles(samples):
            part, columns = self.take(tile), []
            for start in range(0, samples, size):
                block = (tile, slice(start, start + size))
                score, slope = part._one_batch(
                    u[block], None if mode is None else mode[block], gradient
                )
                columns.append(score)
                if gradient:
                    gradients[block] = slope
            scores.append(torch.cat(columns, 1))
        return torch.cat(scores), gradients

    def _one_batch(self, u: Tensor, mode: Tensor | None, gradient: bool) -> tuple[Tensor, Tensor]:
        runner, shape = self.runner, (*u.shape[:2], -1)
        with torch.set_grad_enabled(gradient):
            u = u.detach().requires_grad_(gradient)
            x, index = self.noise(u), self.index[:, None].expand(shape[:2]).flatten()
            outputs = runner.outputs(x.flatten(0, 1), index)
            raw = runner.raw_scores(outputs, index)
        finite = runner.made_finite(raw.detach(), outputs, self._in_reach(u) if gradient else True)
        unscaled = finite.view(shape)
        scores = unscaled if self.mode_scale is None else unscaled * self.mode_scale
        if gradient:
            # By hand, since autograd would take twice the operations from here to the raw scores.
            place = self._followed(scores).argmax(-1) if mode is None else mode
            slope = torch.zeros_like(scores).scatter_(-1, place[..., None], 1.0)
            slope = slope if self.mode_scale is None else slope.mul_(self.mode_scale)
            u = _gradient(raw, u, slope.view_as(raw).mul_(finite == raw))
            runner.charge(self.index, shape[1])
        if self.watch:
            runner.counterexamples.keep(self.index, x.detach(), unscaled)
            if runner.failing is not None:
                runner.failing.add(self.index, x.detach(), unscaled, u if gradient else None)
        return scores, u

    def _curve(self, u: Tensor, directions: Tensor) -> Tensor:
        """The Hessian at each row's point, times each of the directions."""
        with torch.enable_grad():
            u = u.repeat(1, len(directions), 1).requires_grad_()
            index = self.index.repeat_interleave(len(directions))
            scores = self.runner.scores(self.noise(u).flatten(0, 1), index).view(*u.shape[:2], -1)
            total = (scores if self.mode_scale is None else scores * self.mode_scale).amax(-1).sum()
            (gradient,) = torch.autograd.grad(total, u, create_graph=True)
            self.runner.charge(self.index, 2 * len(directions))
            # The zero keeps a linear score, whose gradient is a constant, connected to u.
            return _gradient((gradient * directions + 0 * u).sum(), u)

    def _in_reach(self, u: Tensor) -> Tensor:
        """Whether each latent is as short as one that matters above the floor could be.

        Samplers that follow gradients can diverge to far beyond that.
        """
        depth = -self.log_floor
        reach = self.dim + 2 * math.sqrt(self.dim * depth) + 2 * depth
        return u.detach().norm(dim=-1).flatten() < math.sqrt(reach)

    def _of_mode(self, scores: Tensor, mode: Tensor | None) -> Tensor:
        if mode is not None:
            return scores.gather(-1, mode[..., None])[..., 0]
        return self._followed(scores).amax(-1)

    def _followed(self, scores: Tensor) -> Tensor:
        return scores if self.mode_shift is None else scores + self.mode_shift


def _gradient(values: Tensor, u: Tensor, weights: Tensor | None = None) -> Tensor:
    gradient = None
    if values.requires_grad:
        # `autograd.grad` leaves the parameters' own gradients alone.
        (gradient,) = torch.autograd.grad(values, u, weights, allow_unused=True)
    if gradient is None:
        raise NoGradientError("the score is not connected to the input by autograd")
    return gradient.contiguous().nan_to_num_(0.0, 0.0, 0.0)
