"""Call the model and the score on flat rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from lightning_reliability.model.context import CallCounter, WarmStart
from lightning_reliability.model.failures import Counterexamples, FailingDraws
from lightning_reliability.model.inputs import has_rows
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.model.state.contents import Contents
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.noise.base import Noise
from lightning_reliability.scores.base import BuiltIn, Score, output_tensor
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import copied

T = TypeVar("T")
# The inputs of one call, and its outputs.
Pass = tuple[Tensor, Any]
# Infinite scores are cut to a size whose square is still a float32.
_LARGEST_SCORE = 1e18


@dataclass
class Runner:
    """Evaluates score(model(x), targets) on rows, and counts the calls of each input.

    Attributes:
        clean: The tensor that gets the noise, for every input.
        example: No rows of the tensor that gets the noise: its shape, precision and device.
        edits_input: Whether the model changes its input in place; None until that is known.
        needs_company: Whether it fails on a batch of one row.
        random_outputs: Whether it is so random that only plain sampling can be trusted.
        unsound: Why no result can be trusted, if so.
        thresholded: Whether each output is a yes or a no by itself.
        clean_classes: What a classifier predicts without noise.
        clean_scores: Each input's score without noise.
        clean_calls: Those without noise, if the caller wants their outputs.
        plain: Each input's failures among its plain draws, and their number, [inputs, 2].
    """

    perturbed: PerturbedModel
    contents: Contents
    noise: Noise
    clean: Tensor
    score: Score
    targets: Tensor | None
    example: Tensor
    batch_size: int
    most_inputs: int | None
    autocast: torch.dtype | None
    random: Randomness
    calls: Tensor
    plain: Tensor
    counterexamples: Counterexamples
    saw_non_finite: Tensor
    counter: CallCounter
    warm_start: WarmStart
    modes: int = 1
    thresholded: bool = False
    edits_input: bool | None = None
    needs_company: bool = False
    traits: ModelTraits = field(default_factory=ModelTraits)
    random_outputs: bool = False
    unsound: str | None = None
    clean_classes: Tensor | None = None
    clean_scores: Tensor | None = None
    failing: FailingDraws | None = None
    clean_calls: list[Pass] = field(default_factory=list)
    _recorded: list[Pass] | None = None

    @property
    def smoothed(self) -> bool:
        return isinstance(self.score, BuiltIn) and self.score.smoothed

    @property
    def gradient_fault(self) -> str | None:
        return self.traits.gradient_fault

    def outputs(self, x: Tensor, index: Tensor) -> Any:
        """The model on flat rows of the inputs `index`, each of which is charged one call."""
        result = self.call(x, index)
        outputs = result.outputs if isinstance(result, Judged) else result
        if self._recorded is not None:
            self._recorded.append((index, copied(outputs)))
        return outputs

    @contextmanager
    def recording(self, passes: list[Pass] | None) -> Iterator[None]:
        self._recorded = passes
        try:
            yield
        finally:
            self._recorded = None

    def call(self, x: Tensor, index: Tensor) -> Any:
        """The same, with the targets if the model gives them."""
        if len(x) == 1 and self.needs_company:
            both = self.call(x.repeat(2, *[1] * (x.ndim - 1)), index.repeat(2))
            return tree_map(_first_row, both, is_leaf=are_strings)
        x = x.reshape(-1, *self.example.shape[1:])
        x = x.to(self.example, copy=self.edits_input is not False)
        if self.traits.channels_last:
            x = x.contiguous(memory_format=torch.channels_last)
        version = x._version
        self.contents.reset()
        with ExitStack() as stack:
            if self.autocast:
                stack.enter_context(torch.autocast(x.device.type, self.autocast))
            for remedy in self.traits.remedies if x.requires_grad else ():
                stack.enter_context(remedy.applied())
            outputs = self.perturbed(x, index)
        self.charge(index)
        if self.edits_input is None:
            self.contents.notice_changes()
        self.edits_input = bool(self.edits_input) or x._version != version
        if isinstance(outputs, np.ndarray):
            outputs = torch.as_tensor(outputs, device=x.device)
        if isinstance(outputs, Tensor) and len(x) == 1 and outputs.shape[:1] != (1,):
            outputs = outputs[None]  # The model squeezed a batch of one.
        return outputs

    def charge(self, index: Tensor, calls: int = 1) -> None:
        self.calls.index_add_(0, index, torch.full_like(index, calls))
        self.counter.add(calls * len(index))

    def scores(self, x: Tensor, index: Tensor, in_reach: Tensor | bool = True) -> Tensor:
        """Scores [rows, modes]. A row whose output is NaN or +inf fails; -inf is a masked class.

        Args:
            in_reach: Whether the noise could give each row. Elsewhere a NaN is not worth a warning.
        """
        return self.scores_of(self.outputs(x, index), index, in_reach)

    def scores_of(self, outputs: Any, index: Tensor, in_reach: Tensor | bool) -> Tensor:
        return self.made_finite(self.raw_scores(outputs, index), outputs, in_reach)

    def raw_scores(self, outputs: Any, index: Tensor) -> Tensor:
        rows, targets = len(index), self.targets
        scores = self.score(outputs, None if targets is None else targets[index.to(targets.device)])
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
        return scores.reshape(rows, -1).to(self.random.device, self.random.dtype)

    def made_finite(self, scores: Tensor, outputs: Any, in_reach: Tensor | bool) -> Tensor:
        rows, broken = len(scores), scores.detach().amax(1).isnan()
        tensor = output_tensor(outputs)
        if tensor is not None and tensor.is_floating_point() and tensor.shape[:1] == (rows,):
            largest = tensor.detach().reshape(rows, -1).amax(1)
            broken |= ~(largest < math.inf).to(broken.device)
        self.saw_non_finite |= (broken & in_reach).any()
        return scores.clamp(-_LARGEST_SCORE, _LARGEST_SCORE).masked_fill(broken[:, None], 1.0)

    def within_memory(self, work: Callable[[], T]) -> T:
        """Do `work`, again with half the batch size each time that memory runs out."""
        while True:
            try:
                return work()
            except Exception as error:
                if not is_out_of_memory(error) or self.batch_size == 1:
                    raise
            self.limit_batches(self.batch_size // 2)

    def limit_batches(self, rows: int) -> None:
        """Also for the next run, which would otherwise run out of memory in the same way."""
        self.batch_size = max(1, rows)
        self.warm_start.batch_values = self.batch_size * math.prod(self.example.shape[1:])


def _first_row(value: Any) -> Any:
    return value[:1] if has_rows(value) or are_strings(value) else value
