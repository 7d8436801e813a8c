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
# A tie that passes scores minus this. It is so small that rounding takes it from any score but
# zero, and so large that no scale makes it zero.
TIE = 1e-20


def output_tensor(outputs: Any) -> Tensor | None:
    """Return a model's output if it is a tensor, or else its `logits`, or else None."""
    if isinstance(outputs, Mapping):
        outputs = outputs.get("logits")
    outputs = getattr(outputs, "logits", outputs)
    return outputs if isinstance(outputs, Tensor) else None


def required_tensor(outputs: Any) -> Tensor:
    """Return `output_tensor` in single precision at least, and refuse outputs that have none."""
    tensor = output_tensor(outputs)
    if tensor is None:
        raise TypeError(
            f"The model returned a {type(outputs).__name__}, not a tensor or an object with "
            "`logits`. Wrap it to return the logits (or pass `forward=`), or pass `score=`. To "
            "pick the second of several outputs, wrap it as `lambda x: model(x)[1]`."
        )
    # Differences of half-precision outputs would tie more often than the outputs do.
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def finite_log(probabilities: Tensor, least: float = 1e-37) -> Tensor:
    """Return a logarithm that stays finite at zero, and keeps the order of values below zero."""
    return probabilities.clamp(min=least).log() + probabilities.clamp(max=0)


def passing_ties(scores: Tensor, where: Tensor) -> Tensor:
    """Return the scores, with a zero moved just below zero at the places `where`.

    A score of zero is a failure, but at those places it is a tie that the label wins.
    """
    return scores.add(where, alpha=-TIE)


def is_graded(scores: Tensor) -> Tensor:
    """Tell in which rows the `scores` [rows, draws] take more than two values.

    One that does not may be a mere label, which shows nothing of how near a failure is.
    """
    return scores.sort(1).values.diff(dim=1).count_nonzero(1) > 1


def has_target(targets: Tensor) -> Tensor:
    """Tell which rows have a target: those that are neither all NaN nor all `UNLABELLED`."""
    rows = targets.reshape(len(targets), -1)
    if rows.is_floating_point():
        return ~rows.isnan().all(1)
    return ~(rows.long() == UNLABELLED).all(1)


@dataclass(frozen=True)
class BuiltInScore(ABC):
    """The base class of the package's own scores, which tell it more than a plain function can.

    Attributes:
        reading: What the outputs are. By default that is decided from how they behave.
        classifies: Whether the targets are one class an input, and the columns are its rivals.
        smoothed: Whether the gradient is that of a smoother score than the value is.
        localised: Whether the targets belong to places in the input.
        skips_missing: Whether a row with some targets missing is judged on the others.
    """

    reading: Reading | None = field(default=None, kw_only=True, repr=False)
    classifies: ClassVar[bool] = False
    smoothed: ClassVar[bool] = False
    localised: ClassVar[bool] = False
    skips_missing: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.reading is not None:
            check_choice("reading", self.reading, get_args(Reading))

    @property
    def needs_targets(self) -> bool:
        """Whether the rule refers to targets at all."""
        return True

    @abstractmethod
    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        """Return the scores, [rows, modes] or [rows]. Zero or more is a failure."""

    @abstractmethod
    def rule(self) -> str:
        """Say when a row fails, in words that can follow "fails when"."""

    @abstractmethod
    def clean_targets(self, outputs: Tensor) -> Tensor:
        """Return the targets under which failure is a departure from these outputs."""

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        """Return the targets in the form that `__call__` takes, and refuse any that do not fit."""
        return required_targets(self, targets)

    def tensor(self, outputs: Any) -> Tensor:
        """Return what the score reads of a model's outputs, as a tensor with a row an input."""
        return required_tensor(outputs)

    def targets_given_clean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Return the targets to judge by, given the `outputs` without noise.

        Only a score whose rule refers to those outputs changes the targets.
        """
        return targets

    def labelled(self, targets: Tensor) -> Tensor:
        """Tell which rows have a target at all. By default, a negative label stands for none."""
        rows = targets.reshape(len(targets), -1)
        return has_target(targets) & ~(rows < 0).all(1)

    def laid_out(self, outputs: Any, targets: Tensor | None) -> BuiltInScore:
        """Return the score, completed with what it must know of the layout of its arguments."""
        return self

    def has_threshold(self, outputs: Tensor) -> bool:
        """Tell whether each output is a yes or a no by itself, so that its reading matters."""
        return False

    def with_reading(self, outputs: Tensor) -> BuiltInScore:
        """Return the score with the reading that these outputs of exclusive classes show."""
        return self

    def as_logits(self, values: Tensor) -> Tensor:
        """Return outputs as logits, ln p - ln(1 - p), which keeps a score from saturating."""
        if self.reading in (None, "logit"):
            return values
        p = values if self.reading == "probability" else values.exp()
        # A probability that rounds to one must not jump far from its neighbour below.
        return finite_log(p) - finite_log(1 - p, least=torch.finfo(p.dtype).eps / 4)


def required_targets(score: object, targets: Tensor | None) -> Tensor:
    """Return the targets, and refuse None in the name of `score`."""
    if targets is None:
        raise ValueError(f"{type(score).__name__} compares outputs with `targets`; pass them.")
    return targets
