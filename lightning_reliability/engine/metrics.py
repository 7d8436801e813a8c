"""The user's torchmetrics, given the outputs of each round of plain draws."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from lightning_reliability.engine.metric_states import (
    RankStates,
    computed_alone,
    computed_over,
    states_of,
)
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.errors import SetupError, warn
from lightning_reliability.model.observed import Observed
from lightning_reliability.scores.classes import class_reading, relevance
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.sampling_error import standard_error
from lightning_reliability.tensors.strings import are_code_points, are_strings, decoded
from lightning_reliability.tensors.trees import detached_copy, leaves

T = TypeVar("T")
# A result with more values is a curve or an image, and no figure.
_MOST_VALUES = 1000
# An interval allows for a draw that moves so many rows. This is 3.7 / 1.96, where 3.7 is the 95%
# interval's upper end for a count of zero.
_FAR_ROWS = 1.9


def checked_metrics(metrics: Any) -> dict[str, Metric]:
    """Return the user's metrics by name, with the members of a collection apart."""
    if metrics is None:
        return {}
    if isinstance(metrics, MetricCollection):
        return dict(metrics.items())
    if not isinstance(metrics, Mapping):
        raise TypeError(
            "`metrics` must be a dict of torchmetrics, such as {'wer': WordErrorRate()}, got a "
            f"{type(metrics).__name__}."
        )
    by_name: dict[str, Metric] = {}
    for name, metric in metrics.items():
        if isinstance(metric, MetricCollection):
            by_name |= {f"{name}/{key}": member for key, member in metric.items()}
        elif isinstance(metric, Metric):
            by_name[str(name)] = metric
        else:
            raise TypeError(
                f"`metrics[{name!r}]` must be an instance of a torchmetric, got {metric!r}."
            )
    return by_name


class MetricsByRound:
    """Copies of the user's metrics: one without noise, and one for each round of draws."""

    def __init__(self, metrics: Mapping[str, Metric]) -> None:
        self._fresh = {name: metric.clone() for name, metric in metrics.items()}
        for metric in self._fresh.values():
            metric.reset()
        self.restart()

    def restart(self) -> None:
        """Forget every row."""
        self._clean = _MetricCopies(self._fresh)
        self._rounds: list[_MetricCopies] = []

    @property
    def are_given(self) -> bool:
        """Whether the user has given any metric."""
        return bool(self._fresh)

    @property
    def rows(self) -> int:
        """How many rows this rank has entered."""
        return self._clean.rows

    def update(self, round_number: int, observed: Observed) -> None:
        """Enter one round of some rows. Their rounds come in order."""
        if round_number == 0:
            self._clean.update(observed.clean, observed)
        elif not self.rows:
            return  # The first round was discarded.
        if round_number == len(self._rounds):
            self._rounds.append(_MetricCopies(self._fresh))
        self._rounds[round_number].update(observed.noisy, observed)

    def values(
        self, runtime: Runtime | None, faults: int
    ) -> tuple[dict[str, tuple[float, ...]], dict[str, list[float]]]:
        """Return each metric's summary, and its value in each round.

        A summary is the value without noise, the mean over the rounds, and that mean's interval.
        All are over all ranks, or without a `runtime` those of this one so far. A round counts
        only if it lacks no row, apart from the `faults` that have dropped out.
        """
        whole_rounds = sum(copies.rows >= self.rows - faults for copies in self._rounds)
        of_each_rank = _gathered(runtime, (self.rows, whole_rounds))
        all_rows = sum(rows for rows, _ in of_each_rank)
        common_rounds = min((rounds for rows, rounds in of_each_rank if rows), default=0)

        counted = self._rounds[:common_rounds]
        if not counted:
            # A rank without rows takes part all the same.
            counted = [self._clean] * common_rounds
        of_each_round = [copies.values(runtime) for copies in counted]
        summaries: dict[str, tuple[float, ...]] = {}
        rounds: dict[str, list[float]] = {}
        for key, clean in self._clean.values(runtime).items():
            rounds[key] = [values.get(key, math.nan) for values in of_each_round]
            summaries[key] = (clean, *self._mean_and_interval(key, rounds[key], all_rows))
        return summaries, rounds

    def _mean_and_interval(
        self, key: str, values: list[float], rows: int
    ) -> tuple[float, float, float]:
        """Return the mean of one key's values in the rounds, and the ends of its 95% interval."""
        mean, lower, upper = mean_of_rounds(values, rows, typical=values)
        if math.isnan(lower):
            return mean, lower, upper

        # torchmetrics keeps the range of a metric's values for its plots.
        metric = self._fresh.get(key if key in self._fresh else key.rpartition(".")[0])
        least = getattr(metric, "plot_lower_bound", None)
        most = getattr(metric, "plot_upper_bound", None)
        if least is not None and min(values) >= least:
            lower = max(lower, least)
        if most is not None and max(values) <= most:
            upper = min(upper, most)
        return mean, lower, upper


def mean_of_rounds(
    values: Sequence[float], rows: int, typical: Sequence[float]
) -> tuple[float, float, float]:
    """Return the mean of the rounds' values, and the ends of its 95% interval on so many rows.

    Args:
        typical: Values of the metric itself, which show how far one row can move it.
    """
    if not values:
        return math.nan, math.nan, math.nan
    if len(values) == 1:
        return values[0], math.nan, math.nan
    mean = float(np.mean(values))
    # Rounds that all agree still leave room for a rare draw that moves one row's part.
    level = abs(float(np.mean(typical)))
    far_residual = _FAR_ROWS * (level if level else 1.0) / rows
    half_width = Z_95 * float(standard_error(np.array(values), math.inf, far_residual))
    return mean, mean - half_width, mean + half_width


class _MetricCopies:
    """One copy of each metric. Those with a network inside, such as LPIPS, share its weights."""

    def __init__(self, metrics: Mapping[str, Metric]) -> None:
        shared = {
            id(weights): weights for metric in metrics.values() for weights in metric.parameters()
        }
        # States that are made inside a trainer's inference mode could not be updated in place.
        with torch.inference_mode(False):
            self._metrics = copy.deepcopy(dict(metrics), memo=shared)
        self._failed: set[str] = set()
        self.rows = 0

    def update(self, outputs: Any, observed: Observed) -> None:
        """Give every metric these outputs, which are the `observed` clean or noisy ones."""
        for name, metric in self._metrics.items():
            if name in self._failed:
                continue
            targets = observed.targets
            if observed.predicted and takes_numbers(metric):
                targets = observed.clean
            try:
                # A metric may write to its arguments.
                given = _arguments(
                    metric, detached_copy(outputs), detached_copy(targets), observed, self.rows
                )
                devices = (tensor.device for tensor in leaves(given).values())
                metric.to(next(devices, metric.device)).update(*given)
            except Exception as error:
                self._give_up_on(name, outputs, targets, error)
        self.rows += len(next(iter(leaves(outputs).values()), outputs))

    def _give_up_on(self, name: str, outputs: Any, targets: Any, error: Exception) -> None:
        """Raise if a metric fails on the first rows, which is a mistake. Later, only warn."""
        problem = (
            f"`metrics[{name!r}]` cannot take outputs {_form(outputs)} and targets "
            f"{_form(targets)}: {error}"
        )
        if not self.rows:
            raise SetupError(f"{problem} `forward=` and `unpack=` choose others.") from error
        self._failed.add(name)
        warn(f"{problem} Its value is NaN.")

    def values(self, runtime: Runtime | None) -> dict[str, float]:
        """Return the values over all ranks, or without a `runtime` those of this one so far."""
        has_other_ranks = runtime is not None and runtime.world_size > 1
        states = {}
        if has_other_ranks:
            states = {name: states_of(metric) for name, metric in self._metrics.items()}
        of_each_rank = _gathered(runtime, (self._failed, self.rows, states))
        failed_anywhere = {name for failed, _, _ in of_each_rank for name in failed}
        with_rows = [(rows, states) for _, rows, states in of_each_rank if rows]
        values: dict[str, float] = {}
        for name, metric in self._metrics.items():
            value = math.nan
            if with_rows and name not in failed_anywhere:
                shares = []
                if has_other_ranks:
                    shares = [RankStates(rows, states[name]) for rows, states in with_rows]
                value = _computed(name, metric, shares, is_final=runtime is not None)
            values |= _flattened(name, value)
        return values


def _gathered(runtime: Runtime | None, value: T) -> list[T]:
    """Return every rank's value, or without a `runtime` only this one's."""
    return [value] if runtime is None else runtime.gather(value)


def _computed(name: str, metric: Metric, shares: list[RankStates], *, is_final: bool) -> Any:
    """Compute a metric on the ranks' `shares`, or without any on its own. An error gives NaN."""
    try:
        with warnings.catch_warnings():
            if not is_final:
                # An early value may warn, for instance of a class that has not been seen yet.
                warnings.simplefilter("ignore")
            return computed_over(metric, shares) if shares else computed_alone(metric)
    except Exception as error:
        if is_final:
            warn(f"`metrics[{name!r}]` could not be computed, so its value is NaN: {error}")
        return math.nan


def _flattened(name: str, result: Any) -> dict[str, float]:
    """Return a metric's result as single numbers, under keys such as `name.3`."""
    tensors = leaves(result, name)
    if not tensors:
        tensors = {name: torch.tensor(result)}
    numbers = {}
    for key, tensor in tensors.items():
        if tensor.numel() == 1:
            numbers[key] = float(tensor)
        elif tensor.numel() <= _MOST_VALUES:
            for place, number in enumerate(tensor.flatten().tolist()):
                numbers[f"{key}.{place}"] = float(number)
    return numbers if numbers else {name: math.nan}


def _arguments(
    metric: Metric, outputs: Any, targets: Any, observed: Observed, first_row: int
) -> tuple[Any, ...]:
    """Return the arguments of a metric's `update`, in the layout that its family takes.

    Args:
        first_row: How many rows the metric has had before these.
    """
    if are_strings(outputs) and are_code_points(targets):
        return outputs, decoded(targets)
    if not isinstance(outputs, Tensor) or not isinstance(targets, Tensor):
        return outputs, targets
    is_half_precision = outputs.element_size() == 2
    if is_half_precision:
        outputs = outputs.float()
    targets = targets.to(outputs.device)

    families = _families(metric)
    if "retrieval" in families:
        return _retrieval_arguments(metric, outputs, targets, first_row)
    if outputs.numel() == targets.numel():
        targets = targets.reshape(outputs.shape)
    if "classification" in families:
        outputs = _as_class_scores(outputs, targets, observed)
        if _is_binary(metric) and outputs.shape == (len(targets), 2) and targets.ndim == 1:
            are_probabilities = class_reading(outputs) == "probability"
            outputs = (outputs if are_probabilities else outputs.softmax(1))[:, 1]
    return outputs, targets


def _retrieval_arguments(
    metric: Metric, outputs: Tensor, targets: Tensor, first_row: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the scores, the relevance of each candidate, and each row's number as a query."""
    queries = torch.arange(first_row, first_row + len(outputs), device=outputs.device)
    takes_grades = getattr(metric, "allow_non_binary_target", False)
    if not takes_grades or targets.shape != outputs.shape:
        targets = relevance(targets, outputs.shape[1])
    return outputs, targets, queries[:, None].expand_as(outputs)


def _as_class_scores(outputs: Tensor, targets: Tensor, observed: Observed) -> Tensor:
    """Return a classifier's outputs with the classes second, and as probabilities if need be."""
    may_be_last = outputs.ndim > 2 and outputs.shape[:-1] == targets.shape
    if may_be_last and (observed.classes_last or outputs[:, 0].shape != targets.shape):
        outputs = outputs.movedim(-1, 1)
    # By itself, torchmetrics would take a few small logits for probabilities.
    return outputs.sigmoid() if observed.are_logits else outputs


def _is_binary(metric: Metric) -> bool:
    """Say whether a metric takes only the chance of the second of two classes."""
    return any(cls.__name__.startswith("Binary") for cls in type(metric).__mro__)


def takes_numbers(metric: Metric) -> bool:
    """Say whether a metric's targets are of the outputs' own kind, and no classes."""
    return bool(_families(metric) & {"regression", "image", "audio"})


def _families(metric: Metric) -> set[str]:
    """Return the packages of torchmetrics that a metric descends from."""
    paths = (cls.__module__.split(".") for cls in type(metric).__mro__)
    return {path[1] for path in paths if path[0] == "torchmetrics"}


def _form(value: Any) -> str:
    """Describe outputs or targets for a message, by their shape or their type."""
    if are_strings(value) or are_code_points(value):
        return "that are strings"
    return f"{list(value.shape)}" if isinstance(value, Tensor) else f"in a {type(value).__name__}"
