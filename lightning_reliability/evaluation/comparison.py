"""What `compare` returns."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lightning_reliability.engine.changed_inputs import ChangedInput
from lightning_reliability.engine.pairing import ModelDifference, RateDifference
from lightning_reliability.engine.settings import result_under_noise
from lightning_reliability.errors import check_between, warn
from lightning_reliability.evaluation import requirement
from lightning_reliability.evaluation.comparison_table import comparison_table
from lightning_reliability.evaluation.contents import STATE_VERSION, check_version
from lightning_reliability.evaluation.differences import (
    UNPAIRED_METRICS,
    WITHOUT_LABELS,
    difference_from_state,
    difference_state,
    have_paired_metrics,
    metric_differences,
    rate_figures,
    upgraded_difference,
)
from lightning_reliability.evaluation.own_metrics import Metric
from lightning_reliability.evaluation.requirement import JudgedRequirements
from lightning_reliability.evaluation.result import Evaluation
from lightning_reliability.evaluation.tabular import changes_with_classes, rows_with_classes
from lightning_reliability.migrations import comparison_state
from lightning_reliability.model.tables.encoding import TableEncoding
from lightning_reliability.report.page import Names, PageNames
from lightning_reliability.report.sign_off import Regressions, write_sign_off
from lightning_reliability.report.text import TextTable

_NOT_KEPT = "A release before 0.5 made this comparison, and kept no {}. Run `compare` again."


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
    _judged: JudgedRequirements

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
            _judged=JudgedRequirements(),
        )

    def __getstate__(self) -> dict[str, Any]:
        """Return a version and plain values, so that a pickle names no private class."""
        return {
            "version": STATE_VERSION,
            "baseline": self.baseline,
            "candidate": self.candidate,
            "reason": self.reason,
            "differences": {
                noise: difference_state(difference)
                for noise, difference in self._differences.items()
            },
            "requirements": self._judged.state(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = comparison_state(state)
        check_version(state, "ModelComparison")
        models = (state["baseline"]._contents, state["candidate"]._contents)
        differences = {}
        for noise, plain in state["differences"].items():
            if "by_group" in plain:
                differences[noise] = difference_from_state(plain)
            else:
                differences[noise] = upgraded_difference(plain, noise, *models)
        vars(self).update(
            baseline=state["baseline"],
            candidate=state["candidate"],
            reason=state["reason"],
            _differences=differences,
            _judged=JudgedRequirements.from_state(state["requirements"]),
        )

    @property
    def _encoding(self) -> TableEncoding:
        return self.baseline._contents.encoding

    def _difference(self, noise: str | None) -> ModelDifference:
        """Return the difference under the noise that is meant, if there is one."""
        if self.reason:
            raise ValueError(
                f"See `baseline` and `candidate`: there is no difference. {self.reason}"
            )
        return result_under_noise(self._differences, noise)

    def figures(self, noise: str | None = None) -> dict[str, float]:
        """The figures of the whole set. A difference is the candidate's minus the baseline's.

        Args:
            noise: The name of one, where there are several.

        Returns:
            `error_rate_difference`, `clean_error_rate_difference` and `mean_log10_p_difference`,
            each with the `_lower` and `_upper` end of its 95% interval. Beside them are each
            model's two error rates, and the numbers of `broken_inputs` and `mended_inputs`. A
            classifier also has the number of `changed_answers`.
        """
        difference = self._difference(noise)
        mean = difference.mean
        return {
            **rate_figures(difference.by_group[None]),
            "mean_log10_p_difference": mean.candidate - mean.baseline,
            "mean_log10_p_difference_lower": mean.lower,
            "mean_log10_p_difference_upper": mean.upper,
        }

    def groups(self, noise: str | None = None) -> dict[Any, dict[str, float]]:
        """The figures of each group, without those of the mean.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Each group and its figures, the one whose error rate has grown most first.
        """
        by_group = dict(self._difference(noise).by_group)
        del by_group[None]
        if not by_group:
            raise ValueError("There are no groups. Pass `group_by=`, such as a key of the batch.")
        return _worst_first(by_group)

    def classes(self, noise: str | None = None) -> dict[Any, dict[str, float]]:
        """The figures of each of a classifier's classes, without those of the mean.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Each label and its figures, the one whose error rate has grown most first.
        """
        by_class = self._with_rows(noise, "classes").by_class
        if not by_class:
            raise ValueError("There are no classes, since the rows do not have one label each.")
        class_of = self._encoding.class_of
        return {class_of(code): figures for code, figures in _worst_first(by_class).items()}

    def metrics(self, noise: str | None = None) -> dict[str, Metric]:
        """The candidate's metrics minus the baseline's, paired by draw.

        Args:
            noise: The name of one, where there are several.

        Returns:
            For each key that both models have, the difference `clean` and the difference `noisy`,
            with the `lower` and `upper` end of the latter's 95% interval on these rows.
        """
        name = self.baseline._name(noise)
        before = self.baseline._contents.noises[name]
        after = self.candidate._contents.noises[name]
        if not have_paired_metrics(before, after):
            warn(UNPAIRED_METRICS)
        return metric_differences(before, after)

    def rows(self, noise: str | None = None) -> dict[str, np.ndarray]:
        """What is known of each row under both models. `pandas.DataFrame` makes a table of it.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Equally long arrays: the `index`, `group` and `label` of `Evaluation.rows`, its other
            columns for each model, such as `baseline_failures` and `candidate_failures`, and
            whether the row has `regressed` or `improved`.
        """
        rows = self._with_rows(noise, "rows").rows
        assert rows is not None
        return rows_with_classes(rows, self._encoding)

    def regressions(self, noise: str | None = None) -> list[ChangedInput]:
        """The inputs that turn wrong without noise, or that fail more often beyond chance.

        Of those that are listed for failing more often, at most 5% are expected to be flukes.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Each one's `index`, and its `baseline` and `candidate` records. The first is the one
            whose p grew by the most.
        """
        return changes_with_classes(self._difference(noise).changed.regressions, self._encoding)

    def improvements(self, noise: str | None = None) -> list[ChangedInput]:
        """The inputs that turn right without noise, or that fail less often beyond chance.

        Args:
            noise: The name of one, where there are several.

        Returns:
            The same as `regressions`. The first is the one whose p fell by the most.
        """
        improvements = self._with_rows(noise, "improvements").changed.improvements
        return changes_with_classes(improvements, self._encoding)

    def _with_rows(self, noise: str | None, wanted: str) -> ModelDifference:
        """Return the difference under a noise, unless it is too old to have what is `wanted`."""
        difference = self._difference(noise)
        if difference.rows is None:
            raise ValueError(_NOT_KEPT.format(wanted))
        return difference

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
        if self._caveat:
            warn(self._caveat)
        baseline = self.baseline._contents
        growth = {
            baseline.title(name): {
                group: rates.growth for group, rates in difference.by_group.items()
            }
            for name, difference in self._differences.items()
        }
        judged = requirement.on_error_rate(
            growth, max_increase, confidence, baseline.prices, on_growth=True
        )
        contradiction = baseline.contradiction
        if not contradiction:
            contradiction = self.candidate._contents.contradiction
        self._judged.enforce(judged, contradiction)

    @property
    def _caveat(self) -> str:
        """Why a gate may say little: no label holds the models to the same answers."""
        for difference in self._differences.values():
            answer_alike = difference.by_group[None].counted.get("changed_answers") == 0
            if not difference.has_labels and not answer_alike:
                return WITHOUT_LABELS
        return ""

    def report(
        self,
        path: str | os.PathLike[str],
        class_names: Names = None,
        column_names: Names = None,
        sample_rate: int = 16_000,
    ) -> Path:
        """Write one HTML file: the decision, the differences, and the inputs that regressed.

        Args:
            path: Of the file to write.
            class_names: A name for each class, as a list or by number.
            column_names: The same for the columns of a table.
            sample_rate: Has no effect, since this page has no clips. Each model's own report has.

        Returns:
            The file's path.
        """
        baseline = self.baseline._contents
        candidate = self.candidate._contents
        names = PageNames.of(class_names, column_names, sample_rate, self._encoding)
        regressions = {}
        summaries = []
        for noise, difference in self._differences.items():
            changed = difference.changed
            records = [(change.baseline, change.candidate) for change in changed.regressions]
            failures = candidate.estimates[noise].latest
            regressions[noise] = Regressions(records, changed.behaviours, changed.inputs, failures)
            summaries.append(
                (baseline.estimates[noise].summary, candidate.estimates[noise].summary)
            )
        table = self._table(names.class_name)
        requirements = self._judged.requirements
        return write_sign_off(
            path, names, table, requirements, self._caveat, regressions, summaries
        )

    def _table(self, class_name: Callable[[int], Any] | None = None) -> TextTable:
        if class_name is None:
            class_name = self._encoding.class_of
        baseline = self.baseline._contents
        candidate = self.candidate._contents
        return comparison_table(baseline, candidate, self._differences, self.reason, class_name)

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()


def _worst_first(by_name: Mapping[Any, RateDifference]) -> dict[Any, dict[str, float]]:
    figures = {name: rate_figures(difference) for name, difference in by_name.items()}

    def severity(name: Any) -> float:
        growth = figures[name]["error_rate_difference"]
        # One that could not be measured must not pass for harmless.
        return math.inf if math.isnan(growth) else growth

    return {name: figures[name] for name in sorted(figures, key=severity, reverse=True)}
