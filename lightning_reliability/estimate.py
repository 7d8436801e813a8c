"""The results that users hold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.migrations import estimate_state
from lightning_reliability.tensors.frames import is_frame
from lightning_reliability.tensors.rounding import End

QUARTILES = {"median": 0.5, "q25": 0.25, "q75": 0.75}
# This stands for a class that is not known.
NO_CLASS = -1
CLASS_FIELDS = ("labels", "clean_classes", "failure_classes")
# A printed result of more inputs than the first number shows only its head and its tail.
_MOST_LINES = 20
_HEAD_LINES = 10
_TAIL_LINES = 5


class Status(str, Enum):
    """How to read one estimate. Members equal their strings."""

    OK = "ok"
    BELOW_FLOOR = "below_floor"
    UNRELIABLE = "unreliable"
    APPROXIMATE = "approximate"

    def __str__(self) -> str:
        return self.value

    def __repr__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """Failure probabilities, one entry an input.

    Attributes:
        log10_p: [inputs] float64 on the CPU, finite and within `[log10(p_min), 0]`.
        log10_lower: The lower end of the 95% interval; -inf where there is none.
        log10_upper: Its upper end; 0 where there is none.
        status: `ok`, `below_floor`, `unreliable` or `approximate`.
        reasons: Why an entry is unreliable; empty for the others.
        calls: Rows through the model; a backward pass counts as one more.
        found: Whether any noisy input was seen to fail.
        counterexamples: Such an input, shaped like the inputs; NaN where none was found. Inputs
            of several shapes are padded with NaN to the largest. Under `Typos` it is a list of
            texts, and under `Sampling` of completions, with None where none was found. For a model
            that takes data frames it is one, with a row of gaps where none was found.
        p_min: The floor that was asked for.
        diagnostics: The estimator's own figures, each [inputs]; NaN where one does not apply.
        labels: The class that counts as right. Like the next two it is int64, with -1 where no
            class is known, and None unless the model is a classifier.
        clean_classes: The class that is predicted without noise.
        failure_classes: The rival that wins on the counterexample.
    """

    log10_p: Tensor
    log10_lower: Tensor
    log10_upper: Tensor
    status: list[Status]
    reasons: list[str]
    calls: Tensor
    found: Tensor
    counterexamples: Any
    p_min: float
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    labels: Tensor | None = None
    clean_classes: Tensor | None = None
    failure_classes: Tensor | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(estimate_state(state))

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Estimate:
        """Return the estimate of some of the inputs."""
        rows = torch.arange(len(self), device="cpu")[index].reshape(-1)

        def select(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: select(column) for name, column in value.items()}
            if isinstance(value, list):
                return [value[row] for row in rows.tolist()]
            if is_frame(value):
                return value.iloc[rows.tolist()]
            return value[rows] if isinstance(value, Tensor) else value

        return Estimate(**{name: select(value) for name, value in vars(self).items()})

    def __repr__(self) -> str:
        columns = zip(
            self.log10_p.tolist(),
            [End.LOWER.to_decimals(lower, 2) for lower in self.log10_lower.tolist()],
            [End.UPPER.to_decimals(upper, 2) for upper in self.log10_upper.tolist()],
            self.calls.tolist(),
            self.status,
            self.reasons,
            strict=True,
        )
        rows = [
            f"{p:9.2f}  [{low:7.2f}, {high:7.2f}] {calls:9d}  {status_text(status, reason)}"
            for p, low, high, calls, status, reason in columns
        ]
        return printed_table(
            "Estimate", f"{'log10_p':>9}  {'95% interval':^18} {'calls':>9}  status", rows
        )


@dataclass(frozen=True, repr=False, eq=False)
class Certificate:
    """The verdicts of a statistical test, not a proof; one entry an input.

    Attributes:
        certified: Whether `p >= p_critical` was rejected.
        log10_p: `log10(p_critical)` where certified, otherwise a rough estimate.
        calls: Rows through the model.
        reasons: Why the test could not be trusted, in which case nothing is certified.
    """

    certified: Tensor
    log10_p: Tensor
    calls: Tensor
    reasons: list[str]

    def __len__(self) -> int:
        return len(self.reasons)

    def __repr__(self) -> str:
        columns = zip(
            self.log10_p.tolist(), self.calls.tolist(), self.certified, self.reasons, strict=True
        )
        rows = [
            f"{p:9.2f} {calls:9d}  {status_text('yes' if certified else 'no', reason)}"
            for p, calls, certified, reason in columns
        ]
        return printed_table("Certificate", f"{'log10_p':>9} {'calls':>9}  certified", rows)


def status_text(status: str, reason: str) -> str:
    """Return a status as text, followed by its reason if it has one."""
    return f"{status!s}: {reason}" if reason else str(status)


def printed_table(title: str, header: str, rows: list[str]) -> str:
    """Lay out one numbered line for each input under a title, and cut the middle of many."""
    lines = [f"{number:5d}{row}" for number, row in enumerate(rows)]
    if len(lines) > _MOST_LINES:
        lines = [*lines[:_HEAD_LINES], "  ...", *lines[-_TAIL_LINES:]]
    noun = "input" if len(rows) == 1 else "inputs"
    return "\n".join([f"{title} of {len(rows)} {noun}", f"input{header}", *lines])


def unknown_estimate(inputs: Tensor, p_min: float, reason: str) -> Estimate:
    """Return the worst case, flagged, for inputs that could not be estimated."""
    count = len(inputs)
    zeros = torch.zeros(count, dtype=torch.float64, device="cpu")
    return Estimate(
        log10_p=zeros,
        log10_lower=zeros - math.inf,
        log10_upper=zeros.clone(),
        status=[Status.UNRELIABLE] * count,
        reasons=[reason] * count,
        calls=zeros.long(),
        found=zeros.bool(),
        counterexamples=inputs * math.nan,
        p_min=p_min,
    )


def concatenate(parts: Sequence[Estimate]) -> Estimate:
    """Join one or more estimates that share a floor."""
    with_inputs = [part for part in parts if len(part)]
    parts = with_inputs if with_inputs else parts[:1]
    return Estimate(
        log10_p=torch.cat([part.log10_p for part in parts]),
        log10_lower=torch.cat([part.log10_lower for part in parts]),
        log10_upper=torch.cat([part.log10_upper for part in parts]),
        status=[status for part in parts for status in part.status],
        reasons=[reason for part in parts for reason in part.reasons],
        calls=torch.cat([part.calls for part in parts]),
        found=torch.cat([part.found for part in parts]),
        counterexamples=_joined_counterexamples([part.counterexamples for part in parts]),
        p_min=parts[0].p_min,
        diagnostics=_joined_diagnostics(parts),
        **{name: _joined_classes(parts, name) for name in CLASS_FIELDS},
    )


def _joined_diagnostics(parts: Sequence[Estimate]) -> dict[str, Tensor]:
    names = sorted({name for part in parts for name in part.diagnostics})
    return {name: torch.cat([diagnostic(part, name) for part in parts]) for name in names}


def _joined_classes(parts: Sequence[Estimate], name: str) -> Tensor | None:
    if all(getattr(part, name) is None for part in parts):
        return None
    return torch.cat([classes_of(part, name) for part in parts])


def _joined_counterexamples(batches: list[Any]) -> Tensor | list[str | None]:
    if not any(isinstance(batch, list) for batch in batches):
        return torch.cat(_padded(batches))
    # Beside texts, a batch that could not be estimated still has a tensor of NaN.
    return [text if isinstance(text, str) else None for batch in batches for text in batch]


def _padded(batches: list[Tensor]) -> list[Tensor]:
    """Bring batches of inputs to the largest shape, with NaN after the end of each axis."""
    axes = max(batch.ndim for batch in batches)
    batches = [batch.reshape(*batch.shape, *[1] * (axes - batch.ndim)) for batch in batches]
    largest = [max(batch.shape[axis] for batch in batches) for axis in range(axes)]

    padded = []
    for batch in batches:
        widths = []
        for axis in reversed(range(1, axes)):
            widths += [0, largest[axis] - batch.shape[axis]]
        padded.append(torch.nn.functional.pad(batch, widths, value=math.nan))
    return padded


def diagnostic(estimate: Estimate, name: str) -> Tensor:
    """Return one of an estimate's diagnostics, or NaN for every input if it lacks that one."""
    return estimate.diagnostics.get(name, estimate.log10_p * math.nan)


def classes_of(estimate: Estimate, name: str) -> Tensor:
    """Return one of the `CLASS_FIELDS`, or `NO_CLASS` for every input if the field is None."""
    classes = getattr(estimate, name)
    if classes is None:
        return torch.full((len(estimate),), NO_CLASS, device="cpu")
    return classes


def has_status(estimate: Estimate, wanted: Status) -> Tensor:
    """Return a mask of the inputs that have this status."""
    matches = [status == wanted for status in estimate.status]
    return torch.tensor(matches, dtype=torch.bool, device="cpu")


def to_plain(estimate: Estimate) -> dict[str, Any]:
    """Return the fields of an estimate, in types that load weights-only."""
    return {**vars(estimate), "status": [str(status) for status in estimate.status]}


def from_plain(columns: dict[str, Any]) -> Estimate:
    """Build an estimate from what `to_plain` gave, in this release or an earlier one."""
    statuses = [Status(text) for text in columns["status"]]
    return Estimate(**{**estimate_state(columns), "status": statuses})


def quartiles(values: Tensor, figure: str) -> dict[str, Tensor]:
    """Return the three series of a band, under the names that they are logged with."""
    return {f"{name}_{figure}": values.quantile(level) for name, level in QUARTILES.items()}


def summarize(estimate: Estimate, p_critical: float) -> dict[str, Tensor]:
    """Return the figures that are logged. Without any input they are the worst case, not NaN."""
    if not len(estimate):
        estimate = unknown_estimate(torch.zeros(1, device="cpu"), estimate.p_min, "no inputs")
    log10_p = estimate.log10_p
    trusted = ~has_status(estimate, Status.UNRELIABLE)
    at_floor = (log10_p <= math.log10(estimate.p_min)) | has_status(estimate, Status.BELOW_FLOOR)
    reliable = estimate.log10_upper <= math.log10(p_critical)
    return {
        "mean_log10_p": log10_p.mean(),
        **quartiles(log10_p, "log10_p"),
        "floor_fraction": (trusted & at_floor).double().mean(),
        "reliable_fraction": (trusted & reliable).double().mean(),
        "error_rate": (10**log10_p).mean(),
        "unreliable_fraction": (~trusted).double().mean(),
        "calls": estimate.calls.sum().double(),
    }
