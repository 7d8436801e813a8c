"""Run the whole chain on a few rows, so that a mistake or a broken assumption shows early."""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.problem import NoGradientError, Problem

# Scores that differ by this share of their size differ by more than rounding: in single precision,
# and on an accelerator, which may multiply in TF32.
_ROUNDING, _ROUNDING_IN_TF32 = 1e-4, 2e-3
# An effect on the score, beside that of the noise, is named from the first share on, and from the
# second on it makes the results unreliable.
_NOTICEABLE, _RUINOUS = 0.02, 0.25
# Randomness of this share adds a percent to the variance, which a rare event magnifies.
_TOO_RANDOM = 0.1
# Scores beyond this belong to masked classes.
_MASKED = 1e4


def try_once(problem: Problem, clean: Tensor) -> None:
    """`problem` has one input, and `clean` is that input, flat."""
    runner, u = problem.runner, problem.draw(3)
    first = problem.mode_scores(u[:, :2])[0]
    runner.loan.notice_changes()
    second = problem.mode_scores(u[:, ::2])[0]
    runner.modes = first.shape[-1]
    sizes = first.abs()
    size = float(sizes.masked_fill(sizes > _MASKED * sizes.min().clamp(min=1), 0).max())
    runner.counterexamples.margin = _rounding(problem) * size
    runner.counterexamples.clearance.clamp_(max=0)
    moved = float((first[0] - second[0]).abs().max())
    if moved > _ROUNDING * size:
        noise = max(float((first[0] - each[1]).abs().max()) for each in (first, second))
        again = float((problem.mode_scores(u[:, :2])[0, 0] - first[0]).abs().max())
        (_name_randomness if again > _ROUNDING * size else _name_neighbours)(problem, moved, noise)
    try:
        problem.gradients(u[:, :1])
    except NoGradientError as error:
        runner.gradient_fault = str(error)
    except Exception as error:  # The same call worked without gradients, so they are the cause.
        if is_out_of_memory(error):
            raise
        runner.gradient_fault = f"taking it failed ({str(error).strip().partition(chr(10))[0]})"
    _warn_if_noise_is_lost(problem, clean)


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
