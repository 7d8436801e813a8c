"""The page on which a candidate is signed off: the decision, the differences, the regressions."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lightning_reliability.estimate import Status
from lightning_reliability.model.answers import Answer
from lightning_reliability.report.files import replace_file
from lightning_reliability.report.illustrations import Glimpse, glimpse
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.page import PageNames
from lightning_reliability.report.record import Record
from lightning_reliability.report.requirement import Requirement, decision_on
from lightning_reliability.report.summary import Summary
from lightning_reliability.report.text import TextTable, odds, probability_text

# So many of the regressed inputs are shown under each noise.
MOST_SHOWN = 10


class Behaviour(NamedTuple):
    """What one model does on one input: its `answer` without noise, and how its draws went."""

    answer: Answer
    is_wrong: bool
    failures: int
    draws: int


class Regressions(NamedTuple):
    """The inputs that have regressed under one noise, the worst first.

    Attributes:
        records: Each one's record under the baseline and under the candidate.
        behaviours: The same pairs for the first few. Release 0.4 kept none.
        inputs: The values of some of those.
    """

    records: Sequence[tuple[Record, Record]]
    behaviours: Sequence[tuple[Behaviour, Behaviour]]
    inputs: Latest | None


class _ModelCell(NamedTuple):
    """What the page says of one model on one input, without noise and under it."""

    answer: str
    is_wrong: bool
    under_noise: str


class _RegressedLine(NamedTuple):
    name: str
    glimpse: Glimpse
    target: str
    cells: tuple[_ModelCell, _ModelCell]


class _RegressedList(NamedTuple):
    noise: str
    lines: list[_RegressedLine]
    more: int


def write_sign_off(
    path: str | os.PathLike[str],
    names: PageNames,
    table: TextTable,
    requirements: Sequence[Requirement],
    regressions: Mapping[str, Regressions],
    summaries: Sequence[tuple[Summary, Summary]],
) -> Path:
    """Write the page of a comparison, and return its path.

    Args:
        regressions: By the name of the noise.
        summaries: For each noise, the baseline's and the candidate's.
    """
    lists = [
        _RegressedList(noise, _lines(found, names), max(len(found.records) - MOST_SHOWN, 0))
        for noise, found in regressions.items()
        if found.records
    ]
    page = names.template("sign_off.html").render(
        decision=decision_on(requirements) if requirements else None,
        requirements=requirements,
        table=table,
        lists=lists,
        terms=_terms(summaries),
        provenance=summaries[0][0].provenance if summaries else None,
    )
    replace_file(os.fspath(path), page.encode())
    return Path(path)


def _lines(regressions: Regressions, names: PageNames) -> list[_RegressedLine]:
    lines = []
    for place, records in enumerate(regressions.records[:MOST_SHOWN]):
        record = records[1]
        behaviours: Sequence[Behaviour | None] = (None, None)
        if place < len(regressions.behaviours):
            behaviours = regressions.behaviours[place]
        shown = glimpse(record.input_id, regressions.inputs)
        baseline, candidate = map(_cell, records, behaviours, (names, names))
        lines.append(
            _RegressedLine(
                name=record.input_id if record.index is None else str(record.index),
                glimpse=shown,
                target=_target_text(record, shown.target, behaviours[1], names),
                cells=(baseline, candidate),
            )
        )
    return lines


def _target_text(record: Record, target: Any, behaviour: Behaviour | None, names: PageNames) -> str:
    """Write what the right answer is, in the form of the models' own answers."""
    if record.clean_class is not None:
        return names.class_name(record.label)
    if isinstance(target, str):
        return target
    answers_with_classes = behaviour is not None and _are_classes(behaviour.answer)
    if target is None or not answers_with_classes:
        return record.label
    # Several right answers come as indices that are padded with -1, or as a column for each class.
    values = target.flatten()
    are_indices = (values < 0).any() or len(values.unique()) == len(values) > 2
    classes = values[values >= 0] if are_indices else (values > 0).nonzero()[:, 0]
    return _answer_text(classes.long().tolist(), names)


def _are_classes(answer: Answer) -> bool:
    return isinstance(answer, list) and all(isinstance(value, int) for value in answer)


def _answer_text(answer: Answer, names: PageNames) -> str:
    if answer is None or isinstance(answer, str):
        return answer if answer else ""
    if _are_classes(answer):
        return ", ".join(map(names.class_name, answer)) if answer else "none"
    return ", ".join(f"{value:.4g}" for value in answer)


def _cell(record: Record, behaviour: Behaviour | None, names: PageNames) -> _ModelCell:
    under_noise = _chance_text(record)
    if behaviour is None:
        return _ModelCell("", False, under_noise)
    if (
        record.status == Status.UNRELIABLE
        and behaviour.draws
        and (behaviour.failures or not record.calls)
    ):
        under_noise = f"fails {behaviour.failures:,} of {behaviour.draws:,} draws"
    if record.failure_class is not None and not behaviour.is_wrong:
        under_noise += f", as {names.class_name(record.failure_class)}"
    answer = _answer_text(behaviour.answer, names)
    if not answer:
        answer = "wrong" if behaviour.is_wrong else "right"
    return _ModelCell(answer, behaviour.is_wrong, under_noise)


def _chance_text(record: Record) -> str:
    """Write what an estimate has shown of p. One that is flagged has only its range."""
    upper = probability_text(record.log10_upper)
    if record.status not in (Status.UNRELIABLE, Status.BELOW_FLOOR):
        return f"p = {probability_text(record.log10_p)}"
    if record.log10_lower == -float("inf"):
        return f"p < {upper}"
    return f"p from {probability_text(record.log10_lower)} to {upper}"


def _terms(summaries: Sequence[tuple[Summary, Summary]]) -> list[tuple[str, str]]:
    """Return what was measured, by heading. What holds for both models stands once."""
    terms = []
    for baseline, candidate in summaries:
        before = baseline.description or {}
        after = candidate.description or {}
        for heading in dict.fromkeys([*before, *after]):
            if heading != "Model" and before.get(heading) == after.get(heading):
                terms.append((heading, before[heading]))
                continue
            for role, sentences in (("baseline", before), ("candidate", after)):
                if heading in sentences:
                    terms.append((f"{heading}, {role}", sentences[heading]))
    if summaries:
        p_critical = summaries[0][0].p_critical
        terms.append(("Reliable", f"An input whose p is below {p_critical:g}, {odds(p_critical)}."))
    headings = [heading for heading, _ in terms]
    return sorted(dict.fromkeys(terms), key=lambda term: headings.index(term[0]))
