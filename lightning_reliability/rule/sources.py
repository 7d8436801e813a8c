"""Gather the proposals for each way of measuring behind one interface, the `Source`.

The monitor has watched a validation step, `evaluate` may be given a plain model, and
`ReliabilityTraining` has a training step. Each of them makes a source here, and from then on
`proof.py` treats them alike.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import nn

from lightning_reliability.engine.calls.options import FORWARD_ADVICE, CallOptions, defines_forward
from lightning_reliability.engine.inputs.batches import row_parts, row_tensor_names
from lightning_reliability.engine.kinds.graphs import check_graphs
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.modules import module_of
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.rule.proposals import Proposal
from lightning_reliability.rule.proposals.first_batch import (
    Selector,
    name_of_noisy_text,
    whole_batch,
)
from lightning_reliability.rule.proposals.plain import PlainModel, plain_proposals
from lightning_reliability.rule.proposals.prompts import prompt_proposals
from lightning_reliability.rule.proposals.step import step_proposals
from lightning_reliability.rule.replaying.muting import leaving_no_trace
from lightning_reliability.rule.watching.watch import WatchedStep, weight_sums
from lightning_reliability.tensors.trees import detached_copy, tensors_equal


@dataclass(frozen=True)
class Source:
    """A model and its first batch, with the proposals of what to measure.

    Attributes:
        module: What holds the model's state, if anything does.
        proposals: Each call of it yields the proposals afresh, the best first.
        step: The step that was watched, if one was.
        has_counts: Whether that step is the user's own, whose counts can confirm a rule.
        plain: The model, if it has no step of its own.
    """

    module: nn.Module | None
    batch: Any
    options: CallOptions
    proposals: Callable[[], Iterator[Proposal]]
    step: WatchedStep | None = None
    has_counts: bool = False
    plain: PlainModel | None = None

    @property
    def cast_dtype(self) -> torch.dtype | None:
        """The precision that inputs are cast to for the model, once that is found to be needed."""
        if self.plain is not None and self.plain.entrance.form is not None:
            return self.plain.entrance.form.dtype
        return None if self.step is None else self.step.dtype

    def only(self, description: tuple[str, str]) -> Source:
        """Return this source with only the proposals that have this description."""

        def proposals() -> Iterator[Proposal]:
            matching = [
                proposal
                for proposal in self.proposals()
                if proposal.measured.description == description
            ]
            if not matching:
                raise ValueError(f"this batch does not lead to {description[0]}")
            yield from matching

        return replace(self, proposals=proposals)


def step_source(step: WatchedStep, select: Selector, options: CallOptions) -> Source:
    """Return the source for a validation or test step that has been watched."""
    if options.on_prompts:
        return _prompt_source(step.module, step.batch, select, options)
    proposals = partial(step_proposals, step, select, options)
    return Source(step.module, step.batch, options, proposals, step, has_counts=True)


def plain_source(model: Any, batch: Any, options: CallOptions, runtime: Runtime) -> Source:
    """Return the source for a module or a function that has no step."""
    if options.on_prompts:
        return _prompt_source(model, batch, whole_batch, options)
    if options.unpack is None:
        check_graphs(batch)
    plain = PlainModel(model, options)
    if not plain.takes_labels(batch):
        proposals = partial(plain_proposals, plain, batch, runtime)
        return Source(module_of(model), batch, options, proposals, plain=plain)
    # A model that is given the labels may shift or mask them, so it is watched as a step is.
    plain.find_its_form(batch, runtime)
    holder = _ModelWithAStep(plain)
    batch = detached_copy(batch)
    step = WatchedStep.of(holder, "call", (batch,), row_tensor_names(batch, batch), text=None)
    with torch.no_grad(), runtime.precision(), step.watching(batch):
        holder.call(batch)
    return replace(step_source(step, whole_batch, options), has_counts=False, plain=plain)


def _prompt_source(model: Any, batch: Any, select: Selector, options: CallOptions) -> Source:
    """Return the source for a language model under `Sampling`, whose step does not matter."""
    proposals = partial(prompt_proposals, model, batch, select, options)
    return Source(module_of(model), batch, options, proposals)


class _ModelWithAStep(nn.Module):
    """Gives a plain model the step `call`, which does nothing but call it."""

    def __init__(self, plain: PlainModel) -> None:
        super().__init__()
        self.model = plain.model
        self._apply_to = plain.apply

    def forward(self, **inputs: Any) -> Any:
        return self.model(**inputs)

    def call(self, batch: Any) -> None:
        self._apply_to(self, batch)


def training_source(
    module: Any,
    arguments: tuple[Any, ...],
    options: CallOptions,
    runtime: Runtime,
    can_replay: bool,
) -> Source:
    """Return the source for a training step. The module must be in eval mode.

    Args:
        arguments: All the step's arguments, with the batch first.
        can_replay: Whether the step can be run again. If not, the module's own call is proposed.
    """
    batch = arguments[0]
    network = _network_of(module, options)

    def proposals_of_the_network() -> Iterator[Proposal]:
        return plain_proposals(PlainModel(network, options), batch, runtime)

    if options.forward is not None or not can_replay:
        return Source(module, batch, options, proposals_of_the_network)
    weights_before = weight_sums(module)
    step = _rehearsed(module, arguments, options, runtime)
    changes_weights = not tensors_equal(weights_before, weight_sums(module))

    def proposals() -> Iterator[Proposal]:
        if changes_weights:
            cause = "It updates more weights than a replay could put back."
        else:
            cause = "It was not seen to judge the outputs of a layer for each row."
            try:
                yield from filter(_suits_training, step_proposals(step, whole_batch, options))
            except (ValueError, TypeError) as error:
                cause = str(error)
        warning = (
            "ReliabilityTraining cannot follow the training step, so it shifts the noise against "
            "the module's own call, which may be another function. "
            f"{cause.removesuffix(FORWARD_ADVICE)} "
            f"{FORWARD_ADVICE}"
        )
        for proposal in proposals_of_the_network():
            yield replace(proposal, measured=replace(proposal.measured, warnings=(warning,)))

    return Source(module, batch, options, proposals, step)


def _suits_training(proposal: Proposal) -> bool:
    """Say whether the call gives every row's outputs, as a function of the batch's own tensor."""
    return not proposal.skips_rows and not proposal.measured.on_inputs


def _network_of(module: Any, options: CallOptions) -> Any:
    """Return the module itself, or its only child with weights if it has no `forward`."""
    networks = [child for child in module.children() if next(child.parameters(), None) is not None]
    if options.forward is None and not defines_forward(module) and len(networks) == 1:
        return networks[0]
    return module


def _rehearsed(
    module: Any, arguments: tuple[Any, ...], options: CallOptions, runtime: Runtime
) -> WatchedStep:
    """Watch a muted run of the training step. The real one has dropout and batch statistics."""
    batch = detached_copy(arguments[0])
    parts = row_parts(batch, batch)
    text = name_of_noisy_text(batch, batch, parts, options)
    step = WatchedStep.of(module, "training_step", (batch, *arguments[1:]), list(parts), text)
    safeguards = leaving_no_trace(step, poses_as_sanity_check=False)
    # A step may well fail in eval mode and without gradients. What it did until then still counts.
    with (
        Guard(safeguards, module, runtime.device),
        runtime.precision(),
        step.watching(batch, muted=True),
        suppress(Exception),
    ):
        step.function(batch, *step.arguments)
    return step
