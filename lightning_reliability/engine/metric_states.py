"""Compute a torchmetric on the states of several ranks, as if it had seen all their rows.

Its own synchronization gathers once for each entry of a list, so it needs as many updates on
every rank, and it takes the queries of different ranks for the same if their numbers are.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torchmetrics import Metric
from torchmetrics.retrieval import RetrievalPrecisionRecallCurve
from torchmetrics.retrieval.base import RetrievalMetric
from torchmetrics.utilities.data import dim_zero_cat

from lightning_reliability.tensors.trees import leaves, map_leaves

# These are a metric's states by name, for itself and for each metric inside it.
States = list[dict[str, Any]]


class RankStates(NamedTuple):
    """What a metric has kept of one rank's rows, of which there is at least one."""

    rows: int
    states: States


def states_of(metric: Metric) -> States:
    """Return the metric's states on the CPU, from where they can go to any rank."""
    return [_moved(part.metric_state, torch.device("cpu")) for part in _parts(metric)]


def computed_alone(metric: Metric) -> Any:
    """Compute a metric anew on the states that it holds, also inside a user's distributed run."""
    for part in _parts(metric):
        part._computed = None
        part._to_sync = False
        part.sync_on_compute = False
    return metric.compute()


def computed_over(metric: Metric, shares: Sequence[RankStates]) -> Any:
    """Compute a metric on the rows of all ranks. It keeps its own states."""
    result = _computed_on_merged(metric, shares)
    if len(shares) > 1 and _has_stacked_states(metric):
        of_one_rank = _computed_on_merged(metric, shares[:1])
        if _shapes(result) != _shapes(of_one_rank):
            raise ValueError(
                "it gives a value for each device. Give `add_state` a `dist_reduce_fx`, such as "
                "'sum', or use one device."
            )
    return result


def _computed_on_merged(metric: Metric, shares: Sequence[RankStates]) -> Any:
    with ExitStack() as stack:
        for place, part in enumerate(_parts(metric)):
            merged = _merged_states(part, place, shares)
            # A rank without rows would warn that nothing was entered.
            merged["_update_count"] = max(part.update_count, 1)
            for name, state in merged.items():
                stack.callback(setattr, part, name, getattr(part, name))
                setattr(part, name, state)
        return computed_alone(metric)


def _merged_states(part: Metric, place: int, shares: Sequence[RankStates]) -> dict[str, Any]:
    """Return the states over all ranks of the `part` that has this `place` in its metric."""
    of_each_rank = []
    rows_before = 0
    for share in shares:
        states = _moved(share.states[place], part.device)
        if isinstance(part, RetrievalMetric | RetrievalPrecisionRecallCurve):
            # Each rank has numbered its queries from zero.
            states["indexes"] = [queries + rows_before for queries in states["indexes"]]
        of_each_rank.append(states)
        rows_before += share.rows
    return {
        name: _merged([states[name] for states in of_each_rank], reduction)
        for name, reduction in part._reductions.items()
    }


def _merged(values: list[Any], reduction: Any) -> Any:
    """Join the ranks' values of one state. Without a reduction, `compute` gets them stacked."""
    if len(values) == 1:
        return values[0]
    if isinstance(values[0], list):
        return [entry for entries in values for entry in entries]
    if reduction is dim_zero_cat:
        return dim_zero_cat(values)
    stacked = torch.stack(values)
    return stacked if reduction is None else reduction(stacked)


def _has_stacked_states(metric: Metric) -> bool:
    """Return whether some tensor has no reduction, so that it is for `compute` to join it."""
    return any(
        reduction is None and not isinstance(getattr(part, name), list)
        for part in _parts(metric)
        for name, reduction in part._reductions.items()
    )


def _parts(metric: Metric) -> list[Metric]:
    return [part for part in metric.modules() if isinstance(part, Metric)]


def _moved(states: dict[str, Any], device: torch.device) -> dict[str, Any]:
    def move(_: str, value: Any) -> Any:
        return value.to(device) if isinstance(value, torch.Tensor) else value

    return map_leaves(states, move)


def _shapes(result: Any) -> list[torch.Size]:
    return [tensor.shape for tensor in leaves(result).values()]
