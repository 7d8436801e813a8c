"""Read a file unless it is too large, and replace one so that a kill cannot tear it."""

import itertools
import os
import posixpath
from collections.abc import Callable
from contextlib import suppress

import fsspec
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem

# A larger file is refused unless the user raises the limit.
MOST_MEGABYTES = 256


def read_bytes(path: str, max_megabytes: float) -> bytes:
    """Read a local or remote file. Raise ValueError if it is larger than the limit."""
    system, inner = fsspec.core.url_to_fs(path)
    check_size(path, system.size(inner) or 0, max_megabytes)
    with system.open(inner, "rb") as file:
        data = file.read(int(max_megabytes * 1e6) + 1)  # A pipe or a device tells no size.
    check_size(path, len(data), max_megabytes)
    return data


def check_size(path: str, size: int, max_megabytes: float) -> None:
    """Raise ValueError if a file of `size` bytes is larger than the limit."""
    if size > max_megabytes * 1e6:
        raise ValueError(
            f"{path} holds {size / 1e6:,.0f} MB or more, and the limit is {max_megabytes:g} MB. If "
            "it is the right file, raise `max_megabytes` (`--max-megabytes` on the command line)."
        )


def replace_file(url: str, data: bytes, *, keep_if: Callable[[bytes], bool] | None = None) -> None:
    """Write a file whole, so that a reader sees either the old content or the new.

    If `keep_if` holds for the old content, that is first copied to a numbered name.
    Only calls on single files are used. fsspec's others read brackets in a path as a pattern.
    """
    system, path = fsspec.core.url_to_fs(url)
    # A cache would go on serving the old content.
    while isinstance(system, CachingFileSystem):
        system = system.fs
    system.makedirs(posixpath.dirname(path), exist_ok=True)
    draft = f"{path}.partial"
    # An object store writes a file at once. What can rename a file gets a draft first.
    can_rename = isinstance(system, LocalFileSystem) or "mv" in vars(type(system))
    try:
        if can_rename:
            system.pipe_file(draft, data)
        if keep_if is not None and system.exists(path):
            old = system.cat_file(path)
            if keep_if(old):
                system.pipe_file(_free_numbered_name(system, path), old)
        if isinstance(system, LocalFileSystem):
            os.replace(draft, path)
        elif can_rename:
            system.mv(draft, path)
        else:
            system.pipe_file(path, data)
    except OSError:
        with suppress(OSError):
            system.rm_file(draft)
        raise


def _free_numbered_name(system: fsspec.AbstractFileSystem, path: str) -> str:
    """Return the first of `name.1.csv`, `name.2.csv` and so on that does not exist."""
    stem, suffix = posixpath.splitext(path)
    names = (f"{stem}.{number}{suffix}" for number in itertools.count(1))
    return next(name for name in names if not system.exists(name))
