"""How many rows fit in one model call, and how a lack of memory shows."""

import torch
from torch import Tensor


def is_out_of_memory(error: BaseException) -> bool:
    text = str(error).lower()
    return (
        isinstance(error, MemoryError | torch.OutOfMemoryError)
        or "out of memory" in text
        or "can't allocate memory" in text
    )


def default_batch_size(inputs: Tensor) -> int:
    """Rows that stay in a CPU's cache, or that keep an accelerator busy."""
    values, most = (2**20, 2**14) if inputs.is_cpu else (2**24, 2**17)
    return max(8, min(most, values // inputs[0].numel()))
