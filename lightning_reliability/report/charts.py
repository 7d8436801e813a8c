"""Coordinates for the report's charts, which its template draws as SVG."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

WIDTH, HEIGHT = 760, 260
LEFT, RIGHT, TOP, BOTTOM = 64, 16, 12, 44
# A screen shows no more, and the file stays small however long the run was.
_MOST_POINTS = 300
_MOST_DOTS = 60


@dataclass
class Line:
    """SVG point lists, and the `dots` on the line if they are few."""

    points: str
    band: str
    dots: list[tuple[float, float]]


@dataclass
class Chart:
    lines: list[Line]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    x_title: str


def _ticks(low: float, high: float, least_step: float) -> list[float]:
    rough = max((high - low) / 6, least_step)
    unit = 10 ** math.floor(math.log10(rough))
    step = next(each * unit for each in (1, 2, 5, 10) if each * unit >= rough)
    return [at * step for at in range(math.ceil(low / step), math.floor(high / step) + 1)]


def chart(series: Sequence[Sequence[tuple[float, float, float]]], x_title: str) -> Chart:
    """Each series is (place, mean, standard error). The band is two standard errors."""
    tables = []
    for each in series:
        kept = np.linspace(0, len(each) - 1, min(len(each), _MOST_POINTS)).round().astype(int)
        x, mean, error = np.array(each, dtype=float)[kept].T
        error = np.where(np.isfinite(error), error, 0)
        tables.append((x, mean, mean - 2 * error, np.minimum(mean + 2 * error, 0)))
    first, last = min(t[0].min() for t in tables), max(t[0].max() for t in tables)
    low, high = min(t[2].min() for t in tables) - 0.2, max(t[3].max() for t in tables) + 0.2

    def across(x: float) -> float:
        share = (x - first) / (last - first) if last > first else 0.5
        return round(float(LEFT + share * (WIDTH - LEFT - RIGHT)), 1)

    def down(y: float) -> float:
        return round(float(TOP + (high - y) / (high - low) * (HEIGHT - TOP - BOTTOM)), 1)

    def path(xs: np.ndarray, ys: np.ndarray) -> str:
        return " ".join(f"{across(x)},{down(y)}" for x, y in zip(xs, ys, strict=True))

    lines = [
        Line(
            path(x, mean),
            f"{path(x, lower)} {path(x[::-1], upper[::-1])}",
            [(across(a), down(b)) for a, b in zip(x, mean, strict=True) if len(x) <= _MOST_DOTS],
        )
        for x, mean, lower, upper in tables
    ]
    x_ticks = [(across(x), f"{x:,.0f}") for x in _ticks(first, last, 1)]
    return Chart(lines, x_ticks, [(down(y), f"{y:g}") for y in _ticks(low, high, 0.1)], x_title)
