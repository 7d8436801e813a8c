"""What `evaluate` returns."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from lightning_reliability.engine.settings import result_under_noise
from lightning_reliability.errors import check_between, warn
from lightning_reliability.evaluation import requirement
from lightning_reliability.evaluation.contents import (
    STATE_VERSION,
    EvaluationContents,
    FullEstimates,
    UnderNoise,
    check_version,
)
from lightning_reliability.evaluation.own_metrics import Metric
from lightning_reliability.evaluation.requirement import JudgedRequirements
from lightning_reliability.evaluation.tables import evaluation_table
from lightning_reliability.evaluation.tabular import (
    latest_in_frames,
    record_with_classes,
    rows_with_classes,
)
from lightning_reliability.migrations import evaluation_state
from lightning_reliability.monitor.callback import ReliabilityMonitor
from lightning_reliability.report.history import History, last_summaries
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.page import Names, PageNames, StoredRun, write_report
from lightning_reliability.report.record import Record
from lightning_reliability.report.requirement import Requirement


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Evaluation:
    """The results of `evaluate`. It prints as a table.

    After Ctrl-C, or if no score fits the outputs, it is incomplete. It then has what was measured,
    says why in its `reason`, and passes no gate.

    Args:
        monitor: One that has run. Its last results are copied.
    """

    _contents: EvaluationContents
    _judged: JudgedRequirements

    def __init__(self, monitor: ReliabilityMonitor) -> None:
        history = History(monitor.history, monitor.history.summaries)
        noises = {
            name: UnderNoise(FullEstimates.without_rows(summary, monitor.latest(name)))
            for name, summary in last_summaries(history, history[-1].stage).items()
        }
        self._fill(EvaluationContents(noises, history, monitor.describe()), JudgedRequirements())

    @classmethod
    def _of(cls, contents: EvaluationContents) -> Evaluation:
        """Build one from its contents, since the public constructor takes a monitor."""
        evaluation = cls.__new__(cls)
        evaluation._fill(contents, JudgedRequirements())
        return evaluation

    def _fill(self, contents: EvaluationContents, judged: JudgedRequirements) -> None:
        vars(self).update(_contents=contents, _judged=judged)

    def __getstate__(self) -> dict[str, Any]:
        """Return a version and plain values, so that a pickle names no private class."""
        return {
            "version": STATE_VERSION,
            **self._contents.state(),
            "requirements": self._judged.state(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = evaluation_state(state)
        check_version(state, "Evaluation")
        self._fill(
            EvaluationContents.from_state(state),
            JudgedRequirements.from_state(state["requirements"]),
        )

    def _name(self, noise: str | None) -> str:
        """Return the name of the noise that is meant. The only one need not be named."""
        return result_under_noise({name: name for name in self._contents.noises}, noise)

    def _estimates(self, noise: str | None) -> FullEstimates:
        name = self._name(noise)
        estimates = self._contents.noises[name].estimates
        if estimates is None:
            raise ValueError(f"No input was estimated in full under {name}. {self.reason}")
        return estimates

    @property
    def reason(self) -> str:
        """Why the result is incomplete. It is empty for a complete one."""
        return self._contents.reason

    @property
    def history(self) -> History:
        """The panel's records, and what `History.compare` needs."""
        return self._contents.history

    def figures(self, noise: str | None = None) -> dict[str, float]:
        """The figures of the whole set.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Each of the monitor's keys without its prefix, and its value.
        """
        name = self._name(noise)
        figures = self._contents.noises[name].figures
        if not figures:
            raise ValueError(f"There are no figures under {name}. {self.reason}")
        return dict(figures)

    def metrics(self, noise: str | None = None) -> dict[str, Metric]:
        """Those given as `metrics=`, and whatever a `LightningModule` logs in validation.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Each key's `clean` value, and its `noisy` one with the `lower` and `upper` end of its
            95% interval. The two ends are NaN where each row had a single draw.
        """
        return self._contents.noises[self._name(noise)].metrics

    def rows(self, noise: str | None = None) -> dict[str, np.ndarray]:
        """What is known of each row that was drawn from. `pandas.DataFrame` makes a table of it.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Equally long arrays: each row's `index`, whether it was `measured`, its `clean_failure`,
            and the `failures` among its `draws`. `log10_p`, `log10_lower` and `log10_upper` are NaN
            without an estimate. There is a `group` and a `label` where the rows have those.
        """
        rows = self._estimates(noise).rows
        if rows is None:
            raise ValueError(
                "This result kept no rows, since a monitor or a release before 0.5 made it. "
                "Run `evaluate` again."
            )
        return rows_with_classes(rows, self._contents.encoding)

    def importance(self, noise: str | None = None) -> Tensor:
        """Each value's share in the failures, from the failing draws that were made anyway.

        Under Gaussian noise and a flat boundary, these are FORM's importance factors. Inputs weigh
        by their p, and those that are wrong without noise are left out.

        Args:
            noise: The name of one, where there are several.

        Returns:
            A tensor in the shape of one input, which sums to one. A table has one share for each
            column. Under `Columns` on a dict, the named tensors' values are side by side.
        """
        importance = self._estimates(noise).importance
        if importance is None:
            raise ValueError("There is no importance to give. Only `evaluate` keeps failing draws.")
        shares, note = importance
        if shares is None:
            raise ValueError(f"There is no importance to give. {note}")
        if note:
            warn(note)
        return shares.clone()

    def groups(self, noise: str | None = None) -> dict[Any, dict[str, float]]:
        """The figures of each group.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Each group and its figures, the highest error rate first.
        """
        return self._estimates(noise).summary.group_figures()

    def weakest(self, noise: str | None = None) -> list[Record]:
        """The weakest inputs that are right without noise, by all that is known.

        Under `Sampling`, a prompt is listed even if its likeliest completion fails.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Their records, the weakest first.
        """
        records = self._estimates(noise).summary.weakest_records
        return [record_with_classes(record, self._contents.encoding) for record in records]

    def latest(self, noise: str | None = None) -> Latest:
        """The inputs that were estimated in full.

        Args:
            noise: The name of one, where there are several.

        Returns:
            The panel's inputs, estimates and counterexamples, and the `weakest` inputs'. For a
            model that takes data frames, the inputs and the counterexamples are data frames.
        """
        estimates = self._estimates(noise)
        records = [*self.history, *estimates.summary.weakest_records]
        return latest_in_frames(estimates.latest, self._contents.encoding, records)

    def describe(self) -> str:
        """Say what was measured.

        Returns:
            A line each on the call, the noise, the targets and the rule of failure.
        """
        return self._contents.description

    def report(
        self,
        path: str | os.PathLike[str],
        class_names: Names = None,
        column_names: Names = None,
        sample_rate: int = 16_000,
    ) -> Path:
        """Write one HTML file, with every requirement that has been judged.

        Args:
            path: Of the file to write.
            class_names: A name for each class, as a list or by number.
            column_names: The same for the columns of a table.
            sample_rate: Of a speech model's clips, which the page lets one listen to.

        Returns:
            The file's path.
        """
        names = PageNames.of(class_names, column_names, sample_rate, self._contents.encoding)
        return write_report([self._as_run()], path, names)

    def _as_run(self) -> StoredRun:
        """Return what the report shows of this result."""
        contents = self._contents
        latest = {}
        error_bounds = {}
        importance = {}
        for noise, estimates in contents.estimates.items():
            latest[noise] = estimates.latest
            _, error_bounds[noise] = requirement.bounds(estimates.error_rate[None], tail=0.05)
            if estimates.importance is not None:
                importance[noise] = estimates.importance
        return StoredRun(
            name="evaluation",
            history=contents.history,
            latest=latest,
            is_evaluation=True,
            requirements=self._judged.requirements,
            error_bounds=error_bounds,
            metrics={noise: under.metrics for noise, under in contents.noises.items()},
            importance=importance,
            multiples={
                noise: under.multiple for noise, under in contents.noises.items() if under.multiple
            },
            partial_table=evaluation_table(contents) if contents.reason else None,
        )

    def require(
        self,
        max_error_rate: float | None = None,
        min_reliable_fraction: float | None = None,
        confidence: float = 0.95,
    ) -> None:
        """Raise an `AssertionError` unless the bounds meet the limits, for every noise and group.

        A bound is one-sided, and holds for new inputs from the same source. Few inputs therefore
        cannot meet a strict limit, however safe they are themselves. A row that could not be
        measured counts as failing. The message says "Violated" or "Inconclusive".

        Args:
            max_error_rate: The limit on how often the model fails under noise.
            min_reliable_fraction: The limit on the share of inputs with p below `p_critical`.
            confidence: The least chance of refusing a model that misses a limit.
        """
        __tracebackhide__ = True
        if self.reason:
            raise AssertionError(f"No gate passes. {self.reason}")
        if max_error_rate is None and min_reliable_fraction is None:
            raise ValueError("Give `max_error_rate` or `min_reliable_fraction`, or both.")
        if max_error_rate is not None:
            check_between("max_error_rate", max_error_rate, 0, 1)
        if min_reliable_fraction is not None:
            check_between("min_reliable_fraction", min_reliable_fraction, 0, 1)
        check_between("confidence", confidence, 0, 1)

        contents = self._contents
        titled = {contents.title(name): estimates for name, estimates in contents.estimates.items()}
        judged: list[Requirement] = []
        if max_error_rate is not None:
            evidence = {title: estimates.error_rate for title, estimates in titled.items()}
            judged += requirement.on_error_rate(
                evidence, max_error_rate, confidence, contents.prices
            )
        if min_reliable_fraction is not None:
            evidence = {title: estimates.unreliable for title, estimates in titled.items()}
            summaries = {title: estimates.summary for title, estimates in titled.items()}
            judged += requirement.on_reliable_share(
                evidence, min_reliable_fraction, confidence, contents.prices, summaries
            )
        self._judged.enforce(judged, contents.contradiction)

    def __repr__(self) -> str:
        return str(evaluation_table(self._contents))

    def _repr_html_(self) -> str:
        return evaluation_table(self._contents).html()
