"""Recognise a verdict, which is a place where a step's outputs meet its targets.

Each of these lines makes one:

    loss = cross_entropy(logits, y)
    right = logits.argmax(1) == y
    self.accuracy.update(logits, y)

A verdict tells which tensor to score, what it is judged by, and whether it holds classes, yes-or-no
answers or numbers. Its priority says how well it shows what the user counts as right.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, IntEnum
from typing import Any

import torch
from torch import Tensor, nn

from lightning_reliability.rule.watching.operations import Operation, thresholded
from lightning_reliability.rule.watching.origin import Decision, Operand, Origin
from lightning_reliability.scores.base import Reading
from lightning_reliability.tensors.rows import UNLABELLED


class VerdictKind(Enum):
    """What a verdict takes its outputs to be."""

    CLASSES = "classes"
    THRESHOLD = "threshold"
    REGRESSION = "regression"
    # A loss of the user's own is of this kind. The score and the shapes then say what is meant.
    UNKNOWN = "unknown"


class Priority(IntEnum):
    """How well a verdict shows what the user counts as right. The highest shows it best."""

    # Arithmetic on outputs and targets, such as `(outputs - y) ** 2`.
    SPELT_OUT = 0
    # A loss or a metric whose meaning we do not know.
    OTHER_LOSS = 1
    # A loss whose meaning we know, or a metric of regression.
    LOSS = 2
    # A decision that is kept for later, or compared outside torch.
    LONE_DECISION = 3
    # A metric that accepts any of the k likeliest classes.
    TOP_K = 4
    # A decision that is compared with the targets, by the step or by a metric.
    DECISION = 5


_KINDS_OF_LOSSES = {
    "cross_entropy": VerdictKind.CLASSES,
    "nll_loss": VerdictKind.CLASSES,
    "multi_margin_loss": VerdictKind.CLASSES,
    "binary_cross_entropy": VerdictKind.THRESHOLD,
    "binary_cross_entropy_with_logits": VerdictKind.THRESHOLD,
    "multilabel_soft_margin_loss": VerdictKind.THRESHOLD,
    "mse_loss": VerdictKind.REGRESSION,
    "l1_loss": VerdictKind.REGRESSION,
    "smooth_l1_loss": VerdictKind.REGRESSION,
    "huber_loss": VerdictKind.REGRESSION,
    "gaussian_nll_loss": VerdictKind.REGRESSION,
    "kl_div": VerdictKind.UNKNOWN,
}
# Entries that the step's mask left out are filled with an output and a target that never fail.
_HARMLESS_FILLS = {
    VerdictKind.CLASSES: (0.0, UNLABELLED),
    VerdictKind.THRESHOLD: (-1e4, 0),
    VerdictKind.REGRESSION: (1.0, 1),
    VerdictKind.UNKNOWN: (1.0, 1),
}
_MULTICLASS_METRICS = frozenset(("MulticlassStatScores", "MulticlassConfusionMatrix"))


@dataclass(frozen=True)
class Verdict:
    """The outputs and targets that a comparison, a metric or a loss was given.

    Attributes:
        name: What the user is told that it is, such as "cross_entropy".
        outputs: The tensor to score. For a decision, these are its margins.
        targets: They are None where the batch's own targets stand for them.
        target_origin: It is None for a lone decision, which meets no targets.
        axis: The axis of the classes in `outputs`, if there is one.
        codes: What each class is called among the targets, if not by its index.
        reading: Whether the outputs are logits or probabilities, if the verdict shows that.
        ignore_index: The label that the loss or the metric leaves out.
        threshold: Where its decision cuts, if that is an unusual place.
        inside: Whether it is made inside a module that the step calls.
    """

    name: str
    kind: VerdictKind
    priority: Priority
    outputs: Tensor
    output_origin: Origin
    targets: Tensor | None
    target_origin: Origin | None
    axis: int | None = None
    codes: Tensor | None = None
    reading: Reading | None = None
    ignore_index: int | None = None
    top_k: int = 1
    threshold: float | None = None
    inside: bool = False

    @property
    def target_name(self) -> str | None:
        """The part of the batch that the targets come from. It is None for a lone decision."""
        return None if self.target_origin is None else self.target_origin.source

    @property
    def key(self) -> tuple[Any, ...]:
        """The values that tell this verdict from others when the step runs again."""
        return self.name, self.priority, self.inside, self.target_name

    @property
    def num_predictions(self) -> int:
        if self.axis is None:
            return self.outputs.numel()
        return self.outputs.numel() // self.outputs.shape[self.axis]

    def rows_judged(self, rows: int) -> int:
        """Return how many of a batch's rows it judges, counting those that `by_row` puts back."""
        predictions = self.num_predictions
        if self.outputs.ndim == 0 or self._is_selected(rows):
            return rows
        if predictions > 0 and predictions % rows == 0:
            return rows
        return min(len(self.outputs), rows)

    def by_row(self, rows: int) -> tuple[Tensor, Tensor | None]:
        """Return the outputs and the targets with one row an input, and any classes on axis 1.

        This undoes what a step does to feed a loss: it may flatten the rows, or mask some entries.
        """
        outputs = self._classes_last()
        targets = self._labels()
        mask = self.output_origin.selection
        if mask is not None and self._is_selected(rows):
            output_fill, target_fill = _HARMLESS_FILLS[self.kind]
            outputs = _scattered(outputs, mask, output_fill)
            if targets is not None:
                targets = _scattered(targets, mask, target_fill)

        if self.axis is None:
            return _in_rows(outputs, rows), None if targets is None else _in_rows(targets, rows)
        outputs = outputs.reshape(rows, -1, outputs.shape[-1]).mT.squeeze(2)
        return outputs, None if targets is None else targets.reshape(rows, -1).squeeze(1)

    def _classes_last(self) -> Tensor:
        return self.outputs if self.axis is None else self.outputs.movedim(self.axis, -1)

    def _is_selected(self, rows: int) -> bool:
        """Say whether the outputs are those that a mask over the whole batch has picked."""
        mask = self.output_origin.selection
        outputs = self._classes_last()
        return mask is not None and len(outputs) == int(mask.sum()) and len(mask) % rows == 0

    def _labels(self) -> Tensor | None:
        """Return the targets, with class codes and one-hot rows turned into class indices."""
        targets = self.targets
        if targets is None:
            return None
        if self.codes is not None:
            matches = targets[..., None] == self.codes.to(targets.device)
            return torch.where(matches.any(-1), matches.int().argmax(-1), targets.long())
        if self.axis is not None and targets.shape == self.outputs.shape:
            return targets.float().argmax(self.axis)
        return targets


def _in_rows(values: Tensor, rows: int) -> Tensor:
    return values if values.shape[:1] == (rows,) else values.reshape(rows, -1)


def _scattered(values: Tensor, mask: Tensor, fill: float) -> Tensor:
    """Put the values back where the mask took them from, with `fill` everywhere else."""
    if values.element_size() == 1:
        values = values.long()
    whole = values.new_full((*mask.shape, *values.shape[1:]), fill)
    return whole.index_put((mask.to(values.device),), values)


def _outputs_and_targets(first: Operand, second: Operand) -> tuple[Operand, Operand] | None:
    """Return the two operands with the outputs first, or None if they are no such pair."""
    if second.origin.decision is not None and first.origin.decision is None:
        return _outputs_and_targets(second, first)
    if first.origin.computed and not second.origin.computed:
        return first, second
    if second.origin.computed and not first.origin.computed:
        return second, first
    if second.origin.source in first.origin.parts or second.origin.outputs & first.origin.outputs:
        return None
    return first, second


def _verdict_of_decision(name: str, decision: Decision, targets: Operand | None) -> Verdict:
    """Return the verdict on a decision's margins. Without targets it is a lone decision."""
    indices = torch.arange(len(decision.codes), device=decision.codes.device)
    codes_are_indices = decision.codes.long().equal(indices)
    is_a_threshold = decision.axis is None
    return Verdict(
        name,
        VerdictKind.THRESHOLD if is_a_threshold else VerdictKind.CLASSES,
        Priority.LONE_DECISION if targets is None else Priority.DECISION,
        decision.margins,
        decision.origin,
        targets=None if targets is None else targets.tensor,
        target_origin=None if targets is None else targets.origin,
        axis=decision.axis,
        codes=None if codes_are_indices else decision.codes,
        reading="logit" if is_a_threshold else None,
        threshold=decision.threshold,
    )


def lone_decision(decision: Decision) -> Verdict:
    """Return the verdict of an argmax or a threshold that has not met any targets yet."""
    return _verdict_of_decision(decision.name, decision, None)


def verdict_of_operation(operation: Operation, first: Operand, second: Operand) -> Verdict | None:
    """Return the verdict that a torch function makes on two tensors from the batch, if any."""
    pair = _outputs_and_targets(first, second)
    if pair is None:
        return None
    outputs, targets = pair
    name = operation.bare_name

    decision = outputs.origin.decision
    if decision is not None:
        is_whole = decision.num_predictions == outputs.tensor.numel() == targets.tensor.numel()
        if name in ("eq", "ne", "equal") and is_whole:
            return _verdict_of_decision(decision.name, decision, targets)
        return None
    if not outputs.tensor.is_floating_point():
        return None
    if name in _KINDS_OF_LOSSES or name.endswith("_loss"):
        return _verdict_of_loss(name, outputs, targets, operation.kwargs.get("ignore_index"))
    if not outputs.origin.outputs or outputs.tensor.ndim == 0:
        return None  # Inside a network, inputs meet each other all the time.
    return _verdict_of_arithmetic(name, outputs, targets)


def _verdict_of_loss(
    name: str, outputs: Operand, targets: Operand, ignore_index: int | None
) -> Verdict:
    kind = _KINDS_OF_LOSSES.get(name, VerdictKind.UNKNOWN)
    axis = None
    if kind is VerdictKind.CLASSES:
        axis = 1 if outputs.tensor.ndim > 1 else 0
    return Verdict(
        name,
        kind,
        Priority.OTHER_LOSS if kind is VerdictKind.UNKNOWN else Priority.LOSS,
        *outputs,
        *targets,
        axis=axis,
        reading="probability" if name == "binary_cross_entropy" else None,
        ignore_index=ignore_index,
    )


def _verdict_of_arithmetic(name: str, outputs: Operand, targets: Operand) -> Verdict:
    """Return the verdict of a loss that is spelt out, such as `log_p.gather(1, y)` or `z - y`."""
    logits = outputs.origin.logits
    if logits is not None:
        return Verdict(
            name,
            VerdictKind.THRESHOLD if logits.axis is None else VerdictKind.CLASSES,
            Priority.SPELT_OUT,
            logits.values,
            replace(outputs.origin, unchanged=False),
            targets=targets.tensor if name == "gather" else None,
            target_origin=targets.origin,
            axis=logits.axis,
        )
    is_a_residual = name in ("sub", "rsub") and outputs.tensor.numel() == targets.tensor.numel()
    kind = VerdictKind.REGRESSION if is_a_residual else VerdictKind.UNKNOWN
    return Verdict(name, kind, Priority.SPELT_OUT, *outputs, *targets)


def verdict_of_module(
    judge: nn.Module, first: Operand, second: Operand, *, takes_logits: bool = False
) -> Verdict | None:
    """Return the verdict of a metric's update, or of a loss module that is no part of torch.

    A metric with a threshold applies it to the sigmoid of its outputs, if it `takes_logits`.
    """
    pair = _outputs_and_targets(first, second)
    if pair is None:
        return None
    outputs, targets = pair
    ignore_index = getattr(judge, "ignore_index", None)
    decision = outputs.origin.decision
    if decision is not None and decision.num_predictions == targets.tensor.numel():
        verdict = _verdict_of_decision(type(judge).__name__, decision, targets)
    elif decision is None and outputs.tensor.is_floating_point():
        verdict = _verdict_by_class_of_judge(judge, outputs, targets, takes_logits)
    else:
        return None
    return replace(verdict, ignore_index=ignore_index)


def _verdict_by_class_of_judge(
    judge: nn.Module, outputs: Operand, targets: Operand, takes_logits: bool
) -> Verdict:
    """Return the verdict of a module that gets undecided outputs, from what its class does."""
    name = type(judge).__name__
    package = type(judge).__module__
    bases = {base.__name__ for base in type(judge).__mro__}
    verdict = Verdict(name, VerdictKind.UNKNOWN, Priority.OTHER_LOSS, *outputs, *targets)
    if bases & _MULTICLASS_METRICS and outputs.tensor.ndim > targets.tensor.ndim:
        top_k = getattr(judge, "top_k", None)
        verdict = replace(verdict, kind=VerdictKind.CLASSES, axis=1)
        if not top_k or top_k == 1:
            return replace(verdict, priority=Priority.DECISION)
        return replace(verdict, priority=Priority.TOP_K, top_k=top_k)
    if package.startswith("torchmetrics.class") and hasattr(judge, "threshold"):
        decision = thresholded(
            outputs.tensor, judge.threshold, outputs.origin, are_logits=takes_logits
        )
        return _verdict_of_decision(name, decision, targets)
    if package.startswith("torchmetrics.regression"):
        return replace(verdict, kind=VerdictKind.REGRESSION, priority=Priority.LOSS)
    if getattr(judge, "sigmoid", None) is True:
        return replace(verdict, kind=VerdictKind.THRESHOLD)
    return verdict
