"""A verdict: the place where the step's outputs meet its targets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, IntEnum
from typing import Any

import torch
from torch import Tensor, nn

from lightning_reliability.rule.watching.operations import thresholded
from lightning_reliability.rule.watching.origin import Origin
from lightning_reliability.scores.base import Reading
from lightning_reliability.tensors.rows import UNLABELLED


class Kind(Enum):
    CLASSES = "classes"
    THRESHOLD = "threshold"
    REGRESSION = "regression"
    # Such as a loss of the user's own. The score and the shapes then say what is meant.
    UNKNOWN = "unknown"


class Priority(IntEnum):
    """The highest says best what the user counts as right."""

    SPELT_OUT = 0
    OTHER_LOSS = 1
    LOSS = 2
    # A decision that is kept for later, or compared outside torch.
    LONE_DECISION = 3
    TOP_K = 4
    DECISION = 5


_LOSSES = {
    **dict.fromkeys(("cross_entropy", "nll_loss", "multi_margin_loss"), Kind.CLASSES),
    **dict.fromkeys(("binary_cross_entropy", "binary_cross_entropy_with_logits"), Kind.THRESHOLD),
    **dict.fromkeys(("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss"), Kind.REGRESSION),
    "multilabel_soft_margin_loss": Kind.THRESHOLD,
    "gaussian_nll_loss": Kind.REGRESSION,
    "kl_div": Kind.UNKNOWN,
}
# For entries that the step's mask left out, an output and a target that never fail.
_NEUTRAL = {Kind.CLASSES: (0.0, UNLABELLED), Kind.THRESHOLD: (-1e4, 0)}

Operand = tuple[Tensor, Origin]


@dataclass(frozen=True)
class Verdict:
    """The arguments of a comparison, a metric or a loss.

    Attributes:
        axis: Of the classes.
        targets: None where the batch's own stand for them.
        target: The origin of the targets; None for a lone decision.
        codes: What each class is called among the targets, if not by its index.
        threshold: That of its decision, if it is an unusual one.
        inside: Whether it is inside a module that the step calls.
    """

    name: str
    kind: Kind
    priority: Priority
    outputs: Tensor
    origin: Origin
    targets: Tensor | None
    target: Origin | None
    axis: int | None = None
    codes: Tensor | None = None
    reading: Reading | None = None
    ignore_index: int | None = None
    top_k: int = 1
    threshold: float | None = None
    inside: bool = False

    @property
    def key(self) -> tuple[Any, ...]:
        """What tells it from others when the step runs again."""
        return self.name, self.priority, self.inside, self.target and self.target.source

    def rows_judged(self, rows: int) -> int:
        """Of a batch's `rows`, as far as the step has not dropped any that cannot be put back."""
        outputs = self.outputs
        decisions = outputs.numel() // (1 if self.axis is None else outputs.shape[self.axis])
        if not outputs.ndim or self._is_selected(rows) or (decisions and decisions % rows == 0):
            return rows
        return min(len(outputs), rows)

    def _is_selected(self, rows: int) -> bool:
        """Whether the outputs are those that a mask over the whole batch has picked."""
        mask = self.origin.selection
        outputs = self.outputs if self.axis is None else self.outputs.movedim(self.axis, -1)
        return mask is not None and len(outputs) == int(mask.sum()) and len(mask) % rows == 0

    def by_row(self, rows: int) -> tuple[Tensor, Tensor | None]:
        """Outputs and targets with one row an input. Classes lie along the outputs' axis 1."""
        outputs, targets = self.outputs, self._labels()
        if self.axis is not None:
            outputs = outputs.movedim(self.axis, -1)
        mask = self.origin.selection
        if mask is not None and self._is_selected(rows):
            fills = _NEUTRAL.get(self.kind, (1.0, 1))
            outputs = _scattered(outputs, mask, fills[0])
            targets = None if targets is None else _scattered(targets, mask, fills[1])
        if self.axis is not None:
            outputs = outputs.reshape(rows, -1, outputs.shape[-1]).mT.squeeze(2)
            return outputs, None if targets is None else targets.reshape(rows, -1).squeeze(1)
        outputs = outputs if outputs.shape[:1] == (rows,) else outputs.reshape(rows, -1)
        if targets is not None and targets.shape[:1] != (rows,):
            targets = targets.reshape(rows, -1)
        return outputs, targets

    def _labels(self) -> Tensor | None:
        targets = self.targets
        if targets is not None and self.codes is not None:
            matches = targets[..., None] == self.codes.to(targets.device)
            return torch.where(matches.any(-1), matches.int().argmax(-1), targets.long())
        if targets is not None and self.axis is not None and targets.shape == self.outputs.shape:
            return targets.float().argmax(self.axis)
        return targets


def _scattered(values: Tensor, mask: Tensor, fill: float) -> Tensor:
    values = values.long() if values.element_size() == 1 else values
    whole = values.new_full((*mask.shape, *values.shape[1:]), fill)
    return whole.index_put((mask.to(values.device),), values)


def _ordered(first: Operand, second: Operand) -> tuple[Operand, Operand] | None:
    """The outputs and then the targets, if the two are that."""
    a, b = first[1], second[1]
    if b.decision is not None and a.decision is None:
        return _ordered(second, first)
    if a.computed != b.computed:
        return (first, second) if a.computed else (second, first)
    return (first, second) if b.source not in a.parts and not b.outputs & a.outputs else None


def _of_a_decision(
    name: str, priority: Priority, origin: Origin, target: Operand | None
) -> Verdict:
    decision = origin.decision
    assert decision is not None
    plain = decision.codes.long().equal(
        torch.arange(len(decision.codes), device=decision.codes.device)
    )
    return Verdict(
        name,
        Kind.THRESHOLD if decision.axis is None else Kind.CLASSES,
        priority,
        decision.margins,
        decision.origin,
        target[0] if target else None,
        target[1] if target else None,
        axis=decision.axis,
        codes=None if plain else decision.codes,
        reading="logit" if decision.axis is None else None,
        threshold=decision.threshold,
    )


def lone_decision(origin: Origin) -> Verdict:
    assert origin.decision is not None
    return _of_a_decision(origin.decision.name, Priority.LONE_DECISION, origin, None)


def of_an_operation(name: str, kwargs: Any, first: Operand, second: Operand) -> Verdict | None:
    """The verdict that a torch function on two tensors from the batch makes, if any."""
    if (pair := _ordered(first, second)) is None:
        return None
    (outputs, origin), target = pair
    if origin.decision is not None:
        whole = origin.decision.count == outputs.numel() == target[0].numel()
        if name in ("eq", "ne", "equal") and whole:
            return _of_a_decision(origin.decision.name, Priority.DECISION, origin, target)
        return None
    if not outputs.is_floating_point():
        return None
    if name in _LOSSES or name.endswith("_loss"):
        kind = _LOSSES.get(name, Kind.UNKNOWN)
        return Verdict(
            name,
            kind,
            Priority.OTHER_LOSS if kind is Kind.UNKNOWN else Priority.LOSS,
            outputs,
            origin,
            *target,
            axis=int(outputs.ndim > 1) if kind is Kind.CLASSES else None,
            reading="probability" if name == "binary_cross_entropy" else None,
            ignore_index=kwargs.get("ignore_index"),
        )
    if not origin.outputs or not outputs.ndim:
        return None  # Inside a network, inputs meet each other all the time.
    if (logits := origin.logits) is not None:
        kind = Kind.THRESHOLD if logits.axis is None else Kind.CLASSES
        labels = target[0] if name == "gather" else None
        seen = replace(origin, unchanged=False)
        return Verdict(
            name, kind, Priority.SPELT_OUT, logits.values, seen, labels, target[1], logits.axis
        )
    differs = name in ("sub", "rsub") and outputs.numel() == target[0].numel()
    kind = Kind.REGRESSION if differs else Kind.UNKNOWN
    return Verdict(name, kind, Priority.SPELT_OUT, outputs, origin, *target)


def of_a_module(
    judge: nn.Module, first: Operand, second: Operand, takes_logits: bool
) -> Verdict | None:
    """That of a metric's update, or of a loss that is no part of torch.

    A metric with a threshold applies it to the sigmoid of its outputs, if it `takes_logits`.
    """
    if (pair := _ordered(first, second)) is None:
        return None
    (outputs, origin), target = pair
    name, ignored = type(judge).__name__, getattr(judge, "ignore_index", None)
    if origin.decision is not None and origin.decision.count == target[0].numel():
        return replace(
            _of_a_decision(name, Priority.DECISION, origin, target), ignore_index=ignored
        )
    if not outputs.is_floating_point() or origin.decision is not None:
        return None
    verdict = Verdict(
        name, Kind.UNKNOWN, Priority.OTHER_LOSS, outputs, origin, *target, ignore_index=ignored
    )
    bases = {kind.__name__ for kind in type(judge).__mro__}
    if (
        bases & {"MulticlassStatScores", "MulticlassConfusionMatrix"}
        and outputs.ndim > target[0].ndim
    ):
        top_k = getattr(judge, "top_k", None) or 1
        priority = Priority.DECISION if top_k == 1 else Priority.TOP_K
        return replace(verdict, kind=Kind.CLASSES, priority=priority, axis=1, top_k=top_k)
    if type(judge).__module__.startswith("torchmetrics.class") and hasattr(judge, "threshold"):
        decision = thresholded(outputs, judge.threshold, origin, 1, takes_logits)
        decided = replace(origin, decision=decision)
        return replace(
            _of_a_decision(name, Priority.DECISION, decided, target), ignore_index=ignored
        )
    if type(judge).__module__.startswith("torchmetrics.regression"):
        return replace(verdict, kind=Kind.REGRESSION, priority=Priority.LOSS)
    if getattr(judge, "sigmoid", None) is True:
        return replace(verdict, kind=Kind.THRESHOLD)
    return verdict
