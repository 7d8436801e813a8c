"""Scores with one target for each output: several labels, and regression."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.scores.base import (
    BuiltInScore,
    has_target,
    passing_ties,
    required_targets,
    required_tensor,
)
from lightning_reliability.tensors.rows import UNLABELLED

THRESHOLD_REMEDY = (
    "A threshold goes in `score=MultiLabel(threshold=...)`, in the units of the model's own "
    "outputs: for logits, a probability of 0.9 is 2.197."
)


def _paired(score: object, outputs: Any, targets: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the outputs and the targets in one type, both as [rows, outputs]."""
    values = required_tensor(outputs)
    targets = required_targets(score, targets)
    if values.numel() != targets.numel():
        raise ValueError(
            f"{type(score).__name__} needs one target an output, but a row has outputs "
            f"{list(values.shape[1:])} and targets {list(targets.shape[1:])}."
        )
    return values.reshape(len(values), -1), targets.reshape(len(values), -1).to(values.dtype)


def _is_missing(labels: Tensor) -> Tensor:
    return labels.isnan() | (labels.float() == UNLABELLED)


@dataclass(frozen=True)
class MultiLabel(BuiltInScore):
    """Fails when any output is on the wrong side of its threshold. One that equals it is a no.

    Args:
        threshold: In the units of the outputs. The default of 0 means 0.5 for probabilities.
        reading: `"logit"`, `"probability"` or `"log-probability"`. By default the outputs show
            which.

    >>> MultiLabel()(torch.tensor([[2.0, 1.0]]), torch.tensor([[1, 0]]))
    tensor([[-2.,  1.]])
    """

    threshold: float = 0.0

    skips_missing = True

    def rule(self) -> str:
        if self.threshold:
            return f"any output, in its own units, is on the wrong side of {self.threshold:g}"
        return "any output is on the wrong side of its threshold"

    def has_threshold(self, outputs: Tensor) -> bool:
        return True

    def _excess(self, values: Tensor) -> Tensor:
        """Return how far each output lies above the threshold, in logits."""
        logits = self.as_logits(values)
        if self.threshold == 0:
            return logits
        return logits - self.as_logits(torch.full_like(values[:1], self.threshold))

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return (self._excess(outputs) > 0).long()

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        targets = required_targets(self, targets)
        if ((targets != 0) & (targets != 1) & ~_is_missing(targets)).any():
            raise ValueError(
                "MultiLabel needs targets of 0 and 1, one column a label. NaN marks a missing one."
            )
        return targets

    def __call__(self, outputs: Any, targets: Tensor | None) -> Tensor:
        values, labels = _paired(self, outputs, targets)
        # An excess counts toward failure where the label is 0, and against it where the label is 1.
        sign = 1 - 2 * labels.nan_to_num(0.0)
        scores = passing_ties(self._excess(values) * sign, labels == 0)
        return scores.masked_fill(_is_missing(labels), -math.inf)


@dataclass(frozen=True)
class Tolerance(BuiltInScore):
    """Fails when any output is `absolute + relative * |target|` or more from its target.

    Too high and too low are separate modes, so that neither is missed.

    Args:
        absolute: In the units of the targets.
        relative: As a share of each target.
        reading: Has no effect on a regression.

    >>> Tolerance(0.5)(torch.tensor([1.25]), torch.tensor([1.0]))
    tensor([[-0.2500, -0.7500]])
    """

    absolute: float = 0.0
    relative: float = 0.0

    skips_missing = True

    def __post_init__(self) -> None:
        sizes = (self.absolute, self.relative)
        if not all(0 <= size < math.inf for size in sizes) or not any(sizes):
            raise ValueError(f"Tolerance needs a positive `absolute` or `relative`, got {sizes}.")

    def rule(self) -> str:
        terms = []
        if self.absolute:
            terms.append(f"{self.absolute:g}")
        if self.relative:
            terms.append(f"{self.relative:.3g} times the target")
        return f"any output is {' plus '.join(terms)} or more from its target"

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return outputs

    def labelled(self, targets: Tensor) -> Tensor:
        return has_target(targets)

    def __call__(self, outputs: Any, targets: Tensor | None) -> Tensor:
        values, wanted = _paired(self, outputs, targets)
        # A missing target becomes zero here, so that no NaN reaches the gradient.
        filled = wanted.nan_to_num(nan=0.0, posinf=math.inf, neginf=-math.inf)
        error = values - filled
        allowed = self.absolute + self.relative * filled.abs()
        too_high = error - allowed
        too_low = -error - allowed
        scores = torch.cat([too_high, too_low], 1)
        return scores.masked_fill(wanted.isnan().repeat(1, 2), -math.inf)
