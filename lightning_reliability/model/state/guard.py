"""Change or save state for a while, and put it back whatever happens meanwhile.

A `Guard` does so for a whole list of safeguards, and undoes them in reverse order. `patched` and
`patched_class` do so for a single attribute, by themselves or inside a guard.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple

import torch

from lightning_reliability.model.modules import module_of
from lightning_reliability.model.state.contents import Contents, Scope
from lightning_reliability.model.state.settings import Setting

# Saves or changes one kind of state, and tells the guard how to put it back.
Safeguard = Callable[["Guard"], None]
# Stands for the value of an attribute that was not there. None could be a real value.
_ABSENT = object()


class Guard:
    """A context inside which the model may be run, and after which it is as it was found.

    `safeguards.py` has the lists of safeguards that the package uses.

    Attributes:
        module: What holds the model's state, if anything does.
        layers: That module and all below it.
        contents: What the layers hold. It is there only after `keep_contents`.
    """

    contents: Contents

    def __init__(self, safeguards: Sequence[Safeguard], model: Any, device: torch.device) -> None:
        self.module = module_of(model)
        self.layers = [] if self.module is None else list(self.module.modules())
        self.device = device
        self._safeguards = safeguards
        self._saved: list[_SavedSetting] = []
        self._undoing = ExitStack()

    def __enter__(self) -> Guard:
        # If one safeguard raises an error, those before it are undone.
        with ExitStack() as on_error:
            on_error.push(self._undoing)
            for safeguard in self._safeguards:
                safeguard(self)
            on_error.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._undoing.__exit__(*exception)

    def enter(self, context: AbstractContextManager[Any]) -> None:
        """Stay inside the context until the guard ends."""
        self._undoing.enter_context(context)

    def at_the_end(self, callback: Callable[[], Any]) -> None:
        """Call a function when the guard ends, before what was registered earlier is undone."""
        self._undoing.callback(callback)

    def set(self, owner: Any, name: str, value: Any) -> None:
        """Give an attribute another value until the guard ends."""
        self._undoing.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)

    def keep(self, settings: Iterable[Setting]) -> None:
        """Give these settings their present values again when the guard ends."""
        saved = [_SavedSetting(setting, setting.read()) for setting in settings]
        self._saved += saved
        self._undoing.callback(_restore_settings, saved)

    def keep_contents(self, scope: Scope) -> None:
        """Give the layers what they hold now again when the guard ends, as far as `scope` goes."""
        self.contents = Contents(self.layers, scope)
        self._undoing.callback(self.contents.restore)

    def has_changes(self) -> bool:
        """Return whether any setting that was given to `keep` has another value by now."""
        return any(saved.has_changed() for saved in self._saved)


class _SavedSetting(NamedTuple):
    setting: Setting
    original: Any

    def has_changed(self) -> bool:
        current = self.setting.read()
        return current is not self.original and bool(current != self.original)


def _restore_settings(saved_settings: list[_SavedSetting]) -> None:
    for saved in saved_settings:
        if saved.has_changed():
            saved.setting.write(saved.original)


@contextmanager
def patched(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Set an attribute of one object for a while, past any `__setattr__` of its own."""
    attributes = vars(owner)
    original = attributes.get(name, _ABSENT)
    attributes[name] = value
    try:
        yield
    finally:
        attributes.pop(name, None)
        if original is not _ABSENT:
            attributes[name] = original


@contextmanager
def patched_class(owner: type, name: str, value: Any) -> Iterator[None]:
    """Set an attribute of a class for a while.

    This is for properties and compiled methods, which no instance can override.
    """
    original = vars(owner).get(name, _ABSENT)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if original is _ABSENT:
            delattr(owner, name)
        else:
            setattr(owner, name, original)
