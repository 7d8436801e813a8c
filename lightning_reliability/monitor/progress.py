"""A progress line for long estimates, in the style of the trainer's own bar."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

# Estimates shorter than this many seconds show nothing.
DELAY = 2.0


@contextmanager
def progress(trainer: Any, title: str, total: int | None) -> Iterator[Callable[[int], None] | None]:
    """Yields a function to tell of model calls; None where the trainer shows no bar."""
    bar = trainer.progress_bar_callback
    if bar is None or not trainer.is_global_zero or not getattr(bar, "is_enabled", True):
        yield None
    elif hasattr(getattr(bar, "progress", None), "add_task"):
        with _rich_line(bar.progress, title) as advance:
            yield advance
    else:
        with tqdm_line(title, total) as line:
            yield line.update


def tqdm_line(title: str, total: int | None, unit: str = " calls", **options: Any) -> tqdm:
    """With no position given, tqdm takes the first line that Lightning's bars leave free."""
    style = {"unit_scale": True, "leave": False, "delay": DELAY, "file": sys.stdout}
    return tqdm(desc=title, total=total, unit=unit, **style, **options)


@contextmanager
def _rich_line(display: Any, title: str) -> Iterator[Callable[[int], None]]:
    task, rows, due = None, 0, time.monotonic() + DELAY

    def advance(count: int) -> None:
        nonlocal task, rows, due
        rows += count
        if time.monotonic() >= due:
            # Lightning's columns show an unknown length for an infinite total.
            task = display.add_task(title, total=float("inf")) if task is None else task
            display.update(task, completed=rows, refresh=True)
            due = time.monotonic() + 0.2

    try:
        yield advance
    finally:
        if task is not None:
            display.remove_task(task)
            display.refresh()
