"""Probabilities and tables as people read them."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

from lightning_reliability.tensors.rounding import End

NOT_MEASURED = "not measured"
TOO_UNCERTAIN = "Where only a range is given, the figure is too uncertain for a single value."
# A share whose interval is wider than this is given as a range, with no value.
WIDEST_SHARE = 0.25
# A median is given as a range if its interval spans more decades than this.
_WIDEST_DECADES = 2.0
# The interval of a very small median may span this share of its own decades below 1.
_WIDEST_SHARE_OF_THE_DEPTH = 0.4
# A mean of log10 p is given as a range if its interval spans more decades than this.
_WIDEST_MEAN = 6.0
# From this many decades on, even the range of a mean says nothing.
_WIDEST_RANGE_OF_A_MEAN = 27.0
# An interval that spans this share of all possible values says nothing.
_WIDEST_RANGE = 0.9
# Even so, an upper end below this log10 p is worth giving.
_BOUND_THAT_SAYS_LITTLE = -1.0
# One decimal would hide an interval of fewer decades than this.
_NARROW_INTERVAL = 0.4


def probability_text(log10_p: float) -> str:
    """Write a probability as "0.25", or from a hundredth down as "3e-7"."""
    if log10_p > -2:
        return f"{10 ** min(log10_p, 0):.2g}"
    # From 9.5 on, the digit rounds up to the next power of ten.
    exponent = math.floor(log10_p - math.log10(0.95))
    return f"{10 ** (log10_p - exponent):.0f}e{exponent}"


def percent(share: float) -> str:
    """Write a share with at least two digits, or as a power of ten if it is below 0.01%."""
    if share < -1e-12:
        return f"-{percent(-share)}"
    if share <= 0 or share == 1:
        return f"{abs(share):.0%}"
    if share < 1e-4:
        return probability_text(math.log10(share))
    if share < 0.01:
        return f"{100 * share:.2g}%"
    return f"{share:.1%}"


def probability_end(log10_p: float, end: End) -> str:
    """Write one end of an interval as `probability_text` would, but rounded outward."""
    if log10_p == -math.inf:
        return "0"
    digits = 2 if log10_p > -2 else 1
    # The power of ten is kept apart, since p itself may be too small for a float.
    exponent = math.floor(log10_p)
    mantissa = end.to_digits(10 ** (log10_p - exponent), digits)
    return probability_text(exponent + math.log10(mantissa))


def probability_range(log10_lower: float, log10_upper: float) -> str:
    """Write an interval of probabilities, such as "7e-5 to 9e-5"."""
    lower = probability_end(log10_lower, End.LOWER)
    upper = probability_end(log10_upper, End.UPPER)
    return f"{lower} to {upper}"


def percent_end(share: float, end: End) -> str:
    """Write one end of an interval as `percent` would, but rounded outward."""
    return percent(_rounded_share(share, end))


def _rounded_share(share: float, end: End) -> float:
    """Round one end of an interval outward, to the digits that `percent` writes."""
    if abs(share) >= 0.01:
        return end.to_decimals(share, 3)
    digits = 1 if abs(share) < 1e-4 else 2
    return end.to_digits(share, digits)


def percent_range(lower: float, upper: float) -> str:
    """Write an interval of shares, such as "7.9% to 8.4%"."""
    return f"{percent_end(lower, End.LOWER)} to {percent_end(upper, End.UPPER)}"


def decimal_range(lower: float, upper: float, decimals: int, sign: str = "") -> str:
    """Write an interval with so many decimals. With the `sign` "+", both ends have their signs."""
    form = f"{sign}.{decimals}f"
    lower = End.LOWER.to_decimals(lower, decimals)
    upper = End.UPPER.to_decimals(upper, decimals)
    return f"{lower:{form}} to {upper:{form}}"


def distinct_percents(limit: float, bound: float, end: End) -> tuple[str, str]:
    """Write a limit and a bound, rounded outward, with as many digits as show which is larger."""
    rounded = _rounded_share(bound, end)
    texts = percent(limit), percent(rounded)
    for digits in range(3, 8):
        if _shows_the_order(texts, limit, bound, rounded):
            break
        rounded = end.to_digits(bound, digits)
        texts = f"{100 * limit:.{digits}g}%", f"{100 * rounded:.{digits}g}%"
    return texts


def _shows_the_order(texts: tuple[str, str], limit: float, bound: float, rounded: float) -> bool:
    """Say whether the texts of a limit and a `rounded` bound compare as the true numbers do."""
    if texts[0] == texts[1]:
        return bound == limit
    return (rounded - limit) * (bound - limit) > 0


def points_with_interval(difference: float, lower: float, upper: float) -> str:
    """Write the difference of two shares in percentage points, with its sign and its interval."""
    ends = decimal_range(100 * lower, 100 * upper, decimals=2, sign="+")
    return f"{100 * difference:+.2f} points ({ends})"


def points(difference: float, digits: int = 3) -> str:
    """Write the difference of two shares in words, such as "0.5 percentage points"."""
    number = f"{100 * difference + 0.0:.{digits}g}"
    return f"{number} percentage {'point' if number == '1' else 'points'}"


def distinct_points(limit: float, bound: float, end: End) -> tuple[str, str]:
    """Write a limit and a bound on a difference of shares, as `distinct_percents` does."""
    for digits in range(3, 8):
        rounded = end.to_digits(bound, digits)
        texts = points(limit, digits), points(rounded, digits)
        if _shows_the_order(texts, limit, bound, rounded):
            break
    return texts


def counted(count: float, noun: str) -> str:
    """Write a count with its noun, such as "1 input" or "2,000 inputs"."""
    return f"1 {noun}" if count == 1 else f"{count:,.0f} {noun}s"


def rounded_up(count: float) -> int:
    """Round a count up to two significant digits."""
    digits = math.floor(math.log10(max(count, 1))) + 1
    unit = 10 ** max(digits - 2, 0)
    return int(unit * math.ceil(count / unit))


def odds(p: float) -> str:
    """Write a probability in words, such as "one in a million"."""
    count = float(f"{1 / p:.2g}")
    if count < 1e6:
        return f"one in {count:,.0f}"
    for unit, name in ((10**6, "million"), (10**9, "billion"), (10**12, "trillion")):
        if count == unit:
            return f"one in a {name}"
        if count < 1000 * unit:
            return f"one in {count / unit:g} {name}"
    return f"one in {count:.0e}".replace("e+", "e")


def metric_text(metric: Any, digits: int = 4, sign: str = "") -> str:
    """Write a metric's value under noise with so many digits, and its interval if it has one."""
    form = f"{sign}.{digits}g"
    if math.isnan(metric.noisy):
        return NOT_MEASURED
    if math.isnan(metric.lower):
        return f"{metric.noisy:{form}} (one draw a row)"
    lower = End.LOWER.to_digits(metric.lower, digits)
    upper = End.UPPER.to_digits(metric.upper, digits)
    return f"{metric.noisy:{form}} ({lower:{form}} to {upper:{form}})"


class Shown(NamedTuple):
    """A figure as far as it is known: a value with its `interval`, a range, or "not measured".

    Attributes:
        is_rough: Whether it is too uncertain to be given as a value.
    """

    headline: str
    interval: str = ""
    is_rough: bool = False

    def __str__(self) -> str:
        return f"{self.headline} ({self.interval})" if self.interval else self.headline


def shown_error_rate(figures: Mapping[str, float]) -> Shown:
    """Show the share of noisy inputs that fail."""
    rate, lower, upper = _with_ends(figures, "population_error_rate")
    if math.isnan(lower):
        return Shown(percent(rate))
    return Shown(percent(rate), percent_range(lower, upper))


def shown_share(figures: Mapping[str, float]) -> Shown:
    """Show the share of reliable inputs."""
    share, lower, upper = _with_ends(figures, "population_reliable_fraction")
    if math.isnan(lower):
        return Shown(percent(share))
    if upper - lower > _WIDEST_RANGE:
        return Shown(NOT_MEASURED, is_rough=True)
    # A share of rows has no digits below these, and earlier releases stored traces of rounding.
    ends = percent_range(round(lower, 9), round(upper, 9))
    if upper - lower > WIDEST_SHARE:
        return Shown(ends, is_rough=True)
    return Shown(percent(round(share, 9)), ends)


def shown_median(figures: Mapping[str, float], p_min: float) -> Shown:
    """Show the median p. If its interval reaches the floor, only the upper end is known."""
    median, lower, upper = _with_ends(figures, "population_median_log10_p")
    if math.isnan(lower):
        return Shown(probability_text(median))
    floor = math.log10(p_min)
    width = upper - lower
    if width > _WIDEST_RANGE * -floor and upper > _BOUND_THAT_SAYS_LITTLE:
        return Shown(NOT_MEASURED, is_rough=True)
    is_rough = width > max(_WIDEST_DECADES, _WIDEST_SHARE_OF_THE_DEPTH * -median)
    if lower <= floor + 1e-3:
        return Shown(f"below {probability_end(upper, End.UPPER)}", is_rough=is_rough)
    ends = probability_range(lower, upper)
    if is_rough:
        return Shown(ends, is_rough=True)
    return Shown(probability_text(median), ends)


def shown_decades(decades: float, lower: float, upper: float, sign: str = "") -> Shown:
    """Show a mean of log10 p, or with the `sign` "+" a difference of two means."""
    width = upper - lower
    if width > _WIDEST_RANGE_OF_A_MEAN:
        return Shown(NOT_MEASURED, is_rough=True)
    decimals = 1 if width > _NARROW_INTERVAL else 2
    ends = decimal_range(lower, upper, decimals, sign)
    if width > _WIDEST_MEAN:
        return Shown(ends, is_rough=True)
    return Shown(f"{decades:{sign}.{decimals}f}", ends)


def shown_mean(mean: float, stderr: float | None) -> Shown:
    """Show a mean of log10 p. Without a standard error, too few inputs were estimated to tell."""
    if stderr is None:
        return Shown(NOT_MEASURED, is_rough=True)
    return shown_decades(mean, *band_of_a_mean(mean, stderr))


def band_of_a_mean(mean: float, stderr: float) -> tuple[float, float]:
    """Return two standard errors on each side of a mean of log10 p, which cannot pass zero."""
    return mean - 2 * stderr, min(mean + 2 * stderr, 0)


def _with_ends(figures: Mapping[str, float], key: str) -> tuple[float, float, float]:
    """Return a figure and the ends of its interval, which are NaN if it has none."""
    lower = figures.get(f"{key}_lower", math.nan)
    upper = figures.get(f"{key}_upper", math.nan)
    return figures[key], lower, upper


class TextTable(NamedTuple):
    """A table of texts with notes below it, for a terminal or a notebook."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]

    def __str__(self) -> str:
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, *self.notes])

    def html(self) -> str:
        head = _html_row("th", self.header)
        body = "".join(_html_row("td", row) for row in self.rows)
        notes = "<br>".join(map(escape, self.notes))
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table><p>{notes}</p>"


def _html_row(tag: str, cells: Sequence[str]) -> str:
    style = "text-align: left; white-space: pre"
    html_cells = "".join(f'<{tag} style="{style}">{escape(cell)}</{tag}>' for cell in cells)
    return f"<tr>{html_cells}</tr>"
