"""Turn what one validation has learnt into its summary."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lightning_reliability.engine.figures.classes import class_rows, panel_sketches
from lightning_reliability.engine.figures.distribution import Distribution
from lightning_reliability.engine.figures.population import (
    PreviousMean,
    as_earlier,
    change,
    population,
)
from lightning_reliability.engine.figures.sample import Sample
from lightning_reliability.engine.figures.set_figures import group_figures, set_figures
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.estimate import Estimate, summarize
from lightning_reliability.report.summary import Summary
from lightning_reliability.sampling.sketch import Sketch

# A summary must fit in one cell of the history file.
_MOST_RESIDUALS = 1024


def summarized(
    panel: Estimate,
    sample: Sample,
    sketches: Sequence[Sketch],
    examples: Sequence[Example],
    offered: int,
    p_critical: float,
    earlier: PreviousMean | None,
) -> tuple[Summary, PreviousMean]:
    """`sample` and `examples` are the surveyed inputs, the panel first. `sketches` may be empty."""
    figures = {name: float(value) for name, value in summarize(panel, p_critical).items()}
    floor, ids = math.log10(panel.p_min), [each.input_id for each in examples[: len(panel)]]
    # Inputs after the last sketch have had a single draw.
    last = max((at for at, each in enumerate(sketches) if not math.isnan(each.log10_p)), default=-1)
    sketched = sketches[: last + 1] if last >= len(panel) else []
    now = population(panel, np.array([x.log10_p for x in sketched]) if sketched else None, offered)
    figures.update(now.figures)
    if earlier is not None:
        figures.update(change(now, ids, earlier, floor))

    # Inputs at fault stay out.
    kept = (sample.draws > 0) | (sample.estimated & (not sketches))
    sample, offered = sample[kept], offered - int((~kept).sum())
    groups = [each.group for each, keep in zip(examples, kept, strict=True) if keep]
    figures.update(set_figures(sample, offered, p_critical))
    by_class = sketched if len(sketched) == len(now.guesses) else panel_sketches(panel)
    residuals = [None if math.isnan(x) else round(x, 4) for x in now.residuals.tolist()]
    grouped = any(each is not None for each in groups)
    summary = Summary(
        figures,
        panel.p_min,
        float(p_critical),
        len(sample),
        class_rows(now, panel, by_class),
        distribution=Distribution(sample, offered).curve(floor) if len(sample) else None,
        groups=group_figures(sample, groups, offered, p_critical, floor) if grouped else None,
        residuals=residuals if len(residuals) <= _MOST_RESIDUALS else None,
        regressed=now.size,
        simulation_variance=now.noise,
    )
    return summary, as_earlier(now, ids)
