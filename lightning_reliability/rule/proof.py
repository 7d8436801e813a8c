"""The one loop over proposals. It takes the first that repeats, on single inputs, what was seen."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import MeasuredCall, MeasuredModel
from lightning_reliability.engine.calls.options import FORWARD
from lightning_reliability.engine.inputs.batches import row_tensors
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.padding import Padding
from lightning_reliability.engine.kinds.sequences import Lengths, Sequences
from lightning_reliability.engine.kinds.tensors import Tensors
from lightning_reliability.engine.ranks.lockstep import Lockstep, on_every_rank
from lightning_reliability.engine.runtime import Runtime, at_precision
from lightning_reliability.errors import SkippedRowError
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.inputs import Arguments
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.perturbed import PerturbedInput, PerturbedLayer
from lightning_reliability.model.precision import agree, autocast_dtype, rounding
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import MEASURING
from lightning_reliability.rule.proposals.first_batch import check_labels
from lightning_reliability.rule.proposals.proposal import Proposal
from lightning_reliability.rule.sources import Source
from lightning_reliability.rule.watching.verdict import Priority, Verdict
from lightning_reliability.tensors.rows import UNLABELLED
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import leaves

# A step with many metrics has many verdicts, and each attempt costs calls.
_MOST_ATTEMPTS = 12


def proved_call(
    source: Source, runtime: Runtime, counter: CallCounter, lockstep: Lockstep | None = None
) -> MeasuredCall:
    """The first of the source's proposals that can be proved. Sharded ranks call it together."""
    proposals = source.proposals()
    best = on_every_rank(runtime, lockstep, partial(next, proposals))
    _lend_a_stand_in(lockstep, best.measured, source, runtime)
    parts = row_tensors(source.batch, source.batch)
    check_labels(best.measured, source.batch, parts, source.options)

    def prove() -> MeasuredCall:
        with at_precision(runtime), lockstep.together() if lockstep else nullcontext():
            prover = _Prover(source, runtime, counter, lockstep, autocast_dtype(runtime.device))
            return _first_proved(prover, chain([best], proposals))

    measured = on_every_rank(runtime, lockstep, prove)
    _lend_a_stand_in(lockstep, measured, source, runtime)
    return measured


def _first_proved(prover: _Prover, proposals: Iterable[Proposal]) -> MeasuredCall:
    dropped: list[Verdict] = []
    for proposal in proposals:
        verdict = proposal.verdict
        if verdict is not None and len(dropped) >= _MOST_ATTEMPTS:
            continue
        if (measured := prover.proved(proposal)) is None:
            if verdict is not None:
                dropped.append(verdict)
            continue
        # A lone decision may concern a single row, and was only a guess.
        lost = [
            each
            for each in dropped
            if each is not verdict and each.priority != Priority.LONE_DECISION
        ]
        if lost and not (verdict and _same_values(lost[0], verdict)):
            warning = (
                f"The step could not be repeated up to its {lost[0].name} on single inputs "
                f"({prover.cause}). So {measured.description[0]} is taken instead, which may be "
                f"another function. {FORWARD}"
            )
            measured = replace(measured, warnings=(*measured.warnings, warning))
        return measured
    raise ValueError(
        f"The step could not be repeated on single inputs ({prover.cause}). It may use statistics "
        f"of the whole batch, or data that are not tensors. {FORWARD}"
    )


def _same_values(first: Verdict, second: Verdict) -> bool:
    return agree(first.outputs.flatten(), second.outputs.flatten(), 0.0)


def _lend_a_stand_in(
    lockstep: Lockstep | None, measured: MeasuredCall, source: Source, runtime: Runtime
) -> None:
    """Give a sharded rank an input to pass while the others work."""
    if lockstep is None or not (first := measured.kind.split(source.batch)[:1]):
        return
    with torch.inference_mode(False), torch.no_grad():
        model = MeasuredModel(runtime, source.module, measured.without_replay(), first * 2)
        arguments = Arguments.of(model.inputs)
        if (layer := source.options.perturb_at) is None:
            lockstep.stand_in(PerturbedInput(model, arguments, None, "noisy"))
        else:
            lockstep.stand_in(PerturbedLayer.of(model, arguments, layer, None))


@dataclass
class _Prover:
    """`autocast` is the precision that is in force. `cause` is why the last proof failed."""

    source: Source
    runtime: Runtime
    counter: CallCounter
    lockstep: Lockstep | None
    autocast: torch.dtype | None
    cause: str = "it gave other outputs"

    def proved(self, proposal: Proposal) -> MeasuredCall | None:
        """Its cheapest variant that gives the expected outputs, if any does."""
        if proposal.expected is None:
            return proposal.measured
        for measured in self._variants(proposal.measured):
            try:
                if self._repeats(measured, proposal):
                    return self._with_shared_padding(measured)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                self.cause = f"{type(error).__name__}: {error}"
        return None

    def _variants(self, measured: MeasuredCall) -> Iterator[MeasuredCall]:
        """The cheapest first: without padding, and by the shortcut."""
        kinds = [measured.kind]
        if isinstance(rows := kinds[0], Tensors) and (
            padding := rows.padding_of(self.source.batch)
        ):
            kinds.insert(0, Sequences.of(rows, padding))
        for kind in (variant for each in kinds for variant in each.variants(self.source.batch)):
            if measured.shortcut is not None:
                yield replace(measured, kind=kind, variant=kind.split(self.source.batch)[0].variant)
            yield replace(measured, kind=kind, shortcut=None)

    def _outputs(
        self, measured: MeasuredCall, examples: Sequence[Example], *calls: list[int]
    ) -> list[Any]:
        """The scored outputs of each of `calls`, which list rows of `examples`."""
        with torch.inference_mode(False):
            model = MeasuredModel(self.runtime, self.source.module, measured, examples)
        results = []
        with Guard(MEASURING, model, model.stack.device) as guard:
            for rows in calls:
                self.counter.add(len(rows))
                call = partial(model, **{name: each[rows] for name, each in model.inputs.items()})
                result = call() if self.lockstep is None else self.lockstep.run(call, None)
                results.append(result.outputs if isinstance(result, Judged) else result)
                guard.contents.notice_changes()
                guard.contents.reset()
        return results

    @property
    def _rounding(self) -> float:
        source = self.source
        weights = () if source.module is None else source.module.parameters()
        dtypes = {self.autocast, *(x.dtype for x in (*weights, *leaves(source.batch).values()))}
        if source.step is not None:
            dtypes |= {call.autocast for call in source.step.trace.calls}
        return rounding(self.runtime.device, dtypes)

    def _repeats(self, measured: MeasuredCall, proposal: Proposal) -> bool:
        """Whether two of the batch's rows give by themselves what they gave in it."""
        examples = measured.kind.split(self.source.batch)
        padded = isinstance(measured.kind, Sequences)
        rows = list(range(len(examples)))
        if proposal.skips_rows:
            # Only of the first and the last that the step keeps is the place known.
            count = len(proposal.expected)
            first, last = (self._first_kept(measured, examples, x) for x in (rows, rows[::-1]))
            places = {first: 0, last: count - 1}
        else:
            count = len(examples)
            shortest = min(rows, key=lambda row: examples[row].nbytes)
            places = {row: row for row in (shortest, rows[-1])}
        for row, place in places.items():
            # Twice, since some models cannot take a batch of one.
            (ours,) = self._outputs(measured, [examples[row]], [0, 0])
            if not self._close(ours, 0, proposal.expected, place, count, padded):
                # A model that is random itself can match nothing, and is reported as such later.
                return not padded and self._is_random(measured, examples[row])
        return True

    def _is_random(self, measured: MeasuredCall, example: Example) -> bool:
        once, again = self._outputs(measured, [example], [0, 0], [0, 0])
        return not self._close(once, 0, again, 0, 2, False)

    def _first_kept(self, measured: MeasuredCall, examples: list[Example], rows: list[int]) -> int:
        """The first of these rows that the step does not skip."""
        for row in rows:
            with suppress(SkippedRowError):
                self._outputs(measured, [examples[row]], [0, 0])
                return row
        raise SkippedRowError

    def _with_shared_padding(self, measured: MeasuredCall) -> MeasuredCall:
        """With a way to pad under which the shortest and the longest input keep their outputs."""
        kind = measured.kind
        if not isinstance(kind, Sequences) or (kind.padding.left and kind.noisy is None):
            return measured
        examples = sorted(kind.split(self.source.batch), key=lambda each: each.nbytes)
        pair = [examples[0], examples[-1]]
        try:
            alone = [self._outputs(measured, [each], [0, 0])[0] for each in pair]
        except SkippedRowError:
            return measured
        first, second = ([x.shape for x in leaves(each).values()] for each in alone)
        if first != second and not self._ignores_padding(measured, kind.padding, pair[0].target):
            return measured
        cuts = first == second and kind.noisy is not None
        lengths = Lengths.TO_THE_CALL if cuts else Lengths.TO_THE_GROUP
        shared = replace(measured, kind=replace(kind, lengths=lengths))
        # A model that packs its sequences may refuse the shortest first, or by itself.
        calls = [0, 1], [0, 0]
        with suppress(RuntimeError, ValueError, IndexError, AssertionError):
            results = self._outputs(shared, pair, *calls)
            if all(
                self._close(alone[example], 0, result, row, 2, True)
                for rows, result in zip(calls, results, strict=True)
                for row, example in enumerate(rows)
            ):
                return shared
        return measured

    def _ignores_padding(
        self, measured: MeasuredCall, padding: Padding, target: str | None
    ) -> bool:
        """Whether the labels of padded tokens say that they do not count."""
        ignored = padding.fills.get(target or "") in {UNLABELLED, measured.ignore_index} - {None}
        return self.source.options.needs_targets and ignored and not padding.left

    def _close(
        self, ours: Any, own_row: int, theirs: Any, row: int, count: int, padded: bool
    ) -> bool:
        """Whether a row of `ours` is a row of `theirs`, which has `count` and may be `padded`."""
        if are_strings(theirs):
            return are_strings(ours) and ours[own_row] == theirs[row]
        ours = leaves(ours)
        by_row = {
            name: whole
            for name, whole in leaves(theirs).items()
            if whole.shape[:1] == (count,) and whole.is_floating_point()
        }
        if isinstance(theirs, Tensor):
            by_row = dict.fromkeys(["logits" if "logits" in ours else ""], theirs)
        for name, whole in by_row.items():
            if name not in ours:
                return False
            mine, other = ours[name][own_row], whole[row]
            options = [other.reshape(mine.shape)] if other.numel() == mine.numel() else []
            if padded and not options and mine.ndim == other.ndim:
                options = [
                    other[tuple(slice(size) for size in mine.shape)],
                    other[tuple(slice(-size, None) for size in mine.shape)],
                ]
            if not any(agree(mine, each, self._rounding) for each in options):
                return False
        return True
