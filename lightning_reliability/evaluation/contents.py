"""The frozen parts of an `Evaluation`, and the plain values that they pickle as."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lightning_reliability.engine.figures.evidence import ByGroup, Evidence
from lightning_reliability.engine.figures.importance import Importance
from lightning_reliability.engine.prices import Prices
from lightning_reliability.engine.result import Result, history_of
from lightning_reliability.engine.tally import PlainAnswer
from lightning_reliability.evaluation import requirement
from lightning_reliability.evaluation.own_metrics import LoggedMetrics, Metric
from lightning_reliability.model.tables.encoding import TableEncoding
from lightning_reliability.report.history import History
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.summary import Summary
from lightning_reliability.report.upgrade import upgraded_record
from lightning_reliability.tensors.frames import Column, FrameLayout

# The version of what an `Evaluation` and a `ModelComparison` pickle as. `migrations.py` upgrades.
STATE_VERSION = 1
State = dict[str, Any]


@dataclass(frozen=True)
class FullEstimates:
    """What the rare-event estimates under one noise have given.

    Attributes:
        error_rate: What a gate on the error rate goes by.
        unreliable: What a gate on the reliable share goes by.
        importance: Each value's share in the failures. Only `evaluate` keeps what that needs.
        rows: What is known of each row, by column. Only `evaluate` keeps those too.
    """

    summary: Summary
    latest: Latest
    error_rate: ByGroup
    unreliable: ByGroup
    importance: Importance | None = None
    rows: dict[str, np.ndarray] | None = None

    @classmethod
    def of(cls, result: Result) -> FullEstimates:
        assert result.latest is not None
        return cls(
            summary=result.summary,
            latest=result.latest,
            error_rate=result.error_rate,
            unreliable=result.unreliable,
            importance=result.importance,
            rows=result.rows,
        )

    @classmethod
    def without_rows(cls, summary: Summary, latest: Latest) -> FullEstimates:
        """Build them from what a monitor keeps. A gate then goes by the summary's intervals."""
        return cls(
            summary=summary,
            latest=latest,
            error_rate=requirement.evidence_from_intervals(summary, on_error_rate=True),
            unreliable=requirement.evidence_from_intervals(summary, on_error_rate=False),
        )

    def state(self) -> State:
        return {
            "summary": self.summary.plain(),
            "latest": self.latest.fields(),
            "error_rate": evidence_state(self.error_rate),
            "unreliable": evidence_state(self.unreliable),
            "importance": None if self.importance is None else self.importance._asdict(),
            "rows": self.rows,
        }

    @classmethod
    def from_state(cls, state: State) -> FullEstimates:
        summary = Summary.from_plain(state["summary"])
        latest = Latest.from_fields(state["latest"])
        if state["error_rate"] is None:
            return cls.without_rows(summary, latest)
        return cls(
            summary=summary,
            latest=latest,
            error_rate=evidence_from_state(state["error_rate"]),
            unreliable=evidence_from_state(state["unreliable"]),
            importance=None if state["importance"] is None else Importance(**state["importance"]),
            rows=state["rows"],
        )


@dataclass(frozen=True)
class UnderNoise:
    """All that an evaluation knows under one noise.

    Attributes:
        estimates: They are None if the run was interrupted before them, or if no score fits.
        plain_answer: What the plain draws alone showed, with the metrics given as `metrics=`. A
            monitor keeps none.
        multiple: For a noise of a sweep, the text of the noise that it multiplies, and the factor.
        logged_clean: What a `LightningModule` logged in validation, by key.
        logged_noisy: What it logged on noisy batches, if that could be had.
        contradiction: How those values contradict the rule of failure, if they do.
    """

    estimates: FullEstimates | None
    plain_answer: PlainAnswer | None = None
    multiple: tuple[str, float] | None = None
    logged_clean: dict[str, float] = field(default_factory=dict)
    logged_noisy: dict[str, float] = field(default_factory=dict)
    contradiction: str = ""

    @property
    def figures(self) -> dict[str, float]:
        """The figures of the whole set, or without estimates those of the plain draws."""
        if self.estimates is not None:
            return self.estimates.summary.figures
        assert self.plain_answer is not None
        return self.plain_answer.figures

    @property
    def metrics(self) -> dict[str, Metric]:
        """The module's logged values, and then those given as `metrics=`."""
        metrics = {
            key: Metric(clean, self.logged_noisy.get(key, math.nan))
            for key, clean in self.logged_clean.items()
        }
        if self.plain_answer is not None:
            for key, values in self.plain_answer.metrics.items():
                metrics[key] = Metric.of(*values)
        return metrics

    def state(self) -> State:
        return {
            **vars(self),
            "estimates": None if self.estimates is None else self.estimates.state(),
            "plain_answer": None if self.plain_answer is None else self.plain_answer._asdict(),
        }

    @classmethod
    def from_state(cls, state: State) -> UnderNoise:
        fields = dict(state)
        if state["estimates"] is not None:
            fields["estimates"] = FullEstimates.from_state(state["estimates"])
        if state["plain_answer"] is not None:
            fields["plain_answer"] = PlainAnswer(**state["plain_answer"])
        return cls(**fields)


@dataclass(frozen=True)
class EvaluationContents:
    """All that an evaluation has measured.

    Attributes:
        description: What was measured, in words.
        encoding: The columns and classes behind the numbers, if the user gave a table.
        reason: Why the evaluation is incomplete. It is empty for a complete one.
        prices: What more work would cost. Without them, the advice of a gate names no budget.
    """

    noises: dict[str, UnderNoise]
    history: History
    description: str
    encoding: TableEncoding = field(default_factory=TableEncoding)
    reason: str = ""
    prices: Prices | None = None

    @classmethod
    def of(
        cls,
        results: Mapping[str, Result],
        plain_answers: Mapping[str, PlainAnswer],
        multiples: Mapping[str, tuple[str, float]],
        description: str,
    ) -> EvaluationContents:
        """Put together what a measurement has given, by noise. Some noises may lack a result."""
        estimates = {
            name: FullEstimates.of(result)
            for name, result in results.items()
            if result.latest is not None
        }
        noises = {
            name: UnderNoise(estimates.get(name), plain_answers.get(name), multiples.get(name))
            for name in dict.fromkeys([*plain_answers, *estimates])
        }
        return cls(noises, history_of(results), description)

    def with_logged(self, logged: LoggedMetrics) -> EvaluationContents:
        """Add what a module has logged, which is known only after its measurement."""
        noises = {
            name: replace(
                under_noise,
                logged_clean=dict(logged.clean),
                logged_noisy=dict(logged.noisy.get(name, {})),
                contradiction=logged.contradictions.get(name, ""),
            )
            for name, under_noise in self.noises.items()
        }
        return replace(self, noises=noises)

    @property
    def estimates(self) -> dict[str, FullEstimates]:
        """The full estimates of each noise that has them."""
        return {
            name: under_noise.estimates
            for name, under_noise in self.noises.items()
            if under_noise.estimates is not None
        }

    @property
    def contradiction(self) -> str:
        """The first way in which the module's own figures contradict the rule of failure."""
        by_the_step = [estimates.summary.contradiction for estimates in self.estimates.values()]
        by_logged_values = [under_noise.contradiction for under_noise in self.noises.values()]
        return next((text for text in (*by_the_step, *by_logged_values) if text), "")

    def title(self, noise: str) -> str:
        """Return what tables and requirements call a noise that has full estimates."""
        return self.estimates[noise].summary.titled(noise)

    def state(self) -> State:
        summaries = self.history.summaries
        return {
            "noises": {name: under_noise.state() for name, under_noise in self.noises.items()},
            "records": self.history.records,
            "summaries": {moment: summary.plain() for moment, summary in summaries.items()},
            "description": self.description,
            "encoding": self.encoding.state(),
            "reason": self.reason,
            "prices": None if self.prices is None else self.prices.state(),
        }

    @classmethod
    def from_state(cls, state: State) -> EvaluationContents:
        summaries = {
            moment: Summary.from_plain(plain) for moment, plain in state["summaries"].items()
        }
        return cls(
            noises={name: UnderNoise.from_state(plain) for name, plain in state["noises"].items()},
            history=History(map(upgraded_record, state["records"]), summaries),
            description=state["description"],
            encoding=_encoding_from_state(state),
            reason=state["reason"],
            prices=Prices.from_state(state["prices"]) if state.get("prices") else None,
        )


def _encoding_from_state(state: State) -> TableEncoding:
    """Read the encoding. An older state has only the names of columns that held numbers."""
    if "encoding" in state:
        return TableEncoding.from_state(state["encoding"])
    if state["column_names"] is None:
        return TableEncoding()
    return TableEncoding(FrameLayout(tuple(Column(name, float) for name in state["column_names"])))


def evidence_state(by_group: ByGroup) -> dict[Any, State]:
    return {group: evidence.state() for group, evidence in by_group.items()}


def evidence_from_state(by_group: dict[Any, State]) -> ByGroup:
    return {group: Evidence(**fields) for group, fields in by_group.items()}


def check_version(state: State, class_name: str) -> None:
    """Refuse a state that a later release has pickled."""
    if state["version"] not in range(1, STATE_VERSION + 1):
        raise ValueError(
            f"The pickled {class_name} has version {state['version']}, and this release reads up "
            f"to version {STATE_VERSION}. Upgrade lightning_reliability."
        )
