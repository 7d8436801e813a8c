"""What every source gives: a call that could be measured, and how to prove it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.rule.watching.verdict import Verdict


@dataclass(frozen=True)
class Proposal:
    """A call and a score.

    Attributes:
        expected: What the call must give on the first batch. With None it is taken as it is.
        verdict: The place in the step at which the call ends, if it ends at one.
        skips_rows: Whether `expected` lacks rows of the batch, which the step has dropped.
    """

    measured: MeasuredCall
    expected: Any = None
    verdict: Verdict | None = None
    skips_rows: bool = False
