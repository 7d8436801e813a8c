"""One row of the history."""

from __future__ import annotations

from typing import NamedTuple

from lightning_reliability.estimate import Status


class Record(NamedTuple):
    """The result for one validation, noise and input.

    Attributes:
        stage: `fit`, `validate` or `test`.
        step: The trainer's global step.
        input_id: The hash of the input and its target, which names it in every run.
        index: Its place in the data set, where the sampler makes that known.
        label: Its target, as text.
        found: Whether a counterexample was seen.
        critical_scale: Only where the monitor was asked for it.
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
