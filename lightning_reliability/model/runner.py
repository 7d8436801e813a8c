"""Call the model and the score on flat rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.model.counterexamples import Counterexamples
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.meter import Meter
from lightning_reliability.model.notes import Notes
from lightning_reliability.scores import Score, output_tensor
from lightning_reliability.tensors.randomness import Randomness

Model = Callable[[Tensor], Any]
T = TypeVar("T")
# Infinite scores are cut to a size whose square is still a float32.
_LARGEST_SCORE = 1e18


@dataclass
class Runner:
    """The model as the user's call set it up, with the tallies of all the inputs."""

    model: Callable[[Tensor], Any]
    score: Score
    example: Tensor
    batch_size: int
    most_inputs: int | None
    autocast: torch.dtype | None
    random: Randomness
    calls: Tensor
    counterexamples: Counterexamples
    saw_non_finite: Tensor
    meter: Meter
    modes: int = 1
    # Whether the model changes its input in place, and so must get a copy. None is not yet known.
    edits_input: bool | None = None
    gradient_fault: str | None = None
    notes: Notes = field(default_factory=Notes)

    def outputs(self, x: Tensor) -> Any:
        """The model on flat rows, in the shape, precision and place of the user's inputs."""
        x = x.reshape(-1, *self.example.shape[1:]).to(
            self.example, copy=self.edits_input is not False
        )
        version = x._version
        with torch.autocast(x.device.type, self.autocast) if self.autocast else nullcontext():
            outputs = self.model(x)
        self.meter.add(len(x))
        self.edits_input = bool(self.edits_input) or x._version != version
        if isinstance(outputs, np.ndarray):
            outputs = torch.as_tensor(outputs, device=x.device)
        if isinstance(outputs, Tensor) and len(x) == 1 and outputs.shape[:1] != (1,):
            outputs = outputs[None]  # The model squeezed a batch of one.
        return outputs

    def scores(self, x: Tensor, targets: Tensor | None) -> Tensor:
        """Scores [rows, modes]. A row with a non-finite output fails."""
        outputs, rows = self.outputs(x), len(x)
        scores = self.score(outputs, targets)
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
        scores = scores.reshape(rows, -1).to(self.random.device, self.random.dtype)
        broken = scores.detach().amax(1).isnan()
        tensor = output_tensor(outputs)
        if tensor is not None and tensor.is_floating_point() and tensor.shape[:1] == (rows,):
            largest = tensor.detach().reshape(rows, -1).abs().amax(1)
            broken |= ~(largest < math.inf).to(broken.device)
        self.saw_non_finite |= broken.any()
        return scores.clamp(-_LARGEST_SCORE, _LARGEST_SCORE).masked_fill(broken[:, None], 1.0)

    def within_memory(self, work: Callable[[], T]) -> T:
        """Do `work`, again with half the batch size each time that memory runs out."""
        while True:
            try:
                return work()
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error) or self.batch_size == 1:
                    raise
            self.batch_size //= 2
