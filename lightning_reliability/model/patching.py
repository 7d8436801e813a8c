"""Change what belongs to someone else for a while."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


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
