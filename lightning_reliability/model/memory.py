"""How many rows go into one model call, and how a lack of memory shows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

# Fused attention kernels fail beyond this many rows.
_MOST_ROWS = 2**16 - 1
# On a CPU, more inputs at once gain no speed and only take memory.
_MOST_INPUTS_ON_CPU = 96
# A default batch has at least so many rows, unless an accelerator lacks the memory for them.
_FEWEST_ROWS = 8
# A default batch on a CPU has at most so many rows and input values, to stay in the cache.
_MOST_ROWS_ON_CPU = 2**14
_MOST_VALUES_ON_CPU = 2**20
# So many input values keep an accelerator busy.
_MOST_VALUES_ON_ACCELERATOR = 2**24
# Beyond this size of one activation, the C allocator maps fresh pages for each layer and a small
# network runs several times slower. A CPU also gives no out-of-memory error in time.
_CPU_ACTIVATION_BYTES = 2**24
# The estimators' own tensors peak at about this many batches of inputs in single precision.
_ESTIMATOR_BATCHES = 85
# The rest is left for fragmentation, and for the workspace of cuDNN.
_SHARE_OF_FREE_MEMORY = 0.5
# CUDA, cuDNN, cuBLAS, MPS and the CPU report a lack of memory in these words.
_MESSAGES = (
    "out of memory",
    "can't allocate memory",
    "not enough memory",
    "bad_alloc",
    "unable to find an engine",
    "unable to find a valid cudnn algorithm",
    "cudnn_status_not_supported",
    "_alloc_failed",
    "_allocation_failed",
    "invalid buffer size",
)


class BatchLimit:
    """The most input values in one model call, once memory has run out. Until then it is None.

    Runs hand it on, since the next would run out in the same way. It is lowered in place, because a
    run that raises returns nothing and has still shown what does not fit.
    """

    def __init__(self, values: int | None = None) -> None:
        self.values = values

    def lower_to(self, values: int) -> None:
        """Allow only so many `values` from here on."""
        self.values = values


class Batching:
    """The size of the model's batches, which shrinks when memory runs out.

    Attributes:
        batch_size: The most rows in one model call.
        most_inputs: The most inputs that an estimator should work on at once, if there is a limit.
        limit: What earlier runs have learnt of the memory. This one adds what it learns.
    """

    def __init__(
        self, inputs: Tensor, batch_size: int, limit: BatchLimit, *, is_default: bool
    ) -> None:
        self._row_values = inputs.shape[1:].numel()
        if limit.values is not None:
            batch_size = min(batch_size, limit.values // self._row_values)
        self.batch_size = max(1, min(int(batch_size), _MOST_ROWS))
        self.most_inputs = _MOST_INPUTS_ON_CPU if inputs.is_cpu and is_default else None
        self.limit = limit

    def limit_to(self, rows: int) -> None:
        """Make batches of at most so many rows, because memory has run out."""
        self.batch_size = max(1, rows)
        self.limit.lower_to(self.batch_size * self._row_values)

    def within_memory(self, work: Callable[[], T]) -> T:
        """Do `work`, and again with half the batch size each time that memory runs out."""
        while True:
            try:
                return work()
            except Exception as error:
                if not is_out_of_memory(error) or self.batch_size == 1:
                    raise
            self.limit_to(self.batch_size // 2)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Return whether the error, or one that it was raised from, is a lack of memory."""
    if error is None:
        return False
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    if isinstance(error, RuntimeError) and any(words in str(error).lower() for words in _MESSAGES):
        return True
    return is_out_of_memory(error.__cause__)


def default_batch_size(inputs: Tensor, activation_bytes: Sequence[int]) -> int:
    """Return how many rows stay in a CPU's cache, or keep an accelerator busy and fit on it.

    Args:
        activation_bytes: The size of each tensor that one row saves for its backward pass.
    """
    row_values = inputs.shape[1:].numel()
    if inputs.is_cpu:
        by_inputs = _MOST_VALUES_ON_CPU // row_values
        by_activations = _CPU_ACTIVATION_BYTES // max([1, *activation_bytes])
        return max(_FEWEST_ROWS, min(_MOST_ROWS_ON_CPU, by_inputs, by_activations))
    rows = max(_FEWEST_ROWS, min(_MOST_ROWS, _MOST_VALUES_ON_ACCELERATOR // row_values))
    free_bytes = _free_bytes(inputs.device)
    if free_bytes is None:
        return rows
    # The backward pass needs about as much again as the forward pass saved.
    model_bytes = 2 * sum(activation_bytes)
    estimator_bytes = _ESTIMATOR_BATCHES * torch.float32.itemsize * row_values
    rows_that_fit = int(_SHARE_OF_FREE_MEMORY * free_bytes) // (model_bytes + estimator_bytes)
    return max(1, min(rows, rows_that_fit))


def _free_bytes(device: torch.device) -> int | None:
    """Return the device's free memory. Where it cannot tell, the batches shrink when they must."""
    with suppress(RuntimeError, AttributeError, AssertionError):
        if device.type == "cuda":
            cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
            return torch.cuda.mem_get_info(device)[0] + cached
        if device.type == "mps":
            return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return None
