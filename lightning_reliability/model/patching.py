"""Change an attribute of someone else's object for a while."""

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
