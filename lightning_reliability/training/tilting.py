"""Noisy copies of a batch that lie toward failure, at the cost of one pass."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor

from lightning_reliability.errors import check_between, warn
from lightning_reliability.model.checks import check_noise_suits_score
from lightning_reliability.model.inputs import Arguments, Inputs
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.modules import device_of, module_of
from lightning_reliability.model.problem import NoGradientError
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import TILTING
from lightning_reliability.noise.base import (
    Noise,
    NoiseMap,
    apply_to_batch,
    bind,
    check_noise,
    draw_latents,
    noisy_copy,
    on_drawing_device,
    shaped_like,
    traits_of,
)
from lightning_reliability.noise.columns import JoinedTensors, has_keys_of_a_batch
from lightning_reliability.noise.poisson import Poisson
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.scores.base import Score
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.tensors.rows import blend
from lightning_reliability.tensors.trees import is_graph, leaves, map_leaves
from lightning_reliability.training.row_scores import row_scorer, share_that_fails

# A row stops past its own boundary, by this times the fourth root of its number of latents. From
# about that root on, shifted draws no longer cover the usual ones, and clean accuracy suffers.
_OVERSHOOT = 0.4
# The worse of two normal draws lies this far out on average.
_WORSE_OF_TWO = 1 / math.sqrt(math.pi)
# A gradient's norm is taken to be at least this, so that it can be divided by.
_LEAST_SLOPE = 1e-30


def tilted_sample(
    model: Callable[..., Any],
    inputs: Inputs,
    targets: Tensor | None = None,
    *,
    noise: Noise,
    p_target: float = 1e-6,
    score: Score | None = None,
    perturb: str | int | None = None,
    generator: torch.Generator | None = None,
) -> Any:
    """One noisy copy, shifted toward failure as far as noise goes with the chance `p_target`.

    The noise's latent z moves to z + βu, where u is the score's unit gradient at z and β the normal
    quantile of `p_target`. Under Gaussian noise that is a one-step form of SmoothAdv (Salman and
    others, 2019). A noise that changes a few values changes more of them instead. Any other
    without a gradient gives the worse of two draws.

    Args:
        model: Any callable on a batch. A module runs in eval mode, and its gradients stay as found.
        inputs: A tensor, a tuple or a dict, as in `failure_probability`.
        targets: One row an input. None means the clean prediction, at the cost of one more pass.
        noise: The noise model.
        p_target: How rare the noise may be. 0.5 gives plain noise.
        score: As in `failure_probability`.
        perturb: The key or position of the tensor that gets the noise.
        generator: By default torch's own.

    Returns:
        The inputs in their own form, with a new tensor in place of the one that gets the noise.
    """
    check_tilting(noise, p_target, score)
    arguments = Arguments.of(inputs)
    key = None if has_keys_of_a_batch(noise) else arguments.place_of(noise, perturb)

    def call(parts: Any) -> Any:
        return replace(arguments, parts=parts).apply(model)

    if score is None:
        score = Misclassification()
    tilter = Tilter(noise=noise, call=call, score=score, name=str(key), generator=generator)
    with Guard(TILTING, model, device_of(module_of(model))):
        noisy_parts = tilter.tilted(arguments.parts, targets, shift_for(p_target)).batch
    if isinstance(inputs, Mapping):
        return noisy_parts
    is_a_single_input = arguments.parts[0] is inputs
    return noisy_parts[0] if is_a_single_input else tuple(noisy_parts.values())


def check_tilting(noise: Noise, p_target: float, score: Score | None) -> None:
    """Check the arguments that `tilted_sample` and `ReliabilityTraining` share."""
    check_noise(noise)
    if traits_of(noise).on_prompts:
        raise ValueError(
            "Tilted training shifts the inputs toward failure, and `Sampling` changes no input. "
            "Use it to measure, with `ReliabilityMonitor` or `evaluate`."
        )
    check_noise_suits_score(noise, score)
    check_between("p_target", p_target, 0, 1)
    if p_target > 0.5:
        raise ValueError(f"`p_target={p_target}` would shift away from failure. Give 0.5 or less.")


def shift_for(p_target: float) -> float:
    """Return β = -Φ⁻¹(`p_target`), the distance that a normal draw passes with that chance."""
    return -float(special.ndtri(p_target))


class Tilted(NamedTuple):
    """A noisy batch.

    Attributes:
        shift: The mean distance that its latents were moved, in standard deviations.
        failing_before: The share of its rows that plain noise had broken, or NaN if not known.
    """

    batch: Any
    shift: Tensor | float
    failing_before: Tensor | float = math.nan


@dataclass
class Tilter:
    """Makes tilted copies of batches. It must be used inside a guard for `TILTING`.

    Attributes:
        call: Gives the outputs of a batch.
        name: The name of the batch's tensor that gets the noise, or of its list of images.
        lacks_gradients: Whether the model has been seen to give no gradient.
    """

    noise: Noise
    call: Callable[[Any], Any]
    score: Score
    name: str
    generator: torch.Generator | None
    lacks_gradients: bool = False

    def tilted(self, batch: Any, targets: Tensor | None, beta: float) -> Tilted:
        """Return a noisy copy of the batch, tilted in the first of three ways that suits it.

        A sparse noise gets a higher rate. A smooth one is shifted by up to `beta` along the
        gradient, if the model has one. Otherwise each row gets the worse of two draws.
        """
        if has_keys_of_a_batch(self.noise):
            return self._tilted_as_one_tensor(batch, targets, beta)
        if self.raises_the_rate(batch):
            draw = partial(self._draw_at_a_raised_rate, beta=beta)
            return Tilted(apply_to_batch(self.noise, batch, self.name, draw), shift=beta)
        noise = _BatchNoise.of(self.noise, batch, self._noisy_tensors(batch))
        latents = noise.draw_latents(self.generator)
        if not beta:
            return Tilted(noise.noisy_batch(latents), shift=0.0)

        row_scores = row_scorer(self.call, self.score, batch, targets)
        if noise.has_gradients and not self.lacks_gradients:
            try:
                return _shifted_along_the_gradient(noise, latents, row_scores, beta)
            except NoGradientError as error:
                self.lacks_gradients = True
                warn(f"{error}, so each row gets the worse of two noisy copies.")
        return _worse_of_two(noise, latents, noise.draw_latents(self.generator), row_scores)

    def raises_the_rate(self, batch: Any) -> bool:
        """Return whether the noise changes a few words, edges, categories or values.

        Such a noise is tilted by changing more of them, which asks no model.
        """
        if has_keys_of_a_batch(self.noise):
            joined = JoinedTensors.of(self.noise, batch)
            return self._on(joined, batch).raises_the_rate(joined.values)
        traits = traits_of(self.noise)
        first = next(iter(self._noisy_tensors(batch).values()), None)
        if first is None or traits.on_edges or traits.integers == "needs":
            return True
        if traits.integers is None:
            return False
        return isinstance(bind(self.noise, on_drawing_device(first)), SparseMap)

    def failing_share(self, clean: Any, noisy: Any, targets: Tensor | None) -> float:
        """Return the share of the labelled rows that fail, in a `noisy` copy of a `clean` batch."""
        row_scores = row_scorer(self.call, self.score, clean, targets)
        return float(share_that_fails(row_scores(noisy)))

    def _tilted_as_one_tensor(self, batch: Any, targets: Tensor | None, beta: float) -> Tilted:
        """Tilt all the tensors that `Columns` names together."""
        joined = JoinedTensors.of(self.noise, batch)
        tilter = self._on(joined, batch)
        tilted = tilter.tilted(joined.values, targets, beta)
        self.lacks_gradients = tilter.lacks_gradients
        return tilted._replace(batch=joined.into(batch, tilted.batch))

    def _on(self, joined: JoinedTensors, batch: Any) -> Tilter:
        """Return the tilter whose whole batch is the `joined` tensor of this one."""

        def call(values: Tensor) -> Any:
            return self.call(joined.into(batch, values))

        return replace(self, noise=joined.noise, call=call, name="")

    def _noisy_tensors(self, batch: Any) -> dict[str, Tensor]:
        """Return the tensors that get the noise, by name. Each of a list becomes a batch of one."""
        tensors = leaves(batch)
        if self.name in tensors:
            return {self.name: tensors[self.name].detach()}
        prefix = f"{self.name}." if self.name else ""
        return {
            name: image.detach()[None] for name, image in tensors.items() if name.startswith(prefix)
        }

    def _draw_at_a_raised_rate(self, clean: Tensor, beta: float) -> Tensor:
        """Draw as many changes on average as the true rate passes with the chance Φ(-`beta`)."""
        noise_map = bind(self.noise, on_drawing_device(clean))
        factor = None
        if isinstance(noise_map, SparseMap):
            usual_changes = noise_map.rate.sum((1, 2))
            rare_changes = Poisson.of(usual_changes).quantile(torch.full_like(usual_changes, beta))
            factor = (rare_changes / usual_changes).nan_to_num(1.0).clamp(min=1)
        return noisy_copy(self.noise, clean, self.generator, factor)


class _NoisyTensor(NamedTuple):
    """One tensor of a batch that gets the noise.

    Attributes:
        noise_map: The noise around it, as a function of its latents.
        output_rows: The row of the model's outputs that each of its rows belongs to. All the nodes
            of a graph belong to one.
    """

    name: str
    clean: Tensor
    noise_map: NoiseMap
    output_rows: Tensor


@dataclass(frozen=True)
class _BatchNoise:
    """The noise of one batch. Its latents are a list, with an entry for each of its `tensors`."""

    batch: Any
    tensors: list[_NoisyTensor]

    @classmethod
    def of(cls, noise: Noise, batch: Any, tensors: dict[str, Tensor]) -> _BatchNoise:
        """Bind the noise to the one tensor that gets it, or to each image of a list."""
        bound = []
        for position, (name, tensor) in enumerate(tensors.items()):
            clean = on_drawing_device(tensor)
            if is_graph(batch):
                sizes = batch._slice_dict[name].diff().cpu()
                output_rows = torch.arange(len(sizes)).repeat_interleave(sizes).to(clean.device)
            else:
                output_rows = torch.arange(len(clean), device=clean.device) + position
            bound.append(_NoisyTensor(name, clean, bind(noise, clean), output_rows))
        return cls(batch, bound)

    @property
    def has_gradients(self) -> bool:
        return self.tensors[0].noise_map.has_gradients

    def draw_latents(self, generator: torch.Generator | None) -> list[Tensor]:
        return [draw_latents(tensor.noise_map, tensor.clean, generator) for tensor in self.tensors]

    def noisy_batch(self, latents: list[Tensor]) -> Any:
        """Return a copy of the batch with the noise that these latents stand for."""
        noisy = {
            tensor.name: shaped_like(tensor.noise_map(latent), tensor.clean)
            for tensor, latent in zip(self.tensors, latents, strict=True)
        }

        def replaced(name: str, leaf: Any) -> Any:
            return noisy[name].to(leaf.device).view_as(leaf) if name in noisy else leaf

        return map_leaves(self.batch, replaced)


def _shifted_along_the_gradient(
    noise: _BatchNoise, latents: list[Tensor], row_scores: Callable[[Any], Tensor], beta: float
) -> Tilted:
    """Move each row's latent up its gradient by `beta`, or until it is a little past its boundary.

    To first order, a row with the score s and the gradient g is -s / |g| from its boundary. A row
    that is far enough past it already, has no label or has no gradient stays where it is.
    """
    scores, gradients = _scores_and_gradients(
        lambda moving: row_scores(noise.noisy_batch(moving)), latents
    )
    scores = scores.to(gradients[0].device)
    squared_norms, latent_counts = gradients[0].new_zeros(2, len(scores))
    for tensor, gradient in zip(noise.tensors, gradients, strict=True):
        rows = tensor.output_rows
        squared_norms.index_add_(0, rows, gradient.square().sum((1, 2)))
        latent_counts.index_add_(0, rows, latent_counts.new_full(rows.shape, gradient.shape[2]))

    slopes = squared_norms.sqrt().clamp(min=_LEAST_SLOPE)
    past_the_boundary = _OVERSHOOT * latent_counts**0.25 - scores / slopes
    strides = past_the_boundary.nan_to_num(0.0).clamp(0, beta) * (squared_norms > 0)
    moved = []
    for tensor, latent, gradient in zip(noise.tensors, latents, gradients, strict=True):
        rows = tensor.output_rows
        moved.append(latent + gradient / slopes[rows, None, None] * strides[rows, None, None])

    labelled_rows = (scores < torch.inf).sum().clamp(min=1)
    return Tilted(
        batch=noise.noisy_batch(moved),
        shift=strides.sum() / labelled_rows,
        failing_before=share_that_fails(scores),
    )


def _scores_and_gradients(
    scores_of: Callable[[list[Tensor]], Tensor], latents: list[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """Return each row's score, and its gradient in the latents with what is not finite as zero.

    Raises:
        NoGradientError: If the scores do not depend on the latents, or the backward pass fails.
    """
    with torch.enable_grad():
        variables = [latent.detach().requires_grad_() for latent in latents]
        scores = scores_of(variables)
        if not scores.requires_grad:
            raise NoGradientError("The score has no gradient")
        gradients = _backward(scores, variables)
    if any(gradient is None for gradient in gradients):
        raise NoGradientError("The score has no gradient")
    finite = [gradient.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0) for gradient in gradients]
    return scores.detach(), finite


def _backward(scores: Tensor, variables: list[Tensor]) -> tuple[Tensor, ...]:
    try:
        return torch.autograd.grad(scores, variables, torch.ones_like(scores), allow_unused=True)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        cause = str(error).strip().partition("\n")[0]
        raise NoGradientError(f"The backward pass to the inputs was refused ({cause})") from error


def _worse_of_two(
    noise: _BatchNoise,
    first: list[Tensor],
    second: list[Tensor],
    row_scores: Callable[[Any], Tensor],
) -> Tilted:
    """Give each row whichever of two draws of the latents has the higher score."""
    first_scores = row_scores(noise.noisy_batch(first))
    second_scores = row_scores(noise.noisy_batch(second))
    is_second_worse = (second_scores > first_scores).to(first[0].device)
    worse = [
        blend(is_second_worse[tensor.output_rows], second_latent, first_latent)
        for tensor, first_latent, second_latent in zip(noise.tensors, first, second, strict=True)
    ]
    return Tilted(
        batch=noise.noisy_batch(worse),
        shift=_WORSE_OF_TWO,
        failing_before=share_that_fails(first_scores),
    )
