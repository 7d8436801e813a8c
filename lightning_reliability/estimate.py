"""The results that users hold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any

import torch
from torch import Tensor

QUARTILES = {"median": 0.5, "q25": 0.25, "q75": 0.75}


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
            texts, with None where none was found.
        p_min: The floor that was asked for.
        diagnostics: The estimator's own figures, each [inputs]; NaN where one does not apply.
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

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Estimate:
        """The estimate of some of the inputs."""
        rows = torch.arange(len(self), device="cpu")[index].reshape(-1)

        def select(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: select(column) for name, column in value.items()}
            if isinstance(value, list):
                return [value[row] for row in rows.tolist()]
            return value[rows] if isinstance(value, Tensor) else value

        return Estimate(**{name: select(value) for name, value in vars(self).items()})

    def __repr__(self) -> str:
        columns = zip(
            self.log10_p.tolist(),
            self.log10_lower.tolist(),
            self.log10_upper.tolist(),
            self.calls.tolist(),
            self.status,
            self.reasons,
            strict=True,
        )
        rows = [
            f"{p:9.2f}  [{low:7.2f}, {high:7.2f}] {calls:9d}  {verdict(status, reason)}"
            for p, low, high, calls, status, reason in columns
        ]
        return table("Estimate", f"{'log10_p':>9}  {'95% interval':^18} {'calls':>9}  status", rows)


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
            f"{p:9.2f} {calls:9d}  {verdict('yes' if certified else 'no', reason)}"
            for p, calls, certified, reason in columns
        ]
        return table("Certificate", f"{'log10_p':>9} {'calls':>9}  certified", rows)


def verdict(status: str, reason: str) -> str:
    return f"{status!s}: {reason}" if reason else str(status)


def table(title: str, header: str, rows: list[str]) -> str:
    lines = [f"{number:5d}{row}" for number, row in enumerate(rows)]
    if len(lines) > 20:
        lines = [*lines[:10], "  ...", *lines[-5:]]
    count = f"{len(rows)} input{'' if len(rows) == 1 else 's'}"
    return "\n".join([f"{title} of {count}", f"input{header}", *lines])


def unknown(inputs: Tensor, p_min: float, reason: str) -> Estimate:
    """The worst case, flagged, for inputs that could not be estimated."""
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
    parts = [part for part in parts if len(part)] or parts[:1]
    joined: dict[str, Any] = {"p_min": parts[0].p_min}
    for name in (each.name for each in fields(Estimate)):
        values = [getattr(part, name) for part in parts]
        if name == "counterexamples" and any(isinstance(each, list) for each in values):
            joined[name] = [x if isinstance(x, str) else None for each in values for x in each]
        elif name == "counterexamples":
            joined[name] = torch.cat(_padded(values))
        elif isinstance(values[0], Tensor):
            joined[name] = torch.cat(values)
        elif isinstance(values[0], list):
            joined[name] = [entry for value in values for entry in value]
    joined["diagnostics"] = {
        name: torch.cat([part.diagnostics.get(name, part.log10_p * math.nan) for part in parts])
        for name in sorted({name for part in parts for name in part.diagnostics})
    }
    return Estimate(**joined)


def to_plain(estimate: Estimate) -> dict[str, Any]:
    """Its fields, in types that load weights-only."""
    return {**vars(estimate), "status": [str(status) for status in estimate.status]}


def from_plain(columns: dict[str, Any]) -> Estimate:
    return Estimate(**{**columns, "status": list(map(Status, columns["status"]))})


def _padded(batches: list[Tensor]) -> list[Tensor]:
    """Batches of inputs in one shape, the largest, with NaN after the end of each axis."""
    axes = max(batch.ndim for batch in batches)
    batches = [batch.reshape(*batch.shape, *[1] * (axes - batch.ndim)) for batch in batches]
    shape = [max(batch.shape[axis] for batch in batches) for axis in range(axes)]

    def widths(batch: Tensor) -> list[int]:
        return [w for axis in range(axes - 1, 0, -1) for w in (0, shape[axis] - batch.shape[axis])]

    return [torch.nn.functional.pad(batch, widths(batch), value=math.nan) for batch in batches]


def has_status(estimate: Estimate, status: Status) -> Tensor:
    return torch.tensor(
        [each == status for each in estimate.status], dtype=torch.bool, device="cpu"
    )


def quartiles(values: Tensor, figure: str) -> dict[str, Tensor]:
    """The three series of a band, under the names that they are logged with."""
    return {f"{name}_{figure}": values.quantile(level) for name, level in QUARTILES.items()}


def summarize(estimate: Estimate, p_critical: float) -> dict[str, Tensor]:
    """The figures that are logged. Without any input they are the worst case, not NaN."""
    if not len(estimate):
        estimate = unknown(torch.zeros(1, device="cpu"), estimate.p_min, "no inputs")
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
