"""Try the model once, and build the problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from lightning_reliability.model.assumptions import check_assumptions
from lightning_reliability.model.context import CallCounter, WarmStart
from lightning_reliability.model.failures import Causes, Counterexamples, FailingDraws
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.memory import MOST_ROWS, default_batch_size, is_out_of_memory
from lightning_reliability.model.observed import Observed
from lightning_reliability.model.outputs import (
    check_labels,
    clean_calls,
    fitting_score,
    read_outputs,
)
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.model.problem import Problem
from lightning_reliability.model.runner import Pass, Runner
from lightning_reliability.model.state.contents import Contents
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.noise.base import Noise, bind, flat, working_dtype
from lightning_reliability.scores.base import Score
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.trees import copied

# On a CPU, more inputs at once gain no speed and only take memory.
_MOST_INPUTS_ON_CPU = 96


@dataclass
class CleanCalls:
    passes: list[Pass] = field(default_factory=list)
    needs_company: bool = False


@dataclass(frozen=True)
class Context:
    """The state that one run shares with its caller.

    Attributes:
        warm_start: Where an estimator keeps what speeds up its next run on the same inputs.
        counter: Counts the calls as they are made.
        factor: Each input's multiple of the noise.
        traits: Those of the model, if they are known. Its checks are then left out.
        on_causes: Is told at the end what the failing draws say of each input.
        on_outputs: Where the outputs are text, it is told those without noise and those of each
            counterexample.
        clean_calls: Those that an earlier run on these inputs has made, or empty, to be filled.
    """

    warm_start: WarmStart = field(default_factory=WarmStart)
    counter: CallCounter = field(default_factory=CallCounter)
    factor: Tensor | None = None
    traits: ModelTraits | None = None
    on_causes: Callable[[dict[int, Causes]], None] | None = None
    on_outputs: Callable[[Observed], None] | None = None
    clean_calls: CleanCalls | None = None


def build_problem(
    perturbed: PerturbedModel,
    contents: Contents,
    targets: Tensor | None,
    context: Context,
    *,
    noise: Noise,
    score: Score | None,
    p_min: float,
    batch_size: int | None,
    seed: int,
    autocast: torch.dtype | None,
) -> Problem:
    """The problem of one or more checked inputs. Call it inside a guard for `MEASURING`."""
    with torch.autocast(perturbed.template.device.type, autocast) if autocast else nullcontext():
        inputs = perturbed.clean()
    context.counter.add(perturbed.clean_calls * len(inputs))
    # Apple's GPUs have no float64, so there only the model runs on the device.
    device = torch.device("cpu") if inputs.device.type == "mps" else inputs.device
    clean = inputs.detach().to(device, copy=True)
    runner = Runner(
        perturbed=perturbed,
        contents=contents,
        noise=noise,
        clean=clean,
        score=Misclassification() if score is None else score,
        targets=None if targets is None else _placed(targets, inputs.device),
        example=inputs[:0].detach().clone(),
        batch_size=1,
        most_inputs=_MOST_INPUTS_ON_CPU if inputs.is_cpu and batch_size is None else None,
        autocast=autocast,
        random=Randomness(seed, device, working_dtype(inputs)),
        calls=torch.full((len(inputs),), perturbed.clean_calls, device=device),
        plain=torch.zeros(len(inputs), 2, dtype=torch.long, device=device),
        counterexamples=Counterexamples.none(clean),
        saw_non_finite=torch.zeros((), dtype=torch.bool, device=device),
        counter=context.counter,
        warm_start=context.warm_start,
        traits=context.traits or ModelTraits(),
    )
    noise_map, index = bind(noise, clean, context.factor), torch.arange(len(inputs), device=device)
    known = context.clean_calls or CleanCalls()
    runner.needs_company = known.needs_company
    # What is kept is a copy, since a model may reuse its buffer and a score may write to it.
    keep = copied if context.clean_calls else lambda outputs: outputs
    made = known.passes or [(index[:1], keep(_first_call(runner, clean[:1], index[:1])))]
    first_outputs = first.outputs if isinstance(first := made[0][1], Judged) else first
    runner.score = fitting_score(runner.score, first_outputs)
    check_labels(runner, first_outputs)
    convolves = False
    if batch_size is None:
        sizes, convolves = _activations(runner, clean[:1], index[:1])
        batch_size = default_batch_size(inputs, sizes)
    if context.warm_start.batch_values is not None:
        batch_size = min(batch_size, context.warm_start.batch_values // clean[0].numel())
    runner.batch_size = max(1, min(int(batch_size), MOST_ROWS))
    # A checked model's first call can stand for its row. Before that, a batch shows a lost axis.
    known.passes = clean_calls(runner, made if context.clean_calls else [], keep)
    known.needs_company = runner.needs_company
    read_outputs(runner, keep(known.passes), first_outputs)
    if context.on_outputs or context.clean_calls:
        runner.clean_calls = known.passes
    problem = Problem(runner, noise_map, index, math.log(p_min))
    if context.traits is None:
        check_assumptions(problem, flat(clean[:1]), first_outputs, convolves)
    if context.on_causes is not None:
        runner.failing = FailingDraws.none(noise_map, flat(clean))
    return problem


def _placed(targets: Tensor, device: torch.device) -> Tensor:
    narrowed = device.type == "mps" and targets.dtype == torch.float64
    return (targets.float() if narrowed else targets).detach().to(device, copy=True)


def _first_call(runner: Runner, x: Tensor, index: Tensor) -> Any:
    try:
        return runner.call(x, index)
    except (RuntimeError, ValueError, IndexError) as error:
        if is_out_of_memory(error):
            raise
        runner.needs_company = True
        with suppress(RuntimeError, ValueError, IndexError):
            return runner.call(x, index)
        if not isinstance(error, RuntimeError):
            raise
        raise ValueError(
            f"The model failed on a clean batch of shape {list(x.shape)}, {x.dtype}, on "
            f"{runner.example.device}: {error}. Give the inputs the shape, precision and device "
            "that it expects, for any number of rows."
        ) from error


def _activations(runner: Runner, x: Tensor, index: Tensor) -> tuple[list[int], bool]:
    """The bytes of each tensor that one row saves for its backward pass, and if it convolves."""
    sizes, kernels = [], []

    def note(saved: Tensor) -> Tensor:
        # A transposed or cast weight has a history too, but does not grow with the batch.
        origin = saved if saved._base is None else saved._base
        cast = saved.shape[:1] != (1,) and "ToCopy" in type(origin.grad_fn).__name__
        if origin.grad_fn is not None and not cast:
            sizes.append(saved.numel() * saved.element_size())
        kernels.append(saved.ndim == 4 and origin.grad_fn is None)
        return saved.detach()

    # A model without gradients has nothing to show here.
    with suppress(Exception), torch.enable_grad(), saved_tensors_hooks(note, lambda saved: saved):
        runner.outputs(x.clone().requires_grad_(), index)
    return sizes, any(kernels)
