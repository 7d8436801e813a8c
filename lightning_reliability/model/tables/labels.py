"""Labels of any type, as the numbers of a model's classes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.errors import SetupError, warn
from lightning_reliability.model.tables.predictors import (
    Classes,
)
from lightning_reliability.tensors.rows import UNLABELLED

# A message lists so many labels at most.
_MOST_LABELS_LISTED = 5


def distinct_labels(parts: Sequence[Any]) -> list[Any]:
    """Return the labels of those parts that have one a row, each once."""
    labels: set[Any] = set()
    for part in parts:
        values = _as_objects(part)
        if values.shape[1:] in ((), (1,)):
            labels.update(values.reshape(-1).tolist())
    return [label for label in labels if not _is_missing(label)]


def _as_objects(labels: Any) -> np.ndarray:
    if isinstance(labels, Tensor):
        labels = labels.tolist()
    return np.asarray(labels, dtype=object)


def numbered(labels: Any, classes: Classes) -> Tensor:
    """Return the number of each label. A missing one marks its row as unlabelled."""
    values = _as_objects(labels)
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


def check_labels_are_known(codes: Tensor, known: list[Any], every_class: list[Any]) -> None:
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
