"""Prove that a call gives, on single inputs, what the model gave in its own batch."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_reliability.engine.calls.measured import MeasuredCall, MeasuredModel
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.padding import Padding
from lightning_reliability.engine.kinds.sequences import Lengths, Sequences
from lightning_reliability.engine.kinds.tensors import Tensors
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.model.evaluation import evaluating
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.perturbed import CallScheduler
from lightning_reliability.model.precision import agree, rounding
from lightning_reliability.tensors.rows import UNLABELLED
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import leaves


@dataclass
class Prover:
    """`dtypes` are those of the inputs and of autocast. `cause` is why the last proof failed."""

    runtime: Runtime
    module: nn.Module | None
    batch: Any
    dtypes: Collection[torch.dtype | None]
    counter: CallCounter
    scheduler: CallScheduler | None
    needs_targets: bool
    cause: str = "it gave other outputs"

    def proved(self, candidate: MeasuredCall, expected: Any) -> MeasuredCall | None:
        """Its cheapest variant that gives the `expected` outputs, if any does."""
        for measured in self._variants(candidate):
            try:
                if self._repeats(measured, expected):
                    return self._sharing(measured)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                self.cause = f"{type(error).__name__}: {error}"
        return None

    def _variants(self, measured: MeasuredCall) -> Iterator[MeasuredCall]:
        """The cheapest first: without padding, and by the shortcut."""
        kinds = [measured.kind]
        if isinstance(rows := kinds[0], Tensors) and (padding := rows.padding_of(self.batch)):
            kinds.insert(0, Sequences.of(rows, padding))
        for kind in (variant for each in kinds for variant in each.variants(self.batch)):
            if measured.shortcut is not None:
                yield replace(measured, kind=kind, variant=kind.split(self.batch)[0].variant)
            yield replace(measured, kind=kind, shortcut=None)

    def _outputs(
        self, measured: MeasuredCall, examples: Sequence[Example], *calls: list[int]
    ) -> list[Any]:
        """The scored outputs of each of `calls`, which list rows of `examples`."""
        with torch.inference_mode(False):
            model = MeasuredModel(self.runtime, self.module, measured, examples)
        results = []
        with evaluating(model, model.stack.device) as guard:
            for rows in calls:
                self.counter.add(len(rows))
                call = partial(model, **{name: each[rows] for name, each in model.inputs.items()})
                result = call() if self.scheduler is None else self.scheduler.run(call, None)
                results.append(result.outputs if isinstance(result, Judged) else result)
                guard.notice_changes()
                guard.reset()
        return results

    @property
    def _rounding(self) -> float:
        weights = () if self.module is None else self.module.parameters()
        return rounding(self.runtime.device, {*self.dtypes, *(each.dtype for each in weights)})

    def _repeats(self, measured: MeasuredCall, expected: Any) -> bool:
        examples, padded = measured.kind.split(self.batch), isinstance(measured.kind, Sequences)
        shortest = min(range(len(examples)), key=lambda row: examples[row].nbytes)
        for row in dict.fromkeys((shortest, len(examples) - 1)):
            # Twice, since some models cannot take a batch of one.
            (ours,) = self._outputs(measured, [examples[row]], [0, 0])
            if not self._close(ours, 0, expected, row, len(examples), padded):
                # A model that is random itself can match nothing, and is reported as such later.
                first, again = self._outputs(measured, [examples[row]], [0, 0], [0, 0])
                return not padded and not self._close(first, 0, again, 0, 2, False)
        return True

    def _sharing(self, measured: MeasuredCall) -> MeasuredCall:
        """With a way to pad under which the shortest and the longest input keep their outputs."""
        kind = measured.kind
        if not isinstance(kind, Sequences) or (kind.padding.left and kind.noisy is None):
            return measured
        examples = sorted(kind.split(self.batch), key=lambda each: each.nbytes)
        pair = [examples[0], examples[-1]]
        alone = [self._outputs(measured, [each], [0, 0])[0] for each in pair]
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
        return self.needs_targets and ignored and not padding.left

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
