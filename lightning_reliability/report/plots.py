"""Matplotlib plots of a history."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lightning_reliability.estimate import Status
from lightning_reliability.report.comparison import Side
from lightning_reliability.report.record import Moment, Record
from lightning_reliability.report.summary import Summary

# For each noise, the records of each validation by its place on the horizontal axis.
Curves = dict[str, dict[int, list[Record]]]
_MOST_COLOURS = 10
_DASHES = ("-", "--", ":", "-.")
_LOG10_P = r"$\log_{10}$ of the failure probability"


def mean(
    records: Sequence[Record], summaries: Mapping[Moment, Summary], stage: str | None, ax: Any
) -> tuple[Any, Any]:
    curves, ax = _prepare(records, stage, ax, f"mean {_LOG10_P}")
    for number, (noise, curve) in enumerate(curves.items()):
        level, error = np.transpose(
            [Side(rows, summaries.get(rows[0].moment)).level for rows in curve.values()]
        )
        ax.plot(list(curve), level, ".-", color=f"C{number}", label=noise)
        band = (level - 2 * error, np.minimum(level + 2 * error, 0))
        ax.fill_between(list(curve), *band, color=f"C{number}", alpha=0.2, linewidth=0)
    return _finish(ax)


def bands(records: Sequence[Record], stage: str | None, ax: Any) -> tuple[Any, Any]:
    curves, ax = _prepare(records, stage, ax, _LOG10_P)
    for number, (noise, curve) in enumerate(curves.items()):
        quartiles = [
            np.quantile([r.log10_p for r in rows], [0.25, 0.5, 0.75]) for rows in curve.values()
        ]
        low, median, high = np.transpose(quartiles)
        ax.plot(list(curve), median, ".-", color=f"C{number}", label=noise)
        ax.fill_between(list(curve), low, high, color=f"C{number}", alpha=0.2, linewidth=0)
    return _finish(ax)


def floor_fraction(records: Sequence[Record], stage: str | None, ax: Any) -> tuple[Any, Any]:
    curves, ax = _prepare(records, stage, ax, "share of inputs below the floor")
    for number, (noise, curve) in enumerate(curves.items()):
        shares = [
            np.mean([r.status == Status.BELOW_FLOOR for r in rows]) for rows in curve.values()
        ]
        ax.plot(list(curve), shares, ".-", color=f"C{number}", label=noise)
    ax.set_ylim(-0.03, 1.03)
    return _finish(ax)


def inputs(records: Sequence[Record], stage: str | None, ax: Any) -> tuple[Any, Any]:
    curves, ax = _prepare(records, stage, ax, _LOG10_P)
    doubtful, named = [], set()
    shown = [record for curve in curves.values() for rows in curve.values() for record in rows]
    labels = sorted({record.label for record in shown}, key=lambda label: (len(label), label))
    by_class = 1 < len(labels) <= _MOST_COLOURS
    for number, (noise, curve) in enumerate(curves.items()):
        paths = defaultdict(list)
        for place, rows in curve.items():
            for record in rows:
                paths[record.label, record.input_id].append((place, record.log10_p))
                if record.status == Status.UNRELIABLE:
                    doubtful.append((place, record.log10_p))
        for count, (key, path) in enumerate(
            sorted(paths.items(), key=lambda item: labels.index(item[0][0]))
        ):
            colour = labels.index(key[0]) if by_class else count % _MOST_COLOURS
            parts = [noise] * (len(curves) > 1 or not by_class) + [f"class {key[0]}"] * by_class
            name = ", ".join(parts)
            style = {"color": f"C{colour}", "linewidth": 0.9, "alpha": 0.8, "markersize": 2}
            line = f".{_DASHES[number % len(_DASHES)]}"
            ax.plot(*np.transpose(path), line, label=None if name in named else name, **style)
            named.add(name)
    if doubtful:
        ax.plot(*np.transpose(doubtful), "kx", markersize=4, label="unreliable")
    return _finish(ax)


def _prepare(
    records: Sequence[Record], stage: str | None, ax: Any, ylabel: str
) -> tuple[Curves, Any]:
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or this package's `plot` extra."
        ) from error
    stages = list(dict.fromkeys(record.stage for record in records))
    stage = stage or ("fit" if "fit" in stages or not stages else stages[0])
    chosen = [record for record in records if record.stage == stage]
    if not chosen:
        raise ValueError(f"The history has no {stage!r} records to plot. Its stages: {stages}.")
    moments = {(record.epoch, record.step) for record in chosen}
    axis = "epoch" if len(moments) == len({epoch for epoch, _ in moments}) else "step"
    curves: Curves = defaultdict(lambda: defaultdict(list))
    for record in sorted(chosen, key=lambda record: getattr(record, axis)):
        curves[record.noise][getattr(record, axis)].append(record)
    ax = ax or pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=axis, ylabel=ylabel)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    return curves, ax


def _finish(ax: Any) -> tuple[Any, Any]:
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, fontsize="small")
    return ax.figure, ax
