"""Take the first proposal that gives, on single rows, what those rows gave in their batch.

A simulation calls the model on noisy copies of one row, and not on the user's batch. That is the
same function only if rows do not depend on each other. Here they do:

    logits = self.net((x - x.mean()) / x.std())

So two rows of the first batch are put through each proposal by themselves, and their outputs are
compared with those that were watched. The same test shows whether padding can be left out, and
whether the network can be called directly in place of the whole step.
"""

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
from lightning_reliability.engine.calls.options import FORWARD_ADVICE
from lightning_reliability.engine.inputs.batches import row_tensor_names
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.padding import Padding
from lightning_reliability.engine.kinds.sequences import Lengths, Sequences
from lightning_reliability.engine.kinds.tensors import Tensors
from lightning_reliability.engine.ranks.lockstep import Lockstep, on_every_rank
from lightning_reliability.engine.runtime import Runtime, at_precision
from lightning_reliability.errors import SkippedRowError
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.inputs import Arguments
from lightning_reliability.model.managed import without_targets
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.perturbed import PerturbedInput, PerturbedLayer
from lightning_reliability.model.precision import autocast_dtype, outputs_agree, rounding_tolerance
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import MEASURING
from lightning_reliability.rule.proposals import Proposal
from lightning_reliability.rule.sources import Source
from lightning_reliability.rule.watching.verdict import Priority, Verdict
from lightning_reliability.tensors.rows import UNLABELLED
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import leaves, strings_in

# After so many failed proofs, no further verdict is tried. A step with many metrics has many
# verdicts, and each attempt costs calls.
_MOST_ATTEMPTS = 12
# A row is called as two copies of itself, since some models cannot take a batch of one.
_TWO_COPIES = [0, 0]


def proved_call(
    source: Source, runtime: Runtime, counter: CallCounter, lockstep: Lockstep | None = None
) -> MeasuredCall:
    """Return the first of the source's proposals that can be proved.

    The ranks of a sharded model, which have a `lockstep`, must call this together.
    """
    proposals = source.proposals()
    best = on_every_rank(runtime, lockstep, partial(next, proposals))
    _lend_a_stand_in(lockstep, best.measured, source, runtime)
    _require_labels(best.measured, source)

    def prove() -> MeasuredCall:
        with at_precision(runtime), nullcontext() if lockstep is None else lockstep.together():
            prover = _Prover(source, runtime, counter, lockstep, autocast_dtype(runtime.device))
            return prover.first_proved(chain([best], proposals))

    measured = on_every_rank(runtime, lockstep, prove)
    _lend_a_stand_in(lockstep, measured, source, runtime)
    return replace(measured, cast_dtype=source.cast_dtype)


def _require_labels(measured: MeasuredCall, source: Source) -> None:
    """Raise if the score or the metrics need labels, and the batch has none."""
    options = source.options
    batch = source.batch
    tensor_names = row_tensor_names(batch, batch)
    examples = measured.kind.split(batch)
    uses_labels = options.needs_targets and (options.with_metrics or not options.has_custom_score)
    # A detector can do without labels, and a step that changes its targets hands them over itself.
    if not uses_labels or measured.kind.left_out_key or not measured.raw_targets:
        return
    if not examples or examples[0].y is not None:
        return
    for name, strings in strings_in(batch).items():
        if name != measured.kind.noisy:
            raise ValueError(
                f"The batch has no labels, or labels that are no numbers, like {strings[0]!r}. "
                "Only outputs that are text are compared with strings. Give each label the "
                "number of its output, as in `labels.map({'cat': 0, 'dog': 1})`, name the labels "
                "with `unpack=`, or pass reference='prediction'."
            )
    raise ValueError(
        f"There are no labels among the batch's tensors {list(tensor_names)}. Name them, as in "
        "`unpack=('image', 'mask')`, or pass reference='prediction' to compare with the clean "
        "prediction."
    )


def _lend_a_stand_in(
    lockstep: Lockstep | None, measured: MeasuredCall, source: Source, runtime: Runtime
) -> None:
    """Give a sharded rank an input to pass through the model while the other ranks work."""
    if lockstep is None:
        return
    examples = measured.kind.split(source.batch)
    if not examples:
        return
    with torch.inference_mode(False), torch.no_grad():
        model = MeasuredModel(runtime, source.module, measured.without_replay(), [examples[0]] * 2)
        arguments = Arguments.of(model.inputs)
        layer = source.options.perturb_at
        if layer is None:
            lockstep.stand_in(PerturbedInput(model, arguments, None, "noisy"))
        else:
            lockstep.stand_in(PerturbedLayer.of(model, arguments, layer, None))


@dataclass
class _Prover:
    """Tries proposals on single rows of the source's batch.

    Attributes:
        autocast: The dtype of the autocast that is in force, if one is.
        last_cause: Why a proof has failed, for the user. The latest exception overrides it.
    """

    source: Source
    runtime: Runtime
    counter: CallCounter
    lockstep: Lockstep | None
    autocast: torch.dtype | None
    last_cause: str = "it gave other outputs than in its batch"

    def first_proved(self, proposals: Iterable[Proposal]) -> MeasuredCall:
        """Return the first call that is proved, with a warning if a better one was not."""
        unproved: list[Verdict] = []
        for proposal in proposals:
            verdict = proposal.verdict
            if verdict is not None and len(unproved) >= _MOST_ATTEMPTS:
                continue
            measured = self._proved(proposal)
            if measured is not None:
                return self._with_warning_of_a_fallback(measured, verdict, unproved)
            if verdict is not None:
                unproved.append(verdict)
        raise ValueError(
            f"The step could not be repeated on single inputs ({self.last_cause}). It may use "
            f"statistics of the whole batch, or data that are not tensors. {FORWARD_ADVICE}"
        )

    def _with_warning_of_a_fallback(
        self, measured: MeasuredCall, verdict: Verdict | None, unproved: list[Verdict]
    ) -> MeasuredCall:
        """Add a warning if the best unproved verdict judges other values than the proved one."""
        # A lone decision may concern a single row, and was only a guess.
        lost = [
            other
            for other in unproved
            if other is not verdict and other.priority != Priority.LONE_DECISION
        ]
        if not lost:
            return measured
        best = lost[0]
        if verdict is not None and outputs_agree(
            best.outputs.flatten(), verdict.outputs.flatten(), 0.0
        ):
            return measured
        warning = (
            f"The step could not be repeated up to its {best.name} on single inputs "
            f"({self.last_cause}). So {measured.description[0]} is measured instead, which may be "
            f"another function. {FORWARD_ADVICE}"
        )
        return replace(measured, warnings=(*measured.warnings, warning))

    def _proved(self, proposal: Proposal) -> MeasuredCall | None:
        """Return the proposal's cheapest variant that gives the expected outputs, if any does."""
        if proposal.expected is None:
            return proposal.measured
        for measured in self._variants(proposal.measured):
            try:
                if self._repeats(measured, proposal):
                    return self._with_shared_padding(measured)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                self.last_cause = f"{type(error).__name__}: {error}"
        return None

    def _variants(self, measured: MeasuredCall) -> Iterator[MeasuredCall]:
        """Yield the ways to make a call. The cheapest is without padding, and by the shortcut."""
        batch = self.source.batch
        kinds = [measured.kind]
        if isinstance(measured.kind, Tensors):
            padding = measured.kind.padding_of(batch)
            if padding is not None:
                kinds.insert(0, Sequences.of(measured.kind, padding))
        for base in kinds:
            for kind in base.variants(batch):
                if measured.shortcut is not None:
                    yield replace(measured, kind=kind, variant=kind.split(batch)[0].variant)
                yield replace(measured, kind=kind, shortcut=None)

    # Single rows

    def _repeats(self, measured: MeasuredCall, proposal: Proposal) -> bool:
        """Say whether two of the batch's rows give by themselves what they gave in it."""
        examples = measured.kind.split(self.source.batch)
        padded = isinstance(measured.kind, Sequences)
        rows = range(len(examples))
        # `places` maps each row to be tried to its place among the expected outputs.
        if proposal.skips_rows:
            # Only the first and the last row that the step keeps have a known place.
            num_expected = len(proposal.expected)
            first = self._first_kept(measured, examples, rows)
            last = self._first_kept(measured, examples, reversed(rows))
            places = {first: 0, last: num_expected - 1}
        else:
            num_expected = len(examples)
            shortest = min(rows, key=lambda row: examples[row].nbytes)
            places = {shortest: shortest, rows[-1]: rows[-1]}
        for row, place in places.items():
            alone = self._outputs_alone(measured, examples[row])
            if not self._matches(alone, proposal.expected, place, num_expected, padded=padded):
                # A model that is random itself can match nothing, and is reported as such later.
                return not padded and self._is_random(measured, examples[row])
        return True

    def _is_random(self, measured: MeasuredCall, example: Example) -> bool:
        once, again = self._outputs(measured, [example], [_TWO_COPIES, _TWO_COPIES])
        return not self._matches(once, again, row=0, num_rows=2, padded=False)

    def _first_kept(
        self, measured: MeasuredCall, examples: list[Example], rows: Iterable[int]
    ) -> int:
        """Return the first of these rows that the step does not skip."""
        for row in rows:
            with suppress(SkippedRowError):
                self._outputs_alone(measured, examples[row])
                return row
        raise SkippedRowError

    # Rows of different lengths in one call

    def _with_shared_padding(self, measured: MeasuredCall) -> MeasuredCall:
        """Let rows of different lengths share calls, if padding leaves their outputs as they are.

        That is tried on the shortest and the longest row of the batch.
        """
        kind = measured.kind
        if not isinstance(kind, Sequences) or (kind.padding.left and kind.noisy is None):
            return measured
        examples = sorted(kind.split(self.source.batch), key=lambda example: example.nbytes)
        pair = [examples[0], examples[-1]]
        try:
            alone = [self._outputs_alone(measured, example) for example in pair]
        except SkippedRowError:
            return measured
        same_shapes = _shapes(alone[0]) == _shapes(alone[1])
        if not same_shapes and not self._ignores_padding(measured, kind.padding, pair[0].target):
            return measured
        can_be_cut = same_shapes and kind.noisy is not None
        lengths = Lengths.TO_THE_CALL if can_be_cut else Lengths.TO_THE_GROUP
        shared = replace(measured, kind=replace(kind, lengths=lengths))
        # A model that packs its sequences may refuse the shortest first, or by itself.
        with suppress(RuntimeError, ValueError, IndexError, AssertionError):
            if self._keeps_outputs(shared, pair, alone):
                return shared
        return measured

    def _keeps_outputs(self, shared: MeasuredCall, pair: list[Example], alone: list[Any]) -> bool:
        """Say whether a short and a long row, stacked together, give what each gave `alone`."""
        calls = [[0, 1], _TWO_COPIES]
        for indices, outputs in zip(calls, self._outputs(shared, pair, calls), strict=True):
            for row, index in enumerate(indices):
                if not self._matches(alone[index], outputs, row, num_rows=2, padded=True):
                    return False
        return True

    def _ignores_padding(
        self, measured: MeasuredCall, padding: Padding, target: str | None
    ) -> bool:
        """Say whether the labels of padded tokens mark them as not to be judged."""
        fill = padding.fills.get("" if target is None else target)
        is_ignored = fill is not None and fill in (UNLABELLED, measured.ignore_index)
        return self.source.options.needs_targets and is_ignored and not padding.left

    # Calling and comparing

    def _outputs_alone(self, measured: MeasuredCall, example: Example) -> Any:
        (outputs,) = self._outputs(measured, [example], [_TWO_COPIES])
        return outputs

    def _outputs(
        self, measured: MeasuredCall, examples: Sequence[Example], calls: list[list[int]]
    ) -> list[Any]:
        """Return the scored outputs of each of the `calls`, which list indices of `examples`."""
        with torch.inference_mode(False):
            model = MeasuredModel(self.runtime, self.source.module, measured, examples)
        results = []
        with Guard(MEASURING, model, model.stack.device) as guard:
            for rows in calls:
                self.counter.add(len(rows))
                inputs = {name: tensor[rows] for name, tensor in model.inputs.items()}
                call = partial(model, **inputs)
                result = call() if self.lockstep is None else self.lockstep.run(call, None)
                results.append(without_targets(result))
                guard.contents.notice_changes()
                guard.contents.reset()
        return results

    def _matches(self, alone: Any, together: Any, row: int, num_rows: int, *, padded: bool) -> bool:
        """Say whether the first row of the outputs `alone` is this row of those `together`.

        Args:
            num_rows: How many rows `together` has. Its tensors of another length are left out.
            padded: Whether `together` may have padding that `alone` lacks.
        """
        if are_strings(together):
            return are_strings(alone) and alone[0] == together[row]
        ours = leaves(alone)
        if isinstance(together, Tensor):
            theirs = {"logits" if "logits" in ours else "": together}
        else:
            theirs = _real_tensors_with_rows(together, num_rows)
        for path, tensor in theirs.items():
            if path not in ours:
                return False
            our_row = ours[path][0]
            views = _views_shaped_like(our_row, tensor[row], padded)
            if not any(outputs_agree(our_row, view, self._rounding()) for view in views):
                return False
        return True

    def _rounding(self) -> float:
        """Return the rounding error of the coarsest dtype that the model may have computed in."""
        source = self.source
        tensors = list(leaves(source.batch).values())
        if source.module is not None:
            tensors += source.module.parameters()
        dtypes = {self.autocast, source.cast_dtype, *(tensor.dtype for tensor in tensors)}
        if source.step is not None:
            dtypes |= {call.autocast for call in source.step.trace.calls}
        return rounding_tolerance(self.runtime.device, dtypes)


def _shapes(outputs: Any) -> list[torch.Size]:
    return [tensor.shape for tensor in leaves(outputs).values()]


def _real_tensors_with_rows(outputs: Any, num_rows: int) -> dict[str, Tensor]:
    return {
        path: tensor
        for path, tensor in leaves(outputs).items()
        if tensor.shape[:1] == (num_rows,) and tensor.is_floating_point()
    }


def _views_shaped_like(ours: Tensor, theirs: Tensor, padded: bool) -> list[Tensor]:
    """Return the parts of `theirs` that could be `ours`: all of it, or either end if `padded`."""
    if theirs.numel() == ours.numel():
        return [theirs.reshape(ours.shape)]
    if not padded or ours.ndim != theirs.ndim:
        return []
    start = theirs[tuple(slice(size) for size in ours.shape)]
    end = theirs[tuple(slice(-size, None) for size in ours.shape)]
    return [start, end]
