"""Models with scikit-learn's interface, and functions of a data frame, as functions of a tensor.

`predict` says what is right and wrong, as it does in the user's own count. A classifier's
probabilities or decision values are measured in its place wherever they lead to the same class,
since they also show how near a failure is.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.errors import SetupError, warn
from lightning_reliability.scores.classes import are_class_indices
from lightning_reliability.tensors.frames import FrameLayout, is_frame, is_series

# These methods of an estimator can stand for it, with labels matched by its `classes_`.
_METHODS = ("predict", "predict_proba", "decision_function")
# In these libraries `predict` cuts the graded outputs somewhere, and looks at nothing else.
_KNOWN_LIBRARIES = ("sklearn", "lightgbm", "xgboost", "catboost", "imblearn")
# Where `predict` overrules the graded outputs, its class leads by at most this much.
_NARROW_LEAD = 1e-6
_OVERRULED = (
    "`predict` does not always pick the highest class of `{method}`. On those rows, `score` and "
    "`metrics` see a near tie that the class of `predict` wins. Counts and accuracy hold, but a "
    "metric of the probabilities themselves does not. For that, pass `model.{method}` as the model."
)
# A pipeline spends milliseconds on every call, whatever its rows. So a call takes this many values.
_VALUES_A_CALL = 2**21


class GivenOptions(NamedTuple):
    """What else the user has said, which bears on how a model is called.

    Attributes:
        has_score: Whether a `score` is given.
        has_metrics: Whether `metrics` are.
        has_own_call: Whether `forward` or `unpack` is.
    """

    has_score: bool
    has_metrics: bool = False
    has_own_call: bool = False

    @property
    def reads_outputs(self) -> bool:
        """Whether the user's own code sees the outputs, and so expects probabilities."""
        return self.has_score or self.has_metrics


class TableSample(NamedTuple):
    """What a model is first tried on.

    Attributes:
        rows: A few rows as an estimator gets them, or None if the data come from a loader.
        labels: The distinct labels of the whole set, without the missing ones.
    """

    rows: Any
    labels: list[Any]


def estimator_of(model: Any) -> Any:
    """Return the object with scikit-learn's interface behind a model, or None if there is none."""
    if inspect.ismethod(model) and model.__name__ in _METHODS:
        model = model.__self__
    return model if hasattr(model, "predict") and not callable(model) else None


def _is_regressor(estimator: Any) -> bool:
    """Tell whether an estimator says that it predicts numbers."""
    with suppress(KeyError, AttributeError):
        return bool(sys.modules["sklearn.base"].is_regressor(estimator))
    return False


def own_classes(estimator: Any) -> list[Any] | None:
    """Return a classifier's `classes_`. One of several outputs counts as having none."""
    classes = getattr(estimator, "classes_", None)
    if classes is None or not len(classes) or np.ndim(classes[0]):
        return None
    return np.asarray(classes, dtype=object).tolist()


def are_words(outputs: Any) -> bool:
    """Tell whether the outputs are an array with one label a row, and not of numbers."""
    if not (isinstance(outputs, np.ndarray) or is_series(outputs)):
        return False
    values = np.asarray(outputs)
    return values.ndim == 1 and values.dtype.kind in "OUST"


class Classes:
    """Numbers the classes that models and labels share, in the order in which they come."""

    def __init__(self) -> None:
        self._codes: dict[Any, int] = {}

    def __len__(self) -> int:
        return len(self._codes)

    @property
    def values(self) -> list[Any]:
        return list(self._codes)

    @property
    def are_their_own_numbers(self) -> bool:
        """Whether the classes are 0, 1, 2 and so on, which numbering them does not change."""
        return self.values == list(range(len(self)))

    def codes(self, labels: Any) -> np.ndarray:
        """Return the number of each label. One that has not come before gets the next."""
        known = self._codes
        values = np.asarray(labels, dtype=object).reshape(-1).tolist()
        return np.array([known.setdefault(value, len(known)) for value in values], dtype=np.int64)


class PredictedClass:
    """A function that returns labels, as one that returns their numbers."""

    def __init__(self, predict: Callable[[Any], Any], classes: Classes) -> None:
        self._predict = predict
        self._classes = classes

    def __call__(self, table: Any) -> np.ndarray:
        return self._classes.codes(self._predict(table))


class NumberedLabels:
    """A function of tensors, whose outputs get their classes' numbers if they are labels."""

    def __init__(self, function: Callable[..., Any], classes: Classes) -> None:
        self.__qualname__ = getattr(function, "__qualname__", type(function).__name__)
        self._function = function
        self._classes = classes

    def __call__(self, inputs: Tensor) -> Any:
        outputs = _as_a_tensor(self._function(inputs), inputs.device)
        if not are_class_indices(outputs):
            return outputs
        return _as_a_tensor(self._classes.codes(outputs.cpu()), inputs.device)


class GradedClasses:
    """A classifier's probabilities or decision values, with a column for each of the `classes`.

    Args:
        method: The name of the estimator's method that gives them.
        follows_predict: Whether the class of `predict` must have the highest value.
        warns_of_changes: Whether to say so once if that changes any value.
    """

    def __init__(
        self,
        estimator: Any,
        method: str,
        classes: Classes,
        *,
        follows_predict: bool,
        warns_of_changes: bool = False,
    ) -> None:
        self._estimator = estimator
        self._method = method
        self._classes = classes
        self._follows_predict = follows_predict
        self._warns_of_changes = warns_of_changes
        self._columns = classes.codes(estimator.classes_)
        self._checks_every_row = not _is_of_known_libraries(estimator)
        # For each winner and runner-up, this is the narrowest lead that `predict` has confirmed.
        self._confirmed_leads: dict[tuple[int, int], float] = {}

    def __call__(self, table: Any) -> np.ndarray:
        # A pipeline may change its table in place, and `predict` must get the same one afterwards.
        values = self._by_class(getattr(self._estimator, self._method)(table.copy()))
        if self._follows_predict:
            self._follow_predict(values, table)
        return values

    def _by_class(self, outputs: Any) -> np.ndarray:
        """Spread the outputs over all classes. One that the estimator does not know never wins."""
        outputs = np.asarray(outputs, dtype=np.float64)
        if outputs.ndim == 1:
            outputs = np.stack([-outputs / 2, outputs / 2], 1)
        never = 0.0 if self._method == "predict_proba" else -np.inf
        values = np.full((len(outputs), len(self._classes)), never)
        values[:, self._columns] = outputs
        return values

    def _follow_predict(self, values: np.ndarray, table: Any) -> None:
        """Let the class of `predict` win each row of `values`, in place."""
        winners = values.argmax(1)
        if not self._checks_every_row:
            rows = self._narrowest_so_far(values)
            if not len(rows) or (self._predicted(_rows_of(table, rows)) == winners[rows]).all():
                return
            self._checks_every_row = True
        predicted = self._predicted(table)
        rows = np.flatnonzero(predicted != winners)
        if len(rows) and self._warns_of_changes:
            self._warns_of_changes = False
            warn(_OVERRULED.format(method=self._method))
        highest = values[rows, winners[rows]]
        overruling = values[rows, predicted[rows]]
        # The lead shrinks as `predict` gets nearer to its own cut, so a search can still follow it.
        lead = _NARROW_LEAD / (1 + highest - overruling)
        middle = (highest + overruling) / 2
        values[rows] = np.minimum(values[rows], (middle - lead)[:, None])
        values[rows, predicted[rows]] = middle + lead

    def _narrowest_so_far(self, values: np.ndarray) -> np.ndarray:
        """Return the rows that are nearer to a tie than any that `predict` has been asked about.

        If `predict` cuts elsewhere than at the tie, as a tuned threshold does, it disagrees on
        those first. Such rows soon become rare, so the check costs next to nothing.
        """
        runners_up, winners = values.argsort(1)[:, -2:].T
        rows = np.arange(len(values))
        leads = values[rows, winners] - values[rows, runners_up]
        by_lead = leads.argsort()
        _, firsts = np.unique((winners * values.shape[1] + runners_up)[by_lead], return_index=True)
        narrowest = []
        for row in by_lead[firsts]:
            pair = (winners[row], runners_up[row])
            if leads[row] < self._confirmed_leads.get(pair, np.inf):
                self._confirmed_leads[pair] = leads[row]
                narrowest.append(row)
        return np.array(narrowest, dtype=np.intp)

    def _predicted(self, table: Any) -> np.ndarray:
        return self._classes.codes(self._estimator.predict(table))


def _rows_of(table: Any, rows: np.ndarray) -> Any:
    if is_frame(table):
        return table.iloc[rows].copy()
    return table[rows] if isinstance(table, np.ndarray) else [table[row] for row in rows]


def _is_of_known_libraries(estimator: Any) -> bool:
    """Tell whether every `predict` in an estimator, and in those that it holds, is a library's."""
    held = estimator.get_params().values() if hasattr(estimator, "get_params") else ()
    methods = [part.predict for part in (estimator, *held) if hasattr(part, "predict")]
    modules = [getattr(method, "__module__", None) or "" for method in methods]
    return all(module.partition(".")[0] in _KNOWN_LIBRARIES for module in modules)


def _graded_method(estimator: Any, sample: Any, *, prefers_probabilities: bool) -> str | None:
    """Return the name of a method that gives a value for each class of a `sample`, if any does.

    Decision values do not saturate, so they show rarer failures than probabilities.
    """
    methods = ["decision_function", "predict_proba"]
    if prefers_probabilities:
        methods.reverse()
    classes = len(estimator.classes_)
    for method in methods:
        if hasattr(estimator, method) and classes > 1:
            shape = np.shape(getattr(estimator, method)(sample.copy()))[1:]
            if shape == (classes,) or (not shape and classes == 2 and method != "predict_proba"):
                return method
    return None


class TableModel:
    """A model of frames, arrays or texts, as a function of the tensor that gets the noise.

    Args:
        layout: How that tensor becomes a data frame. Without one, it becomes an array.

    Attributes:
        call_text: What is called, in words for the user.
    """

    def __init__(
        self, function: Callable[[Any], Any], layout: FrameLayout | None, name: str, call_text: str
    ) -> None:
        self.__qualname__ = name
        self.call_text = call_text
        self._function = function
        self._layout = layout

    def __call__(self, table: Tensor | Sequence[str]) -> Any:
        if not isinstance(table, Tensor):
            return _as_a_tensor(self._function(list(table)), torch.device("cpu"))
        given = (
            table.detach().cpu().numpy().copy()
            if self._layout is None
            else self._layout.decode(table)
        )
        return _as_a_tensor(self._function(given), table.device)


def table_model(
    model: Any,
    layout: FrameLayout | None,
    sample: TableSample,
    classes: Classes,
    options: GivenOptions,
) -> TableModel:
    """Wrap an estimator, one of its methods, or a function of a frame.

    Args:
        classes: Where the model's classes get their numbers, if its outputs need any.
    """
    estimator = estimator_of(model)
    if estimator is None:
        name = getattr(model, "__qualname__", type(model).__name__)
        function = _with_labels_numbered(model, sample, classes, options)
        return TableModel(function, layout, name, "the function, on a data frame")

    name = type(estimator).__name__
    if _is_regressor(estimator) and not options.reads_outputs:
        raise SetupError(
            f"{name} is a regressor, so say how far off is a failure, as in `score=Tolerance(0.5)`."
        )
    # One that is not fitted, or that misses a column, says so here.
    estimator.predict(sample.rows.copy())
    is_a_classifier = own_classes(estimator) is not None
    if is_a_classifier and model is estimator:
        graded = _graded_method(estimator, sample.rows, prefers_probabilities=options.reads_outputs)
        if graded is not None:
            function = GradedClasses(
                estimator,
                graded,
                classes,
                follows_predict=True,
                warns_of_changes=options.reads_outputs,
            )
            return TableModel(function, layout, name, f"the model's `predict` and `{graded}`")

    method = "predict" if model is estimator else model.__name__
    if is_a_classifier and method != "predict":
        function = GradedClasses(estimator, method, classes, follows_predict=False)
    else:
        function = _with_labels_numbered(getattr(estimator, method), sample, classes, options)
    return TableModel(function, layout, name, f"the model's `{method}`")


def _with_labels_numbered(
    predict: Callable[[Any], Any], sample: TableSample, classes: Classes, options: GivenOptions
) -> Callable[[Any], Any]:
    """Return a function that gives the numbers of its classes, where its labels need any."""
    outputs = predict(sample.rows.copy())
    known_classes = own_classes(estimator_of(predict))
    if known_classes is not None:
        is_numbered = are_words(outputs) or not options.has_score
    elif are_words(outputs):
        is_numbered = True
    else:
        # Whole numbers can stand for themselves. But a negative label would be taken for none, and
        # another model's classes may have numbers already.
        gives_labels = are_class_indices(_as_a_tensor(outputs, torch.device("cpu")))
        has_negative = any(isinstance(label, int | float) and label < 0 for label in sample.labels)
        is_numbered = gives_labels and not options.has_score and (has_negative or len(classes) > 0)
    if not is_numbered:
        return predict
    if known_classes is None:
        known_classes = sorted({*sample.labels, *np.asarray(outputs).tolist()}, key=str)
    classes.codes(known_classes)
    return PredictedClass(predict, classes)


def rows_a_call(inputs: Tensor | list[str]) -> int | None:
    """Return the batch size for a `TableModel` on these inputs. Texts keep the usual one."""
    if not isinstance(inputs, Tensor):
        return None
    return max(1, _VALUES_A_CALL // inputs.shape[1:].numel())


def _as_a_tensor(outputs: Any, device: torch.device) -> Any:
    """Return an array of numbers as a tensor, and any other outputs as they are."""
    if isinstance(outputs, np.ndarray) or is_series(outputs) or is_frame(outputs):
        return torch.from_numpy(np.array(outputs, order="C")).to(device)
    return outputs
