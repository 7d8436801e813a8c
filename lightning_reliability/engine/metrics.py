"""The user's torchmetrics, given the outputs of each round of plain draws."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.errors import SetupError, warn
from lightning_reliability.model.observed import Observed
from lightning_reliability.scores.classes import relevance
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.sampling_error import standard_error
from lightning_reliability.tensors.strings import are_codes, are_strings, decoded
from lightning_reliability.tensors.trees import copied, leaves

# A result with more values is a curve or an image, and no figure.
_MOST_VALUES = 1000
# This is 3.7 / 1.96, where 3.7 is the 95% interval's upper end for a count of zero.
_FAR_ROWS = 1.9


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


class MetricsByRound:
    """Copies of the user's metrics: one without noise, and one for each round of draws."""

    def __init__(self, metrics: Mapping[str, Metric]) -> None:
        self._fresh = {name: each.clone() for name, each in metrics.items()}
        for metric in self._fresh.values():
            metric.reset()
        self.restart()

    def restart(self) -> None:
        """Forget every row."""
        self._clean = _Metrics(self._fresh)
        self._rounds: list[_Metrics] = []

    @property
    def are_given(self) -> bool:
        return bool(self._fresh)

    @property
    def rows(self) -> int:
        return self._clean.rows

    def update(self, round_number: int, seen: Observed) -> None:
        """Enter one round of some rows. Their rounds come in order."""
        if round_number == 0:
            self._clean.update(seen.clean, seen)
        if round_number and not self.rows:
            return  # The first round was discarded.
        if round_number == len(self._rounds):
            self._rounds.append(_Metrics(self._fresh))
        self._rounds[round_number].update(seen.noisy, seen)

    def values(self, runtime: Runtime | None, faults: int) -> dict[str, tuple[float, ...]]:
        """Each value without noise, its mean over the rounds, and the ends of that mean's interval.

        They are over all ranks, or without a `runtime` those of this one so far. A round counts
        only if it lacks no row, apart from the `faults` that have dropped out.
        """
        whole_rounds = sum(each.rows >= self.rows - faults for each in self._rounds)
        own = self.rows, whole_rounds
        sizes = runtime.gather(own) if runtime else [own]
        rows = sum(own_rows for own_rows, _ in sizes)
        count = min((own_rounds for own_rows, own_rounds in sizes if own_rows), default=0)
        # A rank without rows takes part all the same.
        rounds = self._rounds[:count] or [self._clean] * count
        noisy = [each.values(runtime) for each in rounds]
        return {
            key: (clean, *self._mean(key, [each.get(key, math.nan) for each in noisy], rows))
            for key, clean in self._clean.values(runtime).items()
        }

    def _mean(self, key: str, values: list[float], rows: int) -> tuple[float, float, float]:
        if len(values) < 2:
            return values[0] if values else math.nan, math.nan, math.nan
        mean = float(np.mean(values))
        # Rounds that all agree still leave room for a rare draw that moves one row's part.
        far = _FAR_ROWS * (abs(mean) or 1.0) / rows
        reach = Z_95 * float(standard_error(np.array(values), math.inf, far))
        name = key if key in self._fresh else key.rpartition(".")[0]
        # torchmetrics keeps the range of a metric's values for its plots.
        least = getattr(self._fresh.get(name), "plot_lower_bound", None)
        most = getattr(self._fresh.get(name), "plot_upper_bound", None)
        lower = mean - reach
        upper = mean + reach
        if least is not None and min(values) >= least:
            lower = max(lower, least)
        if most is not None and max(values) <= most:
            upper = min(upper, most)
        return mean, lower, upper


class _Metrics:
    """One copy of each metric. Those with a network inside, such as LPIPS, share its weights."""

    def __init__(self, metrics: Mapping[str, Metric]) -> None:
        weights = {id(x): x for metric in metrics.values() for x in metric.parameters()}
        self._metrics = copy.deepcopy(dict(metrics), weights)
        self._failed: set[str] = set()
        self.rows = 0

    def update(self, outputs: Any, seen: Observed) -> None:
        """A metric that fails on the first rows is a mistake. Later, it only loses its value."""
        for name, metric in self._metrics.items():
            targets = seen.clean if seen.predicted and takes_numbers(metric) else seen.targets
            try:
                if name not in self._failed:
                    # A metric may write to its arguments.
                    own = copied(outputs), copied(targets)
                    given = _arguments(metric, *own, seen, self.rows)
                    devices = (each.device for each in leaves(given).values())
                    metric.to(next(devices, metric.device)).update(*given)
            except Exception as error:
                text = (
                    f"`metrics[{name!r}]` cannot take outputs {_form(outputs)} and targets "
                    f"{_form(targets)}: {error}"
                )
                if not self.rows:
                    raise SetupError(f"{text} `forward=` and `unpack=` choose others.") from error
                self._failed.add(name)
                warn(f"{text} Its value is NaN.")
        self.rows += len(next(iter(leaves(outputs).values()), outputs))

    def values(self, runtime: Runtime | None) -> dict[str, float]:
        """Over all ranks, or without a `runtime` of this one so far."""
        own = self._failed, self.rows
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
