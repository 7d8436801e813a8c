"""The one guard of state. It applies a list of safeguards, and undoes them in reverse order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch

from lightning_reliability.model.modules import module_of
from lightning_reliability.model.state.contents import Contents
from lightning_reliability.model.state.settings import Setting

# Saves or changes one kind of state, and tells the guard how to put it back.
Safeguard = Callable[["Guard"], None]


class Guard:
    """A context inside which the model may be run, and after which it is as it was found.

    `presets.py` has the lists of safeguards that the package uses.

    Attributes:
        module: What holds the model's state, if anything does.
        layers: That module and all below it.
        contents: What the layers hold. It is there only if a safeguard has saved it.
    """

    contents: Contents

    def __init__(self, safeguards: Sequence[Safeguard], model: Any, device: torch.device) -> None:
        self.module = module_of(model)
        self.layers = [] if self.module is None else list(self.module.modules())
        self.device = device
        self._safeguards = safeguards
        self._kept: list[tuple[Setting, Any]] = []
        self._undoing = ExitStack()

    def __enter__(self) -> Guard:
        with ExitStack() as unless_all_apply:
            unless_all_apply.push(self._undoing)
            for safeguard in self._safeguards:
                safeguard(self)
            unless_all_apply.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._undoing.__exit__(*exception)

    def enter(self, context: AbstractContextManager[Any]) -> None:
        """Stay inside the context until the guard ends."""
        self._undoing.enter_context(context)

    def at_the_end(self, callback: Callable[[], Any]) -> None:
        self._undoing.callback(callback)

    def keep(self, settings: Iterable[Setting]) -> None:
        """Give these settings their present values again when the guard ends."""
        kept = [(setting, setting.read()) for setting in settings]
        self._kept += kept
        self._undoing.callback(_restore, kept)

    def set(self, owner: Any, name: str, value: Any) -> None:
        """Give an attribute another value until the guard ends."""
        self._undoing.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)

    def has_changes(self) -> bool:
        """Whether any setting that was given to `keep` has another value by now."""
        return any(_differs(setting, value) for setting, value in self._kept)


def _differs(setting: Setting, value: Any) -> bool:
    now = setting.read()
    return now is not value and bool(now != value)


def _restore(kept: list[tuple[Setting, Any]]) -> None:
    for setting, value in kept:
        if _differs(setting, value):
            setting.write(value)


@contextmanager
def patched(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Set an attribute of one object for a while, past any `__setattr__` of its own."""
    own = vars(owner)
    before = [own[name]] if name in own else []
    own[name] = value
    try:
        yield
    finally:
        own.pop(name, None)
        if before:
            own[name] = before[0]


@contextmanager
def patched_class(owner: type, name: str, value: Any) -> Iterator[None]:
    """The same for a class, whose properties and compiled methods no instance can override."""
    before = [vars(owner)[name]] if name in vars(owner) else []
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before[0]) if before else delattr(owner, name)
