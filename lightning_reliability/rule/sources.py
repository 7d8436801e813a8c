"""Where proposals come from: a step that was watched, a plain model, or a training step."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import nn

from lightning_reliability.engine.calls.options import FORWARD, CallOptions, defines_forward
from lightning_reliability.engine.inputs.batches import row_parts, row_tensors
from lightning_reliability.engine.kinds.graphs import check_graphs
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.modules import module_of
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.rule.proposals.first_batch import noisy_text
from lightning_reliability.rule.proposals.plain import PlainModel, all_of, plain_proposals
from lightning_reliability.rule.proposals.proposal import Proposal
from lightning_reliability.rule.proposals.step import step_proposals
from lightning_reliability.rule.replaying.muting import leaving_no_trace
from lightning_reliability.rule.watching.watch import WatchedStep, fingerprint, watching
from lightning_reliability.tensors.trees import copied, equal


@dataclass(frozen=True)
class Source:
    """A model and its first batch.

    Attributes:
        module: What holds the model's state, if anything does.
        proposals: Gives them afresh, the best first.
        step: What was watched, if anything was.
        has_counts: Whether that step is the user's own, whose counts can confirm a rule.
    """

    module: nn.Module | None
    batch: Any
    options: CallOptions
    proposals: Callable[[], Iterator[Proposal]]
    step: WatchedStep | None = None
    has_counts: bool = False

    def only(self, description: tuple[str, str]) -> Source:
        """The same, with only the proposals that read as this one does."""

        def proposals() -> Iterator[Proposal]:
            alike = [each for each in self.proposals() if each.measured.description == description]
            if not alike:
                raise ValueError(f"this batch does not lead to {description[0]}")
            yield from alike

        return replace(self, proposals=proposals)


def step_source(step: WatchedStep, select: Callable[[Any], Any], options: CallOptions) -> Source:
    """A validation or test step. `select` takes one loader's part of its batch."""
    proposals = partial(step_proposals, step, select, options)
    return Source(step.module, step.batch, options, proposals, step, has_counts=True)


def plain_source(model: Any, batch: Any, options: CallOptions, runtime: Runtime) -> Source:
    """A module or a function that has no step."""
    if options.unpack is None:
        check_graphs(batch)
    plain = PlainModel(model, options)
    if not plain.takes_labels(batch):
        proposals = partial(plain_proposals, plain, batch, runtime)
        return Source(module_of(model), batch, options, proposals)
    # A model that is given the labels may shift or mask them, so it is watched as a step is.
    holder = _Holder(plain)
    batch = copied(batch)
    step = WatchedStep.of(holder, "call", (batch,), row_tensors(batch, batch), None)
    with torch.no_grad(), runtime.precision(), watching(step, batch):
        holder.call(batch)
    return replace(step_source(step, all_of, options), has_counts=False)


class _Holder(nn.Module):
    """Gives a plain model a step, which does nothing but call it."""

    def __init__(self, plain: PlainModel) -> None:
        super().__init__()
        self.model = plain.model
        self._apply_to = plain.apply

    def forward(self, **inputs: Any) -> Any:
        return self.model(**inputs)

    def call(self, batch: Any) -> None:
        self._apply_to(self, batch)


def training_source(
    module: Any, arguments: tuple[Any, ...], options: CallOptions, runtime: Runtime, follows: bool
) -> Source:
    """A training step with its `arguments`. The module must be in eval mode.

    Args:
        follows: Whether the step can be run again. If not, the module's own call is proposed.
    """
    batch = arguments[0]
    network = _network_of(module, options)

    def of_the_network() -> Iterator[Proposal]:
        return plain_proposals(PlainModel(network, options), batch, runtime)

    if options.forward is not None or not follows:
        return Source(module, batch, options, of_the_network)
    weights = fingerprint(module)
    step = _rehearsed(module, arguments, options, runtime)
    leaves_a_trace = not equal(weights, fingerprint(module))

    def proposals() -> Iterator[Proposal]:
        cause = "It was not seen to judge the outputs of a layer for each row."
        try:
            if leaves_a_trace:
                raise ValueError("It updates more weights than a replay could put back.")
            for each in step_proposals(step, all_of, options):
                # Training needs every row's outputs, as a function of the batch's own tensor.
                if not each.skips_rows and not each.measured.on_inputs:
                    yield each
        except (ValueError, TypeError) as error:
            cause = str(error)
        warning = (
            "ReliabilityTraining cannot follow the training step, so it shifts the noise against "
            f"the module's own call, which may be another function. {cause.removesuffix(FORWARD)} "
            f"{FORWARD}"
        )
        for each in of_the_network():
            yield replace(each, measured=replace(each.measured, warnings=(warning,)))

    return Source(module, batch, options, proposals, step)


def _network_of(module: Any, options: CallOptions) -> Any:
    """The module itself, or its only network if it has no `forward`."""
    networks = [x for x in module.children() if next(x.parameters(), None) is not None]
    if options.forward is None and not defines_forward(module) and len(networks) == 1:
        return networks[0]
    return module


def _rehearsed(
    module: Any, arguments: tuple[Any, ...], options: CallOptions, runtime: Runtime
) -> WatchedStep:
    """Watch a muted run of the step. The real one is of no use, with its dropout and BatchNorm."""
    batch = copied(arguments[0])
    parts = row_parts(batch, batch)
    text = noisy_text(batch, batch, parts, options)
    step = WatchedStep.of(module, "training_step", (batch, *arguments[1:]), list(parts), text)
    unheard = leaving_no_trace(step, poses_as_sanity_check=False)
    # A step may well fail in eval mode and without gradients. What it did until then still counts.
    with (
        Guard(unheard, module, runtime.device),
        runtime.precision(),
        watching(step, batch, muted=True),
        suppress(Exception),
    ):
        step.function(batch, *step.arguments)
    return step
