"""Probabilities and tables as people read them."""

import math
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

NOT_MEASURED = "not measured"
TOO_UNCERTAIN = "A figure that has no value here is too uncertain to be given one."
# A share whose interval is wider than this is given as a range, with no value.
_WIDEST_SHARE = 0.25
# The same for the median: so many decades, or for a rarer one this share of its own depth.
_WIDEST_DECADES = 2.0
_WIDEST_SHARE_OF_THE_DEPTH = 0.4
# The same for a mean of log10 p, in decades, and the width from which even the range says nothing.
_WIDEST_MEAN = 6.0
_WIDEST_RANGE_OF_A_MEAN = 27.0
# An interval that spans this share of all possible values says nothing.
_WIDEST_RANGE = 0.9
# Even so, an upper end below this log10 p is worth giving.
_BOUND_THAT_SAYS_LITTLE = -1.0


def probability_text(log10_p: float) -> str:
    if log10_p > -2:
        return f"{10 ** min(log10_p, 0):.2g}"
    exponent = math.floor(log10_p - math.log10(0.95))
    return f"{10 ** (log10_p - exponent):.0f}e{exponent}"


def percent(share: float) -> str:
    """Two digits at least, and a power of ten for a share below a hundredth of a percent."""
    if share < -1e-12:
        return f"-{percent(-share)}"
    if share <= 0 or share == 1:
        return f"{abs(share):.0%}"
    if share < 1e-4:
        return probability_text(math.log10(share))
    return f"{share:.1%}" if share >= 0.01 else f"{100 * share:.2g}%"


def percents(first: float, second: float) -> tuple[str, str]:
    """With as many digits as tell the two apart."""
    texts = percent(first), percent(second)
    for digits in range(3, 8):
        if texts[0] == texts[1] and first != second:
            texts = f"{100 * first:.{digits}g}%", f"{100 * second:.{digits}g}%"
    return texts


def rounded_up(count: float) -> int:
    """To two digits."""
    unit = 10 ** max(math.floor(math.log10(max(count, 1))) - 1, 0)
    return int(unit * math.ceil(count / unit))


def odds(p: float) -> str:
    """Such as "one in a million"."""
    count = float(f"{1 / p:.2g}")
    for power, name in ((12, "trillion"), (9, "billion"), (6, "million")):
        if 10**power <= count < 10 ** (power + 3):
            return f"one in {'a' if count == 10**power else f'{count / 10**power:g}'} {name}"
    return f"one in {count:,.0f}" if count < 1e6 else f"one in {count:.0e}".replace("e+", "e")


def with_interval(
    figures: Mapping[str, float], key: str, text: Callable[[float], str] = percent
) -> str:
    value, lower, upper = (text(figures[key + end]) for end in ("", "_lower", "_upper"))
    return f"{value} ({lower} to {upper})"


def metric_text(metric: Any) -> str:
    """A metric's value under noise, with its interval if it has one."""
    if math.isnan(metric.noisy):
        return NOT_MEASURED
    if math.isnan(metric.lower):
        return f"{metric.noisy:.4g} (one draw a row)"
    return f"{metric.noisy:.4g} ({metric.lower:.4g} to {metric.upper:.4g})"


class Shown(NamedTuple):
    """A figure as far as it is known: a value with its `interval`, a range, or "not measured"."""

    headline: str
    interval: str = ""
    is_rough: bool = False

    def __str__(self) -> str:
        return f"{self.headline} ({self.interval})" if self.interval else self.headline


def shown_share(figures: Mapping[str, float]) -> Shown:
    """The reliable share. Histories before version 3 have no interval."""
    value, lower, upper = _with_ends(figures, "population_reliable_fraction")
    if math.isnan(lower):
        return Shown(percent(value))
    if upper - lower > _WIDEST_RANGE:
        return Shown(NOT_MEASURED, is_rough=True)
    # A share of rows has no digits below these, and earlier releases stored traces of rounding.
    texts = [percent(round(each, 9)) for each in (value, lower, upper)]
    if upper - lower > _WIDEST_SHARE:
        return Shown(f"{texts[1]} to {texts[2]}", is_rough=True)
    return Shown(texts[0], f"{texts[1]} to {texts[2]}")


def shown_median(figures: Mapping[str, float], p_min: float) -> Shown:
    """The median p. Histories before version 5 have no interval."""
    value, lower, upper = _with_ends(figures, "population_median_log10_p")
    floor = math.log10(p_min)
    if math.isnan(lower):
        return Shown(probability_text(value))
    if upper - lower > _WIDEST_RANGE * -floor and upper > _BOUND_THAT_SAYS_LITTLE:
        return Shown(NOT_MEASURED, is_rough=True)
    is_rough = upper - lower > max(_WIDEST_DECADES, _WIDEST_SHARE_OF_THE_DEPTH * -value)
    if lower <= floor + 1e-3:
        return Shown(f"below {probability_text(upper)}", is_rough=is_rough)
    ends = f"{probability_text(lower)} to {probability_text(upper)}"
    return Shown(ends, is_rough=True) if is_rough else Shown(probability_text(value), ends)


def shown_decades(value: float, lower: float, upper: float, sign: str = "") -> Shown:
    """A mean of log10 p, or with the `sign` "+" a difference of two."""
    # One decimal would hide a narrow interval.
    form = f"{sign}.{1 if upper - lower > 0.4 else 2}f"
    if upper - lower > _WIDEST_RANGE_OF_A_MEAN:
        return Shown(NOT_MEASURED, is_rough=True)
    ends = f"{lower:{form}} to {upper:{form}}"
    if upper - lower > _WIDEST_MEAN:
        return Shown(ends, is_rough=True)
    return Shown(f"{value:{form}}", ends)


def shown_mean(mean: float, stderr: float | None) -> Shown:
    """A mean of log10 p. Without a standard error, too few inputs were estimated to tell."""
    if stderr is None:
        return Shown(NOT_MEASURED, is_rough=True)
    return shown_decades(mean, mean - 2 * stderr, min(mean + 2 * stderr, 0))


def _with_ends(figures: Mapping[str, float], key: str) -> tuple[float, float, float]:
    return (
        figures[key],
        figures.get(f"{key}_lower", math.nan),
        figures.get(f"{key}_upper", math.nan),
    )


def points(difference: float) -> str:
    """Of two shares, in percentage points."""
    return f"{100 * difference:+.2f}"


class Table(NamedTuple):
    """For a terminal, or for a notebook."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]

    def __str__(self) -> str:
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            [*("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), *self.notes]
        )

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            style = "text-align: left; white-space: pre"
            return (
                "<tr>"
                + "".join(f'<{tag} style="{style}">{escape(x)}</{tag}>' for x in cells)
                + "</tr>"
            )

        body, notes = "".join(row("td", x) for x in self.rows), "<br>".join(map(escape, self.notes))
        head = row("th", self.header)
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table><p>{notes}</p>"
