"""What `compare` returns."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from lightning_reliability.engine.figures.evidence import Evidence
from lightning_reliability.engine.pairing import Difference, Regression
from lightning_reliability.engine.settings import of_noise
from lightning_reliability.errors import check_between
from lightning_reliability.evaluation import requirement
from lightning_reliability.evaluation.result import Evaluation
from lightning_reliability.report.comparison import Side, change
from lightning_reliability.report.page import Names, Pairing, write_report
from lightning_reliability.report.requirement import Requirement
from lightning_reliability.report.text import (
    TOO_UNCERTAIN,
    Table,
    metric_text,
    percent,
    points,
    shown_decades,
    with_interval,
)
from lightning_reliability.tensors.normal import Z_95

_ENDS = ("", "_lower", "_upper")
_MOST_SHOWN = 10


class ModelComparison:
    """The results of `compare`. It prints as a table.

    Args:
        baseline: That model's own results.
        candidate: The same.
        differences: What the shared draws showed, by noise.
    """

    def __init__(
        self, baseline: Evaluation, candidate: Evaluation, differences: dict[str, Difference]
    ) -> None:
        self.baseline, self.candidate, self._differences = baseline, candidate, differences
        self._requirements: list[Requirement] = []

    def figures(self, noise: str | None = None) -> dict[str, float]:
        """The candidate's figures minus the baseline's. Above zero, the candidate is worse.

        Args:
            noise: The name of one, where there are several.

        Returns:
            `error_rate_difference` and `mean_log10_p_difference`, each with the `_lower` and
            `_upper` end of its 95% interval.
        """
        name = of_noise({each: each for each in self._differences}, noise)
        ours, theirs = (each._summaries[name] for each in (self.baseline, self.candidate))
        mean, stderr = change(
            Side(self.baseline.history.select(noise=name).records, ours),
            Side(self.candidate.history.select(noise=name).records, theirs),
        )
        half = Z_95 * (stderr + abs(ours.shared_error - theirs.shared_error))
        means = zip(_ENDS, (mean, mean - half, mean + half), strict=True)
        return _growth(self._differences[name].growth[None]) | {
            f"mean_log10_p_difference{end}": x for end, x in means
        }

    def regressions(self, noise: str | None = None) -> list[Regression]:
        """The inputs that clearly fail more often now, of those that both models estimated in full.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Each one's `index`, and its `baseline` and `candidate` records. The first is the one
            whose p grew most, counted in standard deviations of a normal with that tail.
        """
        return list(of_noise(self._differences, noise).regressions)

    def require(self, max_increase: float, confidence: float = 0.95) -> None:
        """Raise an `AssertionError` unless the error rate is shown to grow by no more than a limit.

        That must hold for every noise and group, and for new inputs from the same source.

        Args:
            max_increase: A difference of two rates, so that 0.005 is half a percentage point.
            confidence: The least chance of refusing a candidate that misses the limit.
        """
        __tracebackhide__ = True
        check_between("max_increase", max_increase, -1, 1)
        check_between("confidence", confidence, 0, 1)
        growth = {name: each.growth for name, each in self._differences.items()}
        found = requirement.on_error_rate(
            self.baseline._titled(growth), max_increase, confidence, growth=True
        )
        contradiction = self.baseline._contradiction or self.candidate._contradiction
        requirement.enforce(list(found), self._requirements, contradiction)

    def report(
        self,
        path: str | os.PathLike[str],
        class_names: Names = None,
        column_names: Names = None,
        sample_rate: int = 16_000,
    ) -> Path:
        """Write one HTML file: the decision, the differences, and each model's own results.

        Args:
            path: Of the file to write.
            class_names: A name for each class, as a list or by number.
            column_names: The same for the columns of a table.
            sample_rate: Of a speech model's clips, which the page lets one listen to.

        Returns:
            The file's path.
        """
        runs = [self.baseline._stored("baseline"), self.candidate._stored("candidate")]
        regressions = {name: self.regressions(name)[:_MOST_SHOWN] for name in self._differences}
        columns = self.baseline._columns if column_names is None else column_names
        return write_report(
            runs,
            path,
            class_names,
            columns,
            Pairing(self._table(), regressions, self._requirements),
            sample_rate,
        )

    def _metric_notes(self, noise: str) -> list[str]:
        before, after = self.baseline.metrics(noise), self.candidate.metrics(noise)
        return [
            f"{key}, from the baseline to the candidate: {x.clean:.4g} to {after[key].clean:.4g} "
            f"without noise, {metric_text(x)} to {metric_text(after[key])} under {noise}."
            for key, x in before.items()
            if key in after
        ]

    def _table(self) -> Table:
        rows: list[tuple[Any, ...]] = []
        models, notes = (self.baseline, self.candidate), [_NOTE]
        for name, difference in self._differences.items():
            summaries = [each._summaries[name] for each in models]
            figures = self.figures(name)
            value, lower, upper = (figures[f"mean_log10_p_difference{end}"] for end in _ENDS)
            decades = shown_decades(value, lower, upper, "+")
            for group, evidence in difference.growth.items():
                own = [x.figures if group is None else x.group_figures()[group] for x in summaries]
                rows.append(
                    (
                        summaries[0].titled(name) if group is None else f"  {group}",
                        f"{len(evidence.most):,}",
                        *(percent(each["population_error_rate"]) for each in own),
                        with_interval(_growth(evidence), "error_rate_difference", points),
                        str(decades) if group is None else "",
                    )
                )
            notes += [note for each in summaries for note in each.omissions]
            if decades.is_rough and summaries[1].remedy:
                notes.append(f"{TOO_UNCERTAIN} {summaries[1].remedy}")
            notes += self._metric_notes(name)
        header = (
            "noise",
            "inputs",
            "baseline fails",
            "candidate fails",
            "growth in points",
            "growth of p in decades",
        )
        return Table(header, rows, list(dict.fromkeys(notes)))

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()


_NOTE = (
    "p is the chance that noise makes one input fail, and its growth is the mean over all inputs. "
    "Brackets are 95% intervals. That of the growth in points is for new inputs like these, so "
    "only more inputs narrow it much."
)


def _growth(evidence: Evidence) -> dict[str, float]:
    """Rows that could not be measured only widen the interval."""
    middle = (evidence.least.astype(float) + evidence.most) / 2
    values = (
        float(middle.mean()) if len(middle) else 0.0,
        *requirement.bounds(evidence, 0.025, -1.0),
    )
    return {f"error_rate_difference{end}": x for end, x in zip(_ENDS, values, strict=True)}
