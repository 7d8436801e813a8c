"""Probabilities and tables as people read them."""

import math
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import NamedTuple


def probability_text(log10_p: float) -> str:
    if log10_p > -2:
        return f"{10**log10_p:.2g}"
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
