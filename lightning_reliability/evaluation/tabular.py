"""Find the tables in the user's `data`, and give results in their columns and classes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lightning_reliability.engine.changed_inputs import ChangedInput
from lightning_reliability.engine.inputs.batches import INPUT_KEYS, TARGET_KEYS, read_batch
from lightning_reliability.engine.settings import Settings
from lightning_reliability.errors import nearest_name_text, warn
from lightning_reliability.evaluation.data import are_columns
from lightning_reliability.model.tables.arguments import encode_tables
from lightning_reliability.model.tables.encoding import TableEncoding
from lightning_reliability.model.tables.predictors import (
    GivenOptions,
    TableModel,
    estimator_of,
    rows_a_call,
)
from lightning_reliability.noise.base import traits_of
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.record import Record
from lightning_reliability.tensors.arrays import is_an_array
from lightning_reliability.tensors.frames import Column, FrameLayout, is_frame, is_series

_Change = Callable[[Any], Any]


class EncodedArguments(NamedTuple):
    """The arguments of `evaluate` or `compare`, once their tables have become tensors."""

    models: Sequence[Any]
    data: Any
    settings: Settings
    encoding: TableEncoding


def encoded_arguments(models: Sequence[Any], data: Any, settings: Settings) -> EncodedArguments:
    """Convert data frames and scikit-learn's estimators. Other arguments stay as they are."""
    has_an_estimator = any(estimator_of(model) is not None for model in models)
    if not _starts_with_a_frame(data) and not has_an_estimator:
        return EncodedArguments(models, data, settings, TableEncoding())
    inputs: list[Any] = []
    labels: list[Any] = []
    # This first pass only collects. The second puts the new tables in their places, in that order.
    _with_tables_changed(data, inputs.append, labels.append)
    options = GivenOptions(
        has_score=settings.score is not None,
        has_metrics=bool(settings.metrics),
        has_own_call=settings.forward is not None or settings.unpack is not None,
    )
    noises = [simulation.noise for simulation in settings.simulations.values()]
    new = encode_tables(models, inputs, labels, noises, options)

    _warn_of_noises_named_like_columns(settings, new.encoding)

    new_inputs = iter(new.inputs)
    new_labels = iter(new.labels)
    data = _with_tables_changed(data, lambda _: next(new_inputs), lambda _: next(new_labels))
    batch_size = settings.batch_size
    if batch_size is None and all(isinstance(model, TableModel) for model in new.models):
        batch_size = rows_a_call(new.inputs[0])
    settings = replace(
        settings,
        batch_size=batch_size,
        noise=dict(zip(settings.simulations, new.noises, strict=True)),
        group_by=_groups_of_a_column(settings.group_by, data, new.encoding),
    )
    return EncodedArguments(new.models, data, settings, new.encoding)


def _warn_of_noises_named_like_columns(settings: Settings, encoding: TableEncoding) -> None:
    names = [] if encoding.layout is None else encoding.layout.names
    for name, simulation in settings.simulations.items():
        if name in names and not traits_of(simulation.noise).on_columns:
            warn(
                f"{name!r} only names a noise here, which goes on all columns that it suits. To "
                "put each noise on the column of its name, pass `Columns({...})`."
            )
            return


def _starts_with_a_frame(data: Any) -> bool:
    if type(data) is dict:
        return any(map(_starts_with_a_frame, data.values()))
    if type(data) in (list, tuple) and data:
        return _starts_with_a_frame(data[0])
    return is_frame(data)


def _with_tables_changed(data: Any, on_inputs: _Change, on_labels: _Change) -> Any:
    """Return `data` with each table's inputs and labels changed. A loader stays as it is."""
    if is_an_array(data):
        return on_inputs(data)
    if type(data) is dict:
        inputs_key = next((key for key in INPUT_KEYS if is_an_array(data.get(key))), None)
        if inputs_key is None and any(map(is_an_array, data.values())):
            return data
        if inputs_key is None:
            return {
                key: _with_tables_changed(part, on_inputs, on_labels) for key, part in data.items()
            }
        changed = {inputs_key: on_inputs(data[inputs_key])}
        labels_key = next((key for key in TARGET_KEYS if key in data), None)
        if labels_key is not None:
            changed[labels_key] = on_labels(data[labels_key])
        return data | changed
    if type(data) not in (list, tuple) or not data:
        return data
    if not are_columns(data):
        return type(data)(_with_tables_changed(part, on_inputs, on_labels) for part in data)
    inputs, *others = data
    return on_inputs(inputs), *map(on_labels, others[:1]), *others[1:]


@dataclass(frozen=True)
class _GroupsOfAColumn:
    """A `group_by` that gives each row's value in one column of the frame."""

    column: Column
    place: int

    def __call__(self, batch: Any) -> list[Any]:
        pair = read_batch(batch, None)
        assert pair is not None
        numbers = pair[0][:, self.place].tolist()
        if self.column.categories is not None:
            return [self.column.text(number) for number in numbers]
        return [int(number) if float(number).is_integer() else number for number in numbers]


@dataclass(frozen=True)
class _GroupsOfTheFrame:
    """The user's `group_by`, which gets each batch with its data frame again."""

    function: Callable[[Any], Any]
    layout: FrameLayout

    def __call__(self, batch: Any) -> Any:
        groups = self.function(
            _with_tables_changed(batch, self.layout.decode, lambda labels: labels)
        )
        return groups.tolist() if is_series(groups) else groups


def _groups_of_a_column(group_by: Any, data: Any, encoding: TableEncoding) -> Any:
    """Return the `group_by` for a column's name or for a function of frames, or else as it is."""
    layout = encoding.layout
    if layout is not None and encoding.takes_frames and callable(group_by):
        return _GroupsOfTheFrame(group_by, layout)
    if layout is None or not isinstance(group_by, str):
        return group_by
    if _has_the_key(data, group_by):
        return group_by
    if group_by not in layout.names:
        raise ValueError(
            f"`group_by={group_by!r}` names no column. {nearest_name_text(group_by, layout.names)}"
        )
    place = layout.names.index(group_by)
    return _GroupsOfAColumn(layout.columns[place], place)


def _has_the_key(data: Any, key: str) -> bool:
    """Tell whether the batches are dicts with this key, which then wins over a column."""
    if type(data) is dict:
        return key in data or any(_has_the_key(part, key) for part in data.values())
    return type(data) in (list, tuple) and bool(data) and _has_the_key(data[0], key)


# Results


def record_with_classes(record: Record, encoding: TableEncoding) -> Record:
    """Return the record with the model's own classes in place of their numbers."""
    if encoding.classes is None or not record.label.isdecimal():
        return record
    return record._replace(
        label=str(encoding.class_of(int(record.label))),
        clean_class=encoding.class_of(record.clean_class),
        failure_class=encoding.class_of(record.failure_class),
    )


def changes_with_classes(
    changes: Sequence[ChangedInput], encoding: TableEncoding
) -> list[ChangedInput]:
    """Do the same for both records of each input that has changed."""
    return [
        change._replace(
            baseline=record_with_classes(change.baseline, encoding),
            candidate=record_with_classes(change.candidate, encoding),
        )
        for change in changes
    ]


def rows_with_classes(
    rows: dict[str, np.ndarray], encoding: TableEncoding
) -> dict[str, np.ndarray]:
    """Return a copy of the columns of `rows()`, with the model's own classes as the labels."""
    copied = {name: values.copy() for name, values in rows.items()}
    if encoding.classes is not None and "label" in rows:
        copied["label"] = _classes_of(rows["label"], encoding)
    return copied


def latest_in_frames(latest: Latest, encoding: TableEncoding, records: Sequence[Record]) -> Latest:
    """Return the estimated inputs as the user gave them: in data frames, and with their classes.

    Args:
        records: Those of all these inputs, which know their places in the set.
    """
    if encoding.classes is None and not encoding.takes_frames:
        return latest
    if encoding.takes_frames:
        place_by_id = {record.input_id: record.index for record in records}
        places = [place_by_id[input_id] for input_id in latest.input_ids]
        latest = replace(
            latest,
            inputs=encoding.frame_of(latest.inputs, places),
            estimate=encoding.with_frames(latest.estimate, places),
        )
    if encoding.classes is not None and latest.targets is not None:
        latest = replace(latest, targets=_classes_of(latest.targets, encoding))
    if latest.weakest is None:
        return latest
    return replace(latest, weakest=latest_in_frames(latest.weakest, encoding, records))


def _classes_of(codes: Any, encoding: TableEncoding) -> np.ndarray:
    classes = [encoding.class_of(code) for code in codes.tolist()]
    are_words = any(isinstance(value, str) for value in classes)
    return np.array(classes, dtype=object if are_words else None)
