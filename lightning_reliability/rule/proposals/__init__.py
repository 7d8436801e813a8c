"""Propose what to call and how to score it. Nothing is decided here: `proof.py` does that.

`step.py` proposes from a watched step, `plain.py` from a model that has no step, and `detector.py`
for either if the outputs are boxes. They read the batch with `first_batch.py` and `targets.py`.
`selection.py` ranks a step's verdicts, and `doubts.py` says where a step is ambiguous.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.rule.watching.verdict import Verdict


@dataclass(frozen=True)
class Proposal:
    """A call and a score that could be measured, with what is needed to prove them.

    Attributes:
        expected: What the call must give on the first batch. With None it needs no proof.
        verdict: The place in the step at which the call ends, if it ends at a verdict.
        skips_rows: Whether `expected` lacks rows of the batch, which the step has dropped.
    """

    measured: MeasuredCall
    expected: Any = None
    verdict: Verdict | None = None
    skips_rows: bool = False
