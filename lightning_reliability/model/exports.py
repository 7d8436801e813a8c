"""Read the outputs of an exported model, which come as a tuple or a list.

ONNX Runtime returns a list of arrays. For a classifier of scikit-learn those are the labels and
then the probabilities, which its ZipMap turns into a dict for each row.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.errors import SetupError

_REMEDY = (
    "Return only the probabilities, with column k for the label k, as in `lambda x: model(x)[1]`."
)
# Rounding may put the probability of the predicted class so far below the largest.
_ROUNDING = 1e-4


class LabelsAndProbabilities(NamedTuple):
    """A classifier's predicted labels, as it gave them, and its probabilities [rows, classes]."""

    labels: Any
    probabilities: Tensor


def labels_and_probabilities(outputs: Any) -> LabelsAndProbabilities | None:
    """Return the outputs as a classifier's labels and probabilities, or None if they are not."""
    if not isinstance(outputs, tuple | list) or len(outputs) != 2:
        return None
    labels, table = outputs
    if not _are_labels(labels):
        return None
    probabilities = _as_a_table(table)
    if probabilities is None or len(probabilities) != len(labels):
        return None
    return LabelsAndProbabilities(labels, probabilities)


def read_export(outputs: Any, *, may_wait: bool = False) -> Any:
    """Return the tensor to score if the outputs are an export's, and else the outputs as they are.

    Args:
        may_wait: Whether to check the labels also on an accelerator, which the host must wait for.
    """
    pair = labels_and_probabilities(outputs)
    if pair is None:
        return without_its_list(outputs)
    if may_wait or pair.probabilities.is_cpu:
        _check_that_labels_name_columns(pair)
    return pair.probabilities


def without_its_list(outputs: Any) -> Any:
    """Return an array that is alone in its list or tuple, and any other outputs as they are."""
    if isinstance(outputs, tuple | list) and len(outputs) == 1 and _is_float_array(outputs[0]):
        return outputs[0]
    return outputs


def _is_float_array(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind == "f"


def _are_labels(values: Any) -> bool:
    """Say whether the values are one integer or one string a row."""
    if isinstance(values, Tensor):
        is_discrete = not values.is_floating_point()
    elif isinstance(values, np.ndarray):
        is_discrete = not _is_float_array(values)
    else:
        return False
    return is_discrete and values.ndim > 0 and tuple(values.shape[1:]) in ((), (1,))


def _as_a_table(values: Any) -> Tensor | None:
    """Return floats [rows, several classes] as a tensor, and None for any other values."""
    if isinstance(values, list) and values and isinstance(values[0], Mapping):
        values = _unzipped(values)
    if _is_float_array(values):
        values = torch.as_tensor(values)
    if not isinstance(values, Tensor) or not values.is_floating_point():
        return None
    return values if values.ndim == 2 and values.shape[1] > 1 else None


def _unzipped(rows: list[Mapping[Any, float]]) -> np.ndarray:
    """Turn ZipMap's dict for each row into an array [rows, classes]."""
    classes = range(len(rows[0]))
    if set(rows[0]) != set(classes):
        raise SetupError(
            f"The model's classes are {list(rows[0])}, and not numbered from 0. {_REMEDY}"
        )
    return np.array([[row[label] for label in classes] for row in rows])


def _check_that_labels_name_columns(pair: LabelsAndProbabilities) -> None:
    """Refuse labels that are not the likeliest columns, since only the columns are scored."""
    if not _labels_name_columns(pair):
        raise SetupError(
            "The model returns labels and probabilities, but a label is not the number of the "
            "likeliest column. Its classes may not be numbered from 0, or it may decide by another "
            f"rule. {_REMEDY} Or say what fails with `score=`, which gets both."
        )


def _labels_name_columns(pair: LabelsAndProbabilities) -> bool:
    if isinstance(pair.labels, np.ndarray) and pair.labels.dtype.kind not in "biu":
        return False
    probabilities = pair.probabilities.detach()
    labels = torch.as_tensor(pair.labels).to(probabilities.device).long().reshape(-1, 1)
    if ((labels < 0) | (labels >= probabilities.shape[1])).any():
        return False
    shortfall = probabilities.amax(1, keepdim=True) - probabilities.gather(1, labels)
    return not (shortfall > _ROUNDING).any()
