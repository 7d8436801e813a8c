"""The contract of a model that the package itself wraps, such as a validation step."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_reliability.model.state.contents import Scope


class ManagedModel(nn.Module):
    """A wrapper whose layers are already in the modes to be measured.

    Attributes:
        scope: How much of its state is restored after our calls.
        unpadded: The mask [inputs, steps] of the real steps, if the inputs differ in length. A
            layer's output gets noise only on those.
        cast_dtype: The precision that it casts its inputs to, if any.
        input_names: The names of the batch's tensors that reach the network.
    """

    scope = Scope.CONTAINERS
    unpadded: Tensor | None = None
    cast_dtype: torch.dtype | None = None
    input_names: tuple[str, ...] = ()

    def clean_batch(self) -> tuple[Any, str]:
        """Return all its inputs as one batch, and the name in it of the tensor that gets the noise.

        Its `forward` takes `edit`, a function that changes such a batch before it is used.
        """
        raise NotImplementedError


class Judged(NamedTuple):
    """A model's outputs, with the targets that its own code compares them with."""

    outputs: Any
    targets: Tensor


def without_targets(result: Any) -> Any:
    """Return the outputs alone of a model's result, which may be a `Judged`."""
    return result.outputs if isinstance(result, Judged) else result
