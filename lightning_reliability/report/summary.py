"""What is stored of one validation and noise, beside its records."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple


class ClassRow(NamedTuple):
    """One class of the survey.

    Attributes:
        estimated: How many of its `inputs` are in the panel.
        stderr: Of its mean; None where too few are.
        rival: The class that its inputs most often come nearest to, and on what share of them.
    """

    label: int
    inputs: int
    estimated: int
    mean_log10_p: float
    stderr: float | None
    clean_errors: int
    rival: int | None
    rival_share: float


@dataclass
class Summary:
    """The logged `figures`, the settings that they depend on, and the classes, weakest first."""

    figures: dict[str, float]
    p_min: float
    p_critical: float
    surveyed: int
    classes: list[ClassRow]

    def plain(self) -> dict[str, Any]:
        return {
            **vars(self),
            "figures": dict(self.figures),
            "classes": list(map(list, self.classes)),
        }

    @classmethod
    def of(cls, plain: Any) -> Summary:
        """Raises ValueError for anything that `plain` could not have given."""
        try:
            summary = cls(**{**plain, "classes": [ClassRow(*row) for row in plain["classes"]]})
            required = [summary.figures[name] for name in _REQUIRED]
            numbers = [*required, *summary.figures.values(), summary.surveyed]
            for row in summary.classes:
                numbers += [
                    row.stderr or 0,
                    row.rival or 0,
                    row.rival_share,
                    row.clean_errors,
                    *row[:4],
                ]
            sound = (
                all(map(math.isfinite, numbers))
                and 0 < summary.p_min < 1
                and 0 < summary.p_critical < 1
            )
        except (TypeError, KeyError, AttributeError, OverflowError) as error:
            raise ValueError("not a summary") from error
        if not sound:
            raise ValueError("not a summary")
        return summary


_REQUIRED = (
    "population_mean_log10_p",
    "population_mean_stderr",
    "population_reliable_fraction",
    "population_error_rate",
    "calls",
    "seconds",
)
