"""Turn a model's outputs into finite scores, of which zero or more is a failure."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.scores.base import BuiltInScore, Score, output_tensor

# Infinite scores are cut to a size whose square is still a float32.
_LARGEST_SCORE = 1e18


@dataclass(frozen=True)
class Scorer:
    """Scores outputs against the targets of their inputs.

    Attributes:
        score: The score, with whatever it had to learn from the outputs without noise.
        targets: One row an input, in the form that the score takes.
        device: Where the latents are, and the scores go.
        dtype: The precision of the latents and the scores.
        thresholded: Whether each output is a yes or a no by itself.
        output_shape: The shape of what a built-in score reads of one row's outputs.
    """

    score: Score
    targets: Tensor | None
    device: torch.device
    dtype: torch.dtype
    thresholded: bool = False
    output_shape: tuple[int, ...] = ()

    @property
    def smoothed(self) -> bool:
        """Whether the gradient is that of a smoother score than the value is."""
        return isinstance(self.score, BuiltInScore) and self.score.smoothed

    def finite_scores(self, outputs: Any, index: Tensor) -> Tensor:
        """Return the scores [rows, modes] of outputs whose rows belong to the inputs `index`."""
        scores, _ = made_finite(self.raw_scores(outputs, index), outputs)
        return scores

    def raw_scores(self, outputs: Any, index: Tensor) -> Tensor:
        """Return the scores [rows, modes] as the score gives them, NaN and infinite ones too."""
        targets = self.targets
        if targets is not None:
            targets = targets[index.to(targets.device)]
        scores = self.score(outputs, targets)
        _check_scores(scores, len(index))
        return scores.reshape(len(index), -1).to(self.device, self.dtype)


def made_finite(scores: Tensor, outputs: Any) -> tuple[Tensor, Tensor]:
    """Return finite scores [rows, modes], and the mask of the broken rows, which count as failures.

    A row is broken if its score is NaN, or its output NaN or +inf. An output of -inf is only a
    masked class.
    """
    rows = len(scores)
    broken = scores.detach().amax(1).isnan()
    tensor = output_tensor(outputs)
    if tensor is not None and tensor.is_floating_point() and tensor.shape[:1] == (rows,):
        largest = tensor.detach().reshape(rows, -1).amax(1)
        broken |= ~(largest < math.inf).to(broken.device)
    finite = scores.clamp(-_LARGEST_SCORE, _LARGEST_SCORE).masked_fill(broken[:, None], 1.0)
    return finite, broken


def _check_scores(scores: Any, rows: int) -> None:
    if not isinstance(scores, Tensor) or scores.shape[:1] != (rows,) or scores.ndim > 2:
        got = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
        raise ValueError(
            f"The score must be a tensor [rows] or [rows, modes], but for {rows} rows it is "
            f"{got}. Check that the model and the score keep one row an input."
        )
    if not scores.is_floating_point() and not scores.is_signed():
        raise ValueError(
            f"The score is {scores.dtype}, so every value counts as a failure. Return a "
            "margin that is negative when safe and zero or more on failure."
        )
