"""From one watched step and the user's arguments to the calls that could be measured."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import FORWARD, StepOptions
from lightning_reliability.engine.inputs.batches import read_batch
from lightning_reliability.engine.kinds.example import TARGETS
from lightning_reliability.engine.kinds.graphs import EDGES, GraphCollator
from lightning_reliability.engine.kinds.tensors import Collator, emptied
from lightning_reliability.model.inputs import Arguments, has_rows
from lightning_reliability.monitor.step import selection
from lightning_reliability.monitor.step.callers import DirectCall, Picker, Replay
from lightning_reliability.monitor.step.tracer import Call
from lightning_reliability.monitor.step.verdict import Kind, Rank, Verdict
from lightning_reliability.monitor.step.watch import WatchedStep
from lightning_reliability.monitor.trainer_access import defines_forward
from lightning_reliability.scores.base import output_tensor
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.tensors.trees import equal, is_graph, leaves, same


@dataclass
class Candidate:
    """It holds only if it gives the `expected` outputs on the watched batch, if any."""

    measured: MeasuredCall
    expected: Any = None
    verdict: Verdict | None = None


class Inference:
    """`select` takes from a batch what `unpack`, or else convention, is applied to."""

    def __init__(
        self,
        module: Any,
        step_name: str,
        step: WatchedStep,
        select: Callable[[Any], Any],
        options: StepOptions,
    ) -> None:
        self._module, self._name, self._step = module, step_name, step
        self._select, self._options = select, options
        self._layers = {layer: f"`{name or 'forward'}`" for name, layer in module.named_modules()}
        try:
            said = read_batch(select(step.batch), options.unpack)
        except (ValueError, TypeError):
            if options.unpack is not None or not (step.trace.last_calls() or step.trace.verdicts):
                raise
            said = None
        names = {id(tensor): name for name, tensor in step.parts.items()}
        self._said = said
        self._usual_inputs = {names.get(id(x)) for x in leaves(said[0]).values()} if said else set()
        self._usual_target = names.get(id(said[1])) if said else None

    def candidates(self) -> Iterator[Candidate]:
        """The best first. Later ones are worked out only if the earlier cannot be proved."""
        options, calls = self._options, self._last_calls()
        followed = calls or (self._step.trace.verdicts and None not in self._usual_inputs)
        followed = followed and not (is_graph(self._step.batch) and options.unpack is not None)
        if not followed or (options.forward is not None and (options.unpack or not calls)):
            yield from self._as_told()
            return
        call = self._network_call(calls)
        target = self._target(call)
        if options.forward is not None:
            yield self._by_forward(call, target)
            return
        verdicts = []
        if target is not None and not options.own_score:
            verdicts = selection.ranked(self._step, options.score, self._judged(target, call))
        if not verdicts and options.score is None:
            self._refuse_regression(call, target)
        for verdict in verdicts:
            yield from self._up_to_verdict(verdict, verdicts, target)
        if call is None:
            yield from self._as_told()
        else:
            yield from self._up_to_call(call, calls, target)

    # The network and the targets

    def _last_calls(self) -> list[Call]:
        """Without exact repeats, and with only those that read what `unpack` names."""
        told = self._usual_inputs if self._options.unpack is not None else set()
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

    def _target(self, call: Call | None) -> str | None:
        options = self._options
        if options.unpack is not None:
            computed = self._said is not None and self._said[1] is not None
            return self._usual_target or (TARGETS if computed else None)
        try:
            return self._inferred_target(call)
        except ValueError:
            if options.needs_targets:
                raise
            return None

    def _inferred_target(self, call: Call | None) -> str | None:
        score = self._options.score or Misclassification()
        # A tensor that names the groups is no candidate, unless it is the usual target.
        grouping = {str(self._options.group_by)} - {self._usual_target}
        return selection.target_part(self._step, call, score, self._usual_target, grouping)

    def _judged(self, target: str, call: Call | None) -> str:
        """The part that verdicts compare with, where `unpack` computes the targets from it."""
        inferred = self._inferred_target(call) if target == TARGETS else target
        return inferred or next(iter(self._step.parts))

    def _refuse_regression(self, call: Call | None, target: str | None) -> None:
        for each in self._step.trace.verdicts:
            if each.kind is not Kind.REGRESSION or each.target is None:
                continue
            # Some classifiers are trained by squared error.
            labels = self._step.parts.get(target or "") if each.target.source == target else None
            if labels is None or not selection.accepts(Misclassification(), each.outputs, labels):
                raise ValueError(
                    f"The step judges its outputs by `{each.name}`, so the model is no classifier. "
                    "Say how far from its target an output may be: `score=Tolerance(...)`."
                )

    def _collator(self, reaching: frozenset[str], target: str | None) -> Collator:
        step, options, select = self._step, self._options, self._select
        reached = [name for name in step.parts if name in reaching]
        inputs = [name for name in reached if name != target] or reached
        lone = options.unpack is not None and len(self._usual_inputs) == 1
        told = next(iter(self._usual_inputs)) if lone else None

        def read(batch: Any) -> tuple[Any, Tensor | None] | None:
            own = select(batch)
            pair = read_batch(own, options.unpack) if options.unpack is not None else (own, None)
            if own is None or pair is None:
                return None
            return batch, pair[1] if target in (TARGETS, None) else leaves(batch).get(target)

        if is_graph(step.batch):
            noisy = str(options.perturb or ("x" if "x" in step.parts else EDGES))
            if options.perturb_at is not None or noisy not in (*step.parts, EDGES):
                raise ValueError(
                    f"Noise on graphs goes on one of {list(step.parts)}. Name it with `perturb=`."
                )
            return GraphCollator.of(read, step.batch, noisy, inputs)
        return Collator(
            read,
            emptied(step.batch, step.parts),
            list(step.parts),
            inputs,
            options.noisy_part({name: step.parts[name] for name in inputs}, told),
            controls=frozenset(step.trace.read_as_numbers - {target}),
            on_host=frozenset(name for name, each in leaves(step.batch).items() if each.is_cpu),
            whole=len(leaves(select(step.batch))) == len(leaves(step.batch)),
        )

    # The step itself

    def _replays(self, end: Call | Verdict, pick: Picker, with_targets: bool) -> Iterator[Replay]:
        # Steps often log pictures of their first batch, so that is the last one to pose as.
        own = self._step.arguments
        for arguments in dict.fromkeys([(1, *own[1:])[: len(own)], own]):
            yield Replay(self._module, self._name, self._step, end, pick, arguments, with_targets)

    def _up_to_verdict(
        self, verdict: Verdict, others: list[Verdict], target: str | None
    ) -> Iterator[Candidate]:
        step, options, notes = self._step, self._options, []
        outputs, _ = verdict.by_row(step.rows)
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
                f"The step judges several outputs, and the monitor measures those of its first "
                f"`{verdict.name}`. `forward=` chooses others."
            )
        measured = MeasuredCall(
            self._collator(reaching or verdict.origin.parts, target),
            lambda batch, rows: None,
            selection.score_for(verdict, outputs, options.score),
            (
                f"`{self._name}` up to its {verdict.name}" + f", through {called}" * bool(called),
                _targets_text(target, options) + ", as the step changes them" * (not raw),
            ),
            self._shortcut(verdict, outputs) if raw else None,
            raw_targets=raw,
            ignore_index=verdict.ignore_index,
            warnings=notes,
        )
        for replay in self._replays(verdict, lambda x: x, not raw and options.needs_targets):
            yield Candidate(replace(measured, caller=replay), outputs, verdict)

    def _shortcut(self, verdict: Verdict, outputs: Tensor) -> DirectCall | None:
        """The call whose own output the verdict judges, if the step does nothing else to it."""
        calls = self._step.trace.calls
        if self._step.swaps_weights or not (verdict.inside or verdict.origin.unchanged):
            return None
        for call in calls if verdict.inside else [calls[at] for at in verdict.origin.calls]:
            for name, x in leaves(call.output).items():
                laid_out = x.shape[:2] == outputs.shape[:2] or x.numel() == len(outputs)
                if laid_out and equal(x.float().flatten(), outputs.float().flatten()):
                    return DirectCall.of(call, partial(_leaf, name))
        return None

    def _up_to_call(self, call: Call, calls: list[Call], target: str | None) -> Iterator[Candidate]:
        """A step without a verdict, or a score that was written for the network's own outputs."""
        assert call.origin is not None
        options, module = self._options, self._module
        collator, pick = self._collator(call.origin.parts, target), self._picker(call)
        notes = [
            f"The step makes {len(calls)} network calls, and does not show which one it judges. "
            f"The monitor measures {self._layer(call)}. `forward=` settles it."
        ] * (len(calls) > 1 and not options.own_score)
        notes += [
            "The step changes the network's outputs or its predictions in a way that the monitor "
            f"cannot follow, so it measures the outputs of {self._layer(call)}. {FORWARD}"
        ] * (not options.own_score and any(map(_is_obscure, self._step.trace.verdicts)))
        direct = DirectCall.of(call, pick)
        text = self._layer(call), _targets_text(target, options)
        measured = MeasuredCall(
            collator, lambda batch, rows: None, options.score, text, warnings=notes
        )
        lone = sum(map(len, call.arguments)) == len(call.origin.parts) == 1
        if direct and lone and options.own_score and defines_forward(module):
            yield self._on_one_tensor(measured, module, "`forward`")
            return
        for replay in self._replays(call, pick, False):
            shortcut = None if self._step.swaps_weights else direct
            yield Candidate(replace(measured, caller=replay, shortcut=shortcut), pick(call.output))
        if direct is not None:
            # Such as a network whose rows depend on each other, which later checks will name.
            yield Candidate(replace(measured, caller=direct))

    def _picker(self, call: Call) -> Picker:
        """How to get what is scored from what the network returns. The user's score gets it all."""
        found, verdicts = leaves(call.output), self._step.trace.verdicts
        rows = [name for name, each in found.items() if each.shape[:1] == (self._step.rows,)]
        met = {name for each in verdicts for at, name in each.origin.outputs if at == call.number}
        names = [name for name in rows if name in met]
        if self._options.own_score:
            return lambda output: output
        if {each.ndim for each in found.values()} == {0} and self._step.rows > 1:
            raise ValueError(f"The network returns nothing with one row an input. {FORWARD}")
        if not found or (
            output_tensor(call.output) is not None and names in ([], [""], ["logits"])
        ):
            return lambda output: output
        if len(names := names or rows) != 1:
            raise ValueError(
                f"The network returns the tensors {list(found)}, and the step does not show which "
                f"one to score. {FORWARD}"
            )
        return partial(_leaf, names[0])

    def _layer(self, call: Call) -> str:
        return self._layers.get(call.module, f"a {type(call.module).__name__}")

    # As the user says

    def _by_forward(self, call: Call | None, target: str | None) -> Candidate:
        assert call is not None
        assert call.origin is not None
        options, network = self._options, self._options.network(self._module)
        collator, text = self._collator(call.origin.parts, target), _forward_text(options)
        description = text, _targets_text(target, options)
        measured = MeasuredCall(collator, lambda batch, rows: None, options.score, description)
        if network is call.module and (direct := DirectCall.of(call, lambda output: output)):
            return Candidate(replace(measured, caller=direct))
        if len(collator.inputs) > 1:
            measured.warnings.append(
                f"The step gives its network {collator.inputs}, but `forward` gets only "
                f"{collator.noisy or collator.inputs[0]!r}. Name all that it needs with `unpack=`, "
                "or leave it out."
            )
        elif network is call.module:
            measured.warnings.append(
                f"The step changes the batch before it calls {options.forward!r}, but `forward` "
                "gets it as it is. Pass a function that makes the same change, or leave it out."
            )
        return self._on_one_tensor(measured, network, text)

    def _on_one_tensor(self, measured: MeasuredCall, network: Any, text: str) -> Candidate:
        name = measured.collator.noisy or measured.collator.inputs[0]
        return Candidate(
            replace(
                measured,
                caller=lambda batch, rows: network(leaves(batch)[name]),
                description=(text, measured.description[1]),
            )
        )

    def _as_told(self) -> Iterator[Candidate]:
        """The module or `forward`, on the inputs that `unpack` or convention gives."""
        options, select, step = self._options, self._select, self._step
        said = self._said or read_batch(select(step.batch), options.unpack)
        assert said is not None
        parts = {name: each for name, each in leaves(said[0]).items() if has_rows(each)}
        if options.forward is None and options.unpack is None:
            _refuse_a_lost_trail(step, parts)
        network = options.network(self._module)
        collator = Collator(
            lambda batch: read_batch(select(batch), options.unpack),
            emptied(said[0], parts),
            list(parts),
            list(parts),
            options.noisy_part(parts),
            on_host=frozenset(name for name, each in leaves(said[0]).items() if each.is_cpu),
        )
        target = self._usual_target or (None if said[1] is None else TARGETS)
        measured = MeasuredCall(
            collator,
            lambda inputs, rows: Arguments.of(inputs).apply(network),
            options.score,
            (_forward_text(options), _targets_text(target, options)),
        )
        if options.forward is None and not options.own_score:
            # What `unpack` computes goes straight to the module, which the step may not do.
            for verdict in step.trace.verdicts:
                if verdict.rank is Rank.LOSS and verdict.outputs.shape[:1] == (step.rows,):
                    yield Candidate(measured, verdict.outputs, verdict)
                    break
        yield Candidate(measured)


def _leaf(name: str, output: Any) -> Tensor:
    return leaves(output)[name]


def _rivals(other: Verdict, verdict: Verdict) -> bool:
    """Whether it judges other outputs by as telling a rule."""
    alike = (other.rank, other.inside) == (verdict.rank, verdict.inside) and other.rank >= Rank.LOSS
    return (
        alike
        and other.origin.outputs != verdict.origin.outputs
        and not (
            other.outputs.shape == verdict.outputs.shape
            and torch.allclose(other.outputs, verdict.outputs)
        )
    )


def _is_obscure(verdict: Verdict) -> bool:
    """Whether the step works with outputs that it has changed, and no verdict could be taken."""
    return not verdict.origin.unchanged and not verdict.inside and verdict.origin.computed


def _forward_text(options: StepOptions) -> str:
    forward = options.forward
    return "the function given as `forward`" if callable(forward) else f"`{forward or 'forward'}`"


def _targets_text(target: str | None, options: StepOptions) -> str:
    if not options.needs_targets or target is None:
        return "none" if options.own_score else "the prediction without noise"
    return "what `unpack` gives" if target == TARGETS else f"the batch's {target!r}"


def _refuse_a_lost_trail(step: WatchedStep, inputs: dict[str, Tensor]) -> None:
    sizes = {each.numel() for each in inputs.values()}
    given = (each for call in step.trace.calls for each in leaves(call.arguments).values())
    if any(each.numel() in sizes and each.min() != each.max() for each in given):
        raise ValueError(
            "The step gives its network what looks like the inputs, but by a way that the monitor "
            f"cannot follow, such as NumPy. {FORWARD}"
        )
