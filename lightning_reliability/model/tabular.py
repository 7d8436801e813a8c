"""Bring tables and their models into the form that the rest of the package takes.

That is a tensor of inputs, a tensor of class numbers, and a function from the first to outputs. A
`Tabulation` remembers how, so that results can speak of the user's own columns and classes.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.errors import SetupError, warn
from lightning_reliability.estimate import Estimate
from lightning_reliability.model.forms import Entrance, weight_dtypes
from lightning_reliability.model.modules import device_of, module_of
from lightning_reliability.model.predictors import (
    Asked,
    Classes,
    TableModel,
    are_words,
    estimator_of,
    own_classes,
    table_model,
)
from lightning_reliability.noise.base import Noise, noise_text, noisy_copy, traits_of, unscaled
from lightning_reliability.noise.on_frames import OnFrame, names_columns, on_frame, with_fills
from lightning_reliability.noise.side_by_side import Field, side_by_side
from lightning_reliability.tensors.arrays import is_an_array, tensor_or_texts
from lightning_reliability.tensors.frames import FrameLayout, in_numbers, is_frame
from lightning_reliability.tensors.rows import UNLABELLED

# A model is first tried on so many rows. They are picked among the second number of rows.
_SAMPLE_ROWS = 8
_ROWS_TO_PICK_FROM = 1000
# This multiple of a rate makes a sparse noise change every value that it can.
_CERTAIN = 1e12
# A message lists so many labels at most.
_MOST_LABELS_LISTED = 5


@dataclass(frozen=True)
class Tabulation:
    """What the numbers of a measurement stand for.

    Attributes:
        layout: The columns, if the inputs came as a data frame.
        takes_frames: Whether a model gets frames, so that results hold frames too.
        classes: The class behind each number, unless the labels were taken as they came.
        has_table_model: Whether a model gets frames, arrays or texts through a `TableModel`.
    """

    layout: FrameLayout | None = None
    takes_frames: bool = False
    classes: Classes | None = None
    has_table_model: bool = False

    @property
    def class_values(self) -> list[Any] | None:
        return None if self.classes is None else self.classes.values

    def class_of(self, code: Any) -> Any:
        """Return the class behind a number. None, or a negative one, stands for no class."""
        values = self.class_values
        if values is None or code is None:
            return code
        return values[code] if code >= 0 else None

    def with_frames(self, estimate: Estimate) -> Estimate:
        """Return the estimate with its counterexamples as a frame, if the model takes those."""
        if not self.takes_frames or self.layout is None:
            return estimate
        return replace(estimate, counterexamples=self.layout.decode(estimate.counterexamples))

    def state(self) -> dict[str, Any]:
        return {
            "layout": None if self.layout is None else self.layout.state(),
            "takes_frames": self.takes_frames,
            "classes": self.class_values,
            "has_table_model": self.has_table_model,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Tabulation:
        layout = None if state["layout"] is None else FrameLayout.from_state(state["layout"])
        classes = None
        if state["classes"] is not None:
            classes = Classes()
            classes.codes(state["classes"])
        return cls(layout, state["takes_frames"], classes, state["has_table_model"])


class Tabulated(NamedTuple):
    """The arguments of `tabulate` in their new forms. What needs none is as it was."""

    tabulation: Tabulation
    models: list[Any]
    inputs: list[Any]
    labels: list[Any]
    noises: list[Noise]


def tabulate(
    models: Sequence[Any],
    inputs: Sequence[Any],
    labels: Sequence[Any],
    noises: Sequence[Noise],
    asked: Asked,
) -> Tabulated:
    """Convert whatever has to do with data frames or scikit-learn's interface.

    Args:
        inputs: The parts of one set, such as its groups. Each is a frame, an array or texts.
        labels: Those of the parts that have any.
    """
    are_frames = bool(inputs) and all(map(is_frame, inputs))
    sample = _sample_of(inputs[0]) if inputs else None
    has_words_as_labels = any(map(_has_words, labels))
    takes_tables = [_takes_tables(model, sample, has_words_as_labels, asked) for model in models]
    tabulated = Tabulated(Tabulation(), list(models), list(inputs), list(labels), list(noises))
    if any(takes_tables) and (asked.has_own_call or sample is None):
        raise SetupError(
            "A model with scikit-learn's interface takes its rows as `(x, y)`, or a dict of such "
            "pairs, with no loader and without `forward` or `unpack`."
        )
    if are_frames:
        tabulated = _with_frames_encoded(tabulated, takes_tables)
    if not any(takes_tables):
        return tabulated

    tabulated = _with_models_wrapped(tabulated, takes_tables, sample, asked)
    if are_frames:
        _try_the_noises(tabulated, takes_tables, sample)
    return tabulated._replace(
        inputs=[tensor_or_texts(part, torch.float64) for part in tabulated.inputs],
        labels=[tensor_or_texts(part, torch.float64) for part in tabulated.labels],
    )


class TabulatedCall(NamedTuple):
    """The arguments of a function such as `failure_probability`, in their new forms."""

    tabulation: Tabulation
    model: Any
    inputs: Any
    targets: Any
    noise: Noise


def tabulate_one(model: Any, inputs: Any, targets: Any, noise: Noise, score: Any) -> TabulatedCall:
    """Do what `tabulate` does for one model and one batch."""
    if not is_frame(inputs) and not (estimator_of(model) is not None and is_an_array(inputs)):
        return TabulatedCall(Tabulation(), model, inputs, targets, noise)
    labels = [] if targets is None else [targets]
    new = tabulate([model], [inputs], labels, [noise], Asked(has_score=score is not None))
    dtype = next(iter(weight_dtypes(model)), torch.get_default_dtype())
    inputs = tensor_or_texts(new.inputs[0], dtype)
    if isinstance(inputs, Tensor) and module_of(model) is not None:
        inputs = inputs.to(device_of(module_of(model)))
    if targets is not None:
        targets = tensor_or_texts(new.labels[0], dtype)
    return TabulatedCall(new.tabulation, new.models[0], inputs, targets, new.noises[0])


def _has_words(labels: Any) -> bool:
    if isinstance(labels, Tensor):
        return False
    return any(isinstance(label, str) for label in np.asarray(labels, dtype=object).flat)


def _sample_of(part: Any) -> Any:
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


def _takes_tables(model: Any, sample: Any, has_words_as_labels: bool, asked: Asked) -> bool:
    """Tell whether a model gets frames or arrays. A function gets a tensor wherever that works."""
    if estimator_of(model) is not None and (has_words_as_labels or not callable(model)):
        return True
    is_a_plain_function = callable(model) and module_of(model) is None and not asked.has_own_call
    if not is_a_plain_function or not is_frame(sample):
        return False
    try:
        numbers = torch.tensor(in_numbers(sample).astype("float32").to_numpy())
    except TypeError:
        return True
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        with suppress(Exception):
            return are_words(Entrance(model).call(model, numbers))
        with suppress(Exception):
            model(sample)
            return True
    return False


# The frames


def _with_frames_encoded(given: Tabulated, takes_tables: list[bool]) -> Tabulated:
    """Turn the frames into tensors, and suit the noises to their columns.

    Models that get tensors keep the frames, which are converted as any array is.
    """
    if not all(takes_tables):
        in_plain_numbers = list(map(in_numbers, given.inputs))
    takes_frames = any(takes_tables)
    own_layout, parts = FrameLayout.encode(given.inputs if takes_frames else in_plain_numbers)
    if takes_frames and not all(takes_tables):
        _check_both_get_the_same(parts[0], in_plain_numbers[0])

    follow_the_frame = [takes_frames or names_columns(noise) for noise in given.noises]
    layout = own_layout
    for noise, follows in zip(given.noises, follow_the_frame, strict=True):
        if follows:
            layout = with_fills(layout, noise)
    rows = torch.cat(parts)
    noises = [
        on_frame(noise, layout, rows, own_layout) if follows else noise
        for noise, follows in zip(given.noises, follow_the_frame, strict=True)
    ]

    inputs = parts if takes_frames else given.inputs
    if not takes_frames and any(traits_of(noise).makes_gaps for noise in noises):
        inputs = [frame.astype(float) for frame in in_plain_numbers]
    return given._replace(tabulation=Tabulation(layout, takes_frames), inputs=inputs, noises=noises)


def _check_both_get_the_same(encoded: Tensor, numbers: Any) -> None:
    """Refuse a column whose codes a model of tensors would get in place of its numbers."""
    for codes, (name, column) in zip(encoded.T.numpy(), numbers.items(), strict=True):
        if not np.array_equal(codes, column.astype(float).to_numpy(), equal_nan=True):
            raise SetupError(
                f"One model gets a tensor, so the column {name!r} needs a dtype of numbers."
            )


def _try_the_noises(tabulated: Tabulated, takes_tables: list[bool], sample: Any) -> None:
    """Refuse a gap, a fill or a category on which a model raises, and name its column."""
    rows = tabulated.inputs[0][sample.index.tolist()]
    models = [model for model, takes in zip(tabulated.models, takes_tables, strict=True) if takes]
    for noise in map(unscaled, tabulated.noises):
        assert isinstance(noise, OnFrame)
        sparse = [field for field in noise.fields if traits_of(field.noise).integers]
        for model in models:
            if sparse and _error_under(sparse, model, rows) is not None:
                _blame_a_column(sparse, model, rows, noise)


def _error_under(fields: Sequence[Field], model: TableModel, rows: Tensor) -> Exception | None:
    """Return what the model raises once these sparse noises have changed all that they can."""
    certain = [field._replace(factor=_CERTAIN) for field in fields]
    try:
        model(noisy_copy(side_by_side(certain), rows, torch.Generator().manual_seed(0)))
    except Exception as error:
        return error
    return None


def _blame_a_column(fields: list[Field], model: TableModel, rows: Tensor, noise: OnFrame) -> None:
    """Raise for the first noise that the model refuses by itself, if there is one."""
    for field in fields:
        error = _error_under([field], model, rows)
        if error is None:
            continue
        names = ", ".join(map(repr, field.names))
        cause = str(error).strip().partition("\n")[0]
        if traits_of(field.noise).makes_gaps:
            change = "a gap"
            remedy = "Give `Missing` a `fill`, or put an imputer into the pipeline."
        else:
            change = "what the noise puts"
            remedy = "Give that column only fills and categories that the model knows."
        raise SetupError(
            f"Under {noise_text(noise)}, the model refuses {change} in {names} ({cause}). {remedy}"
        ) from error


# The models and their classes


def _with_models_wrapped(
    given: Tabulated, takes_tables: list[bool], sample: Any, asked: Asked
) -> Tabulated:
    """Wrap the models that take tables, and number the labels as their outputs are numbered."""
    classes = Classes()
    layout = given.tabulation.layout
    models = [
        table_model(model, layout, sample, classes, asked) if takes else model
        for model, takes in zip(given.models, takes_tables, strict=True)
    ]
    tabulation = replace(given.tabulation, has_table_model=True)
    if not len(classes):
        return given._replace(tabulation=tabulation, models=models)
    known = classes.values
    labels = [_numbered(part, classes) for part in given.labels]
    if labels and any(own_classes(estimator_of(model)) for model in given.models):
        _check_labels_are_known(torch.cat(labels), known, classes.values)
    tabulation = replace(tabulation, classes=classes)
    return given._replace(tabulation=tabulation, models=models, labels=labels)


def _numbered(labels: Any, classes: Classes) -> Tensor:
    """Return the number of each label. A missing one marks its row as unlabelled."""
    values = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels, dtype=object)
    if values.shape[1:] not in ((), (1,)):
        raise SetupError(
            f"The model gives one class a row, but the labels have the shape {list(values.shape)}."
        )
    values = values.reshape(-1)
    is_present = np.array([not _is_missing(value) for value in values], dtype=bool)
    codes = np.full(len(values), UNLABELLED)
    codes[is_present] = classes.codes(values[is_present])
    return torch.from_numpy(codes)


def _is_missing(label: Any) -> bool:
    """Tell whether a label is None, NaN, or pandas' NA, which cannot be compared."""
    try:
        return label is None or bool(label != label)
    except TypeError:
        return True


def _check_labels_are_known(codes: Tensor, known: list[Any], every_class: list[Any]) -> None:
    """Refuse labels of which none is a class of the model's, and warn if only some are none."""
    unknown = every_class[len(known) :]
    if not unknown:
        return
    text = (
        f"The labels hold {unknown[:_MOST_LABELS_LISTED]}, but the model's `classes_` are "
        f"{known[:_MOST_LABELS_LISTED]}{' and so on' if len(known) > _MOST_LABELS_LISTED else ''}."
    )
    is_unknown = codes >= len(known)
    if is_unknown[codes >= 0].all():
        raise SetupError(f"{text} Give the labels in the form that it was fitted on.")
    warn(f"{text} So {int(is_unknown.sum()):,} row(s) count as wrong, whatever it predicts.")
