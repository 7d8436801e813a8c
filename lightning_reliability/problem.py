"""Model, noise and score as one function of latents [inputs, samples, dim].

This is the only place that calls the model, splits batches, takes gradients and counts calls.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.noise.base import NoiseMap
from lightning_reliability.randomness import Randomness
from lightning_reliability.rows import Rows, blend, even_slices, pick
from lightning_reliability.scores import Score, output_tensor

T = TypeVar("T")
# Infinite scores are cut to a size whose square is still a float32.
_LARGEST_SCORE = 1e18


class NoGradientError(ValueError):
    """The score cannot be differentiated with respect to the input."""


@dataclass
class Runner:
    """The model as the user's call set it up, with the tallies of all the inputs.

    `calls`, `found` and `counterexamples` have a spare last row that takes the writes to discard.
    """

    model: Callable[[Tensor], Any]
    score: Score
    example: Tensor
    batch_size: int
    most_inputs: int | None
    autocast: torch.dtype | None
    random: Randomness
    calls: Tensor
    found: Tensor
    counterexamples: Tensor
    saw_non_finite: Tensor
    on_calls: Callable[[int], None] | None = None
    modes: int = 1
    gradient_fault: str | None = None
    notes: dict[str, Any] = field(default_factory=dict)

    def outputs(self, x: Tensor) -> Any:
        """The model on flat rows, in the shape, precision and place of the user's inputs."""
        # A copy, since a model may change its input in place.
        x = x.reshape(-1, *self.example.shape[1:]).to(self.example, copy=True)
        with torch.autocast(x.device.type, self.autocast) if self.autocast else nullcontext():
            outputs = self.model(x)
        if self.on_calls is not None:
            self.on_calls(len(x))
        if isinstance(outputs, np.ndarray):
            outputs = torch.as_tensor(outputs, device=x.device)
        if isinstance(outputs, Tensor) and len(x) == 1 and outputs.shape[:1] != (1,):
            outputs = outputs[None]  # The model squeezed a batch of one.
        return outputs

    def scores(self, x: Tensor, targets: Tensor | None) -> Tensor:
        """Scores [rows, modes]. A row with a non-finite output fails."""
        outputs, rows = self.outputs(x), len(x)
        scores = self.score(outputs, targets)
        if not isinstance(scores, Tensor) or scores.shape[:1] != (rows,) or scores.ndim > 2:
            got = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise ValueError(
                f"The score must be a tensor [rows] or [rows, modes], but for {rows} rows it is "
                f"{got}. Check that the model and the score keep one row an input."
            )
        if not scores.is_floating_point() and not scores.is_signed():
            raise ValueError(
                f"The score is {scores.dtype}, so every value counts as a failure. Return a "
                "margin that is negative when safe and zero or more on failure."
            )
        scores = scores.reshape(rows, -1).to(self.random.device, self.random.dtype)
        broken = scores.detach().amax(1).isnan()
        tensor = output_tensor(outputs)
        if tensor is not None and tensor.is_floating_point() and tensor.shape[:1] == (rows,):
            largest = tensor.detach().reshape(rows, -1).abs().amax(1)
            broken |= ~(largest < math.inf).to(broken.device)
        self.saw_non_finite |= broken.any()
        return scores.clamp(-_LARGEST_SCORE, _LARGEST_SCORE).masked_fill(broken[:, None], 1.0)

    def within_memory(self, work: Callable[[], T]) -> T:
        """Do `work`, again with half the batch size each time that memory runs out."""
        while True:
            try:
                return work()
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error) or self.batch_size == 1:
                    raise
            self.batch_size //= 2


def is_out_of_memory(error: BaseException) -> bool:
    text = str(error).lower()
    return (
        isinstance(error, MemoryError | torch.OutOfMemoryError)
        or "out of memory" in text
        or "can't allocate memory" in text
    )


@dataclass
class Problem(Rows):
    """Some of the inputs, ready to be scored. `take` narrows it; the tallies stay shared.

    Attributes:
        index: Each row's place among the user's inputs. Rows may repeat an input.
        log_floor: ln(p_min).
        max_calls: What one input may cost in all.
        mode_scale: [rows, 1, modes] positive factors on the scores, which leave failure as it is.
        watch: Whether to look for counterexamples, which a hot loop may leave to a later stage.
    """

    runner: Runner
    noise: NoiseMap
    targets: Tensor | None
    index: Tensor
    log_floor: float
    max_calls: int = 2**53
    mode_scale: Tensor | None = None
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
    def calls_left(self) -> Tensor:
        return self.max_calls - self.runner.calls[self.index].double()

    def with_noise(self, noise: NoiseMap) -> Problem:
        return replace(self, noise=noise)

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
        return self.random.normal(len(self), samples, self.dim)

    def tiles(self, samples: int) -> Iterator[slice]:
        """Runs of rows whose samples fill one model call, so that they stay in the cache."""
        return even_slices(len(self), max(1, self.runner.batch_size // samples))

    def mode_scores(self, u: Tensor) -> Tensor:
        """[rows, samples, modes]."""
        return self._evaluate(u, None, gradient=False)[0]

    def scores(self, u: Tensor) -> Tensor:
        """The largest score over the modes, [rows, samples]."""
        return self.mode_scores(u).amax(-1)

    def gradients(self, u: Tensor, mode: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The score of `mode` [rows, samples or 1], or else the largest, and its gradient in u."""
        mode = None if mode is None else mode.expand(u.shape[:2])
        scores, gradient = self._evaluate(u, mode, gradient=True)
        return _of_mode(scores, mode), gradient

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
                f"{self.runner.gradient_fault}. Remove `no_grad`, `detach` and reentrant "
                "checkpointing from the forward pass, or use estimator='auto' or 'ams'."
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
        with torch.set_grad_enabled(gradient):
            u = u.detach().requires_grad_(gradient)
            x, scores = self._scored(u)
            if gradient:
                u = _gradient(_of_mode(scores, mode).sum(), u)
                self._charge(u.shape[1])
        if self.watch:
            self._keep_counterexamples(x.detach(), scores.detach())
        return scores.detach(), u

    def _curve(self, u: Tensor, directions: Tensor) -> Tensor:
        """The Hessian at each row's point, times each of the directions."""
        with torch.enable_grad():
            u = u.repeat(1, len(directions), 1).requires_grad_()
            total = self._scored(u)[1].amax(-1).sum()
            (gradient,) = torch.autograd.grad(total, u, create_graph=True)
            self._charge(2 * len(directions))
            # The zero keeps a linear score, whose gradient is a constant, connected to u.
            return _gradient((gradient * directions + 0 * u).sum(), u)

    def _scored(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The noisy inputs and their scores, from one model call."""
        rows, samples = u.shape[:2]
        targets = None if self.targets is None else self.targets.repeat_interleave(samples, dim=0)
        x = self.noise(u)
        scores = self.runner.scores(x.flatten(0, 1), targets).view(rows, samples, -1)
        self._charge(samples)
        return x, scores if self.mode_scale is None else scores * self.mode_scale

    def _charge(self, samples: int) -> None:
        self.runner.calls.index_add_(0, self.index, torch.full_like(self.index, samples))

    def _keep_counterexamples(self, x: Tensor, scores: Tensor) -> None:
        """Keep the latest failure: late samples are the most typical of the failure set."""
        runner = self.runner
        worst, sample = scores.amax(-1).max(1)
        spare = len(runner.found) - 1
        slot = self.index.masked_fill(worst < 0, spare)
        # Of the rows that share an input only one may write, or their values could interleave.
        rows = self.positions()
        writer = torch.zeros_like(runner.calls).scatter_reduce_(0, slot, rows, "amax")
        slot = blend(writer[slot] == rows, slot, torch.full_like(slot, spare))
        runner.found.index_fill_(0, slot, True)
        failing = pick(x, sample[:, None])[:, 0].to(runner.counterexamples.dtype)
        runner.counterexamples.index_copy_(0, slot, failing)


def _of_mode(scores: Tensor, mode: Tensor | None) -> Tensor:
    return scores.max(-1).values if mode is None else scores.gather(-1, mode[..., None])[..., 0]


def _gradient(total: Tensor, u: Tensor) -> Tensor:
    # `autograd.grad` leaves the parameters' own gradients alone.
    gradient = torch.autograd.grad(total, u, allow_unused=True)[0] if total.requires_grad else None
    if gradient is None:
        raise NoGradientError("the score is not connected to the input by autograd")
    return gradient.contiguous().nan_to_num_(0.0, 0.0, 0.0)
