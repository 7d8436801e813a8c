"""Coordinates for the report's charts, which its template draws as SVG."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lightning_reliability.report.text import percent

WIDTH, HEIGHT = 760, 260
LEFT, RIGHT, TOP, BOTTOM = 76, 16, 12, 44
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
    y_title: str


def _ticks(low: float, high: float, least_step: float) -> list[float]:
    rough = max((high - low) / 6, least_step)
    unit = 10 ** math.floor(math.log10(rough))
    step = next(each * unit for each in (1, 2, 5, 10) if each * unit >= rough)
    return [at * step for at in range(math.ceil(low / step), math.floor(high / step) + 1)]


# A place, a value, and the two ends of its band.
Point = tuple[float, float, float, float]


def mean_chart(series: Sequence[Sequence[tuple[float, float, float]]], x_title: str) -> Chart:
    """Each series is (place, mean, standard error). The band is two standard errors."""

    def point(x: float, mean: float, error: float) -> Point:
        reach = 2 * error if math.isfinite(error) else 0
        return x, mean, mean - reach, min(mean + reach, 0)

    points = [[point(*row) for row in each] for each in series]
    return _chart(points, x_title, "mean log10 p (lower is better)", "{:g}".format, 0.2, ceiling=0)


def rate_chart(rates: Sequence[Point], x_title: str, x_step: float = 1) -> Chart:
    """Error rates, on a logarithmic axis if they span over a decade."""
    values = [value for _, value, _, _ in rates if value > 0] or [1.0]
    if max(row[3] for row in rates) < 20 * min(values):
        return _chart([rates], x_title, "error rate", percent, 0, x_step)
    least = min(values) / 3
    points = [(x, *(math.log10(max(each, least)) for each in rest)) for x, *rest in rates]
    return _chart([points], x_title, "error rate", lambda y: percent(10**y), 0, x_step, 1)


def value_chart(points: Sequence[tuple[float, float]], x_title: str, y_title: str) -> Chart:
    """A line without a band."""
    values = [y for _, y in points]
    margin = (max(values) - min(values)) / 20 or 0.01
    return _chart(
        [[(x, y, y, y) for x, y in points]], x_title, y_title, "{:.4g}".format, margin, 1e-9
    )


def distribution_chart(rows: Sequence[Sequence[float]]) -> Chart:
    x_title, y_title = "t, as a power of ten", "share of inputs with p above t"
    return _chart([[*rows]], x_title, y_title, "{:.0%}".format, 0, span=(0, 1))


def _chart(
    series: Sequence[Sequence[Sequence[float]]],
    x_title: str,
    y_title: str,
    y_text: Callable[[float], str],
    margin: float,
    x_step: float = 1,
    y_step: float = 1e-9,
    span: tuple[float, float] | None = None,
    ceiling: float = math.inf,
) -> Chart:
    tables = []
    for each in series:
        kept = np.linspace(0, len(each) - 1, min(len(each), _MOST_POINTS)).round().astype(int)
        tables.append(np.array(each, dtype=float)[kept].T)
    first, last = min(t[0].min() for t in tables), max(t[0].max() for t in tables)
    low = min(t[2].min() for t in tables) - margin
    low, high = span or (low, max(max(t[3].max() for t in tables) + margin, low + 1e-6))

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
    x_ticks = [(across(x), f"{x:,.6g}") for x in _ticks(first, last, x_step)]
    y_ticks = [(down(y), y_text(y)) for y in _ticks(low, min(high, ceiling), y_step)]
    return Chart(lines, x_ticks, y_ticks, x_title, y_title)
