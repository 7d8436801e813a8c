"""What the layers of a model hold, so that nothing in it learns from noisy inputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import IntEnum
from weakref import WeakSet

from torch import Tensor, nn

from lightning_reliability.model.state.layers import LayerState
from lightning_reliability.model.state.nested import NestedState
from lightning_reliability.model.state.weights import weights_of

# Layers whose numbers and lists were seen to change the outputs.
_STATEFUL: WeakSet[nn.Module] = WeakSet()


class Scope(IntEnum):
    """What is restored. Each level includes those before it."""

    # Weights, buffers, generators, and whatever is seen to change the outputs. Other attributes
    # may count calls or seconds for the user, and are left to do so.
    OUTPUTS = 0
    # Lists and dicts, in which a model gathers outputs during validation.
    CONTAINERS = 1
    # Every attribute, since a step that is run again counts its batches again.
    ATTRIBUTES = 2


class Contents:
    """Saves what `modules` hold. `restore` puts it back for good, and `reset` between calls."""

    def __init__(self, modules: Sequence[nn.Module], scope: Scope) -> None:
        self._scope = scope
        self._nested = NestedState(list(modules))
        if scope >= Scope.CONTAINERS:
            self._nested.protect(namespaces=scope >= Scope.ATTRIBUTES)
        self.modules = [*modules, *self._nested.modules]
        copies: dict[int, Tensor] = {}
        self._layers = [LayerState(module, copies) for module in self.modules]
        self._restless = [each for each in self._layers if each.module in _STATEFUL]
        self._weights = weights_of(self.modules)

    def notice_changes(self) -> None:
        """From now on, `reset` undoes what each call does to the layers that have changed."""
        every = self._scope >= Scope.ATTRIBUTES
        self._restless = [
            each
            for each in self._layers
            if each in self._restless or each.changed() or (every and each.attributes_changed())
        ]
        self._nested.notice_changes()
        self._weights.notice_changes()

    def attributes_changed(self) -> bool:
        return any(each.attributes_changed() for each in self._layers)

    def explains(self, steady: Callable[[], bool]) -> bool:
        """Whether undoing each call's changes to plain attributes too makes it `steady`."""
        suspects = [each for each in self._layers if each.attributes_changed()]
        before, self._restless = self._restless, [*self._restless, *suspects]
        if suspects and steady():
            _STATEFUL.update(each.module for each in suspects)
            return True
        self._restless = before
        return False

    def reset(self) -> None:
        self._weights.reset()
        for layer in self._restless:
            layer.restore(everything=True)
            layer.lend({})
        self._nested.reset()

    def restore(self) -> None:
        every = self._scope >= Scope.ATTRIBUTES
        for layer in self._layers:
            layer.restore(everything=every or layer.rebound() or layer.module in _STATEFUL)
        self._nested.close()
        self._weights.close()
