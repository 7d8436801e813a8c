"""Test what the estimators assume: a deterministic, row-wise and differentiable model."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.modules import module_of
from lightning_reliability.model.precision import rounding
from lightning_reliability.model.problem import NoGradientError, Problem
from lightning_reliability.model.traits import ModelTraits, Remedy
from lightning_reliability.noise.trial import layout_doubts, try_noise
from lightning_reliability.scores.words import NO_GRADIENT, WordErrors
from lightning_reliability.tensors.trees import same

# An effect on the score, beside that of the noise, is named from the first share on, and from the
# second on it makes the results unreliable.
_NOTICEABLE, _RUINOUS = 0.02, 0.25
# Randomness of this share adds a percent to the variance, which a rare event magnifies.
_TOO_RANDOM = 0.1
# The pairs of batches on which such an effect is measured, and the multiple of a neighbour's noise.
_COMPARISONS, _STRONGER = 4, 2.5
# Scores beyond this belong to masked classes.
_MASKED = 1e4


def check_assumptions(whole: Problem, clean: Tensor, first_outputs: Any, convolves: bool) -> None:
    """Try the first input, which is `clean`, flat, and gave `first_outputs`."""
    problem, runner = whole.take(slice(0, 1)), whole.runner
    repeats = _try_the_noise(whole)
    u = problem.draw(3)
    first = problem.mode_scores(u[:, :2])[0]
    runner.contents.notice_changes()
    sizes = first.abs()
    size = float(sizes.masked_fill(sizes > _MASKED * sizes.min().clamp(min=1), 0).max())
    tolerance = runner.counterexamples.margin = _rounding(problem) * size
    runner.counterexamples.clearance.clamp_(max=0)
    moved = (first[0] - _behind_another(whole, u[:, :1], u[:, 2:])).abs().max()
    if repeats and (moved > tolerance or _has_learnt(problem, clean, first_outputs)):
        _name_the_cause(whole, tolerance)
    runner.traits = _with_gradients(problem, u[:, :1])
    if convolves and _takes_channels_last(problem, u[:, :2], first, tolerance):
        runner.traits = replace(runner.traits, channels_last=True)
    _warn_if_noise_is_lost(problem, clean)


def _try_the_noise(problem: Problem) -> bool:
    """Warn of what it does unasked, and say whether one latent always gives one result."""
    runner = problem.runner
    trials = try_noise(runner.noise, runner.clean, getattr(runner.score, "localised", False))
    for trial in trials:
        runner.unsound = runner.unsound or trial.unsound
        runner.random_outputs |= trial.is_random
    doubts = [*runner.perturbed.doubts(), *layout_doubts(runner.noise, runner.clean)]
    for doubt in (*doubts, *(doubt for trial in trials for doubt in trial.doubts)):
        warn(doubt)
    return all(trial.repeats for trial in trials)


def _with_gradients(problem: Problem, u: Tensor) -> ModelTraits:
    """The fewest remedies under which the model gives a gradient, or else why it gives none."""
    runner, faults = problem.runner, []
    if not problem.noise.differentiable:
        return ModelTraits(gradient_fault="the noise has none")
    if isinstance(runner.score, WordErrors):
        return ModelTraits(gradient_fault=NO_GRADIENT)
    attempts: list[tuple[Remedy, ...]] = [(), (Remedy.WITHOUT_CUDNN,)][: 1 + runner.example.is_cuda]
    if module_of(runner.perturbed.model) is not None:
        attempts += [(*each, Remedy.THROUGH_NO_GRAD) for each in attempts]
    for remedies in attempts:
        runner.traits = ModelTraits(remedies=remedies)
        try:
            problem.gradients(u)
            return runner.traits
        except NoGradientError as error:
            faults.append(str(error))
        except Exception as error:  # The same call worked without gradients.
            if is_out_of_memory(error):
                raise
            faults.append(f"taking it failed ({str(error).strip().partition(chr(10))[0]})")
    if getattr(runner.perturbed.model, "guided", False):
        warn(
            f"The surrogate cannot guide the search, since {faults[0]}. Give one that takes the "
            "model's inputs, and gives its outputs with a gradient."
        )
    return ModelTraits(gradient_fault=faults[0])


def _takes_channels_last(problem: Problem, u: Tensor, scores: Tensor, tolerance: float) -> bool:
    """Whether images in that memory format give the same `scores`. A `view` may refuse them."""
    runner, before = problem.runner, problem.runner.traits
    if not runner.example.is_cpu or runner.example.ndim != 4 or runner.example.shape[1] == 1:
        return False
    runner.traits, same_scores = replace(before, channels_last=True), False
    with suppress(Exception):
        same_scores = bool((problem.mode_scores(u)[0] - scores).abs().max() <= tolerance)
    runner.traits = before
    return same_scores


def _behind_another(whole: Problem, u: Tensor, other: Tensor) -> Tensor:
    """The first input's scores at u, as the second row: a recurrence over rows spares the first.

    The row before it is the last input under stronger noise, which moves a batch's maximum too.
    """
    pair, seen = whole.take(whole.positions()[[-1, 0]]), whole.runner.saw_non_finite.clone()
    scores = replace(pair, watch=False).mode_scores(torch.cat([_STRONGER * other, u]))
    whole.runner.saw_non_finite = seen  # The noise itself may never go so far.
    return scores[1, 0]


def _has_learnt(problem: Problem, clean: Tensor, first_outputs: Any) -> bool:
    """Whether a model that writes to its attributes now gives other clean outputs than at first."""
    runner = problem.runner
    return runner.contents.attributes_changed() and not same(
        runner.outputs(clean, problem.index), first_outputs
    )


def _name_the_cause(whole: Problem, tolerance: float) -> None:
    """One row has given two scores. Measure by how much, beside the effect of the noise."""
    problem = whole.take(slice(0, 1))
    draws = [problem.draw(3) for _ in range(_COMPARISONS)]

    def effects() -> tuple[float, float]:
        pairs = torch.cat([problem.mode_scores(u[:, :2]) for u in draws])
        behind = torch.stack([_behind_another(whole, u[:, :1], u[:, 2:]) for u in draws])
        moved, noise = ((pairs[:, 0] - each).abs().amax(1).mean() for each in (behind, pairs[:, 1]))
        return float(moved), float(noise)

    if not problem.runner.contents.explains(lambda: effects()[0] <= tolerance):
        first, again = (problem.mode_scores(draws[0][:, :1]) for _ in range(2))
        random = (first - again).abs().max() > tolerance
        (_name_randomness if random else _name_neighbours)(problem, *effects())


def _rounding(problem: Problem) -> float:
    runner = problem.runner
    weights = {
        p.dtype
        for layer in runner.contents.modules
        for p in layer._parameters.values()
        if p is not None
    }
    return rounding(runner.example.device, {runner.autocast, runner.example.dtype, *weights})


def _name_randomness(problem: Problem, moved: float, noise: float) -> None:
    problem.runner.random_outputs = moved > _TOO_RANDOM * noise
    warn(
        "The model gave two different outputs for one input, as it does with dropout kept on or "
        "with sampling. Its own randomness then mixes with the noise, which only plain sampling "
        "can follow. Turn dropout and sampling off, or pass estimator='monte-carlo'."
    )


def _name_neighbours(problem: Problem, moved: float, noise: float) -> None:
    if moved > _RUINOUS * noise:
        problem.runner.unsound = "the output depends on the other rows of its batch"
    if moved > _NOTICEABLE * noise:
        warn(
            "An input's output changed with the other rows of its batch, so it has no failure "
            "probability of its own. Normalise by fixed or per-row statistics, not by the batch's, "
            "or pass `batch_size=1` to measure each input alone."
        )


def _warn_if_noise_is_lost(problem: Problem, clean: Tensor) -> None:
    dtype = problem.runner.autocast or problem.runner.example.dtype
    if not problem.runner.example.is_floating_point():
        return
    noisy = problem.noise(problem.draw(8))
    moved = noisy != clean
    erased = moved & (noisy.to(dtype) == clean.to(dtype))
    if erased.sum() > 0.1 * moved.sum():
        warn(
            f"Rounding to {dtype} erases the noise on {erased.sum() / moved.sum():.0%} of the "
            "values that it moves. The estimates describe the model at this precision; to see "
            "the full noise, evaluate in float32 or use larger noise."
        )
