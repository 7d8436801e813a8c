"""Test what the estimators assume: a deterministic, row-wise and differentiable model."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.modules import module_of
from lightning_reliability.model.precision import largest_unmasked_size, rounding_tolerance
from lightning_reliability.model.problem import Flaws, NoGradientError, Problem
from lightning_reliability.model.runner import Runner
from lightning_reliability.model.traits import ModelTraits, Remedy
from lightning_reliability.noise.base import flat, traits_of
from lightning_reliability.noise.trial import layout_doubts, try_noise
from lightning_reliability.scores.words import NO_GRADIENT, TextScore
from lightning_reliability.tensors.gaps import differs
from lightning_reliability.tensors.trees import trees_equal

# The user is warned if other rows move the score by this share of what the noise does.
_NOTICEABLE = 0.02
# From this share on, they make the results unreliable.
_RUINOUS = 0.25
# Randomness of this share adds a percent to the variance, which a rare event magnifies.
_TOO_RANDOM = 0.1
# An effect that is let pass may be this many times its mean in any one of hundreds of repeats.
_LARGEST_OVER_MEAN = 8
# Such an effect is measured on so many pairs of batches.
_COMPARISONS = 4
# The row that is put before the tested one gets this multiple of the noise.
_STRONGER = 2.5
# A score has steps if a draw that is this much stronger has the very same score. Rounding can
# make such steps too, and the method for them serves those as well.
_NUDGE = 1.003
# So many draws show whether rounding erases the noise.
_ROUNDED_DRAWS = 8
# The user is warned if it does so on more than this share of the values.
_ERASED_SHARE = 0.1

RANDOM_OUTPUTS = (
    "The model gave two different outputs for one input, as it does with dropout kept on or "
    "with sampling. Its own randomness then mixes with the noise, which only plain sampling "
    "can follow, so only failures common enough to count are trusted. To estimate rarer ones, "
    "turn dropout and sampling off."
)


def check_assumptions(problem: Problem, first_outputs: Any, *, convolves: bool) -> Problem:
    """Try the first input, and return the problem with the traits and flaws that this shows.

    Args:
        first_outputs: What the model gave for that input without noise, at its very first call.
        convolves: Whether the model may gain from images in the channels-last format.
    """
    first = problem.take(slice(0, 1))
    flaws, noise_repeats = _try_the_noise(problem)
    known_traits = problem.runner.perturbed.known_traits
    if known_traits is not None:
        return _with_traits(problem, known_traits)

    u = first.draw(3)
    scores = first.mode_scores(u[:, :2])[0]
    problem.runner.contents.notice_changes()
    rounding = _rounding(problem.runner)
    tolerance = rounding * largest_unmasked_size(scores)
    problem.ledger.counterexamples.require_margin(tolerance)
    problem.ledger.allow_jitter(tolerance)
    problem.ledger.allow_jitter(rounding * largest_unmasked_size(problem.clean.scores))
    moved = (scores[0] - _scores_behind_another(problem, u[:, :1], u[:, 2:])).abs().max()
    if noise_repeats and (moved > tolerance or _has_learnt(first, first_outputs)):
        flaws = _explain_the_difference(problem, tolerance, flaws)

    traits = _traits_for_gradients(first, u[:, :1])
    if traits.gradient_fault is not None and _has_a_smooth_part(problem):
        traits = replace(traits, has_steps=_has_steps(first, u[:, :2], scores))
    if convolves and _takes_channels_last(first, traits, u[:, :2], scores, tolerance):
        traits = replace(traits, channels_last=True)
    _warn_if_noise_is_lost(first)
    return replace(_with_traits(problem, traits), flaws=flaws)


def _with_traits(problem: Problem, traits: ModelTraits) -> Problem:
    return replace(problem, runner=replace(problem.runner, traits=traits))


def _first_input(problem: Problem) -> Tensor:
    return flat(problem.clean.inputs[:1])


def _try_the_noise(problem: Problem) -> tuple[Flaws, bool]:
    """Warn of what the noise does unasked. Return the flaws, and whether a latent fixes a draw."""
    noise = problem.noise
    clean = problem.clean.inputs
    trials = try_noise(noise, clean, getattr(problem.scorer.score, "localised", False))
    flaws = problem.flaws
    doubts = [*problem.runner.perturbed.doubts(), *layout_doubts(noise, clean)]
    for trial in trials:
        if not flaws.unsound:
            flaws = replace(flaws, unsound=trial.unsound)
        if trial.is_random:
            flaws = replace(flaws, random_outputs=True)
        doubts += trial.doubts
    for doubt in doubts:
        warn(doubt)
    return flaws, all(trial.repeats for trial in trials)


def _rounding(runner: Runner) -> float:
    """Return the share by which this model's outputs may differ from batch to batch."""
    weight_dtypes = {
        weight.dtype
        for layer in runner.contents.modules
        for weight in layer._parameters.values()
        if weight is not None
    }
    inputs = runner.empty_batch
    dtypes = {runner.autocast, runner.cast_dtype, inputs.dtype, *weight_dtypes}
    return rounding_tolerance(inputs.device, dtypes)


def _scores_behind_another(problem: Problem, u: Tensor, other_u: Tensor) -> Tensor:
    """Return the first input's scores at `u`, as the second row of a batch.

    A recurrence over the rows would spare the first row. That one is the last input under stronger
    noise, which moves a batch's maximum too.
    """
    pair = problem.take(problem.positions()[[-1, 0]]).exploring()
    scores = pair.mode_scores(torch.cat([_STRONGER * other_u, u]))
    return scores[1, 0]


def _has_learnt(first: Problem, first_outputs: Any) -> bool:
    """Return whether the model has written to its attributes, and its clean outputs changed."""
    if not first.runner.contents.attributes_changed():
        return False
    return not trees_equal(first.runner.outputs(_first_input(first), first.index), first_outputs)


class _Effects(NamedTuple):
    """How far a score moves on average when its row goes in another batch, and with other noise."""

    of_the_batch: float
    of_the_noise: float

    @classmethod
    def of(cls, comparisons: Tensor) -> _Effects:
        """Return the effects in several results of `_compared`, [comparisons, 3, modes]."""
        scores, with_other_noise, behind_another = comparisons.unbind(1)
        return cls(
            of_the_batch=float(_distances(scores, behind_another).mean()),
            of_the_noise=float(_distances(scores, with_other_noise).mean()),
        )


def _compared(problem: Problem, u: Tensor) -> Tensor:
    """Return the first input's scores at two latents, and at the first one behind another row."""
    pair = problem.take(slice(0, 1)).mode_scores(u[:, :2])[0]
    return torch.cat([pair, _scores_behind_another(problem, u[:, :1], u[:, 2:])[None]])


def _distances(scores: Tensor, other_scores: Tensor) -> Tensor:
    return (scores - other_scores).abs().amax(1)


def _explain_the_difference(problem: Problem, tolerance: float, flaws: Flaws) -> Flaws:
    """Find why one row has given two scores, warn of it, and return the flaws that follow."""
    first = problem.take(slice(0, 1))
    draws = [first.draw(3) for _ in range(_COMPARISONS)]

    def compare() -> Tensor:
        return torch.stack([_compared(problem, u) for u in draws])

    if problem.runner.contents.explains(lambda: _Effects.of(compare()).of_the_batch <= tolerance):
        return flaws
    comparisons = compare()
    effects = _Effects.of(comparisons)
    problem.ledger.allow_jitter(_LARGEST_OVER_MEAN * effects.of_the_batch)
    # Randomness may show only now and then, so it is the widest difference that must repeat.
    widest = int(_distances(comparisons[:, 0], comparisons[:, 2]).argmax())
    if _distances(comparisons[widest], _compared(problem, draws[widest])).max() > tolerance:
        return _blame_randomness(effects, flaws)
    return _blame_other_rows(effects, flaws)


def _blame_randomness(effects: _Effects, flaws: Flaws) -> Flaws:
    warn(RANDOM_OUTPUTS)
    # No effect at all means that the randomness is rare, and not that it is slight.
    is_slight = 0 < effects.of_the_batch <= _TOO_RANDOM * effects.of_the_noise
    return flaws if is_slight else replace(flaws, random_outputs=True)


def _blame_other_rows(effects: _Effects, flaws: Flaws) -> Flaws:
    if effects.of_the_batch > _NOTICEABLE * effects.of_the_noise:
        warn(
            "An input's output changed with the other rows of its batch, so it has no failure "
            "probability of its own. Normalise by fixed or per-row statistics, not by the batch's, "
            "or pass `batch_size=1` to measure each input alone."
        )
    if effects.of_the_batch > _RUINOUS * effects.of_the_noise:
        return replace(flaws, unsound="the output depends on the other rows of its batch")
    return flaws


def _traits_for_gradients(problem: Problem, u: Tensor) -> ModelTraits:
    """Return the fewest remedies under which the model gives a gradient, or why it gives none."""
    if not problem.noise_map.differentiable:
        return ModelTraits(gradient_fault="the noise has none")
    if isinstance(problem.scorer.score, TextScore):
        return ModelTraits(gradient_fault=NO_GRADIENT)
    faults = []
    for remedies in _remedies_to_try(problem.runner):
        traits = ModelTraits(remedies=remedies)
        fault = _gradient_fault(_with_traits(problem, traits), u)
        if fault is None:
            return traits
        faults.append(fault)
    if problem.runner.is_guided:
        warn(
            f"The surrogate cannot guide the search, since {faults[0]}. Give one that takes the "
            "model's inputs, and gives its outputs with a gradient."
        )
    return ModelTraits(gradient_fault=faults[0])


def _has_a_smooth_part(problem: Problem) -> bool:
    """Return whether a nudge of the latent moves the input, so that it can show a flat score."""
    is_opaque = traits_of(problem.noise).opaque
    return not is_opaque and problem.noise_map.has_a_smooth_part


def _has_steps(first: Problem, u: Tensor, scores: Tensor) -> bool:
    """Return whether the `scores` of the latents `u` stay the same when those are nudged."""
    return bool((first.mode_scores(_NUDGE * u)[0] == scores).all(-1).any())


def _remedies_to_try(runner: Runner) -> list[tuple[Remedy, ...]]:
    """Return the combinations of remedies that could help this model, the mildest first."""
    combinations: list[tuple[Remedy, ...]] = [()]
    # A surrogate may be on a GPU though the inputs are not.
    if runner.empty_batch.is_cuda or runner.is_guided:
        combinations.append((Remedy.WITHOUT_CUDNN,))
    if module_of(runner.perturbed.model) is not None:
        combinations += [(*remedies, Remedy.THROUGH_NO_GRAD) for remedies in combinations]
    return combinations


def _gradient_fault(problem: Problem, u: Tensor) -> str | None:
    """Try to take a gradient at `u`, and return why that failed, or None."""
    try:
        problem.gradients(u)
    except NoGradientError as error:
        return str(error)
    except Exception as error:  # The same call worked without gradients.
        if is_out_of_memory(error):
            raise
        first_line = str(error).strip().partition("\n")[0]
        return f"taking it failed ({first_line})"
    return None


def _takes_channels_last(
    problem: Problem, traits: ModelTraits, u: Tensor, scores: Tensor, tolerance: float
) -> bool:
    """Return whether images in that format give the same `scores`. A `view` may refuse them."""
    inputs = problem.runner.empty_batch
    if not inputs.is_cpu or inputs.ndim != 4 or inputs.shape[1] == 1:
        return False
    reordered = _with_traits(problem, replace(traits, channels_last=True))
    with suppress(Exception):
        return bool((reordered.mode_scores(u)[0] - scores).abs().max() <= tolerance)
    return False


def _warn_if_noise_is_lost(first: Problem) -> None:
    """Warn if the model's precision is too coarse for the noise on the `first` input."""
    runner = first.runner
    if not runner.empty_batch.is_floating_point():
        return
    dtype = runner.autocast or runner.cast_dtype or runner.empty_batch.dtype
    clean = _first_input(first)
    noisy = first.noise_map(first.draw(_ROUNDED_DRAWS))
    moved = differs(noisy, clean)
    erased = moved & (noisy.to(dtype) == clean.to(dtype))
    if erased.sum() > _ERASED_SHARE * moved.sum():
        warn(
            f"Rounding to {dtype} erases the noise on {erased.sum() / moved.sum():.0%} of the "
            "values that it moves. The estimates describe the model at this precision; to see "
            "the full noise, evaluate in float32 or use larger noise."
        )
