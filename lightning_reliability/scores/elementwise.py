"""Scores with one target for each output: several labels, and regression."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.scores.base import (
    UNLABELLED,
    BuiltIn,
    has_target,
    need_targets,
    passing_ties,
    required_tensor,
)

THRESHOLD_REMEDY = (
    "A threshold goes in `score=MultiLabel(threshold=...)`, in the units of the model's own "
    "outputs: for logits, a probability of 0.9 is 2.197."
)


def paired(score: object, outputs: Any, targets: Tensor | None) -> tuple[Tensor, Tensor]:
    values, targets = required_tensor(outputs), need_targets(score, targets)
    if values.numel() != targets.numel():
        raise ValueError(
            f"{type(score).__name__} needs one target an output, but a row has outputs "
            f"{list(values.shape[1:])} and targets {list(targets.shape[1:])}."
        )
    return values.reshape(len(values), -1), targets.reshape(len(values), -1).to(values.dtype)


def _missing(labels: Tensor) -> Tensor:
    return labels.isnan() | (labels.float() == UNLABELLED)


@dataclass(frozen=True)
class MultiLabel(BuiltIn):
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
        threshold = torch.full_like(values[:1], self.threshold)
        return self.as_logits(values) - (self.as_logits(threshold) if self.threshold else 0)

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return (self._excess(outputs) > 0).long()

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        targets = need_targets(self, targets)
        if ((targets != 0) & (targets != 1) & ~_missing(targets)).any():
            raise ValueError(
                "MultiLabel needs targets of 0 and 1, one column a label. NaN marks a missing one."
            )
        return targets

    def __call__(self, outputs: Any, targets: Tensor | None) -> Tensor:
        values, wanted = paired(self, outputs, targets)
        scores = self._excess(values) * (1 - 2 * wanted.nan_to_num(0.0))
        return passing_ties(scores, wanted == 0).masked_fill(_missing(wanted), -math.inf)


@dataclass(frozen=True)
class Tolerance(BuiltIn):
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
        parts = [f"{self.absolute:g}"] * bool(self.absolute)
        parts += [f"{self.relative:.3g} times the target"] * bool(self.relative)
        return f"any output is {' plus '.join(parts)} or more from its target"

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return outputs

    def labelled(self, targets: Tensor) -> Tensor:
        return has_target(targets)

    def __call__(self, outputs: Any, targets: Tensor | None) -> Tensor:
        values, wanted = paired(self, outputs, targets)
        known = wanted.nan_to_num(0.0, math.inf, -math.inf)
        error, allowed = values - known, self.absolute + self.relative * known.abs()
        scores = torch.cat([error - allowed, -error - allowed], 1)
        return scores.masked_fill(wanted.isnan().repeat(1, 2), -math.inf)
