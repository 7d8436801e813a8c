"""Settle what is measured from one watched step, on every rank."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import closing, nullcontext, suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.calls.first_batch import check_labels
from lightning_reliability.engine.calls.measured import MeasuredCall, MeasuredModel
from lightning_reliability.engine.calls.options import FORWARD
from lightning_reliability.engine.calls.proof import Prover
from lightning_reliability.engine.ranks.lockstep import on_every_rank
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.runtime import at_precision
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.model.inputs import Arguments
from lightning_reliability.model.perturbed import PerturbedInput, PerturbedLayer
from lightning_reliability.model.precision import agree
from lightning_reliability.model.state.guard import ModuleStateGuard, Scope
from lightning_reliability.monitor.step.detection import detection
from lightning_reliability.monitor.step.inference import Candidate, Inference
from lightning_reliability.monitor.step.verdict import Rank, Verdict
from lightning_reliability.monitor.step.watch import WatchedStep
from lightning_reliability.tensors.trees import copied, equal, leaves

# A step with many metrics has many verdicts, and each attempt costs calls.
_MOST_ATTEMPTS = 12
_TRANSFER_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")


def settle(
    run: Run,
    module: Any,
    step_name: str,
    step: WatchedStep,
    select: Callable[[Any], Any],
    counter: CallCounter,
) -> MeasuredCall:
    runtime, options, lockstep = run.runtime, run.settings.options, run.lockstep

    def begin() -> tuple[Any, Any]:
        if found := detection(module, step_name, step, select, options):
            return Candidate(found), ()
        candidates = Inference(module, step_name, step, select, options).candidates()
        return next(candidates), candidates

    def stand_in(measured: MeasuredCall) -> None:
        if lockstep is not None and (first := measured.kind.split(step.batch)[:1]):
            with torch.inference_mode(False), torch.no_grad():
                model = MeasuredModel(runtime, module, measured.without_replay(), first * 2)
                arguments, layer = Arguments.of(model.inputs), options.perturb_at
                lockstep.stand_in(
                    PerturbedInput(model, arguments, None, "noisy")
                    if layer is None
                    else PerturbedLayer.of(model, arguments, layer, None)
                )

    def prove() -> MeasuredCall:
        dtypes = {each.dtype for each in step.parts.values()} | {
            x.autocast for x in step.trace.calls
        }
        prover = Prover(
            runtime, module, step.batch, dtypes, counter, lockstep, options.needs_targets
        )
        with at_precision(runtime), lockstep.together() if lockstep else nullcontext():
            return _first_proved(prover, chain([best], others))

    best, others = on_every_rank(runtime, lockstep, begin)
    stand_in(best.measured)
    check_labels(best.measured, step.batch, step.parts, options)
    measured = on_every_rank(runtime, lockstep, prove)
    stand_in(measured)
    return measured


def _first_proved(prover: Prover, candidates: Iterable[Candidate]) -> MeasuredCall:
    dropped: list[Verdict] = []
    for each in candidates:
        if each.verdict is not None and len(dropped) >= _MOST_ATTEMPTS:
            continue
        measured = (
            each.measured if each.expected is None else prover.proved(each.measured, each.expected)
        )
        if measured is None:
            dropped += [each.verdict] if each.verdict else []
            continue
        # A lone decision may concern a single row, and was only a guess.
        lost = [v for v in dropped if v is not each.verdict and v.rank != Rank.LONE_DECISION]
        if lost and not (each.verdict and _same_values(lost[0], each.verdict)):
            note = (
                f"The monitor could not repeat the step up to its {lost[0].name} on single "
                f"inputs ({prover.cause}). It measures {measured.description[0]} instead, which "
                f"may be another function. {FORWARD}"
            )
            measured = replace(measured, warnings=[note])
        return measured
    raise ValueError(
        f"The monitor could not repeat the step on single inputs ({prover.cause}). The step may "
        f"use statistics of the whole batch, or data that are not tensors. {FORWARD}"
    )


def _same_values(first: Verdict, second: Verdict) -> bool:
    return agree(first.outputs.flatten(), second.outputs.flatten(), 0.0)


def transfer_warnings(trainer: Any, module: Any, batch: Any, measured: MeasuredCall) -> list[str]:
    """The noise comes after Lightning's transfer hooks, whose units the user may not expect."""

    def noisy(tree: Any) -> Tensor | None:
        pair = measured.kind.read(tree)
        found, name = leaves(pair[0]) if pair else {}, str(measured.kind.noisy)
        # A list of images goes by its first.
        return found.get(name, found.get(f"{name}.0".lstrip(".")))

    hooks = [
        (name, getattr(owner, name))
        for owner in (module, trainer.datamodule)
        for name in _TRANSFER_HOOKS
        if owner is not None and not getattr(type(owner), name).__qualname__.startswith("DataHooks")
    ]
    changing = []
    for name, hook in hooks if measured.kind.noisy is not None else ():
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
