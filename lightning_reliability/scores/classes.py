"""Scores for one class an input.

The rivals are all classes but the label, in their order. Each has a column, and its lead is its
output minus the label's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import check_count
from lightning_reliability.scores.base import (
    BuiltInScore,
    Reading,
    finite_log,
    output_tensor,
    passing_ties,
    required_targets,
    required_tensor,
)

MANY_DECISIONS = (
    "For a class at every token or pixel, say how many may be wrong: `score=PixelError(0.1)` or "
    "`score=Dice(0.9)`. For regression, pass `score=Tolerance(...)`."
)
# Probabilities in half precision may sum to this much more or less than one.
SUM_TOLERANCE = 0.02


def are_class_indices(outputs: Any) -> bool:
    """Tell whether the outputs are one whole number a row, as a classifier's `predict` gives."""
    tensor = output_tensor(outputs)
    if tensor is None or tensor.is_floating_point() or not tensor.ndim:
        return False
    return tensor.numel() == len(tensor)


def class_outputs(outputs: Any) -> Tensor:
    """Return a classifier's outputs as [rows, columns], and refuse those of any other model."""
    tensor = required_tensor(outputs)
    if are_class_indices(outputs):
        raise ValueError(
            "The model returns class indices, which do not show the order of the other classes. "
            "Return its logits or probabilities, as `predict_proba` does."
        )
    if tensor.ndim > 2:
        raise ValueError(
            f"The default score needs outputs shaped [rows, classes] or [rows], got "
            f"{list(tensor.shape)}. {MANY_DECISIONS}"
        )
    return tensor.reshape(len(tensor), -1)


def _rival_leads(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Return each rival's lead, and whether it comes after the label. Both are [rows, rivals]."""
    columns = torch.arange(logits.shape[1] - 1, device=logits.device)
    labels = labels[:, None]
    # The columns skip the label, so from there on each stands for the next class.
    is_after_label = columns >= labels
    leads = logits.gather(1, columns + is_after_label) - logits.gather(1, labels)
    return leads, is_after_label


def rival_class(mode: Tensor, labels: Tensor) -> Tensor:
    """Return the class behind the column `mode` of a classifier's score."""
    return mode + (mode >= labels)


@dataclass(frozen=True)
class Misclassification(BuiltInScore):
    """The default score: each rival's logit minus the label's, [rows, classes - 1].

    Of equal logits the first wins, as in `argmax`.
    """

    classifies = True

    def rule(self) -> str:
        return "another class than the target wins"

    def logits(self, outputs: Any) -> Tensor:
        """Return the logits [rows, classes]. A lone output is that of class 1, against zero."""
        values = class_outputs(outputs)
        if values.shape[1] == 1:
            return torch.cat([torch.zeros_like(values), self.as_logits(values)], 1)
        return finite_log(values) if self.reading == "probability" else values

    def has_threshold(self, outputs: Tensor) -> bool:
        return class_outputs(outputs).shape[1] == 1

    def with_reading(self, outputs: Tensor) -> BuiltInScore:
        if self.reading is not None:
            return self
        return replace(self, reading=class_reading(class_outputs(outputs)))

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return self.logits(outputs).argmax(1)

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        targets = required_targets(self, targets)
        if class_outputs(outputs).shape[1] == 1 and ((targets != 0) & (targets != 1)).any():
            raise ValueError(
                "The model has one output, so it is read as a yes or a no, but `targets` holds "
                "other values than 0 and 1. For regression, say how far off is a failure with "
                "`score=Tolerance(...)`."
            )
        return class_labels(targets, self.logits(outputs).shape[1])

    def __call__(self, outputs: Any, labels: Tensor) -> Tensor:
        leads, is_after_label = _rival_leads(self.logits(outputs), labels)
        return passing_ties(leads, is_after_label)


def class_reading(rows: Tensor) -> Reading:
    """Return what outputs [rows, classes] of exclusive classes are, to judge by their sums."""
    rows = rows[rows.isfinite().all(1)]
    sum_to_one = ((rows.sum(1) - 1).abs() < SUM_TOLERANCE).all()
    lie_in_unit_interval = ((rows >= 0) & (rows <= 1)).all()
    are_probabilities = len(rows) > 0 and bool(sum_to_one & lie_in_unit_interval)
    return "probability" if are_probabilities else "logit"


@dataclass(frozen=True)
class WrongLabel(BuiltInScore):
    """The default score of a model that returns class indices: 1 if one is wrong, and else -1."""

    def rule(self) -> str:
        return "the model returns another class than the target"

    def tensor(self, outputs: Any) -> Tensor:
        return required_tensor(outputs).reshape(-1)

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return outputs.long()

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        targets = required_targets(self, targets)
        if targets.shape[1:] not in ((), (1,)) or (targets != targets.long()).any():
            raise ValueError(
                "The model returns class indices, so `targets` must hold one whole number an "
                "input. For regression pass `score=Tolerance(...)`."
            )
        return targets.reshape(-1).long()

    def __call__(self, outputs: Any, labels: Tensor) -> Tensor:
        return torch.where(self.tensor(outputs) == labels, -1.0, 1.0)


def class_labels(targets: Tensor, classes: int) -> Tensor:
    """Return class indices [rows] from indices or one-hot rows, and refuse other targets."""
    if targets.ndim == 2 and targets.shape[1] == classes:
        # MPS has no float64.
        sums = targets.double().sum(1) if targets.is_cpu else targets.float().sum(1)
        if ((sums - 1).abs() > SUM_TOLERANCE).any() or (targets < 0).any():
            raise ValueError(
                "`targets` has a column a class, but its rows are not one-hot. For several labels "
                "an input pass `score=MultiLabel()`; for a label at every token or pixel, "
                "`score=PixelError(0.1)`; for regression, `score=Tolerance(...)`."
            )
        return targets.float().argmax(1)
    if targets.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"`targets` must hold class indices [inputs] or one-hot rows [inputs, {classes}], got "
            f"{list(targets.shape)}. {MANY_DECISIONS}"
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


@dataclass(frozen=True)
class TopK(BuiltInScore):
    """Fails when the label is not among the `k` largest outputs.

    A row may have several right answers, as a search has relevant documents, and then fails when
    none is among them. Give a column for each output, above zero where it is relevant, or the
    answers' indices, padded with -1.

    Column j is the lesser of rival j's lead and the k-th largest lead, so that each rival that
    could push the label out is a mode of its own. Ties go as `torch.topk` takes them.

    Args:
        k: How many outputs count.
        reading: Has no effect, since only the order of the outputs decides a failure.

    >>> TopK(2)(torch.tensor([[3.0, 2.0, 1.0]]), torch.tensor([1])).amax(1)
    tensor([-1.])
    """

    k: int
    classifies = True

    def __post_init__(self) -> None:
        check_count("k", self.k)

    def rule(self) -> str:
        return f"the target is not among the {self.k} likeliest classes"

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return class_outputs(outputs).argmax(1)

    def labelled(self, targets: Tensor) -> Tensor:
        # A row of several zeros has no relevant answer, but a lone zero is the class 0.
        rows = targets.reshape(len(targets), -1)
        return super().labelled(targets) & ((rows != 0).any(1) | (rows.shape[1] == 1))

    def laid_out(self, outputs: Any, targets: Tensor | None) -> BuiltInScore:
        if targets is None or targets.ndim != 2 or targets.shape[1] == 1:
            return self
        classes = class_outputs(outputs).shape[1]
        # A row that sums to one is one label, perhaps a smoothed one.
        is_one_label = (targets.float().sum(1) - 1).abs() <= SUM_TOLERANCE
        if targets.shape[1] == classes and (is_one_label.all() & (targets >= 0).all()):
            return self
        return _TopKOfSeveral(self.k, reading=self.reading)

    def _count_classes(self, outputs: Any) -> int:
        """Return the number of classes, and refuse so few that the label is always among `k`."""
        classes = class_outputs(outputs).shape[1]
        if self.k >= classes:
            raise ValueError(f"TopK({self.k}) cannot fail with {classes} classes. Lower `k`.")
        return classes

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        return class_labels(required_targets(self, targets), self._count_classes(outputs))

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        values = class_outputs(outputs)
        leads, _ = _rival_leads(values, targets)
        is_right = values.topk(self.k).indices == targets[:, None]
        return self._scores(leads, is_right)

    def _scores(self, leads: Tensor, is_right: Tensor) -> Tensor:
        """Return the lesser of each lead and the k-th largest lead.

        `is_right` [rows, k] tells which of the outputs that `topk` took are right answers. A tie
        passes in a row that has one.
        """
        kth_lead = leads.topk(self.k, dim=1).values[:, -1:]
        return passing_ties(torch.minimum(leads, kth_lead), is_right.any(1, keepdim=True))


@dataclass(frozen=True)
class _TopKOfSeveral(TopK):
    """`TopK` for rows with several right answers, of which the best takes the label's place.

    Every output has a column. Those of the right answers are -inf.
    """

    classifies = False

    def rule(self) -> str:
        return f"no relevant answer is among the first {self.k}"

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        relevant = relevance(required_targets(self, targets), self._count_classes(outputs))
        if not relevant.any(1).all():
            raise ValueError("A row of `targets` has no relevant answer. Remove those inputs.")
        return relevant

    def __call__(self, outputs: Any, relevant: Tensor) -> Tensor:
        values = class_outputs(outputs)
        best = values.masked_fill(~relevant, -torch.inf).amax(1, keepdim=True)
        leads = (values - best).masked_fill(relevant, -torch.inf)
        is_right = relevant.gather(1, values.topk(self.k).indices)
        return self._scores(leads, is_right)


def relevance(targets: Tensor, classes: int) -> Tensor:
    """Return a mask [rows, classes] of the right answers.

    The targets have a column for each class, or else hold the answers' indices, padded with -1.
    """
    targets = targets.reshape(len(targets), -1)
    if targets.shape[1] == classes and (targets >= 0).all():
        return targets > 0
    indices = class_labels(targets.flatten().clamp(min=0), classes).view_as(targets)
    # The padding goes into one extra column, which is then dropped.
    mask = torch.zeros(len(targets), classes + 1, dtype=torch.bool, device=targets.device)
    return mask.scatter_(1, indices.masked_fill(targets < 0, classes), True)[:, :-1]
