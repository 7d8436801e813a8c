"""Read a file unless it is too large, and replace one so that a kill cannot tear it."""

import itertools
import os
import posixpath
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


def replace_file(url: str, data: bytes, *, keep_other: bool = False) -> None:
    """Write a file whole, so that a reader sees either the old content or the new.

    With `keep_other`, a file that `data` does not continue is kept under a numbered name.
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
        if keep_other and system.exists(path):
            _copy_unless_continued(system, path, data)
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


def _copy_unless_continued(system: fsspec.AbstractFileSystem, path: str, data: bytes) -> None:
    """Copy a file to the next free numbered name, unless `data` begins with its content.

    It then holds another run's rows, or those after the checkpoint that this one resumed from.
    """
    old = system.cat_file(path)
    if data.startswith(old):
        return
    stem, suffix = posixpath.splitext(path)
    names = (f"{stem}.{number}{suffix}" for number in itertools.count(1))
    system.pipe_file(next(name for name in names if not system.exists(name)), old)
