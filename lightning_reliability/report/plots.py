"""Matplotlib plots of a history."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lightning_reliability.estimate import Status
from lightning_reliability.report.comparison import Validation
from lightning_reliability.report.record import Moment, Record
from lightning_reliability.report.text import band_of_a_mean

# A curve has the records of each validation, by its epoch or step.
Curve = dict[int, list[Record]]
# Matplotlib's default cycle has this many colours.
_MOST_COLOURS = 10
_DASHES = ("-", "--", ":", "-.")
_LOG10_P = r"$\log_{10}$ of the failure probability"


def mean(
    records: Sequence[Record], validations: Mapping[Moment, Validation], stage: str | None, ax: Any
) -> tuple[Any, Any]:
    """Plot each noise's mean log10 p in a band of two standard errors."""
    curves, ax = _prepare(records, stage, ax, f"mean {_LOG10_P}")
    for number, (noise, curve) in enumerate(curves.items()):
        levels = [validations[panel[0].moment].level for panel in curve.values()]
        lower, upper = np.transpose([band_of_a_mean(*level) for level in levels])
        means = [level.mean for level in levels]
        ax.plot(list(curve), means, ".-", color=f"C{number}", label=noise)
        ax.fill_between(list(curve), lower, upper, color=f"C{number}", alpha=0.2, linewidth=0)
    return _finish(ax)


def bands(records: Sequence[Record], stage: str | None, ax: Any) -> tuple[Any, Any]:
    """Plot each noise's median log10 p in the band of its quartiles."""
    curves, ax = _prepare(records, stage, ax, _LOG10_P)
    for number, (noise, curve) in enumerate(curves.items()):
        quartiles = [
            np.quantile([record.log10_p for record in panel], [0.25, 0.5, 0.75])
            for panel in curve.values()
        ]
        lower, median, upper = np.transpose(quartiles)
        ax.plot(list(curve), median, ".-", color=f"C{number}", label=noise)
        ax.fill_between(list(curve), lower, upper, color=f"C{number}", alpha=0.2, linewidth=0)
    return _finish(ax)


def floor_fraction(records: Sequence[Record], stage: str | None, ax: Any) -> tuple[Any, Any]:
    """Plot each noise's share of inputs below the floor."""
    curves, ax = _prepare(records, stage, ax, "share of inputs below the floor")
    for number, (noise, curve) in enumerate(curves.items()):
        shares = [
            np.mean([record.status == Status.BELOW_FLOOR for record in panel])
            for panel in curve.values()
        ]
        ax.plot(list(curve), shares, ".-", color=f"C{number}", label=noise)
    ax.set_ylim(-0.03, 1.03)
    return _finish(ax)


def inputs(records: Sequence[Record], stage: str | None, ax: Any) -> tuple[Any, Any]:
    """Plot each input's log10 p, in the colour of its class if the classes are few."""
    curves, ax = _prepare(records, stage, ax, _LOG10_P)
    points = [point for curve in curves.values() for point in _points(curve)]
    labels = sorted({record.label for _, record in points}, key=lambda label: (len(label), label))
    by_class = 1 < len(labels) <= _MOST_COLOURS
    in_the_legend = set()
    for noise_number, (noise, curve) in enumerate(curves.items()):
        dashes = _DASHES[noise_number % len(_DASHES)]
        for input_number, (label, path) in enumerate(_paths(curve, labels)):
            if by_class:
                colour = labels.index(label)
                name = f"{noise}, class {label}" if len(curves) > 1 else f"class {label}"
            else:
                colour = input_number % _MOST_COLOURS
                name = noise
            style = {"color": f"C{colour}", "linewidth": 0.9, "alpha": 0.8, "markersize": 2}
            legend = None if name in in_the_legend else name
            ax.plot(*np.transpose(path), f".{dashes}", label=legend, **style)
            in_the_legend.add(name)
    _mark_the_unreliable(points, ax)
    return _finish(ax)


def _points(curve: Curve) -> list[tuple[int, Record]]:
    """Return each record of a curve with its epoch or step."""
    return [(time, record) for time, panel in curve.items() for record in panel]


def _paths(curve: Curve, labels: list[str]) -> list[tuple[str, list[tuple[int, float]]]]:
    """Return each input's label and its log10 p over time, in the order of the `labels`."""
    paths = defaultdict(list)
    for time, record in _points(curve):
        paths[record.label, record.input_id].append((time, record.log10_p))
    labelled = [(label, path) for (label, _), path in paths.items()]
    return sorted(labelled, key=lambda pair: labels.index(pair[0]))


def _mark_the_unreliable(points: list[tuple[int, Record]], ax: Any) -> None:
    crosses = [
        (time, record.log10_p) for time, record in points if record.status == Status.UNRELIABLE
    ]
    if crosses:
        ax.plot(*np.transpose(crosses), "kx", markersize=4, label="unreliable")


def _prepare(
    records: Sequence[Record], stage: str | None, ax: Any, ylabel: str
) -> tuple[dict[str, Curve], Any]:
    """Return each noise's curve in one stage, and labelled axes to draw them on."""
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or this package's `plot` extra."
        ) from error
    records = _of_stage(records, stage)
    validations = {(record.epoch, record.step) for record in records}
    epochs = {record.epoch for record in records}
    axis = "epoch" if len(epochs) == len(validations) else "step"
    curves: dict[str, Curve] = defaultdict(lambda: defaultdict(list))
    for record in sorted(records, key=lambda record: getattr(record, axis)):
        curves[record.noise][getattr(record, axis)].append(record)

    if ax is None:
        _, ax = pyplot.subplots(layout="constrained")
    ax.set(xlabel=axis, ylabel=ylabel)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    return curves, ax


def _of_stage(records: Sequence[Record], stage: str | None) -> list[Record]:
    """Return the records of a stage. By default that is the fit, or else the first one."""
    stages = list(dict.fromkeys(record.stage for record in records))
    if not stage:
        stage = "fit" if "fit" in stages or not stages else stages[0]
    if stage not in stages:
        raise ValueError(f"The history has no {stage!r} records to plot. Its stages: {stages}.")
    return [record for record in records if record.stage == stage]


def _finish(ax: Any) -> tuple[Any, Any]:
    """Add the legend, and return the figure and the axes."""
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, fontsize="small")
    return ax.figure, ax
