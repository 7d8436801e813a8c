"""One row of the history."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from lightning_reliability.estimate import Status

# A moment is the stage, epoch, step and noise.
Moment = tuple[str, int, int, str]
STAGES = ("fit", "validate", "test")
# An estimator advises its own `max_calls`. A record has this reason where the budget was the limit.
OUT_OF_BUDGET = "ran out of calls; raise budget"
# Where no class is known, an input that fails this often is taken to be wrong without noise.
_MOSTLY_WRONG = math.log10(0.5)


class Record(NamedTuple):
    """The result for one validation, noise and input.

    Attributes:
        stage: `fit`, `validate` or `test`.
        epoch: The trainer's.
        step: The trainer's global step.
        noise: Its name.
        input_id: The hash of the input and its target, which names it in every run.
        index: Its place in the data set, where the sampler makes that known.
        label: Its target, as text.
        log10_p: The estimate.
        log10_lower: The lower end of its 95% interval; -inf where there is none.
        log10_upper: The upper end.
        status: How to read it.
        calls: What it cost.
        found: Whether a counterexample was seen.
        reason: Why it is unreliable, if it is.
        critical_scale: Only where the monitor was asked for it.
        clean_class: What a classifier predicts without noise.
        failure_class: The rival that wins on its counterexample, if one was seen.
    """

    stage: str
    epoch: int
    step: int
    noise: str
    input_id: str
    index: int | None  # type: ignore[assignment]
    label: str
    log10_p: float
    log10_lower: float
    log10_upper: float
    status: Status
    calls: int
    found: bool
    reason: str
    critical_scale: float | None
    clean_class: int | None = None
    failure_class: int | None = None

    @property
    def moment(self) -> Moment:
        """Which validation and noise it belongs to."""
        return self.stage, self.epoch, self.step, self.noise

    @property
    def is_blank(self) -> bool:
        """Whether nothing at all was learnt, so that p = 1 only stands in."""
        return (
            self.status == Status.UNRELIABLE
            and self.log10_upper == 0
            and self.log10_lower == -math.inf
        )


def wrong_without_noise(record: Record) -> bool:
    """Return whether the model fails on a record's input even without noise."""
    if record.clean_class is not None and record.label.isdecimal():
        return record.clean_class != int(record.label)
    return record.log10_p > _MOSTLY_WRONG


def plain_row(record: Record) -> list[Any]:
    """Return a record as a list in the types of JSON, which has no infinity."""
    lower = None if record.log10_lower == -math.inf else record.log10_lower
    cells = record._asdict() | {"status": record.status.value, "log10_lower": lower}
    return list(cells.values())


def record_of(row: list[Any]) -> Record:
    """Build a record from what `plain_row` gave."""
    record = Record(*row)
    lower = -math.inf if record.log10_lower is None else record.log10_lower
    return record._replace(status=Status(record.status), log10_lower=lower)
