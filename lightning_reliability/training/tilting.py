"""Noisy copies of a batch that lie toward failure, at the cost of one pass."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor

from lightning_reliability.errors import check_between, warn
from lightning_reliability.model.checks import check_pair
from lightning_reliability.model.inputs import Arguments, Inputs
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.modules import home_of, module_of
from lightning_reliability.model.problem import NoGradientError
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import TILTING
from lightning_reliability.noise.base import (
    Noise,
    NoiseMap,
    applied,
    bind,
    check_noise,
    drawn,
    for_drawing,
    latents_for,
    shaped_like,
    traits_of,
)
from lightning_reliability.noise.poisson import Poisson
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.scores.base import Score
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.tensors.rows import blend
from lightning_reliability.tensors.trees import is_graph, leaves, mapped
from lightning_reliability.training.row_scores import row_scorer, share_that_fails

# A row stops past its own boundary, by this times the fourth root of its number of latents. From
# about that root on, shifted draws no longer cover the usual ones, and clean accuracy suffers.
OVERSHOOT = 0.4
# The worse of two normal draws lies this far out on average.
_WORSE_OF_TWO = 1 / math.sqrt(math.pi)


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
    key = arguments.place_of(noise, perturb)

    def call(parts: Any) -> Any:
        return replace(arguments, parts=parts).apply(model)

    tilter = Tilter(noise, call, score or Misclassification(), str(key), generator)
    with Guard(TILTING, model, home_of(module_of(model))):
        parts = tilter.tilted(arguments.parts, targets, -float(special.ndtri(p_target))).batch
    if isinstance(inputs, Mapping):
        return parts
    return parts[0] if arguments.parts[0] is inputs else tuple(parts.values())


def check_tilting(noise: Noise, p_target: float, score: Score | None) -> None:
    check_noise(noise)
    check_pair(noise, score)
    check_between("p_target", p_target, 0, 1)
    if p_target > 0.5:
        raise ValueError(f"`p_target={p_target}` would shift away from failure. Give 0.5 or less.")


class Tilted(NamedTuple):
    """A noisy batch.

    Attributes:
        shift: The mean distance that its latents were moved, in standard deviations.
        failing_before: The share of its rows that plain noise had broken; NaN if not known.
    """

    batch: Any
    shift: Tensor | float
    failing_before: Tensor | float = math.nan


@dataclass
class Tilter:
    """It works inside a guard for `TILTING`.

    Attributes:
        call: Gives the outputs of a batch.
        name: Of the batch's tensor that gets the noise, or of its list of images.
        blind: Whether the model has been seen to give no gradient.
    """

    noise: Noise
    call: Callable[[Any], Any]
    score: Score
    name: str
    generator: torch.Generator | None
    blind: bool = False

    def tilted(self, batch: Any, targets: Tensor | None, beta: float) -> Tilted:
        if self.raises_the_rate(batch):
            noisy = applied(self.noise, batch, self.name, lambda x: self._more_changes(x, beta))
            return Tilted(noisy, beta)
        draws = _Draws.of(self.noise, batch, self._rows_of(batch))
        latents = draws.latents(self.generator)
        if not beta:
            return Tilted(draws.noisy(latents), 0.0)
        scores = row_scorer(self.call, self.score, batch, targets)
        if draws.laws[0].differentiable and not self.blind:
            try:
                return _shifted(draws, latents, scores, beta)
            except NoGradientError as error:
                self.blind = True
                warn(f"{error}, so each row gets the worse of two noisy copies.")
        return _worse_of_two(draws, latents, draws.latents(self.generator), scores)

    def raises_the_rate(self, batch: Any) -> bool:
        """Whether the noise changes words, edges or categories. Its tilt then asks no model."""
        traits = traits_of(self.noise)
        first = next(iter(self._rows_of(batch).values()), None)
        if first is None or traits.on_edges or traits.integers == "needs":
            return True
        return bool(traits.integers) and isinstance(bind(self.noise, for_drawing(first)), SparseMap)

    def failing_share(self, clean: Any, noisy: Any, targets: Tensor | None) -> float:
        """Of the labelled rows of a `noisy` copy of the batch `clean`."""
        return float(share_that_fails(row_scorer(self.call, self.score, clean, targets)(noisy)))

    def _rows_of(self, batch: Any) -> dict[str, Tensor]:
        """The tensors that get the noise, each with rows."""
        found = leaves(batch)
        if self.name in found:
            return {self.name: found[self.name].detach()}
        stem = f"{self.name}.".lstrip(".")
        return {name: x.detach()[None] for name, x in found.items() if name.startswith(stem)}

    def _more_changes(self, x: Tensor, beta: float) -> Tensor:
        """At the rate whose usual number of changes is as rare as `beta` under the true rate."""
        law = bind(self.noise, for_drawing(x))
        factor = None
        if isinstance(law, SparseMap):
            usual = law.rate.sum((1, 2))
            rare = Poisson.of(usual).quantile(torch.full_like(usual, beta))
            factor = (rare / usual).nan_to_num(1.0).clamp(min=1)
        return drawn(self.noise, x, self.generator, factor)


@dataclass(frozen=True)
class _Draws:
    """The noise, bound to each tensor of one batch that gets it.

    Attributes:
        owners: For each tensor, the row of the outputs that each of its rows belongs to.
    """

    batch: Any
    clean: dict[str, Tensor]
    laws: list[NoiseMap]
    owners: list[Tensor]

    @classmethod
    def of(cls, noise: Noise, batch: Any, clean: dict[str, Tensor]) -> _Draws:
        clean = {name: for_drawing(x) for name, x in clean.items()}
        owners = [torch.arange(len(x), device=x.device) + at for at, x in enumerate(clean.values())]
        if is_graph(batch):
            ((name, x),) = clean.items()
            sizes = batch._slice_dict[name].diff().cpu()
            owners = [torch.arange(len(sizes)).repeat_interleave(sizes).to(x.device)]
        return cls(batch, clean, [bind(noise, x) for x in clean.values()], owners)

    def latents(self, generator: torch.Generator | None) -> list[Tensor]:
        pairs = zip(self.laws, self.clean.values(), strict=True)
        return [latents_for(law, x, generator) for law, x in pairs]

    def noisy(self, latents: list[Tensor]) -> Any:
        rows = {
            name: shaped_like(law(u), x)
            for (name, x), law, u in zip(self.clean.items(), self.laws, latents, strict=True)
        }

        def replaced(name: str, leaf: Any) -> Any:
            return rows[name].to(leaf.device).view_as(leaf) if name in rows else leaf

        return mapped(self.batch, replaced)


def _shifted(
    draws: _Draws, latents: list[Tensor], scores: Callable[[Any], Tensor], beta: float
) -> Tilted:
    """Each row's latent, moved up its gradient by `beta` or until it is past the boundary."""
    score, gradients = _with_gradients(lambda u: scores(draws.noisy(u)), latents)
    score = score.to(gradients[0].device)
    squares, sizes = gradients[0].new_zeros(2, len(score))
    for owner, gradient in zip(draws.owners, gradients, strict=True):
        squares.index_add_(0, owner, gradient.square().sum((1, 2)))
        sizes.index_add_(0, owner, sizes.new_full(owner.shape, gradient.shape[2]))
    slope = squares.sqrt().clamp(min=1e-30)
    stride = (OVERSHOOT * sizes**0.25 - score / slope).nan_to_num(0.0).clamp(0, beta)
    stride = stride * (squares > 0)
    moved = [
        u + gradient / slope[owner, None, None] * stride[owner, None, None]
        for u, gradient, owner in zip(latents, gradients, draws.owners, strict=True)
    ]
    shift = stride.sum() / (score < torch.inf).sum().clamp(min=1)
    return Tilted(draws.noisy(moved), shift, share_that_fails(score))


def _with_gradients(
    scores: Callable[[list[Tensor]], Tensor], latents: list[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    with torch.enable_grad():
        free = [each.detach().requires_grad_() for each in latents]
        if not (score := scores(free)).requires_grad:
            raise NoGradientError("The score has no gradient")
        try:
            found = torch.autograd.grad(score, free, torch.ones_like(score), allow_unused=True)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            cause = str(error).strip().partition("\n")[0]
            raise NoGradientError(
                f"The backward pass to the inputs was refused ({cause})"
            ) from error
    if any(each is None for each in found):
        raise NoGradientError("The score has no gradient")
    return score.detach(), [each.nan_to_num(0.0, 0.0, 0.0) for each in found]


def _worse_of_two(
    draws: _Draws, latents: list[Tensor], others: list[Tensor], scores: Callable[[Any], Tensor]
) -> Tilted:
    score = scores(draws.noisy(latents))
    is_worse = (scores(draws.noisy(others)) > score).to(latents[0].device)
    chosen = [
        blend(is_worse[owner], other, latent)
        for owner, other, latent in zip(draws.owners, others, latents, strict=True)
    ]
    return Tilted(draws.noisy(chosen), _WORSE_OF_TWO, share_that_fails(score))
