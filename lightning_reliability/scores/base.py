"""The base class of the built-in scores, and how they read outputs and targets."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, get_args

import torch
from torch import Tensor

from lightning_reliability.errors import check_choice
from lightning_reliability.tensors.rows import UNLABELLED

Score = Callable[[Any, Any], Tensor]
Reading = Literal["logit", "probability", "log-probability"]
# So small that rounding takes it from any score but zero, and so large that no scale makes it zero.
TIE = 1e-20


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
            "`logits`. Wrap it to return the logits (or pass `forward=`), or pass `score=`."
        )
    # Differences of half-precision outputs would tie more often than the outputs do.
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def finite_log(probabilities: Tensor, least: float = 1e-37) -> Tensor:
    """A logarithm that stays finite and keeps order at zero and below."""
    return probabilities.clamp(min=least).log() + probabilities.clamp(max=0)


def passing_ties(scores: Tensor, where: Tensor) -> Tensor:
    """A score of zero is a failure. At these places it is a tie that the label wins instead."""
    return scores.add(where, alpha=-TIE)


def has_target(targets: Tensor) -> Tensor:
    """Which rows are not all NaN, or all the label that torch's losses ignore."""
    rows = targets.reshape(len(targets), -1)
    if rows.is_floating_point():
        return ~rows.isnan().all(1)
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
    # Whether the targets belong to places in the input.
    localised: ClassVar[bool] = False
    # Whether a row with some targets missing is judged on the others.
    skips_missing: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.reading is not None:
            check_choice("reading", self.reading, get_args(Reading))

    @abstractmethod
    def __call__(self, outputs: Any, targets: Tensor) -> Tensor: ...

    @abstractmethod
    def rule(self) -> str:
        """When it fails, in words."""

    @abstractmethod
    def clean_targets(self, outputs: Tensor) -> Tensor:
        """The targets under which failure is a departure from these outputs."""

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        """The targets in the form that `__call__` takes."""
        return need_targets(self, targets)

    def tensor(self, outputs: Any) -> Tensor:
        """What it reads of a model's outputs, with one row an input."""
        return required_tensor(outputs)

    def beside_clean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The targets, for a score whose rule refers to the `outputs` without noise."""
        return targets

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
        return finite_log(p) - finite_log(1 - p, torch.finfo(p.dtype).eps / 4)


def need_targets(score: object, targets: Tensor | None) -> Tensor:
    if targets is None:
        raise ValueError(f"{type(score).__name__} compares outputs with `targets`; pass them.")
    return targets
