"""Find what a step can change outside the module's usual state, and undo its writes to tensors.

A replay leaves the step at its verdict, so the step may never get to tidy up:

    self.backbone.requires_grad_(False)
    self.all_logits[batch_idx] = logits = self(x)
    loss = cross_entropy(logits, y)  # A replay ends here.
    self.backbone.requires_grad_(True)

The frozen weights are one of the *settings* that are put back afterwards. `all_logits` is a
*store*: a tensor that outlives the step, and to which every write is undone.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lightning_reliability.model.state import settings
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.nested import own_attributes
from lightning_reliability.tensors.generators import reachable

# The search follows so many references from a layer's attributes and from the step's variables.
_SEARCH_DEPTH = 4
# This stands for the address of a tensor that has no storage.
_NO_ADDRESS = 0


@dataclass(frozen=True)
class Reach:
    """All that a step can reach. It is searched for once, since that takes longer than a replay.

    Attributes:
        settings: Hooks, frozen layers, modes, locks, flags outside the module, and global settings.
        stores: The addresses of the tensors that the step may write its outputs to.
    """

    settings: list[settings.Setting]
    stores: set[int]

    @classmethod
    def of(cls, layers: Sequence[nn.Module], step: Callable[..., Any]) -> Reach:
        """Search the attributes of the layers, and the variables that the step's code names."""
        attributes = _attributes_of(layers)
        outside = reachable(getattr(step, "__func__", step), _SEARCH_DEPTH)
        inside = [held for holder in attributes for held in reachable(holder, _SEARCH_DEPTH)]
        objects = [*inside, *outside]
        changeable = [
            *settings.locks(objects),
            *(flag for holder in outside for flag in settings.flags(holder)),
            *settings.of_the_process(),
            settings.hooks(layers),
            settings.modes(layers),
            settings.frozen_weights(layers),
            settings.environment(),
        ]
        addresses = {_address_of(held) for held in objects if type(held) is Tensor}
        return cls(changeable, addresses - {_NO_ADDRESS})

    def keep(self, guard: Guard) -> None:
        """Have the guard put these settings back when it ends. This method is a safeguard."""
        guard.keep(self.settings)


def _attributes_of(layers: Sequence[nn.Module]) -> list[Any]:
    """Return the attributes and buffers of the layers, without modules and without the trainer."""
    attributes = []
    for layer in layers:
        for attribute in (*own_attributes(layer), *layer._buffers.values()):
            # The trainer's things belong to the run, and other threads may write to them.
            if "Trainer" not in type(attribute).__name__ and not isinstance(attribute, nn.Module):
                attributes.append(attribute)
    return attributes


def _address_of(tensor: Tensor) -> int:
    with suppress(RuntimeError, NotImplementedError), torch._C.DisableTorchFunction():
        return tensor.untyped_storage().data_ptr()
    return _NO_ADDRESS


class WriteJournal(ExitStack):
    """A context that is told of torch functions, and at its end undoes their writes to stores."""

    def __init__(self, stores: Collection[int]) -> None:
        super().__init__()
        self._stores = stores

    def note(self, name: str, args: Any, kwargs: Any) -> Any:
        """Save what a torch function is about to overwrite. Return the `args` to call it with."""
        if not self._stores:
            return args
        in_place_target = args[0] if args and _works_in_place(name) else None
        target = kwargs.get("out", in_place_target)
        if not isinstance(target, Tensor) or _address_of(target) not in self._stores:
            return args
        index = args[1] if name == "__setitem__" else ...
        self.callback(target.data.__setitem__, index, target.data[index].clone())
        if name == "__setitem__":
            # A write through `data` does not tie the store to the graph of the replay.
            return (args[0].data, *args[1:])
        return args


def _works_in_place(name: str) -> bool:
    """Say whether a function of this name writes to its first argument, as `add_` does."""
    if name.startswith("__"):
        return name == "__setitem__" or (name.startswith("__i") and name.endswith("_"))
    return name.endswith("_")


class _Journaling(TorchFunctionMode):
    """Tells a journal of every torch function."""

    def __init__(self, journal: WriteJournal) -> None:
        super().__init__()
        self._journal = journal

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if kwargs is None:
            kwargs = {}
        args = self._journal.note(getattr(func, "__name__", ""), args, kwargs)
        return func(*args, **kwargs)


@contextmanager
def undoing_writes(stores: Collection[int]) -> Iterator[None]:
    """Undo, at the end of this context, all that was written to the stores inside it."""
    # Without a store nothing has to be watched, and layers keep their fast paths.
    with WriteJournal(stores) as journal, _Journaling(journal) if stores else nullcontext():
        yield
