"""The figures of each class."""

from __future__ import annotations

from collections import Counter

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
    rivals = Counter(rows.rival[~np.isnan(rows.rival)].astype(int).tolist())
    rival, count = rivals.most_common(1)[0] if rivals else (None, 0)
    return ClassRow(
        label=label,
        inputs=len(rows),
        estimated=estimated,
        mean_log10_p=round(mean, 2),
        stderr=round(stderr, 2) if estimated > 1 else None,
        clean_errors=int(rows.clean_fails.sum()),
        rival=rival,
        rival_share=round(count / max(rivals.total(), 1), 2),
        error_rate=float(f"{figures.error_rate.value:.3g}"),
    )
