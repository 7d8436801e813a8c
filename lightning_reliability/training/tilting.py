"""Noisy copies of a batch that lie toward failure, at the cost of one pass."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from scipy import special
from torch import Tensor, nn

from lightning_reliability.errors import check_between, warn
from lightning_reliability.model.checks import check_pair
from lightning_reliability.model.evaluation import module_of
from lightning_reliability.model.gradients import Remedy
from lightning_reliability.model.inputs import Arguments, Inputs
from lightning_reliability.noise.base import (
    Noise,
    applied,
    bind,
    check_noise,
    drawn,
    latents_for,
    shaped_like,
    traits_of,
)
from lightning_reliability.noise.poisson import Poisson
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.scores.base import BuiltIn, Score
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.tensors.rows import blend
from lightning_reliability.tensors.trees import is_graph, leaves, mapped

# A row stops past its own boundary, by this times the fourth root of its number of latents. From
# about that root on, shifted draws no longer cover the usual ones, and clean accuracy suffers.
OVERSHOOT = 0.4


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
    with predicting(module_of(model)):
        parts = tilter.tilted(arguments.parts, targets, -float(special.ndtri(p_target)))
    if isinstance(inputs, Mapping):
        return parts
    return parts[0] if arguments.parts[0] is inputs else tuple(parts.values())


def check_tilting(noise: Noise, p_target: float, score: Score | None) -> None:
    check_noise(noise)
    check_pair(noise, score)
    check_between("p_target", p_target, 0, 1)
    if p_target > 0.5:
        raise ValueError(f"`p_target={p_target}` would shift away from failure. Give 0.5 or less.")


@contextmanager
def predicting(module: nn.Module | None) -> Iterator[None]:
    """Eval mode, so that BatchNorm does not learn. The guard of state costs more than a pass."""
    layers = [] if module is None else list(module.modules())
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        # Weights that autocast has cast without a gradient must not reach the training step.
        stack.callback(torch.clear_autocast_cache)
        for layer in (each for each in layers if each.training):
            stack.callback(vars(layer).__setitem__, "training", True)
            vars(layer)["training"] = False
        if any(isinstance(each, nn.RNNBase) for each in layers):
            stack.enter_context(Remedy.WITHOUT_CUDNN.applied())
        yield


@dataclass
class Tilter:
    """It works inside `predicting`.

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

    def tilted(self, batch: Any, targets: Tensor | None, beta: float) -> Any:
        clean = self._rows_of(batch)
        traits, first = traits_of(self.noise), next(iter(clean.values()), None)
        # These are bound to words or edges, and not to the tensor itself.
        if first is None or traits.on_edges or traits.integers == "needs" or self._is_sparse(first):
            return applied(self.noise, batch, self.name, lambda x: self._more_changes(x, beta))
        scores = self._scorer(batch, targets)
        laws = [bind(self.noise, x) for x in clean.values()]
        # The row of the outputs that each row of a tensor belongs to.
        owners = [torch.arange(len(x), device=x.device) + at for at, x in enumerate(clean.values())]
        owners = [batch.batch] if is_graph(batch) else owners

        def draw() -> list[Tensor]:
            pairs = zip(laws, clean.values(), strict=True)
            return [latents_for(law, x, self.generator) for law, x in pairs]

        def noisy(latents: list[Tensor]) -> Any:
            rows = {
                name: shaped_like(law(u), x)
                for (name, x), law, u in zip(clean.items(), laws, latents, strict=True)
            }
            return mapped(batch, lambda name, x: rows[name].view_as(x) if name in rows else x)

        latents = draw()
        if beta and laws[0].differentiable and not self.blind:
            if (moved := _shifted(latents, owners, lambda u: scores(noisy(u)), beta)) is not None:
                return noisy(moved)
            self.blind = True
            warn("The score has no gradient, so each row gets the worse of two noisy copies.")
        if beta:
            others = draw()
            worse = scores(noisy(others)) > scores(noisy(latents))
            latents = [
                blend(worse[x], *pair) for x, *pair in zip(owners, others, latents, strict=True)
            ]
        return noisy(latents)

    def _rows_of(self, batch: Any) -> dict[str, Tensor]:
        """The tensors that get the noise, each with rows."""
        found = leaves(batch)
        if self.name in found:
            return {self.name: found[self.name].detach()}
        stem = f"{self.name}.".lstrip(".")
        return {name: x.detach()[None] for name, x in found.items() if name.startswith(stem)}

    def _is_sparse(self, x: Tensor) -> bool:
        return bool(traits_of(self.noise).integers) and isinstance(bind(self.noise, x), SparseMap)

    def _more_changes(self, x: Tensor, beta: float) -> Tensor:
        """At the rate whose usual number of changes is as rare as `beta` under the true rate."""
        law, factor = bind(self.noise, x), None
        if isinstance(law, SparseMap):
            usual = law.rate.sum((1, 2))
            rare = Poisson.of(usual).quantile(torch.full_like(usual, beta))
            factor = (rare / usual).nan_to_num(1.0).clamp(min=1)
        return drawn(self.noise, x, self.generator, factor)

    def _scorer(self, clean: Any, targets: Tensor | None) -> Callable[[Any], Tensor]:
        """What gives the largest score of each row of a batch. An unlabelled row's is infinite."""
        given = self.score
        if not isinstance(given, BuiltIn):
            return lambda batch: _largest(given(self.call(batch), targets))
        refers = targets is None or type(given).beside_clean is not BuiltIn.beside_clean
        without_noise = self.call(clean) if refers else None

        def scores(batch: Any) -> Tensor:
            outputs = self.call(batch)
            score = given.laid_out(outputs, targets)
            values = score.tensor(outputs)
            if score.reading is None and score.has_threshold(values):
                bounded = bool(((values >= 0) & (values <= 1)).all())
                score = replace(score, reading="probability" if bounded else "logit")
            own = score.clean_targets(score.tensor(without_noise)) if targets is None else targets
            if not (rows := score.labelled(own)).any():
                return values.new_full((len(values),), torch.inf) + 0 * _largest(values)
            own = score.check_targets(values[rows], own[rows])
            if refers:
                own = score.beside_clean(score.tensor(without_noise)[rows], own)
            largest = _largest(score(values[rows], own))
            return largest.new_full((len(values),), torch.inf).masked_scatter(rows, largest)

        return scores


def _largest(scores: Tensor) -> Tensor:
    """With a soft maximum's gradient, since the largest may be flat where a close one is not."""
    columns = scores.reshape(len(scores), -1)
    soft = columns.clamp(-1e9, 1e9).logsumexp(1)
    return columns.amax(1).detach() + (soft - soft.detach())


def _shifted(
    latents: list[Tensor], owners: list[Tensor], scores: Callable[[Any], Tensor], beta: float
) -> list[Tensor] | None:
    """None if the scores have no gradient."""
    with torch.enable_grad():
        free = [each.detach().requires_grad_() for each in latents]
        if not (score := scores(free)).requires_grad:
            return None
        found = torch.autograd.grad(score, free, torch.ones_like(score), allow_unused=True)
    if any(each is None for each in found):
        return None
    gradients = [each.nan_to_num(0.0, 0.0, 0.0) for each in found]
    squares, sizes = found[0].new_zeros(2, len(score))
    for owner, gradient in zip(owners, gradients, strict=True):
        squares.index_add_(0, owner, gradient.square().sum((1, 2)))
        sizes.index_add_(0, owner, sizes.new_full(owner.shape, gradient.shape[2]))
    slope = squares.sqrt().clamp(min=1e-30)
    stride = (OVERSHOOT * sizes**0.25 - score.detach() / slope).nan_to_num(0.0).clamp(0, beta)
    return [
        u + gradient / slope[owner, None, None] * stride[owner, None, None]
        for u, gradient, owner in zip(latents, gradients, owners, strict=True)
    ]
