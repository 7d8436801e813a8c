"""Take the first candidate that gives, on single inputs, what the step itself got."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import MeasuredCall, MeasuredModel
from lightning_reliability.engine.calls.options import FORWARD
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.tensors import Lengths
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.model.evaluation import evaluating
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.perturbed import CallScheduler
from lightning_reliability.model.precision import agree, rounding
from lightning_reliability.monitor.step.inference import Candidate
from lightning_reliability.monitor.step.verdict import Rank, Verdict
from lightning_reliability.monitor.step.watch import WatchedStep
from lightning_reliability.scores.base import UNLABELLED
from lightning_reliability.tensors.trees import leaves

# A step with many metrics has many verdicts, and each attempt costs calls.
_MOST_ATTEMPTS = 8


@dataclass
class Prover:
    trainer: Any
    module: Any
    step: WatchedStep
    counter: CallCounter
    scheduler: CallScheduler | None
    needs_targets: bool
    cause: str = "it gave other outputs"

    def first(self, candidates: Iterable[Candidate]) -> MeasuredCall:
        dropped: list[Verdict] = []
        for each in candidates:
            if each.verdict is not None and len(dropped) >= _MOST_ATTEMPTS:
                continue
            measured = each.measured if each.expected is None else self._proved(each)
            if measured is None:
                dropped += [each.verdict] if each.verdict else []
                continue
            # A lone decision may concern a single row, and was only a guess.
            lost = [v for v in dropped if v is not each.verdict and v.rank != Rank.LONE_DECISION]
            if lost and not (each.verdict and _same_values(lost[0], each.verdict)):
                note = (
                    f"The monitor could not repeat the step up to its {lost[0].name} on single "
                    f"inputs ({self.cause}). It measures {measured.description[0]} instead, which "
                    f"may be another function. {FORWARD}"
                )
                measured = replace(measured, warnings=[note])
            return measured
        raise ValueError(
            f"The monitor could not repeat the step on single inputs ({self.cause}). The step may "
            f"use statistics of the whole batch, or data that are not tensors. {FORWARD}"
        )

    def _proved(self, candidate: Candidate) -> MeasuredCall | None:
        for measured in self._variants(candidate.measured):
            try:
                if self._repeats_the_step(measured, candidate.expected):
                    return self._sharing(measured)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                self.cause = f"{type(error).__name__}: {error}"
        return None

    def _variants(self, measured: MeasuredCall) -> Iterator[MeasuredCall]:
        """The cheapest first: without padding, by the shortcut, and with bytes as floats."""
        collator = measured.collator
        padding = collator.padding_of(self.step.batch)
        noisy = self.step.parts.get(collator.noisy or "")
        is_bytes = noisy is not None and noisy.element_size() < 4 and not noisy.is_floating_point()
        for lengths in (Lengths.APART, Lengths.AS_GIVEN)[padding is None :]:
            for rounds in (False, True)[: 1 + is_bytes]:
                variant = measured.with_collator(padding=padding, lengths=lengths, rounds=rounds)
                if lengths is Lengths.AS_GIVEN:
                    variant = variant.with_collator(padding=None)
                if measured.shortcut is not None:
                    yield replace(variant, variant=self._examples(variant)[0].variant)
                yield replace(variant, shortcut=None)

    def _examples(self, measured: MeasuredCall) -> list[Example]:
        return measured.collator.split(self.step.batch, lambda count: [None] * count)

    def _outputs(
        self, measured: MeasuredCall, examples: Sequence[Example], *calls: list[int]
    ) -> list[Any]:
        """The scored outputs of each of `calls`, which list rows of `examples`."""
        with torch.inference_mode(False):
            model = MeasuredModel(self.trainer, self.module, measured, examples)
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
        dtypes = [call.autocast for call in self.step.trace.calls]
        dtypes += [each.dtype for each in (*self.step.parts.values(), *self.module.parameters())]
        return rounding(self.module.device, set(dtypes))

    def _repeats_the_step(self, measured: MeasuredCall, expected: Any) -> bool:
        examples, padded = self._examples(measured), measured.collator.padding is not None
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
        collator = measured.collator
        if collator.padding is None or (collator.padding.left and collator.noisy is None):
            return measured
        examples = sorted(self._examples(measured), key=lambda each: each.nbytes)
        pair = [examples[0], examples[-1]]
        alone = [self._outputs(measured, [each], [0, 0])[0] for each in pair]
        first, second = ([x.shape for x in leaves(each).values()] for each in alone)
        if first != second and not self._ignores_padding(measured, pair):
            return measured
        cuts = first == second and collator.noisy is not None
        shared = measured.with_collator(
            lengths=Lengths.TO_THE_CALL if cuts else Lengths.TO_THE_GROUP
        )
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

    def _ignores_padding(self, measured: MeasuredCall, pair: list[Example]) -> bool:
        """Whether the labels of padded tokens say that they do not count."""
        padding, target = measured.collator.padding, pair[0].target
        assert padding is not None
        ignored = padding.fills.get(target or "") in {UNLABELLED, measured.ignore_index} - {None}
        return self.needs_targets and ignored and not padding.left

    def _close(
        self, ours: Any, own_row: int, theirs: Any, row: int, count: int, padded: bool
    ) -> bool:
        """Whether a row of `ours` is a row of `theirs`, which has `count` and may be `padded`."""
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


def _same_values(first: Verdict, second: Verdict) -> bool:
    return agree(first.outputs.flatten(), second.outputs.flatten(), 0.0)
