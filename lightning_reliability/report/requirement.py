"""A requirement that has been judged, and its verdict in words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from lightning_reliability.report.summary import copies_text, dropped_rows_text
from lightning_reliability.report.text import (
    distinct_percents,
    distinct_points,
    percent,
    points,
    rounded_up,
)
from lightning_reliability.tensors.rounding import End

# This stands for a group that `drop_last` may have left out whole.
HIDDEN_GROUP = "any group that was dropped whole"


class Requirement(NamedTuple):
    """An upper limit on the error rate or on its growth, or else a lower one on the reliable share.

    Attributes:
        group: The group that it was judged on; None for the whole set.
        bound: What the `inputs` show of new ones, on the side of the limit.
        other_bound: The same on the other side, which can show that the limit is broken.
        value: The figure on these inputs themselves, with the `unmeasured` ones at their worst.
        cause: Why the first of those could not be measured.
        needed: About how many inputs like these would show that the limit is kept. For a reliable
            share it is NaN if surer estimates are needed instead.
        calls: The budget that would pay for that; NaN if none would.
        contradiction: Why the rule of failure is in doubt, if it is. Nothing is then decided.
        sample_size: The inputs of the whole set among which the `needed` ones of a group would be.
        has_rows: Whether the group has any row with a label, measured or not.
        copies: How many of all its `rows` are copies of others.
        dropped: How many more rows `drop_last` has left out, which may all be of this group.
        calls_for_draws: The budget that gives each row several draws, if it has had fewer.
        never_failed_note: Why inputs that never failed do not count as reliable, if there are such.
        had_no_limit: Whether surer estimates are needed, though no budget has limited them.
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
    sample_size: float = math.nan
    has_rows: bool = True
    rows: int = 0
    copies: int = 0
    dropped: int = 0
    calls_for_draws: float = math.nan
    never_failed_note: str = ""
    had_no_limit: bool = False

    def _keeps_the_limit(self, figure: float) -> bool:
        return figure <= self.limit if self.on_error_rate else figure >= self.limit

    @property
    def met(self) -> bool:
        return not self.contradiction and self._keeps_the_limit(self.bound)

    @property
    def violated(self) -> bool:
        """Whether even the most favourable bound breaks the limit."""
        if self.contradiction or math.isnan(self.other_bound):
            return False
        return not self._keeps_the_limit(self.other_bound)

    @property
    def subject(self) -> str:
        """What is limited, in words, such as "error rate under loud in the group 3"."""
        figure = "error rate" if self.on_error_rate else "reliable share"
        if self.on_growth:
            figure = f"growth of the {figure}"
        if self.group is None:
            return f"{figure} under {self.noise}"
        if self.group == HIDDEN_GROUP:
            return f"{figure} under {self.noise} in {HIDDEN_GROUP}"
        return f"{figure} under {self.noise} in the group {self.group!r}"

    def amount(self, figure: float) -> str:
        """Write a figure in the unit of the limit: a share, or for a growth percentage points."""
        return points(figure) if self.on_growth else percent(figure)

    def _distinct(self, bound: float, side: str) -> tuple[str, str]:
        """Write the limit, and the bound that the figure is at "most" or at "least"."""
        end = End.UPPER if side == "most" else End.LOWER
        if self.on_growth:
            return distinct_points(self.limit, bound, end)
        return distinct_percents(self.limit, bound, end)

    def __str__(self) -> str:
        side = "most" if self.on_error_rate else "least"
        if self.violated:
            side_shown = "least" if self.on_error_rate else "most"
            limit, bound = self._distinct(self.other_bound, side_shown)
        else:
            side_shown = side
            limit, bound = self._distinct(self.bound, side_shown)
        demand = f"The {self.subject} must be at {side} {limit}."
        if self.contradiction:
            return f"Inconclusive. {demand} {self.contradiction}"

        noun = "input" if self.on_error_rate else "estimated input"
        inputs_show = f"1 {noun} shows" if self.inputs == 1 else f"{self.inputs:,} {noun}s show"
        text = (
            f"{demand} With {100 * self.confidence:g}% confidence, {inputs_show} "
            f"that it is at {side_shown} {bound}."
        )
        if self.unmeasured:
            text += (
                f" {self.unmeasured:,} of them could not be measured, and count against it. The "
                f"first: {self.cause.rstrip('.')}."
            )
        if self.copies:
            text += f" {copies_text(self.rows, self.rows - self.copies)}"
        if self.dropped:
            text += f" {dropped_rows_text(self.dropped)}"
        if self.met:
            return text
        if self.violated:
            return f"Violated. {text}"
        text = f"Inconclusive. {text} {self._remedy}".strip()
        if math.isnan(self.calls_for_draws):
            return text
        budget = math.ceil(self.calls_for_draws)
        return (
            f"{text} Each input has had few draws, so first try budget={budget}, which gives each "
            "input more draws."
        )

    @property
    def _remedy(self) -> str:
        """A sentence on whether more inputs would settle an inconclusive requirement."""
        if self.dropped:
            # The sentence on those rows has named what comes first.
            return ""
        if not self.has_rows:
            return "It has no row with a label."
        if math.isnan(self.needed) and self.on_error_rate:
            return ""
        if math.isnan(self.needed):
            sentences = [f"{self._observed}.", self.never_failed_note, self._surer_estimates]
            return " ".join(filter(None, sentences))
        if math.isinf(self.needed):
            return f"{self._observed}, so more inputs like them are unlikely to meet the limit."
        if math.isnan(self.calls):
            advice = f"About {rounded_up(self.needed):,} inputs may settle it"
        elif self.on_error_rate:
            advice = (
                f"About {rounded_up(self.needed):,} inputs may settle it, and "
                f"budget={math.ceil(self.calls)} measures at least that many inputs"
            )
        else:
            advice = (
                f"More estimates may settle it: pass num_inputs={math.ceil(self.sample_size)} and "
                f"budget={math.ceil(self.calls)} to estimate so many inputs in full"
            )
        if not self.inputs:
            return f"{advice}."
        return f"{self._observed}, but new ones may fare worse. {advice}."

    @property
    def _surer_estimates(self) -> str:
        """A sentence on how to get surer estimates. It is empty if only the note applies."""
        start = "Surer estimates may settle it"
        if not math.isnan(self.calls):
            return (
                f"{start}: pass num_inputs={math.ceil(self.sample_size)} and "
                f"budget={math.ceil(self.calls)} to give each more calls."
            )
        if self.had_no_limit:
            return f"{start}. No budget has limited these, so try another estimator."
        return "" if self.never_failed_note else f"{start}: raise `budget`."

    @property
    def _observed(self) -> str:
        """The start of a sentence on what the measured inputs themselves have shown."""
        if self.on_error_rate:
            return f"The count on these inputs gives {self.amount(self.value)}"
        return f"Of these, {percent(self.value)} have their whole interval below `p_critical`"


class GateDecision(NamedTuple):
    """Whether all requirements are met, and one sentence that says so or names one that is not."""

    passes: bool
    sentence: str


def decision_on(requirements: Sequence[Requirement]) -> GateDecision:
    """Decide on one or more requirements. A violated one is named before an inconclusive one."""
    missed = [requirement for requirement in requirements if not requirement.met]
    if not missed:
        confidence = min(requirement.confidence for requirement in requirements)
        sentence = f"Pass: with {100 * confidence:g}% confidence, every requirement is met."
        return GateDecision(passes=True, sentence=sentence)

    first = next((requirement for requirement in missed if requirement.violated), missed[0])
    limit = f"its limit of {first.amount(first.limit)}"
    if first.violated:
        side = "above" if first.on_error_rate else "below"
        sentence = f"Fail: the {first.subject} is {side} {limit}"
    else:
        sentence = f"Fail: it is inconclusive whether the {first.subject} keeps {limit}"
    if len(missed) == 2:
        sentence += ", and 1 more requirement is not met"
    elif len(missed) > 2:
        sentence += f", and {len(missed) - 1} more requirements are not met"
    return GateDecision(passes=False, sentence=f"{sentence}.")
