"""What `compare` returns."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_reliability.engine.pairing import ModelDifference, Regression
from lightning_reliability.engine.settings import result_under_noise
from lightning_reliability.errors import check_between
from lightning_reliability.evaluation import requirement
from lightning_reliability.evaluation.contents import (
    STATE_VERSION,
    check_version,
    evidence_from_state,
    evidence_state,
)
from lightning_reliability.evaluation.requirement import Verdicts
from lightning_reliability.evaluation.result import Evaluation
from lightning_reliability.evaluation.tables import comparison_table, side_by_side_table
from lightning_reliability.migrations import comparison_state
from lightning_reliability.report.comparison import change
from lightning_reliability.report.page import Names, Pairing, write_report
from lightning_reliability.report.text import TextTable, shown_decades
from lightning_reliability.report.upgrade import upgraded
from lightning_reliability.tensors.normal import Z_95

# The report lists no more regressions than this under one noise.
_MOST_REGRESSIONS_SHOWN = 10


@dataclass(frozen=True, init=False, repr=False, eq=False)
class ModelComparison:
    """The results of `compare`. It prints as a table.

    Args:
        baseline: The results of the model that is in use.
        candidate: The results of the one that may replace it.
        differences: What the shared draws showed, by noise.
        reason: Why there are no differences: the run was interrupted, or no score fits the
            outputs. Such a comparison has only each model's own results, and passes no gate.
    """

    baseline: Evaluation
    candidate: Evaluation
    reason: str
    _differences: dict[str, ModelDifference]
    _verdicts: Verdicts

    def __init__(
        self,
        baseline: Evaluation,
        candidate: Evaluation,
        differences: dict[str, ModelDifference],
        reason: str = "",
    ) -> None:
        vars(self).update(
            baseline=baseline,
            candidate=candidate,
            reason=reason,
            _differences=differences,
            _verdicts=Verdicts(),
        )

    def __getstate__(self) -> dict[str, Any]:
        """Return a version and plain values, so that a pickle names no private class."""
        return {
            "version": STATE_VERSION,
            "baseline": self.baseline,
            "candidate": self.candidate,
            "reason": self.reason,
            "differences": {
                noise: _difference_state(difference)
                for noise, difference in self._differences.items()
            },
            "requirements": self._verdicts.state(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = comparison_state(state)
        check_version(state, "ModelComparison")
        vars(self).update(
            baseline=state["baseline"],
            candidate=state["candidate"],
            reason=state["reason"],
            _differences={
                noise: _difference_from_state(plain)
                for noise, plain in state["differences"].items()
            },
            _verdicts=Verdicts.from_state(state["requirements"]),
        )

    def _name(self, noise: str | None) -> str:
        """Return the name of the noise that is meant, if there is a difference under it."""
        if self.reason:
            raise ValueError(
                f"See `baseline` and `candidate`: there is no difference. {self.reason}"
            )
        return result_under_noise({name: name for name in self._differences}, noise)

    def figures(self, noise: str | None = None) -> dict[str, float]:
        """The candidate's figures minus the baseline's. Above zero, the candidate is worse.

        Args:
            noise: The name of one, where there are several.

        Returns:
            `error_rate_difference` and `mean_log10_p_difference`, each with the `_lower` and
            `_upper` end of its 95% interval.
        """
        name = self._name(noise)
        mean, lower, upper = self._growth_of_the_mean(name)
        return {
            **requirement.growth_figures(self._differences[name].growth[None]),
            "mean_log10_p_difference": mean,
            "mean_log10_p_difference_lower": lower,
            "mean_log10_p_difference_upper": upper,
        }

    def _growth_of_the_mean(self, noise: str) -> tuple[float, float, float]:
        """Return the growth of the mean log10 p, and the two ends of its 95% interval."""
        before = self.baseline._estimates(noise).summary
        after = self.candidate._estimates(noise).summary
        mean, stderr = change(
            upgraded(self.baseline.history.select(noise=noise).records, before),
            upgraded(self.candidate.history.select(noise=noise).records, after),
        )
        # Estimates by one method lean alike, and that cancels. Between two methods it does not.
        half_width = Z_95 * (stderr + abs(before.shared_error - after.shared_error))
        return mean, mean - half_width, mean + half_width

    def regressions(self, noise: str | None = None) -> list[Regression]:
        """The inputs that clearly fail more often now, of those that both models estimated in full.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Each one's `index`, and its `baseline` and `candidate` records. The first is the one
            whose p grew most, counted in standard deviations of a normal with that tail.
        """
        return list(self._differences[self._name(noise)].regressions)

    def require(self, max_increase: float, confidence: float = 0.95) -> None:
        """Raise an `AssertionError` unless the error rate is shown to grow by no more than a limit.

        That must hold for every noise and group, and for new inputs from the same source.

        Args:
            max_increase: A difference of two rates, so that 0.005 is half a percentage point.
            confidence: The least chance of refusing a candidate that misses the limit.
        """
        __tracebackhide__ = True
        if self.reason:
            raise AssertionError(f"No gate passes. {self.reason}")
        check_between("max_increase", max_increase, -1, 1)
        check_between("confidence", confidence, 0, 1)
        baseline = self.baseline._contents
        growth = {
            baseline.title(name): difference.growth
            for name, difference in self._differences.items()
        }
        judged = requirement.on_error_rate(
            growth, max_increase, confidence, baseline.prices, on_growth=True
        )
        contradiction = baseline.contradiction
        if not contradiction:
            contradiction = self.candidate._contents.contradiction
        self._verdicts.enforce(judged, contradiction)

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
        runs = [self.baseline._as_run("baseline"), self.candidate._as_run("candidate")]
        if column_names is None:
            column_names = self.baseline._contents.column_names
        pairing = None
        if not self.reason:
            regressions = {
                name: difference.regressions[:_MOST_REGRESSIONS_SHOWN]
                for name, difference in self._differences.items()
            }
            pairing = Pairing(self._table(), regressions, self._verdicts.requirements)
        return write_report(runs, path, class_names, column_names, pairing, sample_rate)

    def _table(self) -> TextTable:
        baseline = self.baseline._contents
        candidate = self.candidate._contents
        if self.reason:
            return side_by_side_table(baseline, candidate, self.reason)
        growth_of_p = {
            name: shown_decades(*self._growth_of_the_mean(name), sign="+")
            for name in self._differences
        }
        return comparison_table(baseline, candidate, self._differences, growth_of_p)

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()


def _difference_state(difference: ModelDifference) -> dict[str, Any]:
    return {
        "growth": evidence_state(difference.growth),
        "regressions": [regression._asdict() for regression in difference.regressions],
    }


def _difference_from_state(state: dict[str, Any]) -> ModelDifference:
    regressions = [Regression(**fields) for fields in state["regressions"]]
    return ModelDifference(evidence_from_state(state["growth"]), regressions)
