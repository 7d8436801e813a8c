"""How many rows fit in one model call, and how a lack of memory shows."""

from contextlib import suppress

import torch
from torch import Tensor

# Fused attention kernels fail beyond this.
MOST_ROWS = 2**16 - 1
# Beyond this size of one activation, the C allocator maps fresh pages for each layer and a small
# network runs several times slower. A CPU also gives no out-of-memory error in time.
_CPU_ACTIVATION_BYTES = 2**24
# The estimators' own tensors peak at about this many batches of inputs.
_OWN_BATCHES = 85
# The rest is left for fragmentation, and for the workspace of cuDNN.
_SHARE_OF_FREE_MEMORY = 0.5
# How CUDA, cuDNN, cuBLAS, MPS and the CPU say it.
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


def is_out_of_memory(error: BaseException | None) -> bool:
    """Also where another error was raised from it."""
    if error is None:
        return False
    named = isinstance(error, RuntimeError) and any(
        each in str(error).lower() for each in _MESSAGES
    )
    return (
        named
        or isinstance(error, MemoryError | torch.OutOfMemoryError)
        or is_out_of_memory(error.__cause__)
    )


def default_batch_size(inputs: Tensor, activations: list[int]) -> int:
    """Rows that stay in a CPU's cache, or that keep an accelerator busy and fit on it.

    Args:
        activations: The bytes of each tensor that one row saves for its backward pass.
    """
    size = inputs[0].numel()
    if inputs.is_cpu:
        return max(8, min(2**14, 2**20 // size, _CPU_ACTIVATION_BYTES // max([1, *activations])))
    rows, free = max(8, min(MOST_ROWS, 2**24 // size)), _free_bytes(inputs.device)
    if free is None:
        return rows
    # The backward pass needs about as much again as the forward pass saved.
    each = 2 * sum(activations) + _OWN_BATCHES * 4 * size
    return max(1, min(rows, int(_SHARE_OF_FREE_MEMORY * free) // each))


def _free_bytes(device: torch.device) -> int | None:
    # A backend that cannot tell leaves it to the recovery.
    with suppress(RuntimeError, AttributeError, AssertionError):
        if device.type == "cuda":
            cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
            return torch.cuda.mem_get_info(device)[0] + cached
        if device.type == "mps":
            return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return None
