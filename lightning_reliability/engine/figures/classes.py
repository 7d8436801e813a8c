"""The figures of each class."""

from __future__ import annotations

import numpy as np

from lightning_reliability.engine.figures.prediction import Predictor
from lightning_reliability.engine.figures.set_figures import SetFigures
from lightning_reliability.engine.table import Table
from lightning_reliability.report.summary import ClassRow

# Of more classes, only the weakest are stored.
MOST_CLASSES = 40


def class_rows(table: Table, predictor: Predictor) -> list[ClassRow]:
    """The highest error rate first. There are none unless every row has one right class."""
    sample = table[table.measured & (table.weight > 0)]
    if np.isnan(sample.label).any():
        return []
    labels, places, sizes = np.unique(sample.label, return_inverse=True, return_counts=True)
    rough_log10_p = np.where(sample.has_value, sample.log10_p, sample.weakness)
    rough_rates = np.bincount(places, 10**rough_log10_p, len(labels)) / sizes
    # The rough order is not the final one, so twice as many are worked out.
    weakest = labels[np.argsort(-rough_rates, kind="stable")[: 2 * MOST_CLASSES]]
    rows = [_class_row(table, int(label), predictor) for label in weakest]
    rows.sort(key=lambda row: (-(row.error_rate or 0), -row.mean_log10_p, row.label))
    return rows[:MOST_CLASSES]


def _class_row(table: Table, label: int, predictor: Predictor) -> ClassRow:
    members = (table.label == label) & table.measured
    figures = SetFigures(table, members, table.weight[members].sum(), predictor)
    rows = figures.rows
    mean, stderr = figures.mean
    estimated = int(rows.sampled.sum())
    rival, rival_share = _leading_rival(rows)
    return ClassRow(
        label=label,
        inputs=len(rows),
        estimated=estimated,
        mean_log10_p=round(mean, 2),
        stderr=round(stderr, 2) if estimated > 1 else None,
        clean_errors=int(rows.clean_fails.sum()),
        rival=rival,
        rival_share=round(rival_share, 2),
        error_rate=float(f"{figures.error_rate.value:.3g}"),
    )


def _leading_rival(rows: Table) -> tuple[int | None, float]:
    """The class that most failures turn into, and its share of them."""
    rows = rows[~np.isnan(rows.rival)]
    if not len(rows):
        return None, 0.0
    if rows.failures.any():
        p = rows.plain_rate
    else:
        p = 10 ** np.where(rows.has_value, rows.log10_p, rows.weakness)
    rivals, places = np.unique(rows.rival, return_inverse=True)
    failures = np.bincount(places, p * rows.weight)
    return int(rivals[failures.argmax()]), float(failures.max() / failures.sum())
