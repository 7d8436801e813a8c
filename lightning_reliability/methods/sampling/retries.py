"""Weigh the result of a later method against the flagged one that it is meant to replace."""

from __future__ import annotations

from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.tensors.rows import where_true


def keep_better(outcome: Outcome, rows: Tensor, retried: Outcome) -> None:
    """Put a later method's results in place of the flagged `rows`, where they are better."""
    old = outcome.take(rows)
    new = retried.copy()
    # Broken methods err low, so a second answer wholly below the first one is no comfort.
    new.flag(new.log_upper < old.log_lower, Doubt.CONTRADICTED)
    # Of two doubtful answers keep the higher, or the one that has seen a failure.
    keep_old = ~new.trusted & old.log_lower.isfinite()
    keep_old &= (old.log_p > new.log_p) | new.log_lower.isinf()
    replaced = where_true(~keep_old)
    outcome.put(rows[replaced], new.take(replaced))
