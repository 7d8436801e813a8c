"""Bring tables and their models into the form that the rest of the package takes."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.errors import SetupError, warn
from lightning_reliability.model.forms import Entrance, weight_dtypes
from lightning_reliability.model.modules import device_of, module_of
from lightning_reliability.model.tables.encoding import TableEncoding
from lightning_reliability.model.tables.labels import (
    check_labels_are_known,
    distinct_labels,
    numbered,
)
from lightning_reliability.model.tables.predictors import (
    Classes,
    GivenOptions,
    NumberedLabels,
    TableModel,
    TableSample,
    are_words,
    estimator_of,
    own_classes,
    table_model,
)
from lightning_reliability.model.tables.refusals import refuse_what_raises
from lightning_reliability.noise.base import Noise, traits_of, unscaled
from lightning_reliability.noise.on_frames import OnFrame, needs_a_frame, on_frame, with_fills
from lightning_reliability.tensors.arrays import is_an_array, tensor_or_texts
from lightning_reliability.tensors.frames import (
    Column,
    FrameLayout,
    in_numbers,
    is_frame,
    is_series,
)

# A model is first tried on so many rows.
_SAMPLE_ROWS = 8
# They are those with the fewest gaps among so many.
_ROWS_TO_PICK_FROM = 1000


class EncodedTables(NamedTuple):
    """The arguments of `encode_tables` in their new forms. What needs none is as it was."""

    encoding: TableEncoding
    models: list[Any]
    inputs: list[Any]
    labels: list[Any]
    noises: list[Noise]


def encode_tables(
    models: Sequence[Any],
    inputs: Sequence[Any],
    labels: Sequence[Any],
    noises: Sequence[Noise],
    options: GivenOptions,
) -> EncodedTables:
    """Convert whatever has to do with data frames or scikit-learn's interface.

    Args:
        inputs: The parts of one set, such as its groups. Each is a frame, an array or texts.
        labels: Those of the parts that have any.
    """
    are_frames = bool(inputs) and all(map(is_frame, inputs))
    sample = TableSample(_sample_rows(inputs[0]) if inputs else None, distinct_labels(labels))
    takes_tables = [_takes_tables(model, sample, options) for model in models]
    if any(takes_tables):
        # Beside a model that takes tables, an estimator's method must get the same rows and labels.
        are_methods = [estimator_of(model) is not None for model in models]
        takes_tables = list(map(operator.or_, takes_tables, are_methods))
    encoded = EncodedTables(TableEncoding(), list(models), list(inputs), list(labels), list(noises))
    if any(takes_tables) and (options.has_own_call or sample.rows is None):
        raise SetupError(
            "A model with scikit-learn's interface takes its rows as `(x, y)`, or a dict of such "
            "pairs, with no loader and without `forward` or `unpack`."
        )
    if are_frames:
        _warn_of_another_order(inputs, labels)
        encoded = _with_frames_encoded(encoded, takes_tables)
    if not any(takes_tables):
        return encoded

    encoded = _with_models_wrapped(encoded, takes_tables, sample, options)
    if are_frames:
        _try_the_noises(encoded, takes_tables, sample.rows)
    return encoded._replace(
        inputs=[tensor_or_texts(part, torch.float64) for part in encoded.inputs],
        labels=[tensor_or_texts(part, torch.float64) for part in encoded.labels],
    )


class EncodedCall(NamedTuple):
    """The arguments of a function such as `failure_probability`, in their new forms."""

    encoding: TableEncoding
    model: Any
    inputs: Any
    targets: Any
    noise: Noise


def encode_call(model: Any, inputs: Any, targets: Any, noise: Noise, score: Any) -> EncodedCall:
    """Do what `encode_tables` does for one model and one batch."""
    if not is_frame(inputs) and not (estimator_of(model) is not None and is_an_array(inputs)):
        return EncodedCall(TableEncoding(), model, inputs, targets, noise)
    labels = [] if targets is None else [targets]
    new = encode_tables(
        [model], [inputs], labels, [noise], GivenOptions(has_score=score is not None)
    )
    dtype = next(iter(weight_dtypes(model)), torch.get_default_dtype())
    inputs = tensor_or_texts(new.inputs[0], dtype)
    if isinstance(inputs, Tensor) and module_of(model) is not None:
        inputs = inputs.to(device_of(module_of(model)))
    if targets is not None:
        targets = tensor_or_texts(new.labels[0], dtype)
    return EncodedCall(new.encoding, new.models[0], inputs, targets, new.noises[0])


def _sample_rows(part: Any) -> Any:
    """Return a few rows in the form that an estimator gets, without gaps if there are such."""
    if not len(part):
        raise ValueError("The table has no rows.")
    if is_frame(part):
        first_rows = part.head(_ROWS_TO_PICK_FROM).reset_index(drop=True)
        gaps = first_rows.isna().sum(axis=1)
        return first_rows[gaps == gaps.min()].head(_SAMPLE_ROWS)
    part = tensor_or_texts(part, torch.float64)
    if isinstance(part, list):
        return part[:_SAMPLE_ROWS]
    rows = part[:_ROWS_TO_PICK_FROM].detach().cpu().numpy()
    is_complete = ~np.isnan(rows.reshape(len(rows), -1)).any(1)
    return (rows[is_complete] if is_complete.any() else rows)[:_SAMPLE_ROWS]


def _takes_tables(model: Any, sample: TableSample, options: GivenOptions) -> bool:
    """Decide whether a model gets frames or arrays. It may be tried on the sample for that.

    Whatever works with a tensor and with the labels as they are keeps getting those.
    """
    estimator = estimator_of(model)
    if estimator is not None and (model is estimator or _needs_its_classes(estimator, sample)):
        return True
    is_a_plain_function = callable(model) and module_of(model) is None and not options.has_own_call
    return is_a_plain_function and is_frame(sample.rows) and _needs_the_frame(model, sample.rows)


def _needs_its_classes(estimator: Any, sample: TableSample) -> bool:
    """Tell whether the labels are the estimator's classes, and those are not 0, 1, 2 and so on."""
    classes = own_classes(estimator)
    if classes is None or classes == list(range(len(classes))):
        return False
    has_words = any(isinstance(label, str) for label in sample.labels)
    return has_words or (bool(sample.labels) and set(sample.labels) <= set(classes))


def _needs_the_frame(function: Any, rows: Any) -> bool:
    """Try a function on a tensor. It needs the frame if that gives words, or only that works."""
    try:
        numbers = torch.tensor(in_numbers(rows).astype("float32").to_numpy())
    except TypeError:
        return True
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        with suppress(Exception):
            return are_words(Entrance(function).call(function, numbers))
        with suppress(Exception):
            function(rows.copy())
            return True
    return False


# The frames


def _warn_of_another_order(frames: Sequence[Any], labels: Sequence[Any]) -> None:
    """Warn of labels that have the index of their frame, but in another order."""
    for frame, its_labels in zip(frames, labels, strict=False):
        if not is_series(its_labels) or its_labels.index.equals(frame.index):
            continue
        if len(its_labels) == len(frame) and its_labels.index.isin(frame.index).all():
            warn(
                "The labels have the data frame's index, but in another order. Rows and labels are "
                "paired by their position, so pass `labels.loc[frame.index]`."
            )


def _with_frames_encoded(given: EncodedTables, takes_tables: list[bool]) -> EncodedTables:
    """Turn the frames into tensors, and put every noise on its columns."""
    if not any(takes_tables):
        return _for_models_of_tensors(given)
    own_layout, parts = FrameLayout.encode(given.inputs)
    if not all(takes_tables):
        _check_both_get_the_same(parts[0], in_numbers(given.inputs[0]))
    layout, noises = _placed(given.noises, own_layout, parts)
    index = given.inputs[0].index if len(parts) == 1 else None
    encoding = TableEncoding(layout, takes_frames=True, index=index)
    return given._replace(encoding=encoding, inputs=parts, noises=noises)


def _for_models_of_tensors(given: EncodedTables) -> EncodedTables:
    """Keep the frames, which are converted as any array is. Only noises that need it are placed."""
    in_need = [noise for noise in given.noises if needs_a_frame(noise)]
    if not in_need:
        columns = tuple(Column(name, float) for name in given.inputs[0].columns)
        return given._replace(encoding=TableEncoding(FrameLayout(columns)))

    frames = list(map(in_numbers, given.inputs))
    layout, placed = _placed(in_need, *FrameLayout.encode(frames))
    placed_by_noise = dict(zip(in_need, placed, strict=True))
    noises = [placed_by_noise.get(noise, noise) for noise in given.noises]
    inputs = given.inputs
    if any(traits_of(noise).makes_gaps for noise in placed):
        inputs = [frame.astype(float) for frame in frames]
    return given._replace(encoding=TableEncoding(layout), inputs=inputs, noises=noises)


def _placed(
    noises: list[Noise], own_layout: FrameLayout, parts: list[Tensor]
) -> tuple[FrameLayout, list[Noise]]:
    """Return the layout with the fills of all noises, and each noise on the encoded `parts`."""
    layout = reduce(with_fills, noises, own_layout)
    rows = torch.cat(parts)
    return layout, [on_frame(noise, layout, rows, own_layout) for noise in noises]


def _check_both_get_the_same(encoded: Tensor, numbers: Any) -> None:
    """Refuse a column whose codes a model of tensors would get in place of its numbers."""
    for codes, (name, column) in zip(encoded.T.numpy(), numbers.items(), strict=True):
        if not np.array_equal(codes, column.astype(float).to_numpy(), equal_nan=True):
            raise SetupError(
                f"One model gets a tensor, so the column {name!r} needs a dtype of numbers."
            )


def _try_the_noises(encoded: EncodedTables, takes_tables: list[bool], sample: Any) -> None:
    """Refuse a gap, a fill or a category on which a model raises, and name its column."""
    layout = encoded.encoding.layout
    assert layout is not None
    rows = encoded.inputs[0][sample.index.tolist()]
    models = [model for model, takes in zip(encoded.models, takes_tables, strict=True) if takes]
    for noise in map(unscaled, encoded.noises):
        assert isinstance(noise, OnFrame)
        for model in models:
            refuse_what_raises(model, noise, rows, layout)


# The models and their classes


def _with_models_wrapped(
    given: EncodedTables, takes_tables: list[bool], sample: TableSample, options: GivenOptions
) -> EncodedTables:
    """Wrap the models that take tables, and number the labels as their outputs are numbered."""
    classes = Classes()
    layout = given.encoding.layout
    models = list(given.models)
    # Estimators come first, since their `classes_` set the numbers.
    for place in sorted(range(len(models)), key=lambda place: estimator_of(models[place]) is None):
        if takes_tables[place]:
            models[place] = table_model(models[place], layout, sample, classes, options)
    encoding = replace(given.encoding, has_table_model=True)
    if not len(classes):
        return given._replace(encoding=encoding, models=models)
    known = classes.values
    if not classes.are_their_own_numbers and not any(isinstance(value, str) for value in known):
        models = [_with_numbered_labels(model, classes) for model in models]
    labels = [numbered(part, classes) for part in given.labels]
    if labels and any(own_classes(estimator_of(model)) for model in given.models):
        check_labels_are_known(torch.cat(labels), known, classes.values)
    encoding = replace(encoding, classes=classes)
    return given._replace(encoding=encoding, models=models, labels=labels)


def _with_numbered_labels(model: Any, classes: Classes) -> Any:
    """Number the labels that a function of tensors returns. A module's outputs go by place."""
    if isinstance(model, TableModel) or module_of(model) is not None or not callable(model):
        return model
    return NumberedLabels(model, classes)
