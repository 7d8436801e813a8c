"""Take the first route that gives what the step itself got."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from lightning_reliability.model.counter import CallCounter
from lightning_reliability.model.evaluation import evaluating
from lightning_reliability.model.inputs import Arguments
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.perturbed import CallScheduler
from lightning_reliability.monitor.inputs.panel import Example
from lightning_reliability.monitor.step.comparison import FORWARD
from lightning_reliability.monitor.step.inference import Choice
from lightning_reliability.monitor.step.route import Route, ValidatedModel
from lightning_reliability.tensors.trees import leaves

# How far outputs may differ, as a share of their size, when the same row is in another batch.
_ROUNDING, _ROUNDING_IN_HALF = 5e-3, 5e-2


def proven(
    trainer: Any,
    module: Any,
    choice: Choice,
    batch: Any,
    counter: CallCounter,
    scheduler: CallScheduler | None,
) -> Route:
    if choice.expected is None:
        return choice.routes[0]
    cause = "it gave other outputs"
    for route in choice.routes:
        model = ValidatedModel(trainer, module, route)
        try:
            with model.undisturbed(), evaluating(model, module.device, keep_modes=True):
                if _repeats_the_step(model, batch, choice.expected, counter, scheduler):
                    return route
        except Exception as error:
            if is_out_of_memory(error):
                raise
            cause = f"{type(error).__name__}: {error}"
    raise choice.refusal or ValueError(
        f"The monitor could not repeat the step's network call on single inputs ({cause}). The "
        f"step may use statistics of the whole batch, or data that are not tensors. {FORWARD}"
    )


def _repeats_the_step(
    model: ValidatedModel,
    batch: Any,
    expected: Any,
    counter: CallCounter,
    scheduler: CallScheduler | None,
) -> bool:
    route, pair = model.route, model.route.read(batch)
    assert pair is not None
    count = len(Arguments.of(pair[0]))
    examples = route.examples(*pair, [None] * count)
    shortest = min(range(count), key=lambda row: examples[row].nbytes)
    if route.trim and examples[shortest].nbytes == max(example.nbytes for example in examples):
        return False  # Nothing here shows whether padding matters.

    def outputs(example: Example) -> Any:
        # Twice, since some models cannot take a batch of one.
        parts = {
            name: torch.stack([x, x]).to(pair[0][name].device) for name, x in example.parts.items()
        }
        counter.add(2)
        return model(**parts) if scheduler is None else scheduler.run(lambda: model(**parts), None)

    for row in dict.fromkeys((shortest, count - 1)):
        ours = outputs(examples[row])
        if not _close(ours, expected, row, count):
            # A model that is random itself can match nothing, and is reported as such later.
            return not route.trim and not _close(ours, outputs(examples[row]), 0, 2)
    return True


def _close(ours: Any, theirs: Any, row: int, count: int) -> bool:
    """Whether the first row of `ours` is that row of `theirs`, which may still be padded."""
    ours = leaves(ours)
    by_row = {
        name: whole
        for name, whole in leaves(theirs).items()
        if whole.shape[:1] == (count,) and whole.is_floating_point()
    }
    if isinstance(theirs, Tensor) and theirs.is_floating_point() and not by_row:
        return False
    for name, whole in by_row.items():
        if name not in ours or ours[name].ndim != whole.ndim:
            return False
        mine, rounding = ours[name][0], _ROUNDING_IN_HALF if whole.element_size() < 4 else _ROUNDING
        allowed = rounding * float(whole.float().nan_to_num(0.0, 0.0, 0.0).abs().median() + 1e-12)
        ends = ([slice(size) for size in mine.shape], [slice(-size, None) for size in mine.shape])
        if not any(_within(mine, whole[row][tuple(end)], rounding, allowed) for end in ends):
            return False
    return True


def _within(first: Tensor, second: Tensor, share: float, allowed: float) -> bool:
    return first.shape == second.shape and torch.allclose(
        first.float(), second.float(), share, allowed, equal_nan=True
    )
