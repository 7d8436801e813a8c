"""The user's torchmetrics, given the outputs of an evaluation's plain pass."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.errors import warn
from lightning_reliability.model.observed import Observed
from lightning_reliability.scores.classes import relevance
from lightning_reliability.tensors.strings import are_codes, are_strings, decoded
from lightning_reliability.tensors.trees import copied, leaves

# A result with more values is a curve or an image, and no figure.
_MOST_VALUES = 1000


def checked_metrics(metrics: Any) -> dict[str, Metric]:
    """By name, with the members of a collection apart."""
    if isinstance(metrics, MetricCollection):
        return dict(metrics.items())
    if not isinstance(metrics, Mapping | None):
        raise TypeError(
            "`metrics` must be a dict of torchmetrics, such as {'wer': WordErrorRate()}, got a "
            f"{type(metrics).__name__}."
        )
    found: dict[str, Metric] = {}
    for name, each in (metrics or {}).items():
        if isinstance(each, MetricCollection):
            found |= {f"{name}/{key}": member for key, member in each.items()}
        elif isinstance(each, Metric):
            found[str(name)] = each
        else:
            raise TypeError(
                f"`metrics[{name!r}]` must be an instance of a torchmetric, got {each!r}."
            )
    return found


class Metrics:
    """Fresh copies of the user's, which stay as they are."""

    def __init__(self, metrics: Mapping[str, Metric]) -> None:
        self._metrics, self._rows = {name: each.clone() for name, each in metrics.items()}, 0
        self._failed: set[str] = set()
        for metric in self._metrics.values():
            metric.reset()

    def update(self, outputs: Any, seen: Observed) -> None:
        """A metric that fails on the first rows is a mistake. Later, it only loses its value."""
        for name, metric in self._metrics.items():
            targets = seen.clean if seen.predicted and takes_numbers(metric) else seen.targets
            try:
                if name not in self._failed:
                    # A metric may write to its arguments.
                    own = copied(outputs), copied(targets)
                    given = _arguments(metric, *own, seen, self._rows)
                    devices = (each.device for each in leaves(given).values())
                    metric.to(next(devices, metric.device)).update(*given)
            except Exception as error:
                text = (
                    f"`metrics[{name!r}]` cannot take outputs {_form(outputs)} and targets "
                    f"{_form(targets)}: {error}"
                )
                if not self._rows:
                    raise ValueError(f"{text} `forward=` and `unpack=` choose others.") from error
                self._failed.add(name)
                warn(f"{text} Its value is NaN.")
        self._rows += len(next(iter(leaves(outputs).values()), outputs))

    def values(self, runtime: Runtime | None) -> dict[str, float]:
        """Over all ranks, or without a `runtime` of this one so far."""
        own = self._failed, self._rows
        failed, rows = zip(*(runtime.gather(own) if runtime else [own]), strict=True)
        values: dict[str, float] = {}
        for name, metric in self._metrics.items():
            value = math.nan
            if any(rows) and not any(name in each for each in failed):
                value = _computed(name, metric, runtime)
            values |= _flat(name, value)
        return values


def _computed(name: str, metric: Metric, runtime: Runtime | None) -> Any:
    # Only our own ranks take part, also inside a distributed run of the user's.
    for each in (x for x in metric.modules() if isinstance(x, Metric)):
        each._computed = None
        each._to_sync = each.sync_on_compute = runtime is not None and runtime.world_size > 1
        each.distributed_available_fn = lambda: True
        each.dist_sync_fn = lambda x, group: [y.to(x.device) for y in runtime.gather(x.cpu())]  # type: ignore[union-attr]
    try:
        with warnings.catch_warnings():
            if runtime is None:
                warnings.simplefilter("ignore")  # Such as that a class has not been seen yet.
            return metric.compute()
    except Exception as error:
        if runtime is not None:
            warn(f"`metrics[{name!r}]` could not be computed, so its value is NaN: {error}")
        return math.nan


def _flat(name: str, value: Any) -> dict[str, float]:
    found = {}
    for key, part in (leaves(value, name) or {name: torch.tensor(value)}).items():
        if part.numel() == 1:
            found[key] = float(part)
        elif part.numel() <= _MOST_VALUES:
            found |= {f"{key}.{at}": float(x) for at, x in enumerate(part.flatten().tolist())}
    return found or {name: math.nan}


def _arguments(
    metric: Metric, outputs: Any, targets: Any, seen: Observed, start: int
) -> tuple[Any, ...]:
    """In the layout that each family of torchmetrics takes."""
    if are_strings(outputs) and are_codes(targets):
        return outputs, decoded(targets)
    if not isinstance(outputs, Tensor) or not isinstance(targets, Tensor):
        return outputs, targets
    outputs = outputs.float() if outputs.element_size() == 2 else outputs
    targets = targets.to(outputs.device)
    families = _families(metric)
    if "retrieval" in families:
        queries = torch.arange(start, start + len(outputs), device=outputs.device)
        graded = getattr(metric, "allow_non_binary_target", False)
        if not graded or targets.shape != outputs.shape:
            targets = relevance(targets, outputs.shape[1])
        return outputs, targets, queries[:, None].expand_as(outputs)
    if outputs.numel() == targets.numel():
        targets = targets.reshape(outputs.shape)
    if "classification" in families:
        last = outputs.ndim > 2 and outputs.shape[:-1] == targets.shape
        if last and (seen.classes_last or outputs[:, 0].shape != targets.shape):
            outputs = outputs.movedim(-1, 1)
        # By itself it would take a few small logits for probabilities.
        outputs = outputs.sigmoid() if seen.are_logits else outputs
    return outputs, targets


def takes_numbers(metric: Metric) -> bool:
    """Whether its targets are of the outputs' own kind, and no classes."""
    return bool(_families(metric) & {"regression", "image", "audio"})


def _families(metric: Metric) -> set[str]:
    """The packages of torchmetrics that it descends from."""
    modules = (each.__module__.split(".") for each in type(metric).__mro__)
    return {each[1] for each in modules if each[0] == "torchmetrics"}


def _form(value: Any) -> str:
    if are_strings(value) or are_codes(value):
        return "that are strings"
    return f"{list(value.shape)}" if isinstance(value, Tensor) else f"in a {type(value).__name__}"
