"""Test what the estimators assume: a deterministic, row-wise and differentiable model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.problem import NoGradientError, Problem
from lightning_reliability.tensors.trees import same

# Scores that differ by this share of their size differ by more than rounding: in single precision,
# and on an accelerator, which may multiply in TF32.
_ROUNDING, _ROUNDING_IN_TF32 = 1e-4, 2e-3
# An effect on the score, beside that of the noise, is named from the first share on, and from the
# second on it makes the results unreliable.
_NOTICEABLE, _RUINOUS = 0.02, 0.25
# Randomness of this share adds a percent to the variance, which a rare event magnifies.
_TOO_RANDOM = 0.1
# The pairs of batches on which such an effect is measured, and the multiple of a neighbour's noise.
_COMPARISONS, _STRONGER = 4, 2.5
# Scores beyond this belong to masked classes.
_MASKED = 1e4


def check_assumptions(whole: Problem, clean: Tensor, first_outputs: Any) -> None:
    """Try the first input, which is `clean`, flat, and gave `first_outputs`."""
    problem, runner = whole.take(slice(0, 1)), whole.runner
    u = problem.draw(3)
    first = problem.mode_scores(u[:, :2])[0]
    runner.guard.notice_changes()
    runner.modes = first.shape[-1]
    sizes = first.abs()
    size = float(sizes.masked_fill(sizes > _MASKED * sizes.min().clamp(min=1), 0).max())
    runner.counterexamples.margin = _rounding(problem) * size
    runner.counterexamples.clearance.clamp_(max=0)
    moved = (first[0] - _behind_another(whole, u[:, :1], u[:, 2:])).abs().max()
    if moved > _ROUNDING * size or _has_learnt(problem, clean, first_outputs):
        _name_the_cause(whole, _ROUNDING * size)
    try:
        problem.gradients(u[:, :1])
    except NoGradientError as error:
        runner.gradient_fault = str(error)
    except Exception as error:  # The same call worked without gradients, so they are the cause.
        if is_out_of_memory(error):
            raise
        runner.gradient_fault = f"taking it failed ({str(error).strip().partition(chr(10))[0]})"
    _warn_if_noise_is_lost(problem, clean)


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
    return runner.guard.attributes_changed() and not same(
        runner.outputs(clean, problem.index), first_outputs
    )


def _name_the_cause(whole: Problem, rounding: float) -> None:
    """One row has given two scores. Measure by how much, beside the effect of the noise."""
    problem = whole.take(slice(0, 1))
    draws = [problem.draw(3) for _ in range(_COMPARISONS)]

    def effects() -> tuple[float, float]:
        pairs = torch.cat([problem.mode_scores(u[:, :2]) for u in draws])
        behind = torch.stack([_behind_another(whole, u[:, :1], u[:, 2:]) for u in draws])
        moved, noise = ((pairs[:, 0] - each).abs().amax(1).mean() for each in (behind, pairs[:, 1]))
        return float(moved), float(noise)

    if not problem.runner.guard.explains(lambda: effects()[0] <= rounding):
        first, again = (problem.mode_scores(draws[0][:, :1]) for _ in range(2))
        random = (first - again).abs().max() > rounding
        (_name_randomness if random else _name_neighbours)(problem, *effects())


def _rounding(problem: Problem) -> float:
    example = problem.runner.example
    half = 8 * torch.finfo(problem.runner.autocast or example.dtype).eps
    return max(half, _ROUNDING if example.is_cpu else _ROUNDING_IN_TF32)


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
    noisy = problem.noise(problem.draw(8))
    moved = noisy != clean
    erased = moved & (noisy.to(dtype) == clean.to(dtype))
    if erased.sum() > 0.1 * moved.sum():
        warn(
            f"Rounding to {dtype} erases the noise on {erased.sum() / moved.sum():.0%} of the "
            "values that it moves. The estimates describe the model at this precision; to see "
            "the full noise, evaluate in float32 or use larger noise."
        )
