"""Turn the table of one measurement into its summary: the set, its groups and its classes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_reliability.engine.figures.prediction import Cells, Predictor
from lightning_reliability.engine.figures.set_figures import SetFigures
from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.table import Table
from lightning_reliability.estimate import Estimate, summarize
from lightning_reliability.report.summary import ClassRow, Summary
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.sampling_error import PanelMean, error_of_a_change

# Of more classes, only the weakest are stored.
_MOST_CLASSES = 40
# A rough order picks the classes that are worked out. It is not the final one, so it picks more.
_MOST_CLASSES_WORKED_OUT = 2 * _MOST_CLASSES
# A panel input's residual and prediction are stored with so many decimals.
_PANEL_DECIMALS = 4


def summarized(
    table: Table,
    census: Census,
    panel: Sequence[Example],
    estimate: Estimate,
    p_critical: float,
    earlier: PanelMean | None,
) -> tuple[Summary, PanelMean]:
    """Return the summary, and the mean that the next measurement's change is taken from.

    Args:
        estimate: The estimate of the panel.
        earlier: The mean that the last measurement gave, if there was one.
    """
    floor = math.log10(estimate.p_min)
    predictor = Predictor.fitted(table, Cells.of(floor, math.log10(p_critical)))
    every_row = np.ones(len(table), dtype=bool)
    whole_set = SetFigures(table, every_row, len(census), predictor, census.dropped)
    mean = _panel_mean(whole_set, panel)
    predicted_rows = int((table.measured & (table.guess_weight > 0)).sum())

    figures = {name: float(figure) for name, figure in summarize(estimate, p_critical).items()}
    figures |= whole_set.by_name(p_critical)
    if earlier is not None:
        stderr = error_of_a_change(earlier, mean, predicted_rows, len(census))
        figures["population_change"] = mean.mean - earlier.mean
        figures["population_change_stderr"] = min(stderr, -floor)
    figures |= _rows_in_no_figure(~table.measured, census.left_out.total(), census.dropped)
    if repeated := (~census.is_first).sum():
        figures["repeated_rows"] = float(repeated)

    has_groups = any(name is not None for name in census.names)
    domain = whole_set.domain
    summary = Summary(
        figures=figures,
        p_min=estimate.p_min,
        p_critical=float(p_critical),
        surveyed=len(whole_set.rows),
        classes=_class_rows(table, predictor),
        distribution=None if domain is None else whole_set.curve(),
        groups=_group_rows(table, census, predictor, p_critical) if has_groups else None,
        residuals=_in_panel_order(mean.residuals, panel),
        predictions=_in_panel_order(mean.predictions, panel),
        far_residual=mean.far,
        regressed=predicted_rows,
        simulation_variance=mean.noise,
        shared_error=0.0 if domain is None else domain.doubt(domain.log10_p) / Z_95,
        rows=len(census),
    )
    return summary, mean


def _panel_mean(whole_set: SetFigures, panel: Sequence[Example]) -> PanelMean:
    """Return the set's mean log10 p, with each panel input's part in it for a paired change."""
    mean, _ = whole_set.mean
    domain = whole_set.domain
    if domain is None:
        return PanelMean(mean=mean, noise=0.0, residuals={})
    quantity = domain.log10_p
    # A chosen row enters the mean by its own estimate, as if that had been predicted.
    predictions = np.where(domain.table.chosen, quantity.estimated, quantity.predicted)
    residuals = quantity.estimated - predictions
    row_of_key = {key: row for row, key in enumerate(domain.table.key.tolist())}
    row_of_id = {
        example.input_id: row_of_key[example.key] for example in panel if example.key in row_of_key
    }
    # A row without a value may have changed by any amount, so its doubt does not cancel in a pair.
    variance_in_doubt = (domain.doubt_without_values(quantity) / Z_95) ** 2
    return PanelMean(
        mean=mean,
        noise=domain.simulation_variance(quantity) + variance_in_doubt,
        residuals={input_id: float(residuals[row]) for input_id, row in row_of_id.items()},
        predictions={input_id: float(predictions[row]) for input_id, row in row_of_id.items()},
        far=quantity.far,
    )


def _in_panel_order(by_id: dict[str, float], panel: Sequence[Example]) -> list[float | None]:
    """Return each panel input's number, rounded, or None where it has none."""
    numbers = [by_id.get(example.input_id) for example in panel]
    return [None if number is None else round(number, _PANEL_DECIMALS) for number in numbers]


def _rows_in_no_figure(unmeasured: np.ndarray, unlabelled: int, dropped: int) -> dict[str, float]:
    """Count the rows that no figure is of. A key appears only where there are such rows."""
    counts = {
        "unmeasured_rows": unmeasured.sum() + dropped,
        "dropped_rows": dropped,
        "unlabelled_rows": unlabelled,
    }
    return {name: float(count) for name, count in counts.items() if count}


# Groups


def _group_rows(
    table: Table, census: Census, predictor: Predictor, p_critical: float
) -> list[list[Any]]:
    """Return pairs of a group and its figures, the highest error rate first."""
    pairs = []
    for code, (group, size) in enumerate(zip(census.names, census.sizes, strict=True)):
        members = table.group == code
        dropped = census.dropped_from(code)
        unrounded = SetFigures(table, members, size, predictor, dropped).by_name(p_critical)
        figures = {name: float(f"{figure:.5g}") for name, figure in unrounded.items()}
        figures["inputs"] = float((members & (table.weight > 0)).sum())
        figures |= _rows_in_no_figure(members & ~table.measured, census.left_out[group], dropped)
        pairs.append([group, figures])
    return sorted(pairs, key=lambda pair: -pair[1]["population_error_rate"])


# Classes


def _class_rows(table: Table, predictor: Predictor) -> list[ClassRow]:
    """Return the figures of the weakest classes, the highest error rate first.

    There are none unless every row has one right class.
    """
    sample = table[table.measured & (table.weight > 0)]
    if np.isnan(sample.label).any():
        return []
    labels, class_of_row, sizes = np.unique(sample.label, return_inverse=True, return_counts=True)
    rough_rates = np.bincount(class_of_row, _rough_p(sample), len(labels)) / sizes
    weakest = labels[np.argsort(-rough_rates, kind="stable")[:_MOST_CLASSES_WORKED_OUT]]
    class_rows = [_class_row(table, int(label), predictor) for label in weakest]
    return sorted(class_rows, key=_weakest_first)[:_MOST_CLASSES]


def _weakest_first(row: ClassRow) -> tuple[float, float, int]:
    assert row.error_rate is not None  # Only the rows of old histories lack it.
    return -row.error_rate, -row.mean_log10_p, row.label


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
    """Return the class that most failures of these rows turn into, and its share of them."""
    rows = rows[~np.isnan(rows.rival)]
    if not len(rows):
        return None, 0.0
    p = rows.plain_rate if rows.failures.any() else _rough_p(rows)
    rivals, rival_of_row = np.unique(rows.rival, return_inverse=True)
    failures = np.bincount(rival_of_row, p * rows.weight)
    return int(rivals[failures.argmax()]), float(failures.max() / failures.sum())


def _rough_p(rows: Table) -> np.ndarray:
    """Return each row's estimate of p, or else a guess that is only good for ranking."""
    return 10 ** np.where(rows.has_value, rows.log10_p, rows.weakness)
