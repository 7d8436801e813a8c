"""A progress line for long estimates, in the style of the trainer's own bar."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from tqdm.auto import tqdm

# Estimates shorter than this many seconds show nothing.
DELAY = 2.0
# A line of Rich's is drawn again at most once in so many seconds.
_REFRESH_SECONDS = 0.2


@contextmanager
def progress(trainer: Any, title: str, total: int | None) -> Iterator[Callable[[int], None] | None]:
    """Yield a function that is to be told of model calls, or None if the trainer shows no bar."""
    bar = trainer.progress_bar_callback
    if bar is None or not trainer.is_global_zero or not getattr(bar, "is_enabled", True):
        yield None
    elif hasattr(getattr(bar, "progress", None), "add_task"):
        with closing(_RichLine(bar.progress, title)) as rich_line:
            yield rich_line.update
    else:
        with tqdm_line(title, total) as line:
            yield line.update


def tqdm_line(title: str, total: int | None, unit: str = " calls", **options: Any) -> tqdm:
    """Return a tqdm bar that shows after a delay, and leaves nothing behind."""
    # With no position given, tqdm takes the first line that Lightning's bars leave free.
    return tqdm(
        desc=title,
        total=total,
        unit=unit,
        unit_scale=True,
        leave=False,
        delay=DELAY,
        file=sys.stdout,
        **options,
    )


class _RichLine:
    """A count of calls in the display of Lightning's `RichProgressBar`, shown after a delay."""

    def __init__(self, display: Any, title: str) -> None:
        self._display = display
        self._title = title
        self._task = None
        self._calls = 0
        self._next_refresh = time.monotonic() + DELAY

    def update(self, calls: int) -> None:
        self._calls += calls
        if time.monotonic() < self._next_refresh:
            return
        if self._task is None:
            # Lightning's columns show an unknown length for an infinite total.
            self._task = self._display.add_task(self._title, total=float("inf"))
        self._display.update(self._task, completed=self._calls, refresh=True)
        self._next_refresh = time.monotonic() + _REFRESH_SECONDS

    def close(self) -> None:
        if self._task is not None:
            self._display.remove_task(self._task)
            self._display.refresh()
