"""The inputs that have regressed from one model to another, and those that have improved."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lightning_reliability.engine.figures.changes import grown_by_the_estimates
from lightning_reliability.engine.inputs.selection import fetched
from lightning_reliability.engine.kept_inputs import latest_of
from lightning_reliability.engine.listing import estimate_from_counts, records_of_rows
from lightning_reliability.engine.paired_rows import PairedRows
from lightning_reliability.engine.stages import Estimated
from lightning_reliability.engine.table import Table
from lightning_reliability.model.answers import Behaviour
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.record import Record

# The stage, epoch and step of the records. A comparison has no training behind it.
TIME = ("validate", 0, 0)
# So many of the regressed inputs are kept with their values and answers, to be shown.
_MOST_KEPT = 10


class ChangedInput(NamedTuple):
    """An input that one model clearly gets wrong more often than the other.

    Without a full estimate, a record is flagged and has the interval of its count of failures.

    Attributes:
        index: Its place in the data set, where the loader makes that known.
        baseline: Its record under the baseline.
        candidate: Its record under the candidate.
    """

    index: int | None  # type: ignore[assignment]
    baseline: Record
    candidate: Record


class ChangedInputs(NamedTuple):
    """What has changed under one noise. Both lists begin with the largest change of p.

    Attributes:
        behaviours: For the first few `regressions`, what the baseline and the candidate do.
        inputs: The values of those inputs, as far as they were still in memory. Its estimate is
            only that of one model's counts.
    """

    regressions: list[ChangedInput]
    improvements: list[ChangedInput]
    behaviours: list[tuple[Behaviour, Behaviour]]
    inputs: Latest | None


def directions_of(paired: PairedRows) -> np.ndarray:
    """Return 1 for each row that has regressed, -1 for each that has improved, and else 0."""
    before = _estimates_of(paired.baseline)
    after = _estimates_of(paired.candidate)
    grown = grown_by_the_estimates(before, after)
    fallen = grown_by_the_estimates(after, before)
    by_plain_calls = paired.directions_by_plain_calls()
    by_estimates = (grown.astype(int) - fallen) * paired.measured
    return np.where(by_plain_calls != 0, by_plain_calls, by_estimates)


def _estimates_of(table: Table) -> np.ndarray:
    """Return each row's log10 p and its ends. A mere range is given by its middle, or its top."""
    middle = np.where(table.lower > -math.inf, (table.lower + table.upper) / 2, table.upper)
    return np.stack([np.where(table.has_value, table.log10_p, middle), table.lower, table.upper])


def changed_inputs(
    baseline: Estimated, candidate: Estimated, paired: PairedRows, directions: np.ndarray
) -> ChangedInputs:
    """List the rows that have one of the `directions`, each input once. Every rank must call it."""
    rows = paired.candidate.distinct(np.flatnonzero(directions))
    keys = paired.candidate.key[rows]
    before = records_of_rows(TIME, baseline, keys)
    after = records_of_rows(TIME, candidate, keys)
    changes = [ChangedInput(old.index, old, new) for old, new in zip(before, after, strict=True)]
    growth = np.array([10**new.log10_p - 10**old.log10_p for _, old, new in changes])

    largest_first = np.argsort(-growth * directions[rows], kind="stable")
    regressed = largest_first[directions[rows][largest_first] > 0]
    improved = largest_first[directions[rows][largest_first] < 0]
    shown_keys = keys[regressed[:_MOST_KEPT]].tolist()
    behaviours = zip(
        _behaviours(baseline, shown_keys), _behaviours(candidate, shown_keys), strict=True
    )
    return ChangedInputs(
        regressions=[changes[place] for place in regressed],
        improvements=[changes[place] for place in improved],
        behaviours=list(behaviours),
        inputs=_inputs_of(shown_keys, [candidate, baseline]),
    )


def _behaviours(estimated: Estimated, keys: list[int]) -> list[Behaviour]:
    """Return what one model does on these rows, without noise and in its plain draws."""
    subject = estimated.subject
    assert subject.tally.draw_log is not None
    answers = subject.tally.draw_log.answers(subject.run.runtime, keys)
    if not subject.worker.use_labels:
        # Its target is then its own answer, which says nothing of what is right.
        answers = [(given, None) for given, _ in answers]
    rows = estimated.table[estimated.table.rows_of(keys)]
    columns = (rows.clean_fails.tolist(), rows.failures.tolist(), rows.draws.tolist())
    return [
        Behaviour(given, right, is_wrong, int(failures), int(draws))
        for (given, right), is_wrong, failures, draws in zip(answers, *columns, strict=True)
    ]


def _inputs_of(keys: list[int], models: list[Estimated]) -> Latest | None:
    """Return the values of these rows, from the model that still has the most of them."""
    at_hand = [np.intersect1d(keys, model.subject.keys_at_hand()).tolist() for model in models]
    fullest = int(np.argmax([len(held) for held in at_hand]))
    model = models[fullest]
    subject = model.subject
    examples = fetched(subject.run.runtime, subject.rows.by_key, at_hand[fullest])
    estimate = estimate_from_counts(model, model.table.rows_of(at_hand[fullest]))
    return latest_of(examples, estimate, model, subject.kinds, TIME)
