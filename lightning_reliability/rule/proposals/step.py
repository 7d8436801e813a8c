"""Propose what is measured of a watched step, the most faithful call first.

    logits = self.net(normalised(x))
    self.log("loss", cross_entropy(logits, y))
    self.log("acc", (logits.argmax(1) == y).float().mean())

The proposals for this step are to replay it up to its argmax, then up to its cross-entropy, and
then up to the output of `self.net`. Each later one is a fallback, in case the earlier cannot be
proved. The user's `forward` takes the place of them all. If the batch could not be followed to any
network, the module is called on the inputs that `unpack` or convention gives.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch import Tensor

from lightning_reliability.engine.calls.measured import Caller, MeasuredCall
from lightning_reliability.engine.calls.options import CallOptions, defines_forward
from lightning_reliability.engine.kinds.base import InputKind
from lightning_reliability.engine.kinds.example import TARGETS
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.state.contents import Scope
from lightning_reliability.rule.proposals import Proposal, doubts, selection
from lightning_reliability.rule.proposals.detector import watched_detector
from lightning_reliability.rule.proposals.first_batch import FirstBatch, Selector, picker_of
from lightning_reliability.rule.proposals.targets import TargetClues, score_or_default
from lightning_reliability.rule.replaying.callers import DirectCall, Picker, Replay, whole_output
from lightning_reliability.rule.watching.trace import Event, ModuleCall
from lightning_reliability.rule.watching.verdict import Priority, Verdict
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.scores.words import TextScore, WordErrors
from lightning_reliability.tensors.strings import are_strings, encoded_rows
from lightning_reliability.tensors.trees import (
    is_graph,
    leaves,
    parts_of,
    strings_in,
    tensors_equal,
    trees_equal,
)


def step_proposals(step: WatchedStep, select: Selector, options: CallOptions) -> Iterator[Proposal]:
    """Yield the proposals, the best first. Each is worked out only when it is asked for."""
    detector = watched_detector(step, select, options)
    if detector is not None:
        yield Proposal(detector)
    else:
        yield from _StepReader(step, select, options).proposals()


class _StepReader:
    """Turns the trace of a step that is no detector's into proposals."""

    def __init__(self, step: WatchedStep, select: Selector, options: CallOptions) -> None:
        self._step = step
        self._trace = step.trace
        self._options = options
        self._layer_names = {layer: name for name, layer in step.module.named_modules()}
        understood = bool(step.trace.last_calls() or step.trace.verdicts)
        self._first = FirstBatch(step.batch, step.parts, select, options, understood=understood)

    def proposals(self) -> Iterator[Proposal]:
        calls = self._candidate_calls()
        if self._judges_text():
            yield from self._up_to_transcripts(self._trace.transcripts[0])
        elif not self._goes_by_the_trace(calls):
            yield from self._by_convention()
        elif self._options.forward is not None:
            yield self._by_forward(calls)
        else:
            yield from self._by_the_trace(calls)

    def _goes_by_the_trace(self, calls: list[ModuleCall]) -> bool:
        """Say whether the trace shows the inputs, and the user's arguments leave them to it."""
        options = self._options
        if options.unpack is not None and is_graph(self._step.batch):
            return False
        if options.forward is not None:
            return bool(calls) and not options.unpack
        return bool(calls) or (bool(self._trace.verdicts) and None not in self._first.usual_inputs)

    def _by_the_trace(self, calls: list[ModuleCall]) -> Iterator[Proposal]:
        """Yield the step up to each verdict that suits the score, and then up to its network."""
        options = self._options
        call = self._network_call(calls)
        clues = self._clues(call, gives_text=isinstance(options.score, TextScore))
        target = self._first.target(clues)
        gives_text = are_strings(clues.output)

        verdicts = []
        if (
            target in (*self._step.parts, TARGETS)
            and not options.has_custom_score
            and not gives_text
        ):
            judged_by = self._part_judged_by(target, clues)
            verdicts = selection.ranked_verdicts(self._step, options.score, judged_by)
        if not verdicts and options.score is None and not gives_text:
            doubts.refuse_regression(self._step, target)
        for verdict in verdicts:
            yield from self._up_to_verdict(verdict, verdicts, target)
        if call is None:
            yield from self._by_convention()
        else:
            yield from self._up_to_call(call, len(calls), target)

    # The network and the targets

    def _candidate_calls(self) -> list[ModuleCall]:
        """Return the last calls that read all inputs that `unpack` names, without exact repeats."""
        required = set() if self._options.unpack is None else self._first.usual_inputs
        calls: list[ModuleCall] = []
        for call in self._trace.last_calls():
            is_a_repeat = any(
                earlier.module is call.module and trees_equal(earlier.output, call.output)
                for earlier in calls
            )
            if required <= call.parts_read and not is_a_repeat:
                calls.append(call)
        return calls

    def _network_call(self, calls: list[ModuleCall]) -> ModuleCall | None:
        """Return the one of these calls that is most likely the network's."""
        module = self._step.module
        named = self._options.network(module) if self._options.forward else None
        origins = [verdict.output_origin for verdict in self._trace.verdicts]
        judged = {number for origin in origins for number in origin.call_numbers}

        def merit(call: ModuleCall) -> tuple[bool, ...]:
            takes_the_batch_as_it_is = None not in call.batch_parts.values()
            return (
                call.module is named,
                call.number in judged,
                takes_the_batch_as_it_is,
                call.module is module,
            )

        return max(calls, key=merit, default=None)

    def _clues(self, call: ModuleCall | None, *, gives_text: bool) -> TargetClues:
        """Return what points to the targets. With `gives_text`, the output is taken to be text."""
        score = score_or_default(self._options.score)
        judged_by, combined_with = selection.parts_compared(self._step, score)
        clues = TargetClues((), None, judged_by, combined_with)
        if call is not None:
            clues = clues._replace(reaching=call.parts_read, output=call.output)
        return clues._replace(output=[""]) if gives_text else clues

    def _part_judged_by(self, target: str, clues: TargetClues) -> str:
        """Return the part that verdicts compare with, also if `unpack` computes the targets."""
        part = self._first.likeliest_target(clues) if target == TARGETS else target
        return part if part else next(iter(self._step.parts))

    def _kind(self, reaching: frozenset[str], target: str | None) -> InputKind:
        return self._first.kind(reaching, target, controls=self._trace.read_as_numbers)

    def _layer_text(self, call: ModuleCall) -> str:
        """Return the name by which the user is told of a call's module."""
        name = self._layer_names.get(call.module)
        if name is None:
            return f"a {type(call.module).__name__}"
        return f"`{name}`" if name else "`forward`"

    # The step up to a verdict

    def _up_to_verdict(
        self, verdict: Verdict, ranked: list[Verdict], target: str | None
    ) -> Iterator[Proposal]:
        """Yield the replays that end at the verdict, which is one of those `ranked`."""
        step = self._step
        options = self._options
        rows = verdict.rows_judged(step.rows)
        outputs, _ = verdict.by_row(rows)
        raw_targets = True
        if target is not None and target != TARGETS:
            raw_targets = selection.has_raw_targets(verdict, step, target)
        judges_by_changed_targets = not raw_targets and options.needs_targets
        targets_text = options.targets_text(target)
        if not raw_targets:
            targets_text += ", as the step changes them"
        warnings = doubts.warning_of_units(verdict, target) if judges_by_changed_targets else ()

        measured = MeasuredCall(
            self._kind(self._parts_reaching(verdict), target),
            _no_caller_yet,
            selection.score_for(verdict, outputs, options.score),
            description=(self._verdict_text(verdict), targets_text),
            shortcut=self._shortcut(verdict, outputs) if raw_targets else None,
            raw_targets=raw_targets,
            ignore_index=verdict.ignore_index,
            threshold=verdict.threshold,
            warnings=(*warnings, *doubts.warning_of_rivals(verdict, ranked)),
        )
        for replayed in _replayed(measured, step, verdict, with_targets=judges_by_changed_targets):
            yield Proposal(replayed, outputs, verdict, skips_rows=rows < step.rows)

    def _calls_behind(self, verdict: Verdict) -> list[ModuleCall]:
        """Return the calls whose outputs went into those that the verdict judges."""
        return [self._trace.calls[number] for number in verdict.output_origin.call_numbers]

    def _parts_reaching(self, verdict: Verdict) -> frozenset[str]:
        """Return the parts that go into the verdict's networks, or else into its outputs."""
        calls = self._trace.last_calls() if verdict.inside else self._calls_behind(verdict)
        parts = frozenset(name for call in calls for name in call.parts_read)
        return parts if parts else verdict.output_origin.parts

    def _verdict_text(self, verdict: Verdict) -> str:
        """Return what the user is told is called, when a replay ends at the verdict."""
        text = f"`{self._step.name}` up to its {verdict.name}"
        calls = sorted(self._calls_behind(verdict), key=lambda call: call.number)
        if calls:
            text += ", through " + ", ".join(dict.fromkeys(map(self._layer_text, calls)))
        return text

    def _shortcut(self, verdict: Verdict, outputs: Tensor) -> DirectCall | None:
        """Return the call whose own output the verdict judges, if the step does no more to it."""
        if self._step.swaps_weights or not (verdict.inside or verdict.output_origin.unchanged):
            return None
        calls = self._trace.calls if verdict.inside else self._calls_behind(verdict)
        for call in calls:
            for path, tensor in leaves(call.output).items():
                if _can_stand_for(tensor, outputs):
                    return DirectCall.of(call, picker_of(path))
        return None

    # The step up to a metric of text

    def _judges_text(self) -> bool:
        """Say whether to measure the two lists of strings that the step gives to a metric."""
        options = self._options
        if not self._trace.transcripts or options.forward is not None:
            return False
        if options.score is not None:
            return isinstance(options.score, TextScore)
        return all(verdict.priority <= Priority.LONE_DECISION for verdict in self._trace.verdicts)

    def _up_to_transcripts(self, update: ModuleCall) -> Iterator[Proposal]:
        """Yield the replays that end at a metric's update with two lists of strings.

        The targets are those of the metric, which the step may have decoded or normalised.
        """
        step = self._step
        options = self._options
        outputs, targets = update.output
        strings = strings_in(step.batch)
        target = next((name for name in strings if list(strings[name]) == list(targets)), None)
        metric = type(update.module).__name__
        targets_text = options.targets_text(None)
        if options.needs_targets:
            targets_text = f"those of its {metric}"
        measured = MeasuredCall(
            self._kind(update.parts_read, target),
            _no_caller_yet,
            WordErrors() if options.score is None else options.score,
            description=(f"`{step.name}` up to its {metric}", targets_text),
            raw_targets=target is not None,
        )
        judges_by_changed_targets = target is None and options.needs_targets
        pick = _transcripts_with_targets if judges_by_changed_targets else _transcripts
        for replayed in _replayed(measured, step, update, pick=pick):
            yield Proposal(replayed, list(outputs), skips_rows=len(outputs) < step.rows)

    # The step up to its network

    def _up_to_call(
        self, call: ModuleCall, num_calls: int, target: str | None
    ) -> Iterator[Proposal]:
        """Yield the calls that end at the network's output. It is one of `num_calls` candidates.

        They serve a step without a verdict, and a score that was written for that output.
        """
        step = self._step
        options = self._options
        kind = self._kind(call.parts_read, target)
        pick = self._picker(call)
        direct = DirectCall.of(call, pick)
        score = options.score
        if score is None and are_strings(call.output):
            score = WordErrors()
        layer = self._layer_text(call)
        targets_text = options.targets_text(target)
        warnings = (
            () if options.has_custom_score else doubts.warnings_of_a_guess(step, layer, num_calls)
        )
        measured = MeasuredCall(
            kind,
            _no_caller_yet,
            score,
            description=(layer, targets_text),
            warnings=warnings,
        )

        args, kwargs = call.arguments
        takes_one_part = direct is not None and len(args) + len(kwargs) == len(call.parts_read) == 1
        if takes_one_part and options.has_custom_score and defines_forward(step.module):
            caller = _on_the_noisy_part(step.module, kind)
            description = ("`forward`", targets_text)
            yield Proposal(replace(measured, caller=caller, description=description))
            return
        with_shortcut = replace(measured, shortcut=None if step.swaps_weights else direct)
        for replayed in _replayed(with_shortcut, step, call, pick=pick):
            yield Proposal(replayed, expected=pick(call.output))
        if direct is not None:
            # Later checks name what fails the proof, such as rows that depend on each other.
            yield Proposal(replace(measured, caller=direct))

    def _picker(self, call: ModuleCall) -> Picker:
        judged = {
            path
            for verdict in self._trace.verdicts
            for number, path in verdict.output_origin.outputs
            if number == call.number
        }
        return self._first.picker(call.output, judged)

    # As the user says

    def _by_forward(self, calls: list[ModuleCall]) -> Proposal:
        """Return the user's `forward`, on the inputs that the step gives its network."""
        options = self._options
        call = self._network_call(calls)
        assert call is not None
        score = options.score
        # What `forward` gives is not known yet, but the targets may show that it is text.
        has_only_transcripts = (
            self._first.has_transcripts and self._step.parts.keys() <= call.parts_read
        )
        if score is None and options.needs_targets and has_only_transcripts:
            score = WordErrors()
        target = self._first.target(self._clues(call, gives_text=isinstance(score, TextScore)))

        network = options.network(self._step.module)
        kind = self._kind(call.parts_read, target)
        description = (options.forward_text, options.targets_text(target))
        is_the_steps_network = network is call.module
        direct = DirectCall.of(call, whole_output) if is_the_steps_network else None
        if direct is not None:
            return Proposal(MeasuredCall(kind, direct, score, description))
        warnings = doubts.warning_of_forward(
            kind.inputs, _main_input(kind), options.forward, is_the_steps_network
        )
        caller = _on_the_noisy_part(network, kind)
        return Proposal(MeasuredCall(kind, caller, score, description, warnings=warnings))

    def _by_convention(self) -> Iterator[Proposal]:
        """Yield the module or `forward`, on the inputs that `unpack` or convention gives."""
        options = self._options
        step = self._step
        if options.forward is None and options.unpack is None:
            doubts.refuse_a_lost_trail(step, self._first.usual_input_tensors())
        measured = self._first.by_convention(step.module)
        if options.forward is None and not options.has_custom_score:
            # What `unpack` computes goes straight to the module, which the step may not do. So the
            # call is held against the step's first loss, and the user is warned if they differ.
            for verdict in self._trace.verdicts:
                if verdict.priority is Priority.LOSS and verdict.outputs.shape[:1] == (step.rows,):
                    yield Proposal(measured, verdict.outputs, verdict)
                    break
        yield Proposal(measured)


# Callers


def _no_caller_yet(batch: Any, rows: int) -> None:
    """Hold the place of the caller in a `MeasuredCall` that is still being put together."""


def _replayed(
    measured: MeasuredCall,
    step: WatchedStep,
    end: Event,
    *,
    pick: Picker = whole_output,
    with_targets: bool = False,
) -> Iterator[MeasuredCall]:
    """Yield the call with each way to replay the step, the one with the fewest side effects first.

    That one poses as a later batch of the sanity check. The last has the arguments as watched.
    """
    ways = [(step.later_arguments, True), (step.later_arguments, False), (step.arguments, False)]
    for arguments, poses_as_sanity_check in dict.fromkeys(ways):
        replay = Replay(
            step,
            end,
            arguments,
            pick=pick,
            with_targets=with_targets,
            poses_as_sanity_check=poses_as_sanity_check,
        )
        yield replace(measured, caller=replay, scope=Scope.ATTRIBUTES)


def _can_stand_for(tensor: Tensor, outputs: Tensor) -> bool:
    """Say whether a tensor has the values of a verdict's outputs, with rows and classes alike."""
    same_layout = tensor.shape[:2] == outputs.shape[:2] or tensor.numel() == len(outputs)
    return same_layout and tensors_equal(tensor.float().flatten(), outputs.float().flatten())


def _transcripts(update: tuple[Any, Any]) -> list[str]:
    outputs, _ = update
    return list(outputs)


def _transcripts_with_targets(update: tuple[Any, Any]) -> Judged:
    outputs, targets = update
    return Judged(list(outputs), encoded_rows(targets))


def _main_input(kind: InputKind) -> str:
    """Return the part that gets the noise, or the first input if the noise is on a layer."""
    return kind.noisy if kind.noisy else kind.inputs[0]


def _on_the_noisy_part(network: Any, kind: InputKind) -> Caller:
    """Return a caller that gives the network only the main input of each batch."""
    name = _main_input(kind)
    return lambda batch, rows: network(parts_of(batch)[name])
