"""Turn the table of one measurement into its summary."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_reliability.engine.figures.classes import class_rows
from lightning_reliability.engine.figures.prediction import Cells, Predictor
from lightning_reliability.engine.figures.set_figures import SetFigures
from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.table import Table
from lightning_reliability.estimate import Estimate, summarize
from lightning_reliability.report.summary import Summary
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.sampling_error import PanelMean, error_of_a_change


def summarized(
    table: Table,
    census: Census,
    panel: Sequence[Example],
    estimate: Estimate,
    p_critical: float,
    earlier: PanelMean | None,
) -> tuple[Summary, PanelMean]:
    """The summary, and what the next measurement's change is taken from.

    Args:
        estimate: The panel's.
        earlier: What the last measurement gave, if there was one.
    """
    floor = math.log10(estimate.p_min)
    predictor = Predictor.fitted(table, Cells.of(floor, math.log10(p_critical)))
    whole = SetFigures(table, np.ones(len(table), dtype=bool), len(census), predictor)
    now = _panel_mean(whole, panel)
    predicted = int((table.measured & (table.guess_weight > 0)).sum())

    figures = {name: float(value) for name, value in summarize(estimate, p_critical).items()}
    figures |= whole.by_name(p_critical)
    if earlier is not None:
        stderr = error_of_a_change(earlier, now, predicted, len(census))
        figures["population_change"] = now.mean - earlier.mean
        figures["population_change_stderr"] = min(stderr, -floor)
    figures |= _rows_in_no_figure(~table.measured, census.left_out.total())

    def by_input(values: dict[str, float]) -> list[float | None]:
        return [round(values[x.input_id], 4) if x.input_id in values else None for x in panel]

    grouped = any(name is not None for name in census.names)
    domain = whole.domain
    summary = Summary(
        figures=figures,
        p_min=estimate.p_min,
        p_critical=float(p_critical),
        surveyed=len(whole.rows),
        classes=class_rows(table, predictor),
        distribution=None if domain is None else whole.curve(),
        groups=_groups(table, census, predictor, p_critical) if grouped else None,
        residuals=by_input(now.residuals),
        predictions=by_input(now.predictions),
        far_residual=now.far,
        regressed=predicted,
        simulation_variance=now.noise,
        shared_error=0.0 if domain is None else domain.doubt(domain.log10_p) / Z_95,
        rows=len(census),
    )
    return summary, now


def _panel_mean(whole: SetFigures, panel: Sequence[Example]) -> PanelMean:
    mean, _ = whole.mean
    if (domain := whole.domain) is None:
        return PanelMean(mean, 0.0, {})
    quantity = domain.log10_p
    # A chosen row enters the mean by its own estimate, as if that had been predicted.
    predictions = np.where(domain.table.chosen, quantity.estimated, quantity.predicted)
    residuals = quantity.estimated - predictions
    row_of = {key: row for row, key in enumerate(domain.table.key.tolist())}
    rows = {each.input_id: row_of[each.key] for each in panel if each.key in row_of}
    return PanelMean(
        mean=mean,
        noise=domain.simulation_variance(quantity),
        residuals={name: float(residuals[row]) for name, row in rows.items()},
        predictions={name: float(predictions[row]) for name, row in rows.items()},
        far=quantity.far,
    )


def _groups(
    table: Table, census: Census, predictor: Predictor, p_critical: float
) -> list[list[Any]]:
    """Pairs of a group and its figures, the highest error rate first."""
    found = []
    for code, (name, size) in enumerate(zip(census.names, census.sizes, strict=True)):
        members = table.group == code
        figures = SetFigures(table, members, size, predictor).by_name(p_critical)
        figures = {key: float(f"{value:.5g}") for key, value in figures.items()}
        figures["inputs"] = float((members & (table.weight > 0)).sum())
        figures |= _rows_in_no_figure(members & ~table.measured, census.left_out[name])
        found.append([name, figures])
    return sorted(found, key=lambda pair: -pair[1]["population_error_rate"])


def _rows_in_no_figure(unmeasured: np.ndarray, unlabelled: int) -> dict[str, float]:
    """These keys appear only where there are such rows."""
    counts = {"unmeasured_rows": unmeasured.sum(), "unlabelled_rows": unlabelled}
    return {name: float(count) for name, count in counts.items() if count}
