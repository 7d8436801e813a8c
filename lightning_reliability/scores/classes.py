"""Scores for one class an input: a column for each rival class."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import check_count
from lightning_reliability.scores.base import (
    BuiltIn,
    finite_log,
    need_targets,
    output_tensor,
    passing_ties,
    required_tensor,
)

MANY_DECISIONS = (
    "For a class at every token or pixel, say how many may be wrong: `score=PixelError(0.1)` or "
    "`score=Dice(0.9)`. For regression, pass `score=Tolerance(...)`."
)
# Probabilities in half precision may sum to this much more or less than one.
_SUM_OF_PROBABILITIES = 0.02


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
            f"{list(tensor.shape)}. {MANY_DECISIONS}"
        )
    return tensor.reshape(len(tensor), -1)


def _rival_leads(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Each rival's lead over the label, and whether it comes after the label among the classes."""
    rivals = torch.arange(logits.shape[1] - 1, device=logits.device)
    labels = labels[:, None]
    is_later = rivals >= labels
    return logits.gather(1, rivals + is_later) - logits.gather(1, labels), is_later


def _beyond_the_first(k: int, leads: Tensor, is_among_them: Tensor) -> Tensor:
    """The lesser of each lead and the k-th largest. A tie passes if `topk` has taken the label."""
    scores = torch.minimum(leads, leads.topk(k, dim=1).values[:, -1:])
    return passing_ties(scores, is_among_them.any(1, keepdim=True))


def rival_class(mode: Tensor, labels: Tensor) -> Tensor:
    """The class behind a column of a classifier's score."""
    return mode + (mode >= labels)


@dataclass(frozen=True)
class Misclassification(BuiltIn):
    """The default score: each rival's logit minus the label's, [rows, classes - 1].

    Of equal logits the first wins, as in `argmax`.
    """

    classifies = True

    def rule(self) -> str:
        return "another class than the target wins"

    def logits(self, outputs: Any) -> Tensor:
        values = class_outputs(outputs)
        if values.shape[1] == 1:
            return torch.cat([torch.zeros_like(values), self.as_logits(values)], 1)
        return finite_log(values) if self.reading == "probability" else values

    def has_threshold(self, outputs: Tensor) -> bool:
        return class_outputs(outputs).shape[1] == 1

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return self.logits(outputs).argmax(1)

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        targets = need_targets(self, targets)
        if class_outputs(outputs).shape[1] == 1 and ((targets != 0) & (targets != 1)).any():
            raise ValueError(
                "The model has one output, so it is read as a yes or a no, but `targets` holds "
                "other values than 0 and 1. For regression, say how far off is a failure with "
                "`score=Tolerance(...)`."
            )
        return class_labels(targets, self.logits(outputs).shape[1])

    def __call__(self, outputs: Any, labels: Tensor) -> Tensor:
        return passing_ties(*_rival_leads(self.logits(outputs), labels))


def with_class_reading(score: BuiltIn, outputs: Tensor) -> BuiltIn:
    """The default score, told whether these outputs of several classes are probabilities."""
    if not isinstance(score, Misclassification) or score.reading is not None:
        return score
    rows = class_outputs(outputs)
    rows = rows[rows.isfinite().all(1)]
    sums_to_one = ((rows.sum(1) - 1).abs() < _SUM_OF_PROBABILITIES).all()
    are_probabilities = len(rows) > 0 and bool(sums_to_one & ((rows >= 0) & (rows <= 1)).all())
    return replace(score, reading="probability" if are_probabilities else "logit")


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
class TopK(BuiltIn):
    """Fails when the label is not among the `k` largest outputs.

    A row may have several right answers, as a search has relevant documents, and then fails when
    none is among them. Give a column for each output, above zero where it is relevant, or the
    answers' indices, padded with -1.

    Column j is the lesser of rival j's lead and the k-th largest lead, so that each rival that
    could push the label out is a mode of its own. Ties go as `torch.topk` takes them.

    Args:
        k: How many outputs count.
        reading: `"logit"`, `"probability"` or `"log-probability"`. By default the outputs show
            which.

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
        rows = targets.reshape(len(targets), -1)
        return super().labelled(targets) & ((rows != 0).any(1) | (rows.shape[1] == 1))

    def laid_out(self, outputs: Any, targets: Tensor | None) -> BuiltIn:
        if targets is None or targets.ndim != 2 or targets.shape[1] == 1:
            return self
        classes = class_outputs(outputs).shape[1]
        # A row that sums to one is one label, perhaps a smoothed one.
        single = (targets.float().sum(1) - 1).abs() <= 0.02
        if targets.shape[1] == classes and (single.all() & (targets >= 0).all()):
            return self
        return _TopKOfSeveral(self.k, reading=self.reading)

    def _classes(self, outputs: Any) -> int:
        classes = class_outputs(outputs).shape[1]
        if self.k >= classes:
            raise ValueError(f"TopK({self.k}) cannot fail with {classes} classes. Lower `k`.")
        return classes

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        return class_labels(need_targets(self, targets), self._classes(outputs))

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        values = class_outputs(outputs)
        leads, _ = _rival_leads(values, targets)
        return _beyond_the_first(self.k, leads, values.topk(self.k).indices == targets[:, None])


@dataclass(frozen=True)
class _TopKOfSeveral(TopK):
    """The best relevant answer takes the label's place. Every output has a column."""

    classifies = False

    def rule(self) -> str:
        return f"no relevant answer is among the first {self.k}"

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        relevant = relevance(need_targets(self, targets), self._classes(outputs))
        if not relevant.any(1).all():
            raise ValueError("A row of `targets` has no relevant answer. Remove those inputs.")
        return relevant

    def __call__(self, outputs: Any, relevant: Tensor) -> Tensor:
        values = class_outputs(outputs)
        best = values.masked_fill(~relevant, -torch.inf).amax(1, keepdim=True)
        leads = (values - best).masked_fill(relevant, -torch.inf)
        return _beyond_the_first(self.k, leads, relevant.gather(1, values.topk(self.k).indices))


def relevance(targets: Tensor, classes: int) -> Tensor:
    """A mask [rows, classes], from a column for each class or from indices padded with -1."""
    targets = targets.reshape(len(targets), -1)
    if targets.shape[1] == classes and (targets >= 0).all():
        return targets > 0
    indices = class_labels(targets.flatten().clamp(min=0), classes).view_as(targets)
    hits = torch.zeros(len(targets), classes + 1, dtype=torch.bool, device=targets.device)
    return hits.scatter_(1, indices.masked_fill(targets < 0, classes), True)[:, :-1]
