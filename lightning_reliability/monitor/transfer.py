"""Notice that Lightning's transfer hooks have changed the inputs before they get the noise."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from torch import Tensor

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import REPEATING
from lightning_reliability.tensors.trees import copied, equal, leaves

_TRANSFER_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")


def transfer_warnings(trainer: Any, module: Any, batch: Any, measured: MeasuredCall) -> list[str]:
    """The noise comes after Lightning's transfer hooks, whose units the user may not expect."""

    def noisy(tree: Any) -> Tensor | None:
        pair = measured.kind.read(tree)
        found, name = leaves(pair[0]) if pair else {}, str(measured.kind.noisy)
        # A list of images goes by its first.
        return found.get(name, found.get(f"{name}.0".lstrip(".")))

    hooks = [
        (name, getattr(owner, name))
        for owner in (module, trainer.datamodule)
        for name in _TRANSFER_HOOKS
        if owner is not None and not getattr(type(owner), name).__qualname__.startswith("DataHooks")
    ]
    changing = []
    for name, hook in hooks if measured.kind.noisy is not None else ():
        same = False
        with (
            suppress(Exception),
            Guard(REPEATING, module, module.device),
        ):
            before, after = noisy(batch), noisy(hook(copied(batch), 0))
            same = before is not None and after is not None and equal(before, after)
        changing += [] if same else [name]
    return [
        f"`{name}` changes the inputs, and the noise is added after that transfer hook, in its "
        "units. If it normalises them, pass `normalization=(mean, std)` to the noise, or move that "
        "work into the step."
        for name in changing
    ]
