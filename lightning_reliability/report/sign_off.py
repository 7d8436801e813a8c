"""The page on which a candidate is signed off: the decision, the differences, the regressions."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from lightning_reliability.estimate import Status
from lightning_reliability.model.answers import Answer, Behaviour
from lightning_reliability.report.files import replace_file
from lightning_reliability.report.illustrations import Glimpse, Phrase, failing_completion, glimpse
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.page import PageNames, template
from lightning_reliability.report.record import Record
from lightning_reliability.report.requirement import Requirement, decision_on
from lightning_reliability.report.summary import Summary
from lightning_reliability.report.text import (
    TextTable,
    odds,
    probability_end,
    probability_range,
    probability_text,
)
from lightning_reliability.tensors.rounding import End

# So many of the regressed inputs are shown. Several noises share them, but each gets the fewest.
_MOST_SHOWN = 10
_FEWEST_SHOWN = 3


class Regressions(NamedTuple):
    """The inputs that have regressed under one noise, the worst first.

    Attributes:
        records: Each one's record under the baseline and under the candidate.
        behaviours: The same pairs for the first few. Release 0.4 kept none.
        inputs: The values of some of those.
        failures: The candidate's counterexamples, of the inputs that it has estimates of.
    """

    records: Sequence[tuple[Record, Record]]
    behaviours: Sequence[tuple[Behaviour, Behaviour]]
    inputs: Latest | None
    failures: Latest | None


class _ModelCell(NamedTuple):
    """What the page says of one model on one input, without noise and under it."""

    under_noise: str
    answer: str = ""
    is_wrong: bool = False


class _RegressedLine(NamedTuple):
    name: str
    glimpse: Glimpse
    right_answer: str
    cells: tuple[_ModelCell, _ModelCell]
    completion: list[Phrase]


class _RegressedList(NamedTuple):
    noise: str
    lines: list[_RegressedLine]
    more: int


def write_sign_off(
    path: str | os.PathLike[str],
    names: PageNames,
    table: TextTable,
    requirements: Sequence[Requirement],
    caveat: str,
    regressions: Mapping[str, Regressions],
    summaries: Sequence[tuple[Summary, Summary]],
) -> Path:
    """Write the page of a comparison, and return its path.

    Args:
        caveat: What must be read beside the decision, if anything.
        regressions: By the name of the noise.
        summaries: For each noise, the baseline's and the candidate's.
    """
    to_list = {noise: found for noise, found in regressions.items() if found.records}
    count = max(_MOST_SHOWN // max(len(to_list), 1), _FEWEST_SHOWN)
    lists = [_list_of(noise, found, count, names) for noise, found in to_list.items()]
    page = template("sign_off.html").render(
        names=names,
        decision=decision_on(requirements) if requirements else None,
        requirements=sorted(requirements, key=lambda requirement: requirement.met),
        caveat=caveat,
        table=table,
        lists=lists,
        terms=_terms(summaries),
        provenance=summaries[0][0].provenance if summaries else None,
    )
    replace_file(os.fspath(path), page.encode())
    return Path(path)


def _list_of(noise: str, regressions: Regressions, count: int, names: PageNames) -> _RegressedList:
    """Return the first `count` of the regressions under one noise, ready for the page."""
    lines = []
    for place, (before, after) in enumerate(regressions.records[:count]):
        if place < len(regressions.behaviours):
            old, new = regressions.behaviours[place]
            right_answer = _answer_text(new.right_answer, names)
            cells = (_cell(before, old, names), _cell(after, new, names))
        else:
            right_answer = names.class_name(after.label)
            cells = (_ModelCell(_chance_text(before)), _ModelCell(_chance_text(after)))
        name = after.input_id if after.index is None else str(after.index)
        shown = glimpse(after.input_id, regressions.inputs)
        completion = failing_completion(after.input_id, regressions.failures)
        lines.append(_RegressedLine(name, shown, right_answer, cells, completion))
    return _RegressedList(noise, lines, more=len(regressions.records) - len(lines))


def _are_classes(answer: Answer) -> bool:
    return isinstance(answer, list) and all(isinstance(value, int) for value in answer)


def _answer_text(answer: Answer, names: PageNames) -> str:
    if answer is None or isinstance(answer, str):
        return answer if answer else ""
    if _are_classes(answer):
        return ", ".join(map(names.class_name, answer)) if answer else "none"
    return ", ".join(f"{value:.4g}" for value in answer)


def _cell(record: Record, behaviour: Behaviour, names: PageNames) -> _ModelCell:
    under_noise = _chance_text(record)
    # A flagged estimate says less than a count of failures, and a row without one has only that.
    has_estimate = record.calls > 0
    if not has_estimate or (record.status == Status.UNRELIABLE and behaviour.failures):
        under_noise = f"fails {behaviour.failures:,} of {behaviour.draws:,} draws"
    if record.failure_class is not None and not behaviour.is_wrong:
        under_noise += f", turns into {names.class_name(record.failure_class)}"
    answer = _answer_text(behaviour.answer, names)
    if not answer:
        answer = "wrong" if behaviour.is_wrong else "right"
    return _ModelCell(under_noise, answer, behaviour.is_wrong)


def _chance_text(record: Record) -> str:
    """Write what an estimate has shown of p. One that is flagged has only its range."""
    if record.status not in (Status.UNRELIABLE, Status.BELOW_FLOOR):
        return f"p = {probability_text(record.log10_p)}"
    if record.log10_lower == -math.inf:
        return f"p < {probability_end(record.log10_upper, End.UPPER)}"
    return f"p from {probability_range(record.log10_lower, record.log10_upper)}"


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
