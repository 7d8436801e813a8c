"""Call the model on flat rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from lightning_reliability.model.exports import read_export
from lightning_reliability.model.inputs import has_rows
from lightning_reliability.model.ledger import Ledger
from lightning_reliability.model.managed import ManagedModel, without_targets
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.model.state.contents import Contents
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.tensors.strings import are_strings


class _InputEdits:
    """Learns whether the model changes its input in place. Until that is known, it gets a copy."""

    def __init__(self) -> None:
        self.has_seen_a_call = False
        self._has_seen_an_edit = False

    @property
    def are_possible(self) -> bool:
        return self._has_seen_an_edit or not self.has_seen_a_call

    def note_call(self, edited: bool) -> None:
        self.has_seen_a_call = True
        self._has_seen_an_edit |= edited


@dataclass(frozen=True)
class Runner:
    """Calls the model in the way that it needs, and charges each row to its input.

    Attributes:
        perturbed: The model as a function of the tensor that gets the noise.
        contents: The model's saved state, which is put back before each call.
        empty_batch: No rows of that tensor. It shows the shape, precision and device.
        autocast: The precision of the autocast region that the caller was in, if any.
        reads_exports: Whether the score needs an export's probabilities picked from its outputs.
        needs_company: Whether the model fails on a batch of one row, which is then doubled.
    """

    perturbed: PerturbedModel
    contents: Contents
    ledger: Ledger
    empty_batch: Tensor
    autocast: torch.dtype | None
    traits: ModelTraits
    reads_exports: bool = False
    needs_company: bool = False
    _edits: _InputEdits = field(default_factory=_InputEdits)

    @property
    def input_shape(self) -> torch.Size:
        """The shape of one row of the tensor that gets the noise."""
        return self.empty_batch.shape[1:]

    @property
    def cast_dtype(self) -> torch.dtype | None:
        """The precision that the inputs are cast to on their way into the model, if any."""
        model = self.perturbed.model
        return model.cast_dtype if isinstance(model, ManagedModel) else None

    @property
    def is_guided(self) -> bool:
        """Whether the gradients are those of another model, the surrogate."""
        return bool(getattr(self.perturbed.model, "guided", False))

    def outputs(self, x: Tensor, index: Tensor) -> Any:
        """Return the model's outputs on `x`, whose rows belong to the inputs `index`."""
        return without_targets(self.call(x, index))

    def call(self, x: Tensor, index: Tensor) -> Any:
        """Return the model's outputs on `x`, as a `Judged` if the model also gives targets."""
        if len(x) == 1 and self.needs_company:
            both = self.call(x.repeat(2, *[1] * (x.ndim - 1)), index.repeat(2))
            return tree_map(_first_row, both, is_leaf=are_strings)
        x = self._as_the_model_takes_it(x)
        version = x._version
        self.contents.reset()
        outputs = self._forward(x, index)
        self.ledger.charge(index)
        is_first_call = not self._edits.has_seen_a_call
        if is_first_call:
            self.contents.notice_changes()
        self._edits.note_call(edited=x._version != version)
        if self.reads_exports:
            outputs = read_export(outputs, may_wait=is_first_call)
        if isinstance(outputs, np.ndarray):
            outputs = torch.as_tensor(outputs, device=x.device)
        if isinstance(outputs, Tensor) and len(x) == 1 and outputs.shape[:1] != (1,):
            outputs = outputs[None]  # The model squeezed a batch of one.
        return outputs

    @contextmanager
    def calling(self, index: Tensor, calls: int) -> Iterator[None]:
        """Let the caller run the model itself, at the cost of so many `calls` for each `index`."""
        self.contents.reset()
        yield
        self.ledger.charge(index, calls)

    def precision(self) -> AbstractContextManager[Any]:
        """Return the context in which the model has to run."""
        device = self.empty_batch.device
        return torch.autocast(device.type, self.autocast) if self.autocast else nullcontext()

    def _as_the_model_takes_it(self, x: Tensor) -> Tensor:
        x = x.reshape(-1, *self.input_shape)
        x = x.to(self.empty_batch, copy=self._edits.are_possible)
        if self.traits.channels_last:
            x = x.contiguous(memory_format=torch.channels_last)
        return x

    def _forward(self, x: Tensor, index: Tensor) -> Any:
        with ExitStack() as stack:
            stack.enter_context(self.precision())
            if x.requires_grad:
                for remedy in self.traits.remedies:
                    stack.enter_context(remedy.applied())
            return self.perturbed(x, index)


def _first_row(leaf: Any) -> Any:
    return leaf[:1] if has_rows(leaf) or are_strings(leaf) else leaf
