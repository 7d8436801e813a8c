"""Model, noise and score as one function of standard normal latents [inputs, samples, dim].

It splits batches, takes gradients and counts calls.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.model.context import CleanPasses, Pass
from lightning_reliability.model.failures import Causes
from lightning_reliability.model.ledger import Ledger
from lightning_reliability.model.memory import Batching
from lightning_reliability.model.runner import Runner
from lightning_reliability.model.scorer import Scorer, made_finite
from lightning_reliability.model.warm_start import TiltMemory, WarmStart
from lightning_reliability.noise.base import Noise, NoiseMap
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import Rows, even_slices
from lightning_reliability.tensors.trees import detached_copy


class NoGradientError(ValueError):
    """The score cannot be differentiated with respect to the input."""


@dataclass(frozen=True)
class CleanResults:
    """All of the user's inputs without noise, and what the model makes of them.

    Attributes:
        inputs: The tensor that gets the noise, on the device of the latents.
        scores: Each input's largest score.
        modes: The number of columns of the score, each of which is a way to fail.
        classes: Each input's predicted class, if the model is a classifier.
        passes: The model's outputs, if the caller wants them.
    """

    inputs: Tensor
    scores: Tensor
    modes: int
    classes: Tensor | None
    passes: CleanPasses | None


@dataclass(frozen=True)
class Flaws:
    """What the checks have found wrong with the model, the noise or the score.

    Attributes:
        unsound: Why no result can be trusted, if so.
        random_outputs: Whether the outputs are so random that only plain sampling can be trusted.
    """

    unsound: str | None = None
    random_outputs: bool = False


class _Scored(NamedTuple):
    """The scores [rows, samples, modes] of some latents, and what else was asked for."""

    scores: Tensor
    gradient: Tensor | None
    passes: list[Pass]


@dataclass(frozen=True)
class Problem(Rows):
    """Some of the inputs, ready to be scored.

    The fields up to `random` are about all of the user's inputs, and every problem that `take` or
    `replace` makes from this one shares them. The others are about this problem's rows.

    Attributes:
        runner: Calls the model.
        scorer: Scores its outputs.
        noise: The noise as the user gave it.
        clean: The inputs and their results without noise.
        flaws: What the checks found wrong.
        ledger: The calls and the failures so far.
        batching: How many rows go into one model call.
        tilt_memory: The best tilts so far, which the next run can start from.
        random: The source of all random numbers.
        noise_map: The map from latents to noisy inputs.
        index: Each row's place among the user's inputs. Rows may repeat an input.
        log_floor: ln(p_min).
        max_calls: What one input may cost in all.
        allowance: Each row's part of a budget that the rows share, in calls; None without one.
        mode_shift: [rows, 1, modes], -inf on the modes that `ascent` does not follow.
        mode_scale: [rows, 1, modes] positive factors on the scores, which leave failure as it is.
        coupled: Whether adjacent rows of one input get the same draws, to be compared.
        keeps_failures: Whether to look for counterexamples. A hot loop may leave that for later.
        notes_non_finite: Whether NaN and infinite values are worth a warning.
    """

    runner: Runner
    scorer: Scorer
    noise: Noise
    clean: CleanResults
    flaws: Flaws
    ledger: Ledger
    batching: Batching
    tilt_memory: TiltMemory
    random: Randomness

    noise_map: NoiseMap
    index: Tensor
    log_floor: float
    max_calls: int = 2**53
    allowance: Tensor | None = None
    mode_shift: Tensor | None = None
    mode_scale: Tensor | None = None
    coupled: bool = False
    keeps_failures: bool = True
    notes_non_finite: bool = True

    def __len__(self) -> int:
        return len(self.index)

    @property
    def dim(self) -> int:
        """The size of one latent."""
        return self.noise_map.dim

    @property
    def modes(self) -> int:
        """The number of columns of the score, each of which is a way to fail."""
        return self.clean.modes

    @property
    def floor_distance(self) -> float:
        """About how many standard deviations away a failure is whose p is at the floor."""
        return math.sqrt(-2 * self.log_floor)

    @property
    def batch_size(self) -> int:
        """The most rows in one model call. It shrinks when memory runs out."""
        return self.batching.batch_size

    @property
    def gradient_fault(self) -> str | None:
        """Why the score has no gradient in the latents, or None if it has one."""
        return self.runner.traits.gradient_fault

    @property
    def random_outputs(self) -> bool:
        """Whether the outputs are so random that only plain sampling can be trusted."""
        return self.flaws.random_outputs

    @property
    def unsound(self) -> str | None:
        """Why no result can be trusted, or None."""
        if self.ledger.zero_is_unreachable:
            return "the score approaches zero but never passes it"
        return self.flaws.unsound

    @property
    def spent(self) -> Tensor:
        """The calls that each row's input has cost so far."""
        return self.ledger.calls[self.index].double()

    @property
    def calls_left(self) -> Tensor:
        """The calls that each row can still afford."""
        if self.allowance is None:
            return self.max_calls - self.spent
        return self.allowance.clamp(max=self.max_calls) - self.spent

    @property
    def shared_calls_left(self) -> Tensor:
        """What is left of the budget that the rows share, or else the sum of their `calls_left`."""
        if self.allowance is None:
            return self.calls_left.sum()
        return (self.allowance - self.spent).sum()

    @property
    def common_calls_left(self) -> int:
        """The calls that even the poorest row can still afford."""
        return int(self.calls_left.min())

    def with_noise_map(self, noise_map: NoiseMap) -> Problem:
        return replace(self, noise_map=noise_map)

    def limited_to(self, calls: int) -> Problem:
        """Return the problem in which no input may cost more than `calls` in all."""
        return replace(self, max_calls=min(self.max_calls, calls))

    def exploring(self) -> Problem:
        """Return the problem for latents that lie further out than the noise may ever go.

        Their failures are no typical ones, and their NaN values are no fault of the model. So the
        ledger notes only what they cost.
        """
        return replace(self, keeps_failures=False, notes_non_finite=False)

    def zeros(self, *shape: int) -> Tensor:
        """Return zeros [rows, *shape] in the precision of the latents."""
        return torch.zeros(len(self), *shape, device=self.index.device, dtype=self.random.dtype)

    def full(self, value: float, *shape: int) -> Tensor:
        """Return a float64 tensor [rows, *shape], for weights and probabilities."""
        return torch.full((len(self), *shape), value, device=self.index.device, dtype=torch.float64)

    def positions(self) -> Tensor:
        """Return 0, 1, ... for the rows of this problem."""
        return torch.arange(len(self), device=self.index.device)

    def draw(self, samples: int) -> Tensor:
        """Draw standard normal latents [rows, samples, dim]."""
        u = self.random.normal(len(self), samples, self.dim)
        if not self.coupled:
            return u
        starts_an_input = self.index != self.index.roll(1)
        return u[starts_an_input.cumsum(0) - 1]

    def draws(self, count: int) -> Iterator[Tensor]:
        """Yield `count` latents [rows, 1, dim]. As many as fill a batch are drawn at once."""
        for run in even_slices(count, max(1, self.batch_size // len(self))):
            samples = len(range(count)[run])
            yield from self.draw(samples).split(1, dim=1)

    def tiles(self, samples: int) -> Iterator[slice]:
        """Return runs of rows whose samples fill one model call, so that they stay in the cache."""
        return even_slices(len(self), max(1, self.batch_size // samples))

    def mode_scores(self, u: Tensor) -> Tensor:
        """Return the score of every mode at the latents `u`, as [rows, samples, modes]."""
        return self._evaluate(u).scores

    def scores(self, u: Tensor) -> Tensor:
        """Return the largest score over the modes, as [rows, samples]."""
        return self.mode_scores(u).amax(-1)

    def scores_and_passes(self, u: Tensor) -> tuple[Tensor, list[Pass]]:
        """Return the `mode_scores`, and copies of the outputs that they come from."""
        scored = self._evaluate(u, wants_passes=True)
        return scored.scores, scored.passes

    def scores_at(self, x: Tensor, index: Tensor) -> Tensor:
        """Return the scores [rows, modes] of given rows `x`, which belong to the inputs `index`.

        These are no draws of the noise, so the ledger notes only what they cost.
        """
        return self.scorer.finite_scores(self.runner.outputs(x, index), index)

    def scores_of(self, outputs: Any, index: Tensor) -> Tensor:
        """Return the scores [rows, modes] of outputs that were made for the inputs `index`."""
        scores, broken = made_finite(self.scorer.raw_scores(outputs, index), outputs)
        if self.notes_non_finite:
            self.ledger.note_non_finite(broken)
        return scores

    def plain_scores(self, samples: int) -> Tensor:
        """Return the `mode_scores` of fresh draws from the noise, and count them as plain draws."""
        noise_map, draws = self.noise_map.plain(self.random, len(self), samples)
        return self.counted(self.with_noise_map(noise_map).mode_scores(draws))

    def counted(self, scores: Tensor) -> Tensor:
        """Note that `scores` [rows, samples, modes] are those of plain draws, and return them."""
        self.ledger.count_plain_draws(self.index, scores)
        return scores

    def gradients(self, u: Tensor, mode: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the score of `mode` [rows, samples or 1] and its gradient in `u`.

        Without a `mode`, it is the largest score of the modes that are followed.
        """
        if mode is None:
            _, largest, gradient = self.ascent(u)
            return largest, gradient
        mode = mode.expand(u.shape[:2])
        scored = self._evaluate(u, mode, wants_gradient=True)
        assert scored.gradient is not None
        return scored.scores.gather(-1, mode[..., None])[..., 0], scored.gradient

    def ascent(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return every mode's score, the largest of those that are followed, and its gradient."""
        scored = self._evaluate(u, wants_gradient=True)
        assert scored.gradient is not None
        return scored.scores, self._followed(scored.scores).amax(-1), scored.gradient

    def hessians(self, u: Tensor) -> Tensor:
        """Return the Hessians [rows, dim, dim] of the largest score at `u` [rows, 1, dim].

        Each column costs three calls.
        """
        basis = torch.eye(self.dim, device=u.device, dtype=u.dtype)

        def in_batches() -> Tensor:
            blocks = basis.split(self.batch_size)
            hessians = []
            for tile in self.tiles(len(blocks[0])):
                columns = [self.take(tile)._hessian_products(u[tile], block) for block in blocks]
                hessians.append(torch.cat(columns, 1))
            return torch.cat(hessians)

        return self.batching.within_memory(in_batches)

    def require_gradients(self, method: str) -> None:
        """Raise an error that names the `method`, unless the score has a gradient."""
        if self.gradient_fault is not None:
            raise NoGradientError(
                f"{method} needs the gradient of the score with respect to the input, but "
                f"{self.gradient_fault}. Keep the forward pass in torch, without "
                "`detach` or reentrant checkpointing, or use estimator='auto' or 'ams'."
            )

    def causes(self) -> dict[int, Causes]:
        """Return what the failing draws so far say of each input, if the caller wanted that."""
        failing_draws = self.ledger.failing_draws
        if failing_draws is None:
            return {}
        return failing_draws.causes(self.clean.scores < 0, self.runner.input_shape)

    def warm_start(self) -> WarmStart:
        """Return what the next run on the same inputs can start from."""
        return WarmStart(self.tilt_memory.tilts, self.batching.limit)

    def _evaluate(
        self,
        u: Tensor,
        mode: Tensor | None = None,
        *,
        wants_gradient: bool = False,
        wants_passes: bool = False,
    ) -> _Scored:
        """Score the latents `u`. The gradient is that of `mode`, or of the largest followed one."""
        return self.batching.within_memory(
            lambda: self._in_batches(u, mode, wants_gradient, wants_passes)
        )

    def _in_batches(
        self, u: Tensor, mode: Tensor | None, wants_gradient: bool, wants_passes: bool
    ) -> _Scored:
        rows, samples = u.shape[:2]
        batch_size = self.batch_size
        if rows * samples <= batch_size:
            return self._one_batch(u, mode, wants_gradient, wants_passes)
        scores = []
        gradient = torch.empty_like(u) if wants_gradient else None
        passes = []
        for tile in self.tiles(samples):
            part = self.take(tile)
            tile_scores = []
            for start in range(0, samples, batch_size):
                block = (tile, slice(start, start + batch_size))
                block_mode = None if mode is None else mode[block]
                scored = part._one_batch(u[block], block_mode, wants_gradient, wants_passes)
                tile_scores.append(scored.scores)
                passes += scored.passes
                if gradient is not None and scored.gradient is not None:
                    gradient[block] = scored.gradient
            scores.append(torch.cat(tile_scores, 1))
        return _Scored(torch.cat(scores), gradient, passes)

    def _one_batch(
        self, u: Tensor, mode: Tensor | None, wants_gradient: bool, wants_passes: bool
    ) -> _Scored:
        rows, samples = u.shape[:2]
        with torch.set_grad_enabled(wants_gradient):
            u = u.detach().requires_grad_(wants_gradient)
            noisy = self.noise_map(u)
            index = self.index[:, None].expand(rows, samples).flatten()
            outputs = self.runner.outputs(noisy.flatten(0, 1), index)
            # The copy comes first, since a score may write to the outputs.
            passes = [Pass(index, detached_copy(outputs))] if wants_passes else []
            raw = self.scorer.raw_scores(outputs, index)
        finite, broken = made_finite(raw.detach(), outputs)
        if self.notes_non_finite:
            self.ledger.note_non_finite(broken & self._in_reach(u) if wants_gradient else broken)
        unscaled = finite.view(rows, samples, -1)
        scores = self._scaled(unscaled)
        gradient = None
        if wants_gradient:
            # By hand, since autograd would take twice the operations from here to the raw scores.
            slopes = self._slopes(scores, mode).view_as(raw).mul_(finite == raw)
            gradient = _gradient(raw, u, slopes)
            self.ledger.charge(self.index, samples)
        if self.keeps_failures:
            own_latents = self.noise_map.own_latents(u.detach())
            kept = self.runner.perturbed.kept_as(noisy.detach(), outputs)
            self.ledger.note_failures(self.index, own_latents, kept, unscaled, gradient)
        return _Scored(scores, gradient, passes)

    def _slopes(self, scores: Tensor, mode: Tensor | None) -> Tensor:
        """Return the derivatives of the chosen mode's score by the unscaled scores of all modes."""
        if mode is None:
            mode = self._followed(scores).argmax(-1)
        slopes = torch.zeros_like(scores).scatter_(-1, mode[..., None], 1.0)
        return slopes if self.mode_scale is None else slopes.mul_(self.mode_scale)

    def _hessian_products(self, u: Tensor, directions: Tensor) -> Tensor:
        """Return the Hessian at each row's point `u`, times each of the `directions`."""
        with torch.enable_grad():
            u = u.repeat(1, len(directions), 1).requires_grad_()
            index = self.index.repeat_interleave(len(directions))
            outputs = self.runner.outputs(self.noise_map(u).flatten(0, 1), index)
            scores = self._scaled(self.scores_of(outputs, index).view(*u.shape[:2], -1))
            total = scores.amax(-1).sum()
            (gradient,) = torch.autograd.grad(total, u, create_graph=True)
            self.ledger.charge(self.index, 2 * len(directions))
            # The zero keeps a linear score, whose gradient is a constant, connected to u.
            return _gradient((gradient * directions + 0 * u).sum(), u)

    def _in_reach(self, u: Tensor) -> Tensor:
        """Return whether each latent is as short as one that matters above the floor could be.

        Samplers that follow gradients can diverge to far beyond that, and a NaN out there is not
        worth a warning. The bound is the one of Laurent and Massart on the tail of a chi-square.
        """
        depth = -self.log_floor
        squared_reach = self.dim + 2 * math.sqrt(self.dim * depth) + 2 * depth
        return torch.linalg.vector_norm(u.detach(), dim=-1).flatten() < math.sqrt(squared_reach)

    def _scaled(self, scores: Tensor) -> Tensor:
        return scores if self.mode_scale is None else scores * self.mode_scale

    def _followed(self, scores: Tensor) -> Tensor:
        """Return the scores with -inf for the modes that are not followed."""
        return scores if self.mode_shift is None else scores + self.mode_shift


def _gradient(values: Tensor, u: Tensor, weights: Tensor | None = None) -> Tensor:
    """Return the gradient in `u` of the weighted sum of `values`, with zero where not finite."""
    gradient = None
    if values.requires_grad:
        # `autograd.grad` leaves the parameters' own gradients alone.
        (gradient,) = torch.autograd.grad(values, u, weights, allow_unused=True)
    if gradient is None:
        raise NoGradientError("the score is not connected to the input by autograd")
    return gradient.contiguous().nan_to_num_(0.0, 0.0, 0.0)
