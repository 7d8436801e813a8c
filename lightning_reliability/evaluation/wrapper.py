"""Give any model a validation step."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lightning_reliability.engine.calls.detector import images_of
from lightning_reliability.engine.calls.options import StepOptions
from lightning_reliability.engine.inputs.batches import checked_unpack, read_batch
from lightning_reliability.engine.kinds.images import images_in, targets_in
from lightning_reliability.model.inputs import Arguments
from lightning_reliability.tensors.trees import is_graph


class Wrapper(LightningModule):
    """Calls `model` on the batch's inputs, or on those of its keys that the model takes by name."""

    def __init__(self, model: Callable[..., Any], unpack: Any, forward: Any) -> None:
        super().__init__()
        self.model, self._unpack, self._forward = model, checked_unpack(unpack), forward
        try:
            signature = inspect.signature(getattr(model, "forward", model))
            self._names = [k for k, v in signature.parameters.items() if v.kind != v.VAR_KEYWORD]
        except (TypeError, ValueError):
            self._names = []

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if self._forward is None:
            return self.model(*args, **kwargs)
        return StepOptions(self._forward).network(self.model)(*args, **kwargs)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if (named := self._by_name(batch)) is not None:
            self(**{name: named[name] for name in self._names if name in named})
        elif self._unpack is None and is_graph(batch):
            self(batch)
        elif self._unpack is None and (targets_in(batch) is not None or images_in(batch) == ""):
            images = images_of(batch)
            self(images if isinstance(images, Tensor) else list(images))
        elif (pair := read_batch(batch, self._unpack)) is not None:
            self(pair[0]) if isinstance(pair[0], Tensor) else Arguments.of(pair[0]).apply(self)

    def _by_name(self, batch: Any) -> Mapping[str, Any] | None:
        """The batch's fields, if the model's first arguments are named after them."""
        if self._unpack is not None or self._forward is not None:
            return None
        if isinstance(batch, Mapping) and any(name in batch for name in self._names[:2]):
            return batch
        takes_parts = self._names[:1] in (["x"], ["edge_index"])
        return batch.to_dict() if takes_parts and is_graph(batch) else None

    def get_submodule(self, target: str) -> nn.Module:
        """Layers are named from the user's model."""
        if not isinstance(self.model, nn.Module):
            raise TypeError("`perturb_at` needs the model to be a module.")
        return self.model.get_submodule(target)
