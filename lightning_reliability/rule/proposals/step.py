"""From one watched step and the user's arguments to the calls that could be measured."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import FORWARD, CallOptions, defines_forward
from lightning_reliability.engine.kinds.base import InputKind
from lightning_reliability.engine.kinds.example import TARGETS
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.state.contents import Scope
from lightning_reliability.rule.proposals import selection
from lightning_reliability.rule.proposals.detector import watched_detector
from lightning_reliability.rule.proposals.first_batch import FirstBatch, leaf
from lightning_reliability.rule.proposals.proposal import Proposal
from lightning_reliability.rule.proposals.targets import accepts
from lightning_reliability.rule.replaying.callers import DirectCall, Picker, Replay
from lightning_reliability.rule.watching.tracer import Call
from lightning_reliability.rule.watching.verdict import Kind, Priority, Verdict
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.tensors.strings import are_strings, encoded_rows
from lightning_reliability.tensors.trees import equal, is_graph, leaves, parts_of, same, strings_in


def step_proposals(
    step: WatchedStep, select: Callable[[Any], Any], options: CallOptions
) -> Iterator[Proposal]:
    """The best first. Later ones are worked out only if the earlier cannot be proved.

    Args:
        select: Takes from a batch what `unpack`, or else convention, is applied to.
    """
    if (detector := watched_detector(step, select, options)) is not None:
        yield Proposal(detector)
    else:
        yield from _StepReader(step, select, options).proposals()


class _StepReader:
    def __init__(
        self, step: WatchedStep, select: Callable[[Any], Any], options: CallOptions
    ) -> None:
        module = step.module
        self._module = module
        self._name = step.name
        self._step = step
        self._options = options
        self._layers = {layer: f"`{name or 'forward'}`" for name, layer in module.named_modules()}
        understood = bool(step.trace.last_calls() or step.trace.verdicts)
        self._first = FirstBatch(step.batch, step.parts, select, options, understood)

    def proposals(self) -> Iterator[Proposal]:
        options, calls = self._options, self._last_calls()
        if self._judges_text():
            yield from self._up_to_transcripts(self._step.trace.transcripts[0])
            return
        followed = calls or (self._step.trace.verdicts and None not in self._first.usual_inputs)
        followed = followed and not (is_graph(self._step.batch) and options.unpack is not None)
        if not followed or (options.forward is not None and (options.unpack or not calls)):
            yield from self._by_convention()
            return
        call = self._network_call(calls)
        reaching, output, *compared = self._seen_of(call)
        # What `forward` gives is not known yet, but the score or the targets say that it is text.
        told = options.forward is not None and options.score is None and self._first.has_transcripts
        told &= options.needs_targets and self._step.parts.keys() <= set(reaching)
        if told or isinstance(options.score, WordErrors):
            output, self._options = [""], replace(options, score=options.score or WordErrors())
        target = self._first.target(reaching, output, *compared)
        if options.forward is not None:
            yield self._by_forward(call, target)
            return
        verdicts = []
        if target in (*self._step.parts, TARGETS) and not (
            options.own_score or are_strings(output)
        ):
            verdicts = selection.ranked(self._step, options.score, self._judged(target, call))
        if not verdicts and options.score is None and not are_strings(output):
            self._refuse_regression(call, target)
        for verdict in verdicts:
            yield from self._up_to_verdict(verdict, verdicts, target)
        if call is None:
            yield from self._by_convention()
        else:
            yield from self._up_to_call(call, calls, target)

    # The network and the targets

    def _last_calls(self) -> list[Call]:
        """Without exact repeats, and with only those that read what `unpack` names."""
        told = self._first.usual_inputs if self._options.unpack is not None else set()
        last: list[Call] = []
        for call in self._step.trace.last_calls():
            twin = any(c.module is call.module and same(c.output, call.output) for c in last)
            last += [call] if call.origin and told <= call.origin.parts and not twin else []
        return last

    def _network_call(self, calls: list[Call]) -> Call | None:
        """The one that `forward` names, or that a verdict judges, or the module's own."""
        named = self._options.forward and self._options.network(self._module)
        judged = {number for each in self._step.trace.verdicts for number in each.origin.calls}
        return max(
            calls,
            key=lambda call: (
                call.module is named,
                call.number in judged,
                None not in call.given.values(),
                call.module is self._module,
            ),
            default=None,
        )

    def _seen_of(self, call: Call | None) -> tuple[Any, ...]:
        """All that points to the targets."""
        reaching = call.origin.parts if call and call.origin else ()
        compared = selection.compared(self._step, self._options.score or Misclassification())
        return reaching, call and call.output, *compared

    def _judged(self, target: str, call: Call | None) -> str:
        """The part that verdicts compare with, where `unpack` computes the targets from it."""
        inferred = (
            self._first.likeliest_target(*self._seen_of(call)) if target == TARGETS else target
        )
        return inferred or next(iter(self._step.parts))

    def _refuse_regression(self, call: Call | None, target: str | None) -> None:
        for each in self._step.trace.verdicts:
            if each.kind is not Kind.REGRESSION or each.target is None:
                continue
            # Some classifiers are trained by squared error.
            labels = self._step.parts.get(target or "") if each.target.source == target else None
            if labels is None or not accepts(Misclassification(), each.outputs, labels):
                raise ValueError(
                    f"The step judges its outputs by `{each.name}`, so the model is no classifier. "
                    "Say how far from its target an output may be: `score=Tolerance(...)`."
                )

    def _kind(self, reaching: frozenset[str], target: str | None) -> InputKind:
        return self._first.kind(reaching, target, self._step.trace.read_as_numbers)

    # The step itself

    def _replays(self, end: Call | Verdict, pick: Picker, with_targets: bool) -> Iterator[Replay]:
        own = self._step.arguments
        later = self._step.later_arguments
        for arguments, sanity in dict.fromkeys([(later, True), (later, False), (own, False)]):
            yield Replay(self._step, end, pick, arguments, with_targets, sanity)

    def _up_to_verdict(
        self, verdict: Verdict, others: list[Verdict], target: str | None
    ) -> Iterator[Proposal]:
        step, options, notes = self._step, self._options, []
        rows = verdict.rows_judged(step.rows)
        outputs, _ = verdict.by_row(rows)
        raw = target in (TARGETS, None) or selection.has_raw_targets(verdict, step, str(target))
        numbers = verdict.origin.calls
        networks = (
            step.trace.last_calls() if verdict.inside else [step.trace.calls[at] for at in numbers]
        )
        reaching = frozenset(name for call in networks if call.origin for name in call.origin.parts)
        called = ", ".join(
            dict.fromkeys(self._layer(step.trace.calls[at]) for at in sorted(numbers))
        )
        if not raw and verdict.kind is Kind.REGRESSION and verdict.target and options.needs_targets:
            notes += [
                f"The step changes the targets {target!r} before its `{verdict.name}`, and never "
                "compares in their own units. The tolerance applies to the changed values."
            ] * (not verdict.target.unchanged and target not in verdict.origin.parts)
        if any(_rivals(each, verdict) for each in others):
            notes.append(
                f"The step judges several outputs, and those of its first `{verdict.name}` are "
                "taken. `forward=` chooses others."
            )
        measured = MeasuredCall(
            self._kind(reaching or verdict.origin.parts, target),
            lambda batch, rows: None,
            selection.score_for(verdict, outputs, options.score),
            (
                f"`{self._name}` up to its {verdict.name}" + f", through {called}" * bool(called),
                options.targets_text(target) + ", as the step changes them" * (not raw),
            ),
            self._shortcut(verdict, outputs) if raw else None,
            raw_targets=raw,
            ignore_index=verdict.ignore_index,
            threshold=verdict.threshold,
            warnings=tuple(notes),
        )
        for replay in self._replays(verdict, lambda x: x, not raw and options.needs_targets):
            replayed = replace(measured, caller=replay, scope=Scope.ATTRIBUTES)
            yield Proposal(replayed, outputs, verdict, skips_rows=rows < step.rows)

    def _judges_text(self) -> bool:
        trace, options = self._step.trace, self._options
        decides = any(each.priority > Priority.LONE_DECISION for each in trace.verdicts)
        wanted = isinstance(options.score, WordErrors) or (options.score is None and not decides)
        return bool(trace.transcripts) and wanted and options.forward is None

    def _up_to_transcripts(self, update: Call) -> Iterator[Proposal]:
        """The targets are the metric's own, which the step may have decoded or normalised."""
        assert update.origin is not None
        options, (outputs, targets) = self._options, update.output
        strings = strings_in(self._step.batch)
        target = next((name for name, x in strings.items() if list(x) == list(targets)), None)
        raw, name = target is not None, type(update.module).__name__
        measured = MeasuredCall(
            self._kind(update.origin.parts, target),
            lambda batch, rows: None,
            options.score or WordErrors(),
            (
                f"`{self._name}` up to its {name}",
                f"those of its {name}" if options.needs_targets else options.targets_text(None),
            ),
            raw_targets=raw,
            scope=Scope.ATTRIBUTES,
        )

        def pick(pair: Any) -> Any:
            changed = not raw and options.needs_targets
            return Judged(list(pair[0]), encoded_rows(pair[1])) if changed else list(pair[0])

        for replay in self._replays(update, pick, False):
            skips_rows = len(outputs) < self._step.rows
            yield Proposal(replace(measured, caller=replay), list(outputs), skips_rows=skips_rows)

    def _shortcut(self, verdict: Verdict, outputs: Tensor) -> DirectCall | None:
        """The call whose own output the verdict judges, if the step does nothing else to it."""
        calls = self._step.trace.calls
        if self._step.swaps_weights or not (verdict.inside or verdict.origin.unchanged):
            return None
        for call in calls if verdict.inside else [calls[at] for at in verdict.origin.calls]:
            for name, x in leaves(call.output).items():
                laid_out = x.shape[:2] == outputs.shape[:2] or x.numel() == len(outputs)
                if laid_out and equal(x.float().flatten(), outputs.float().flatten()):
                    return DirectCall.of(call, partial(leaf, name))
        return None

    def _up_to_call(self, call: Call, calls: list[Call], target: str | None) -> Iterator[Proposal]:
        """A step without a verdict, or a score that was written for the network's own outputs."""
        assert call.origin is not None
        options, module = self._options, self._module
        kind, pick = self._kind(call.origin.parts, target), self._picker(call)
        notes = [
            f"The step makes {len(calls)} network calls, and does not show which one it judges. "
            f"That of {self._layer(call)} is taken. `forward=` settles it."
        ] * (len(calls) > 1 and not options.own_score)
        notes += [
            "The step changes the network's outputs or its predictions in a way that cannot be "
            f"followed, so the outputs of {self._layer(call)} are taken as they are. {FORWARD}"
        ] * (not options.own_score and any(map(_is_obscure, self._step.trace.verdicts)))
        direct = DirectCall.of(call, pick)
        text = self._layer(call), options.targets_text(target)
        score = (
            WordErrors() if options.score is None and are_strings(call.output) else options.score
        )
        measured = MeasuredCall(kind, lambda batch, rows: None, score, text, warnings=tuple(notes))
        lone = sum(map(len, call.arguments)) == len(call.origin.parts) == 1
        if direct and lone and options.own_score and defines_forward(module):
            yield self._on_one_tensor(measured, module, "`forward`")
            return
        for replay in self._replays(call, pick, False):
            shortcut = None if self._step.swaps_weights else direct
            replayed = replace(measured, caller=replay, shortcut=shortcut, scope=Scope.ATTRIBUTES)
            yield Proposal(replayed, pick(call.output))
        if direct is not None:
            # Such as a network whose rows depend on each other, which later checks will name.
            yield Proposal(replace(measured, caller=direct))

    def _picker(self, call: Call) -> Picker:
        outputs = (pair for each in self._step.trace.verdicts for pair in each.origin.outputs)
        return self._first.picker(call.output, {name for at, name in outputs if at == call.number})

    def _layer(self, call: Call) -> str:
        return self._layers.get(call.module, f"a {type(call.module).__name__}")

    # As the user says

    def _by_forward(self, call: Call | None, target: str | None) -> Proposal:
        assert call is not None
        assert call.origin is not None
        options, network = self._options, self._options.network(self._module)
        kind, text = self._kind(call.origin.parts, target), options.forward_text
        description = text, options.targets_text(target)
        measured = MeasuredCall(kind, lambda batch, rows: None, options.score, description)
        if network is call.module and (direct := DirectCall.of(call, lambda output: output)):
            return Proposal(replace(measured, caller=direct))
        if len(kind.inputs) > 1:
            warning = (
                f"The step gives its network {kind.inputs}, but `forward` gets only "
                f"{kind.noisy or kind.inputs[0]!r}. Name all that it needs with `unpack=`, "
                "or leave it out."
            )
            measured = replace(measured, warnings=(warning,))
        elif network is call.module:
            warning = (
                f"The step changes the batch before it calls {options.forward!r}, but `forward` "
                "gets it as it is. Pass a function that makes the same change, or leave it out."
            )
            measured = replace(measured, warnings=(warning,))
        return self._on_one_tensor(measured, network, text)

    def _on_one_tensor(self, measured: MeasuredCall, network: Any, text: str) -> Proposal:
        name = measured.kind.noisy or measured.kind.inputs[0]
        return Proposal(
            replace(
                measured,
                caller=lambda batch, rows: network(parts_of(batch)[name]),
                description=(text, measured.description[1]),
            )
        )

    def _by_convention(self) -> Iterator[Proposal]:
        options, step = self._options, self._step
        if options.forward is None and options.unpack is None:
            _refuse_a_lost_trail(step, self._first.told_inputs())
        measured = self._first.by_convention(self._module)
        if options.forward is None and not options.own_score:
            # What `unpack` computes goes straight to the module, which the step may not do.
            for verdict in step.trace.verdicts:
                if verdict.priority is Priority.LOSS and verdict.outputs.shape[:1] == (step.rows,):
                    yield Proposal(measured, verdict.outputs, verdict)
                    break
        yield Proposal(measured)


def _rivals(other: Verdict, verdict: Verdict) -> bool:
    """Whether it judges other outputs by as telling a rule."""
    is_as_telling = other.priority == verdict.priority and other.inside == verdict.inside
    if not is_as_telling or other.priority < Priority.LOSS:
        return False
    if other.origin.outputs == verdict.origin.outputs:
        return False
    same_shape = other.outputs.shape == verdict.outputs.shape
    return not (same_shape and torch.allclose(other.outputs, verdict.outputs))


def _is_obscure(verdict: Verdict) -> bool:
    """Whether the step works with outputs that it has changed, and no verdict could be taken."""
    return not verdict.origin.unchanged and not verdict.inside and verdict.origin.computed


def _refuse_a_lost_trail(step: WatchedStep, inputs: dict[str, Tensor]) -> None:
    sizes = {each.numel() for each in inputs.values()}
    given = (each for call in step.trace.calls for each in leaves(call.arguments).values())
    if any(each.numel() in sizes and each.min() != each.max() for each in given):
        raise ValueError(
            "The step gives its network what looks like the inputs, but by a way that cannot be "
            f"followed, such as NumPy. {FORWARD}"
        )
