"""Settle what is measured from one watched step, on every rank."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import MeasuredCall, MeasuredModel, at_precision
from lightning_reliability.engine.calls.options import StepOptions
from lightning_reliability.engine.calls.proof import Prover
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.lockstep import Lockstep, on_every_rank
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.model.state.guard import ModuleStateGuard, Scope
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.step.detection import detection
from lightning_reliability.monitor.step.inference import Candidate, Inference
from lightning_reliability.monitor.step.watch import WatchedStep
from lightning_reliability.tensors.trees import copied, equal, leaves

_TRANSFER_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")


def settle(
    trainer: Any,
    module: Any,
    step: WatchedStep,
    select: Callable[[Any], Any],
    options: StepOptions,
    counter: CallCounter,
    lockstep: Lockstep | None,
) -> MeasuredCall:
    def begin() -> tuple[Any, Any]:
        if found := detection(module, access.step_name(trainer), step, select, options):
            return Candidate(found), ()
        candidates = Inference(
            module, access.step_name(trainer), step, select, options
        ).candidates()
        return next(candidates), candidates

    def stand_in(measured: MeasuredCall) -> Example | None:
        first = measured.collator.split(step.batch, lambda count: [None] * count)[:1]
        if lockstep is not None and first:
            with torch.inference_mode(False), torch.no_grad():
                model = MeasuredModel(trainer, module, measured, first * 2)
                noisy = None if options.perturb_at else "noisy"
                lockstep.stand_in(
                    PerturbedModel.of(model, model.inputs, noisy, options.perturb_at, None, "takes")
                )
        return next(iter(first), None)

    def prove() -> MeasuredCall:
        prover = Prover(trainer, module, step, counter, lockstep, options.needs_targets)
        with at_precision(trainer), lockstep.together() if lockstep else nullcontext():
            return prover.first(chain([best], others))

    best, others = on_every_rank(trainer, lockstep, begin)
    first = stand_in(best.measured.without_replay())
    needs_labels = options.needs_targets and not options.own_score and not best.measured.objects
    if first and first.y is None and needs_labels:
        raise ValueError(
            f"The monitor finds no labels among the batch's tensors {list(step.parts)}. Name them, "
            "as in `unpack=('image', 'mask')`, or pass reference='prediction' to compare with the "
            "clean prediction."
        )
    measured = on_every_rank(trainer, lockstep, prove)
    stand_in(measured.without_replay())
    return measured


def transfer_warnings(trainer: Any, module: Any, batch: Any, measured: MeasuredCall) -> list[str]:
    """The noise comes after Lightning's transfer hooks, whose units the user may not expect."""

    def noisy(tree: Any) -> Tensor | None:
        pair = measured.collator.read(tree)
        found, name = leaves(pair[0]) if pair else {}, str(measured.collator.noisy)
        # A list of images goes by its first.
        return found.get(name, found.get(f"{name}.0".lstrip(".")))

    hooks = [
        (name, getattr(owner, name))
        for owner in (module, trainer.datamodule)
        for name in _TRANSFER_HOOKS
        if owner is not None and not getattr(type(owner), name).__qualname__.startswith("DataHooks")
    ]
    changing = []
    for name, hook in hooks if measured.collator.noisy is not None else ():
        same = False
        with (
            suppress(Exception),
            closing(ModuleStateGuard([*module.modules()], module.device, Scope.ATTRIBUTES)),
        ):
            before, after = noisy(batch), noisy(hook(copied(batch), 0))
            same = before is not None and after is not None and equal(before, after)
        changing += [] if same else [name]
    return [
        f"`{name}` changes the inputs, and the noise is added after that transfer hook, in its "
        "units. If it normalises them, pass `normalization=(mean, std)` to the noise, or move that "
        "work into the step."
        for name in changing
    ]
