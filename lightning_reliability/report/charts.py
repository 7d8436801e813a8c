"""Coordinates for the report's charts, which its template draws as SVG."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lightning_reliability.report.text import band_of_a_mean, percent

# These are the size of a chart and its four margins, in pixels.
WIDTH = 760
HEIGHT = 260
LEFT = 76
RIGHT = 16
TOP = 12
BOTTOM = 44
# A screen shows no more, and the file stays small however long the run was.
_MOST_POINTS = 300
# A curve with more points gets no dots, since they would merge.
_MOST_DOTS = 60
# An axis is cut into at most this many steps.
_MOST_STEPS = 6
# Error rates get a logarithmic axis once the largest is this many times the smallest.
_RATIO_FOR_LOGARITHMS = 20
# The least step between the ticks of an axis whose values need not be whole numbers.
_ANY_STEP = 1e-9
MULTIPLE_OF_THE_NOISE = "multiple of the noise"


class BandPoint(NamedTuple):
    """A point of a curve, with the two ends of the band around it."""

    x: float
    y: float
    lower: float
    upper: float


class MeanPoint(NamedTuple):
    """A mean of log10 p and its standard error, at an epoch or a step."""

    x: float
    mean: float
    stderr: float


@dataclass(frozen=True)
class SvgCurve:
    """A curve and its band as SVG point lists, and the `dots` on it if they are few."""

    points: str
    band: str
    dots: list[tuple[float, float]]


@dataclass(frozen=True)
class Chart:
    """All that the template draws of one chart. A tick is its pixel and its text."""

    curves: list[SvgCurve]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    x_title: str
    y_title: str


@dataclass(frozen=True)
class _ChartAxis:
    """How one axis is labelled.

    Attributes:
        least_step: The smallest distance between two ticks.
        margin: The room that a vertical axis leaves beyond the bands.
        span: The fixed ends of a vertical axis, if it has any.
        highest_tick: A vertical axis has no tick above this.
    """

    title: str
    tick_text: Callable[[float], str] = "{:,.6g}".format
    least_step: float = _ANY_STEP
    margin: float = 0.0
    span: tuple[float, float] | None = None
    highest_tick: float = math.inf


def mean_chart(curves: Sequence[Sequence[MeanPoint]], x_title: str) -> Chart:
    """Chart one or more means of log10 p, each in a band of two standard errors."""
    banded = [[_with_band(point) for point in curve] for curve in curves]
    y_axis = _ChartAxis("mean log10 p (lower is better)", "{:g}".format, margin=0.2, highest_tick=0)
    return _chart(banded, _x_axis(x_title), y_axis)


def _with_band(point: MeanPoint) -> BandPoint:
    stderr = point.stderr if math.isfinite(point.stderr) else 0
    return BandPoint(point.x, point.mean, *band_of_a_mean(point.mean, stderr))


def rate_chart(rates: Sequence[BandPoint], x_title: str) -> Chart:
    """Chart error rates, on a logarithmic axis if they span well over a decade."""
    smallest = min((point.y for point in rates if point.y > 0), default=1.0)
    if max(point.upper for point in rates) < _RATIO_FOR_LOGARITHMS * smallest:
        return _chart([rates], _x_axis(x_title), _ChartAxis("error rate", percent))

    def logarithm(rate: float) -> float:
        # A rate of zero is drawn a little below the smallest one.
        return math.log10(max(rate, smallest / 3))

    points = [
        BandPoint(point.x, logarithm(point.y), logarithm(point.lower), logarithm(point.upper))
        for point in rates
    ]
    y_axis = _ChartAxis("error rate", lambda y: percent(10**y), least_step=1)
    return _chart([points], _x_axis(x_title), y_axis)


def metric_chart(by_multiple: dict[float, float], name: str) -> Chart:
    """Chart a metric against the multiple of a noise, without a band."""
    margin = (max(by_multiple.values()) - min(by_multiple.values())) / 20
    if margin == 0:
        margin = 0.01
    points = [BandPoint(x, y, y, y) for x, y in sorted(by_multiple.items())]
    y_axis = _ChartAxis(name, "{:.4g}".format, margin=margin)
    return _chart([points], _x_axis(MULTIPLE_OF_THE_NOISE), y_axis)


def distribution_chart(rows: Sequence[Sequence[float]]) -> Chart:
    """Chart the share of inputs whose p is above each probability, from a summary's rows."""
    x_axis = _ChartAxis("chance of failure, p", _power_of_ten, least_step=1)
    y_axis = _ChartAxis("share of inputs with a higher p", "{:.0%}".format, span=(0, 1))
    return _chart([[BandPoint(*row) for row in rows]], x_axis, y_axis)


def _power_of_ten(exponent: float) -> str:
    return "1" if exponent == 0 else f"1e{exponent:.0f}"


def _x_axis(title: str) -> _ChartAxis:
    """Epochs and steps are whole numbers, and the multiples of a noise need not be."""
    return _ChartAxis(title, least_step=_ANY_STEP if title == MULTIPLE_OF_THE_NOISE else 1)


@dataclass(frozen=True)
class _Viewport:
    """The values at the four edges of a chart's drawing area."""

    left: float
    right: float
    bottom: float
    top: float

    @classmethod
    def around(cls, points: Sequence[BandPoint], y_axis: _ChartAxis) -> _Viewport:
        left = min(point.x for point in points)
        right = max(point.x for point in points)
        if y_axis.span is not None:
            return cls(left, right, *y_axis.span)
        bottom = min(point.lower for point in points) - y_axis.margin
        top = max(point.upper for point in points) + y_axis.margin
        return cls(left, right, bottom, max(top, bottom + 1e-6))

    def x_pixel(self, x: float) -> float:
        share = (x - self.left) / (self.right - self.left) if self.right > self.left else 0.5
        return round(float(LEFT + share * (WIDTH - LEFT - RIGHT)), 1)

    def y_pixel(self, y: float) -> float:
        share = (self.top - y) / (self.top - self.bottom)
        return round(float(TOP + share * (HEIGHT - TOP - BOTTOM)), 1)

    def drawn(self, curve: Sequence[BandPoint]) -> SvgCurve:
        middle = [(self.x_pixel(point.x), self.y_pixel(point.y)) for point in curve]
        below = [(self.x_pixel(point.x), self.y_pixel(point.lower)) for point in curve]
        above = [(self.x_pixel(point.x), self.y_pixel(point.upper)) for point in curve]
        return SvgCurve(
            points=_svg_points(middle),
            band=_svg_points([*below, *reversed(above)]),
            dots=middle if len(middle) <= _MOST_DOTS else [],
        )


def _svg_points(pixels: Sequence[tuple[float, float]]) -> str:
    return " ".join(f"{x},{y}" for x, y in pixels)


def _chart(curves: Sequence[Sequence[BandPoint]], x_axis: _ChartAxis, y_axis: _ChartAxis) -> Chart:
    curves = [_thinned(curve) for curve in curves]
    view = _Viewport.around([point for curve in curves for point in curve], y_axis)
    x_ticks = _ticks(view.left, view.right, x_axis.least_step)
    y_ticks = _ticks(view.bottom, min(view.top, y_axis.highest_tick), y_axis.least_step)
    return Chart(
        curves=[view.drawn(curve) for curve in curves],
        x_ticks=[(view.x_pixel(x), x_axis.tick_text(x)) for x in x_ticks],
        y_ticks=[(view.y_pixel(y), y_axis.tick_text(y)) for y in y_ticks],
        x_title=x_axis.title,
        y_title=y_axis.title,
    )


def _thinned(curve: Sequence[BandPoint]) -> list[BandPoint]:
    """Keep at most `_MOST_POINTS` of a curve, evenly spread."""
    kept = np.linspace(0, len(curve) - 1, min(len(curve), _MOST_POINTS)).round().astype(int)
    return [curve[index] for index in kept]


def _ticks(low: float, high: float, least_step: float) -> list[float]:
    """Return round values between the two, in steps of 1, 2 or 5 times a power of ten."""
    rough_step = max((high - low) / _MOST_STEPS, least_step)
    unit = 10 ** math.floor(math.log10(rough_step))
    step = next(factor * unit for factor in (1, 2, 5, 10) if factor * unit >= rough_step)
    return [count * step for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
