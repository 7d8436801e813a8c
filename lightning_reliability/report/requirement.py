"""A requirement that has been judged, and its verdict in words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from lightning_reliability.report.text import percent, percents, rounded_up


class Requirement(NamedTuple):
    """An upper limit on the error rate or on its growth, or else a lower one on the reliable share.

    Attributes:
        bound: What the `inputs` show of new ones, on the side of the limit.
        other_bound: The same on the other side, which can show that the limit is broken.
        value: Of these inputs themselves, with the `unmeasured` ones at their worst.
        needed: About how many inputs like these would show it.
        calls: The budget that would measure so many; NaN if the data has too few rows.
    """

    noise: str
    group: object
    on_error_rate: bool
    limit: float
    bound: float
    confidence: float
    inputs: int
    other_bound: float = math.nan
    value: float = math.nan
    unmeasured: int = 0
    cause: str = ""
    needed: float = math.nan
    calls: float = math.nan
    on_growth: bool = False
    contradiction: str = ""

    @property
    def met(self) -> bool:
        within = self.bound <= self.limit if self.on_error_rate else self.bound >= self.limit
        return within and not self.contradiction

    @property
    def violated(self) -> bool:
        return not self.contradiction and (
            self.other_bound > self.limit if self.on_error_rate else self.other_bound < self.limit
        )

    @property
    def subject(self) -> str:
        figure = "error rate" if self.on_error_rate else "reliable share"
        group = "" if self.group is None else f" in the group {self.group!r}"
        return f"{'growth of the ' if self.on_growth else ''}{figure} under {self.noise}{group}"

    def __str__(self) -> str:
        side, other = ("most", "least") if self.on_error_rate else ("least", "most")
        limit, bound = percents(self.limit, self.other_bound if self.violated else self.bound)
        text = (
            f"The {self.subject} must be at {side} {limit}. With {100 * self.confidence:g}% "
            f"confidence, {self.inputs:,} inputs show that it is at "
            f"{other if self.violated else side} {bound}."
        )
        if self.contradiction:
            return f"Not shown. The {self.subject} must be at {side} {limit}. {self.contradiction}"
        if self.unmeasured:
            text += (
                f" {self.unmeasured:,} of them could not be measured, and count against it. The "
                f"first: {self.cause.rstrip('.')}."
            )
        if self.met:
            return text
        return f"Violated. {text}" if self.violated else f"Not shown. {text} {self._remedy}".strip()

    @property
    def _remedy(self) -> str:
        if not self.inputs and math.isnan(self.calls):
            return "It has no row with a label."
        if math.isnan(self.needed):
            return ""
        own = f"On these inputs themselves it is {percent(self.value)}" if self.inputs else ""
        if math.isinf(self.needed):
            return f"{own}, so more of them are unlikely to show it."
        more = f"About {rounded_up(self.needed):,} inputs would show it"
        if not math.isnan(self.calls):
            more += f", which takes about budget={rounded_up(self.calls)}"
        return f"{own}, but new ones may fare worse. {more}." if own else f"{more}."


def decision(requirements: Sequence[Requirement]) -> tuple[bool, str]:
    """Whether all are met, and one sentence that says so or names the first that is not."""
    if not (missed := sorted((x for x in requirements if not x.met), key=lambda x: not x.violated)):
        confidence = min(each.confidence for each in requirements)
        return True, f"Pass: with {100 * confidence:g}% confidence, every requirement is met."
    first, others = missed[0], len(missed) - 1
    side = "above" if first.on_error_rate else "below"
    what = f"is {side}" if first.violated else "has not been shown to keep"
    rest = (
        f", and {others} more {'check fails' if others == 1 else 'checks fail'}" if others else ""
    )
    return False, f"Fail: the {first.subject} {what} its limit of {percent(first.limit)}{rest}."
