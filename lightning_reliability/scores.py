"""Scores say how near an output is to failing: zero or more, in any column, is a failure."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, get_args

import torch
from torch import Tensor

from lightning_reliability.errors import check_choice, check_count

Score = Callable[[Any, Any], Tensor]
Reading = Literal["logit", "probability", "log-probability"]
# The label that torch's losses ignore.
UNLABELLED = -100


def output_tensor(outputs: Any) -> Tensor | None:
    """The tensor in a model's output: itself, its `logits`, or None if it has neither."""
    if isinstance(outputs, Mapping):
        outputs = outputs.get("logits")
    outputs = getattr(outputs, "logits", outputs)
    return outputs if isinstance(outputs, Tensor) else None


def required_tensor(outputs: Any) -> Tensor:
    tensor = output_tensor(outputs)
    if tensor is None:
        raise TypeError(
            f"The model returned a {type(outputs).__name__}, not a tensor or an object with "
            "`logits`. Wrap it to return the logits (`forward=` in the monitor), or pass `score=`."
        )
    # Differences of half-precision outputs would tie more often than the outputs do.
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def class_outputs(outputs: Any) -> Tensor:
    """A classifier's output as [rows, columns]."""
    tensor, raw = required_tensor(outputs), output_tensor(outputs)
    if raw is not None and not raw.is_floating_point() and raw.numel() == len(raw):
        raise ValueError(
            "The model returns class indices, which do not show how near it is to failing. "
            "Return its logits or probabilities, as `predict_proba` does."
        )
    if tensor.ndim > 2:
        raise ValueError(
            f"The default score needs outputs shaped [rows, classes] or [rows], got "
            f"{list(tensor.shape)}. Flatten them, or pass `score=`."
        )
    return tensor.reshape(len(tensor), -1)


def _log(probabilities: Tensor, least: float = 1e-37) -> Tensor:
    """A logarithm that stays finite and keeps order at zero and below."""
    return probabilities.clamp(min=least).log() + probabilities.clamp(max=0)


def _rival_leads(logits: Tensor, labels: Tensor) -> Tensor:
    rivals = torch.arange(logits.shape[1] - 1, device=logits.device)
    labels = labels[:, None]
    return logits.gather(1, rivals + (rivals >= labels)) - logits.gather(1, labels)


def rival_class(mode: Tensor, labels: Tensor) -> Tensor:
    """The class behind a column of a classifier's score."""
    return mode + (mode >= labels)


def has_target(targets: Tensor) -> Tensor:
    """Which rows are neither NaN nor the label that torch's losses ignore."""
    rows = targets.reshape(len(targets), -1)
    if rows.is_floating_point():
        return ~rows.isnan().any(1)
    return ~(rows.long() == UNLABELLED).all(1)


@dataclass(frozen=True)
class BuiltIn(ABC):
    """What the package's own scores can tell it.

    Attributes:
        reading: What the outputs are. By default that is decided from how they behave.
    """

    reading: Reading | None = field(default=None, kw_only=True, repr=False)
    # Whether the targets are one class an input, and the columns its rivals.
    classifies: ClassVar[bool] = False
    # Whether the gradient is that of a smoother score than the value is.
    smoothed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.reading is not None:
            check_choice("reading", self.reading, get_args(Reading))

    @abstractmethod
    def __call__(self, outputs: Any, targets: Tensor) -> Tensor: ...

    @abstractmethod
    def clean_targets(self, outputs: Tensor) -> Tensor:
        """The targets under which failure is a departure from these outputs."""

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        """The targets in the form that `__call__` takes."""
        return _need_targets(self, targets)

    def labelled(self, targets: Tensor) -> Tensor:
        """Which rows have a target at all."""
        rows = targets.reshape(len(targets), -1)
        return has_target(targets) & ~(rows < 0).all(1)

    def laid_out(self, outputs: Any, targets: Tensor | None) -> BuiltIn:
        """The score with whatever it must know of the outputs' axes."""
        return self

    def has_threshold(self, outputs: Tensor) -> bool:
        """Whether each output is a yes or a no by itself, so that its reading matters."""
        return False

    def as_logits(self, values: Tensor) -> Tensor:
        """Probabilities are read through their logarithm, which keeps a score from saturating."""
        if self.reading in (None, "logit"):
            return values
        p = values if self.reading == "probability" else values.exp()
        # A probability that rounds to one must not jump far from its neighbour below.
        return _log(p) - _log(1 - p, torch.finfo(p.dtype).eps / 4)


@dataclass(frozen=True)
class Misclassification(BuiltIn):
    """The default score: each rival's logit minus the label's, [rows, classes - 1]."""

    classifies = True

    def logits(self, outputs: Any) -> Tensor:
        values = class_outputs(outputs)
        if values.shape[1] == 1:
            return torch.cat([torch.zeros_like(values), self.as_logits(values)], 1)
        return _log(values) if self.reading == "probability" else values

    def has_threshold(self, outputs: Tensor) -> bool:
        return class_outputs(outputs).shape[1] == 1

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return self.logits(outputs).argmax(1)

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        return class_labels(_need_targets(self, targets), self.logits(outputs).shape[1])

    def __call__(self, outputs: Any, labels: Tensor) -> Tensor:
        return _rival_leads(self.logits(outputs), labels)


def class_labels(targets: Tensor, classes: int) -> Tensor:
    """Class indices [rows] from indices or one-hot rows."""
    if targets.ndim == 2 and targets.shape[1] == classes:
        sums = targets.double().sum(1) if targets.is_cpu else targets.float().sum(1)
        if ((sums - 1).abs() > 0.02).any() or (targets < 0).any():
            raise ValueError(
                "`targets` has a column a class, but its rows are not one-hot. For several labels "
                "an input pass `score=MultiLabel()`; for regression, `score=Tolerance(...)`."
            )
        return targets.float().argmax(1)
    if targets.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"`targets` must hold class indices [inputs] or one-hot rows [inputs, {classes}], got "
            f"{list(targets.shape)}. For other targets pass `score=`."
        )
    labels = targets.reshape(-1)
    if labels.is_floating_point() and (labels != labels.round()).any():
        raise ValueError(
            "`targets` holds values that are not whole numbers, so they are not class labels. "
            "For regression pass `score=Tolerance(...)`."
        )
    labels = labels.long()
    outside = (labels < 0) | (labels >= classes)
    if outside.any():
        raise ValueError(
            f"`targets` holds the label {int(labels[outside][0])}, but the model has {classes} "
            f"classes. Labels must run from 0 to {classes - 1}."
        )
    return labels


def _need_targets(score: object, targets: Tensor | None) -> Tensor:
    if targets is None:
        raise ValueError(f"{type(score).__name__} compares outputs with `targets`; pass them.")
    return targets


def _paired(score: object, outputs: Any, targets: Tensor | None) -> tuple[Tensor, Tensor]:
    values, targets = required_tensor(outputs), _need_targets(score, targets)
    if values.numel() != targets.numel():
        raise ValueError(
            f"{type(score).__name__} needs one target an output, but a row has outputs "
            f"{list(values.shape[1:])} and targets {list(targets.shape[1:])}."
        )
    return values.reshape(len(values), -1), targets.reshape(len(values), -1).to(values.dtype)


@dataclass(frozen=True)
class TopK(BuiltIn):
    """Fails when the label is not among the `k` largest outputs.

    Column j is the lesser of rival j's lead and the k-th largest lead, so that each rival that
    could push the label out is a mode of its own.

    >>> TopK(2)(torch.tensor([[3.0, 2.0, 1.0]]), torch.tensor([1])).amax(1)
    tensor([-1.])
    """

    k: int
    classifies = True

    def __post_init__(self) -> None:
        check_count("k", self.k)

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return class_outputs(outputs).argmax(1)

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        classes = class_outputs(outputs).shape[1]
        if self.k >= classes:
            raise ValueError(f"TopK({self.k}) cannot fail with {classes} classes. Lower `k`.")
        return class_labels(_need_targets(self, targets), classes)

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        leads = _rival_leads(class_outputs(outputs), targets)
        return torch.minimum(leads, leads.topk(self.k, dim=1).values[:, -1:])


@dataclass(frozen=True)
class MultiLabel(BuiltIn):
    """Fails when any output is on the wrong side of `threshold`.

    The default of 0 applies to logits, and means 0.5 for outputs that behave as probabilities,
    unless `reading="logit"` says that they are not.

    >>> MultiLabel()(torch.tensor([[2.0, 1.0]]), torch.tensor([[1, 0]]))
    tensor([[-2.,  1.]])
    """

    threshold: float = 0.0

    def has_threshold(self, outputs: Tensor) -> bool:
        return True

    def _excess(self, values: Tensor) -> Tensor:
        threshold = torch.full_like(values[:1], self.threshold)
        return self.as_logits(values) - (self.as_logits(threshold) if self.threshold else 0)

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return (self._excess(outputs) > 0).long()

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        targets = _need_targets(self, targets)
        if ((targets != 0) & (targets != 1)).any():
            raise ValueError("MultiLabel needs targets of 0 and 1, one column a label.")
        return targets

    def __call__(self, outputs: Any, targets: Tensor | None) -> Tensor:
        values, wanted = _paired(self, outputs, targets)
        return self._excess(values) * (1 - 2 * wanted)


@dataclass(frozen=True)
class Tolerance(BuiltIn):
    """Fails when any output is `absolute + relative * |target|` or more from its target.

    Too high and too low are separate modes, so that neither is missed.

    >>> Tolerance(0.5)(torch.tensor([1.25]), torch.tensor([1.0]))
    tensor([[-0.2500, -0.7500]])
    """

    absolute: float = 0.0
    relative: float = 0.0

    def __post_init__(self) -> None:
        sizes = (self.absolute, self.relative)
        if not all(0 <= size < math.inf for size in sizes) or not any(sizes):
            raise ValueError(f"Tolerance needs a positive `absolute` or `relative`, got {sizes}.")

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return outputs

    def labelled(self, targets: Tensor) -> Tensor:
        return has_target(targets)

    def __call__(self, outputs: Any, targets: Tensor | None) -> Tensor:
        values, wanted = _paired(self, outputs, targets)
        error, allowed = values - wanted, self.absolute + self.relative * wanted.abs()
        return torch.cat([error - allowed, -error - allowed], 1)
