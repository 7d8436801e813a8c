"""Try the model once, and build the problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from lightning_reliability.errors import warn
from lightning_reliability.model.counterexamples import Counterexamples
from lightning_reliability.model.memory import default_batch_size, is_out_of_memory
from lightning_reliability.model.meter import Meter
from lightning_reliability.model.problem import NoGradientError, Problem
from lightning_reliability.model.runner import Runner
from lightning_reliability.noise.base import Noise, bind, flat, working_dtype
from lightning_reliability.scores import (
    Misclassification,
    Score,
    class_labels,
    class_outputs,
    output_tensor,
)
from lightning_reliability.tensors.randomness import Randomness

# On a CPU, more inputs at once gain no speed and only take memory.
_MOST_INPUTS_ON_CPU = 64
_RESHAPES = ("View", "Squeeze", "Unsqueeze", "Select", "Slice", "Reshape", "ToCopy", "Clone")


def build_problem(
    model: Callable[[Tensor], Any],
    inputs: Tensor,
    targets: Tensor | None,
    *,
    noise: Noise,
    score: Score | None,
    p_min: float,
    batch_size: int | None,
    seed: int,
    autocast: torch.dtype | None,
    meter: Meter,
    factor: Tensor | None = None,
    gradients: bool | None = None,
) -> Problem:
    """The problem of one or more checked inputs. Call it inside `evaluating`."""
    # Apple's GPUs have no float64, so there only the model runs on the device.
    device = torch.device("cpu") if inputs.device.type == "mps" else inputs.device
    clean = inputs.detach().to(device, copy=True)
    runner = Runner(
        model=model,
        score=Misclassification() if score is None else score,
        example=inputs[:0].detach().clone(),
        batch_size=default_batch_size(inputs) if batch_size is None else int(batch_size),
        most_inputs=_MOST_INPUTS_ON_CPU if inputs.is_cpu and batch_size is None else None,
        autocast=autocast,
        meter=meter,
        random=Randomness(seed, device, working_dtype(inputs)),
        calls=torch.zeros(len(inputs), dtype=torch.long, device=device),
        counterexamples=Counterexamples.none(clean),
        saw_non_finite=torch.zeros((), dtype=torch.bool, device=device),
    )
    noise_map = bind(noise, clean, factor)
    first_outputs = _first_call(runner, clean[:1])
    if batch_size is None and inputs.is_cpu:
        runner.batch_size = min(runner.batch_size, _rows_that_fit(runner, clean[:1]))
    if targets is not None:
        targets = targets.detach().to(inputs.device, copy=True)
    if score is None:
        targets = runner.within_memory(lambda: _read_classifier(runner, clean, targets))
    elif hasattr(score, "check_targets"):
        targets = score.check_targets(first_outputs, targets)
    index = torch.arange(len(inputs), device=device)
    problem = Problem(runner, noise_map, targets, index, math.log(p_min))
    if gradients is None:
        _try_once(problem.take(slice(0, 2)), flat(clean[:2]))
    elif not gradients:
        runner.gradient_fault = "it gave none before"
    return problem


def _first_call(runner: Runner, x: Tensor) -> Any:
    runner.calls[0] += 1
    try:
        return runner.outputs(x)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        raise ValueError(
            f"The model failed on a clean batch of shape {list(x.shape)}, {x.dtype}, on "
            f"{runner.example.device}: {error}. Give the inputs the shape, precision and device "
            "that it expects, for any number of rows."
        ) from error


def _rows_that_fit(runner: Runner, x: Tensor) -> int:
    """Rows whose largest activation stays within 16 MB.

    Past about that, the C allocator maps fresh pages for each layer and a small network runs
    several times slower. A CPU also gives no out-of-memory error in time to halve the batch.
    """
    sizes = [1]

    def note(saved: Tensor) -> Tensor:
        if saved.grad_fn is not None and saved.shape[:1] == (1,):
            sizes.append(saved.numel() * saved.element_size())
        return saved.detach()

    # A model without gradients has nothing to show here.
    with suppress(Exception), torch.enable_grad(), saved_tensors_hooks(note, lambda saved: saved):
        runner.outputs(x.clone().requires_grad_())
        runner.calls[0] += 1
    return max(8, 2**24 // max(sizes))


def _read_classifier(runner: Runner, clean: Tensor, targets: Tensor | None) -> Tensor:
    """Settle what the outputs mean from the clean inputs, and return the class labels."""
    batches = clean.split(runner.batch_size)
    outputs = torch.cat([class_outputs(runner.outputs(batch)) for batch in batches])
    runner.calls += 1
    if len(outputs) != len(clean):
        raise ValueError(
            f"The model returned {len(outputs)} rows for {len(clean)} inputs. It must keep the "
            "batch as its first dimension."
        )
    finite = outputs[outputs.isfinite().all(1)]
    in_range = len(finite) > 0 and bool(((finite >= 0) & (finite <= 1)).all())
    if outputs.shape[1] == 1:
        probabilities = in_range and _is_probability(runner, clean[:1])
    else:
        probabilities = in_range and bool(((finite.sum(1) - 1).abs() < 0.02).all())
    runner.score = score = Misclassification(probabilities)
    logits = score.logits(outputs)
    return logits.argmax(1) if targets is None else class_labels(targets, logits.shape[1])


def _is_probability(runner: Runner, x: Tensor) -> bool:
    """Tell one binary probability from one small logit by the operation that made it."""
    runner.calls[0] += 1
    try:
        with torch.enable_grad():
            tensor = output_tensor(runner.outputs(x.clone().requires_grad_()))
        node = None if tensor is None else tensor.grad_fn
    except RuntimeError:
        node = None
    if node is None:
        warn(
            "The model's single output lies in [0, 1] and is read as a logit, with the decision "
            "at 0. If it is a probability, pass `score=MultiLabel(threshold=0.5)`."
        )
    while node is not None and node.name().startswith(_RESHAPES):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith(("Sigmoid", "Softmax"))


def _try_once(problem: Problem, clean: Tensor) -> None:
    """Run the whole chain on a few rows, so that a mistake shows before any long work."""
    runner, u = problem.runner, problem.draw(1)
    first, second = problem.mode_scores(u), problem.mode_scores(u)
    runner.modes = first.shape[-1]
    if (first - second).abs().max() > 1e-4 * first.abs().max():
        warn(
            "The model gave two different outputs for one input in eval mode. The estimates mix "
            "its own randomness with the noise, and may be poor. Turn off dropout and sampling."
        )
    try:
        problem.gradients(u)
    except NoGradientError as error:
        runner.gradient_fault = str(error)
    except Exception as error:  # The same call worked without gradients, so they are the cause.
        if is_out_of_memory(error):
            raise
        runner.gradient_fault = f"taking it failed ({str(error).strip().splitlines()[0]})"
    _warn_if_noise_is_lost(problem, clean)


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
