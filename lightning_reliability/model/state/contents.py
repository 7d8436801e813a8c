"""Save what the layers of a model hold, so that nothing in it learns from noisy inputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import IntEnum
from weakref import WeakSet

from torch import Tensor, nn

from lightning_reliability.model.state.layers import LayerState
from lightning_reliability.model.state.nested import NestedState
from lightning_reliability.model.state.weights import weights_of

# The layers whose plain attributes, such as numbers and lists, were seen to change the outputs.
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
    """A snapshot of what some modules hold.

    `restore` puts all of it back at the end. `reset` is for between calls, and so is cheap: it puts
    back only what `notice_changes` has seen a call change.

    Attributes:
        modules: Those that were given, and any that they hold without registering them.
    """

    def __init__(self, modules: Sequence[nn.Module], scope: Scope) -> None:
        self._restores_attributes = scope >= Scope.ATTRIBUTES
        self._nested = NestedState(list(modules))
        if scope >= Scope.CONTAINERS:
            self._nested.save(with_namespaces=self._restores_attributes)
        self.modules = [*modules, *self._nested.modules]
        shared_copies: dict[int, Tensor] = {}
        self._layers = [LayerState(module, shared_copies) for module in self.modules]
        self._changing = [layer for layer in self._layers if layer.module in _STATEFUL]
        self._weights = weights_of(self.modules)

    def notice_changes(self) -> None:
        """Find what has changed so far, so that `reset` undoes what each later call does to it."""
        self._changing = [layer for layer in self._layers if self._needs_resets(layer)]
        self._nested.notice_changes()
        self._weights.notice_changes()

    def _needs_resets(self, layer: LayerState) -> bool:
        if layer in self._changing or layer.tensors_changed():
            return True
        return self._restores_attributes and layer.attributes_changed()

    def attributes_changed(self) -> bool:
        """Return whether a plain attribute of any layer has changed."""
        return any(layer.attributes_changed() for layer in self._layers)

    def explains(self, is_steady: Callable[[], bool]) -> bool:
        """Return whether the model's outputs become steady once plain attributes are reset too.

        If so, the layers that have changed theirs are reset from then on, under any guard.
        """
        suspects = [layer for layer in self._layers if layer.attributes_changed()]
        if not suspects:
            return False
        without_suspects = self._changing
        self._changing = [*without_suspects, *suspects]
        if not is_steady():
            self._changing = without_suspects
            return False
        _STATEFUL.update(layer.module for layer in suspects)
        return True

    def reset(self) -> None:
        """Undo what the last call did to the parts that are known to change."""
        self._weights.reset()
        for layer in self._changing:
            layer.restore(with_attributes=True)
            layer.lend_copies({})
        self._nested.reset()

    def restore(self) -> None:
        """Put everything back for good."""
        for layer in self._layers:
            with_attributes = (
                self._restores_attributes or layer.tensors_replaced() or layer.module in _STATEFUL
            )
            layer.restore(with_attributes=with_attributes)
        self._nested.restore()
        self._weights.restore()
