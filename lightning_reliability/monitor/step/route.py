"""How a batch becomes inputs and targets, and how the model is called on them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn

from lightning_reliability.model.evaluation import autocast_dtype
from lightning_reliability.model.inputs import Arguments
from lightning_reliability.monitor.inputs.panel import Example, content_id
from lightning_reliability.monitor.step.calling import Caller, Parts
from lightning_reliability.monitor.step.padding import trimmed
from lightning_reliability.monitor.trainer_access import patched

Reader = Callable[[Any], tuple[Parts, Tensor | None] | None]
_TARGETS = "<targets>"


@dataclass
class Route:
    """What the monitor measures.

    Attributes:
        read: Gives a batch's tensors by name, and its targets; None if it has nothing to offer.
        inputs: The names of those that reach the network. With the targets they identify an input.
        noisy: The one that gets the noise; None if a layer's output does.
        trim: Whether rows are kept without their padding.
        on_host: The tensors that reach the step on the CPU, whatever the device.
        modes: The layers that the step puts in another mode.
    """

    read: Reader
    call: Caller
    inputs: list[str]
    noisy: str | None
    trim: bool = False
    on_host: frozenset[str] = frozenset()
    modes: dict[nn.Module, bool] = field(default_factory=dict)

    def shows_padding(self, batch: Any) -> bool:
        pair = self.read(batch) if len(self.inputs) > 1 else None
        on_host = {name: each.cpu() for name, each in pair[0].items()} if pair else {}
        return bool(on_host) and trimmed(on_host, self.inputs) is not None

    def examples(
        self, parts: Parts, targets: Tensor | None, indices: Sequence[int | None]
    ) -> list[Example]:
        """The rows of a batch, as views of it on the CPU."""
        tensors = {**parts, **({} if targets is None else {_TARGETS: targets})}
        tensors = {name: tensor.detach().cpu() for name, tensor in tensors.items()}
        whole = [{name: each[row] for name, each in tensors.items()} for row in range(len(indices))]
        bare = (trimmed(tensors, self.inputs) if len(self.inputs) > 1 else None) or whole
        examples = []
        for index, unpadded, kept in zip(indices, bare, bare if self.trim else whole, strict=True):
            name = content_id(*(unpadded[each] for each in self.inputs), unpadded.get(_TARGETS))
            examples.append(
                Example(name, index, {each: kept[each] for each in parts}, kept.get(_TARGETS))
            )
        return examples


def noisy_part(parts: Parts, perturb: str | int | None, perturb_at: str | None) -> str | None:
    if perturb_at is not None:
        return None
    # A key or position counts from the innermost dict or tuple too, if only one has it.
    named = [name for name in parts if f".{name}".endswith(f".{perturb}")]
    if perturb is not None and str(perturb) not in parts and len(named) == 1:
        return named[0]
    key = Arguments(parts, named=True).noisy_key(None if perturb is None else str(perturb))
    return str(key)


class ValidatedModel(nn.Module):
    """The module as validation runs it: unwrapped, in its modes, and at the trainer's precision."""

    def __init__(self, trainer: Any, module: Any, route: Route) -> None:
        super().__init__()
        self.module, self.route = module, route
        self._precision = trainer.precision_plugin.forward_context

    def forward(self, /, **parts: Tensor) -> Any:
        with self._precision():
            return self.route.call(parts)

    def get_submodule(self, target: str) -> nn.Module:
        return self.module.get_submodule(target)

    @contextmanager
    def undisturbed(self) -> Iterator[None]:
        """Leave the global generators and the layers' modes as training left them."""
        with self._precision():
            dtype = autocast_dtype(self.module.device)
        with ExitStack() as stack:
            stack.enter_context(isolate_rng())
            if dtype is not None:
                # Autocast is entered here too, so that the checks know the precision in force.
                stack.enter_context(torch.autocast(self.module.device.type, dtype))
            for layer, mode in self.route.modes.items():
                stack.enter_context(patched(layer, "training", mode))
            yield
