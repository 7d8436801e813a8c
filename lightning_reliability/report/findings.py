"""The report's answers for one run and one noise, as values that its template puts into words."""

from __future__ import annotations

import difflib
import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from torch import Tensor

from lightning_reliability.estimate import Status
from lightning_reliability.report import audio, pictures, requirement
from lightning_reliability.report.charts import Chart, distribution_chart, mean_chart, rate_chart
from lightning_reliability.report.comparison import Side, change, compare, rate_of
from lightning_reliability.report.history import History
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.pictures import data_url
from lightning_reliability.report.record import Moment, Record
from lightning_reliability.report.summary import ClassRow
from lightning_reliability.scores.boxes import CLASS
from lightning_reliability.tensors.strings import are_strings

# An `Evaluation` that release 0.3 pickled names this class here.
Requirement = requirement.Requirement

_MOST_CLASSES, _MOST_FEATURES, _MOST_TOKENS, _MOST_CLIPS = 20, 5, 40, 4
# The threshold of `reliable_fraction` and the floor, for a history that did not store its own.
_USUAL_P_CRITICAL = 1e-6
_USUAL_P_MIN = 1e-30
# The best of many validations is partly luck, so a fall from it must be this many standard errors.
_FROM_THE_BEST = 3.0


class Change(NamedTuple):
    """From the validation `since` to the last one of the fit."""

    since: Record
    difference: float
    stderr: float
    clear: bool


@dataclass
class Example:
    """One weak input: pictures, its most changed features, token ids, or text and `words`.

    `culprit` is the class of a detector's box that was lost, or that appeared. `transcripts` are
    the target and the outputs that are text, each under its heading.
    """

    record: Record
    images: list[str] = field(default_factory=list)
    features: list[tuple[str, int | None, float, float]] = field(default_factory=list)
    tokens: str = ""
    text: str = ""
    culprit: int | None = None
    words: list[tuple[str, bool]] = field(default_factory=list)
    transcripts: list[tuple[str, list[tuple[str, bool]]]] = field(default_factory=list)
    clips: list[Tensor] = field(default_factory=list)


class Findings:
    """`last` is the validation that is described, and `fit` those of the fit in order."""

    def __init__(self, history: History, noise: str, latest: Latest | None) -> None:
        grouped: dict[Moment, dict[str, Record]] = defaultdict(dict)
        self.noise, own = noise, [record for record in history if record.noise == noise]
        for record in own:
            grouped[record.moment][record.input_id] = record
        self.sides = {
            key: Side(list(rows.values()), history.summaries.get(key))
            for key, rows in grouped.items()
        }
        # A spreadsheet may have sorted the rows, so the order is not the file's.
        order = sorted(
            self.sides, key=lambda key: (("fit", "validate", "test").index(key[0]), key[1:3])
        )
        self.fit = [self.sides[key] for key in order if key[0] == "fit"]
        self.last, self.calls = self.sides[order[-1]], sum(map(_calls, self.sides.values()))
        self._latest = latest if latest and tuple(latest.moment) == order[-1][:3] else None

    @property
    def title(self) -> str:
        return self.last.summary.titled(self.noise) if self.last.summary else self.noise

    @property
    def seconds(self) -> float | None:
        known = [each.summary.figures["seconds"] for each in self.sides.values() if each.summary]
        return sum(known) if len(known) == len(self.sides) else None

    @cached_property
    def figures(self) -> dict[str, float]:
        """The population's where they were stored, and otherwise the panel's."""
        records, summary = self.last.records, self.last.summary
        if summary is not None:
            shares = {
                name.removeprefix("population_"): value
                for name, value in summary.figures.items()
                if name.startswith("population_")
            }
            return {
                # Version 2 has only the panel's.
                "population_median_log10_p": summary.figures["median_log10_p"],
                **summary.figures,
                **shares,
                "p_critical": summary.p_critical,
                "inputs": summary.surveyed,
            }
        sound = [
            r.status != Status.UNRELIABLE and 10**r.log10_upper <= _USUAL_P_CRITICAL
            for r in records
        ]
        return {
            "error_rate": float(np.mean([10**record.log10_p for record in records])),
            "population_reliable_fraction": float(np.mean(sound)),
            "population_median_log10_p": float(np.median([record.log10_p for record in records])),
            "p_critical": _USUAL_P_CRITICAL,
            "inputs": len(records),
        }

    @property
    def p_min(self) -> float:
        return self.last.summary.p_min if self.last.summary else _USUAL_P_MIN

    @property
    def groups(self) -> list[tuple[Any, dict[str, float], float]]:
        """Each group's name and figures, with the floor."""
        groups = self.last.summary.groups if self.last.summary else None
        return [(name, figures, self.p_min) for name, figures in groups or ()]

    def series(self, axis: str) -> list[tuple[float, float, float]]:
        return [(getattr(each.records[0], axis), *each.level) for each in self.fit]

    @property
    def axis(self) -> str:
        return (
            "epoch"
            if len({each.records[0].epoch for each in self.fit}) == len(self.fit)
            else "step"
        )

    @property
    def chart(self) -> Chart:
        return mean_chart([self.series(self.axis)], self.axis)

    @property
    def rate_chart(self) -> Chart | None:
        rates = [
            (getattr(each.records[0], self.axis), *rate)
            for each in self.fit
            if (rate := rate_of(each))
        ]
        return rate_chart(rates, self.axis) if len(rates) > 1 else None

    @property
    def distribution(self) -> Chart | None:
        rows = self.last.summary.distribution if self.last.summary else None
        return distribution_chart(rows) if rows else None

    @property
    def weakest(self) -> list[Record]:
        """Of the whole survey, where the history has them."""
        return self.last.summary.weakest_records if self.last.summary else []

    @property
    def since_first(self) -> Change:
        return _change(self.fit[0], self.fit[-1], 2.0)

    @property
    def since_best(self) -> Change | None:
        best = min(self.fit, key=lambda each: each.level[0])
        return None if best is self.fit[-1] else _change(best, self.fit[-1], _FROM_THE_BEST)

    @cached_property
    def classes(self) -> list[ClassRow]:
        if self.last.summary is not None:
            return self.last.summary.classes[:_MOST_CLASSES]
        by_label = defaultdict(list)
        for record in self.last.records:
            if record.label.isdecimal():
                by_label[int(record.label)].append(record)
        rows = [_class_row(label, records) for label, records in by_label.items()]
        return sorted(rows, key=lambda row: -(row.error_rate or 0))[:_MOST_CLASSES]

    @cached_property
    def examples(self) -> list[Example]:
        weakest = self.weakest[: pictures.SHOWN]
        examples = list(map(Example, weakest or pictures.worth_showing(self.last.records)))
        for number, each in enumerate(examples):
            if found := self._latest and self._latest.find(each.record.input_id):
                _illustrate(each, *found)
            if number >= _MOST_CLIPS:
                each.clips = []
        return examples

    @property
    def culprits(self) -> list[tuple[int, int]]:
        """The classes of a detector's failures on the panel, each with its count."""
        boxes = filter(None, (self._latest and self._latest.boxes) or ())
        return Counter(int(each["culprit"][0, CLASS]) for each in boxes).most_common(_MOST_CLASSES)

    @property
    def illustrated(self) -> bool:
        return self._latest is not None

    @property
    def wrong_anyway(self) -> int:
        return sum(pictures.wrong_without_noise(r) for r in self.last.records if not r.is_blank)

    @property
    def doubts(self) -> list[tuple[str, int]]:
        flagged = (r.reason for r in self.last.records if r.status == Status.UNRELIABLE)
        return Counter(flagged).most_common(5)

    def count(self, status: str) -> int:
        return sum(record.status == status for record in self.last.records)


def _calls(side: Side) -> float:
    return side.summary.figures["calls"] if side.summary else sum(r.calls for r in side.records)


def _change(before: Side, after: Side, errors: float) -> Change:
    difference, stderr = change(before, after)
    if before.summary is None or after.summary is None:
        with suppress(ValueError):  # Without shared inputs, the unpaired figures stand.
            paired = compare(before, after)
            difference, stderr = paired.difference, paired.stderr
    return Change(before.records[0], difference, stderr, abs(difference) > errors * stderr)


def _class_row(label: int, records: list[Record]) -> ClassRow:
    """From the panel alone, for a history that stored no survey."""
    values, wrong = (
        [record.log10_p for record in records],
        sum(map(pictures.wrong_without_noise, records)),
    )
    rivals = Counter(r.failure_class for r in records if r.failure_class is not None)
    rival, count = rivals.most_common(1)[0] if rivals else (None, 0)
    stderr = (
        float(stats.sem(values) * stats.t.ppf(0.975, len(values) - 1) / 2)
        if len(values) > 1
        else None
    )
    return ClassRow(
        label,
        len(values),
        len(values),
        float(np.mean(values)),
        stderr,
        wrong,
        rival,
        count / max(rivals.total(), 1),
        float(np.mean(10 ** np.array(values))),
    )


def _marked(clean: str, failing: str) -> list[tuple[str, bool]]:
    """The runs of the `failing` text, each with whether it differs."""
    before, after = (re.split(r"(\W)", text) for text in (clean, failing))
    runs = difflib.SequenceMatcher(None, before, after, autojunk=False).get_opcodes()
    return [("".join(after[start:end]), kind != "equal") for kind, _, _, start, end in runs]


def _illustrate(example: Example, latest: Latest, row: int) -> None:
    if pair := latest.transcripts and latest.transcripts[row]:
        target = [latest.targets[row]] if are_strings(latest.targets) else []
        texts = zip(
            ("Under noise", "Without noise", "Target"), [*pair[::-1], *target], strict=False
        )
        example.transcripts = [(name, _marked([*target, *pair][0], x)) for name, x in texts][::-1]
    if latest.texts is not None:
        example.text, typed = latest.texts[row], latest.estimate.counterexamples[row]
        example.words = _marked(example.text, typed) if isinstance(typed, str) else []
        return
    clean, failing = latest.pair(row)
    if pair and (clips := audio.clips(clean, failing)):
        example.clips = clips
        return
    if latest.boxes and (boxes := latest.boxes[row]):
        example.images = list(map(data_url, pictures.with_boxes(clean, failing, boxes)))
        example.culprit = int(boxes["culprit"][0, CLASS])
        return
    example.images = [data_url(tile) for tile in pictures.tiles(clean, failing)]
    if not clean.is_floating_point():
        ids = clean.flatten().tolist()
        example.tokens = " ".join(map(str, ids[:_MOST_TOKENS])) + " …" * (len(ids) > _MOST_TOKENS)
    elif failing is not None and not example.images:
        before, after = clean.flatten().float(), failing.flatten().float()
        moved = (after - before).abs()
        if latest.noise_sizes is not None:
            # A rare change has no usual size, and then counts as the largest.
            moved = (moved / latest.noise_sizes[row].flatten()).nan_to_num(0.0)
        for at in moved.topk(min(_MOST_FEATURES, int(moved.count_nonzero()))).indices.tolist():
            place = ", ".join(map(str, np.unravel_index(at, clean.shape)))
            example.features.append(
                (place, column_of(at, clean.shape), float(before[at]), float(after[at]))
            )


def column_of(at: int, shape: tuple[int, ...]) -> int | None:
    """A table's, or a sequence's with its features last."""
    return at % shape[-1] if len(shape) in (1, 2) else None
