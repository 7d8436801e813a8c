"""What the survey and the panel say of each class."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from lightning_reliability.engine.figures.error_rate import error_rate
from lightning_reliability.engine.figures.population import Population
from lightning_reliability.engine.figures.sample import Sample
from lightning_reliability.estimate import Estimate
from lightning_reliability.report.summary import ClassRow
from lightning_reliability.sampling.sketch import Sketch
from lightning_reliability.tensors.normal import Z_95

# Of more classes, only the weakest are stored.
MOST_CLASSES = 40


def panel_sketches(estimate: Estimate) -> list[Sketch]:
    """The panel's own results, in the form of the survey's."""
    nothing = estimate.log10_p * math.nan

    def column(name: str) -> list[float]:
        return estimate.diagnostics.get(name, nothing).tolist()

    def whole(name: str, otherwise: int | None) -> list[Any]:
        return [otherwise if math.isnan(each) else int(each) for each in column(name)]

    counts = (whole(name, 0) for name in ("plain_hits", "plain_draws"))
    classes = (whole(name, None) for name in ("label", "clean_class", "failure_class"))
    rows = zip(estimate.log10_p.tolist(), column("clean_score"), *counts, *classes, strict=True)
    return [Sketch(*row) for row in rows]


def class_rows(
    now: Population, estimate: Estimate, sketches: Sequence[Sketch], sample: Sample, size: int
) -> list[ClassRow]:
    """The highest error rate first. The `sample` is a random one of `size` rows.

    A class's mean is that of its corrected sketches, shifted by its panel inputs' errors.
    """
    if (np.isnan(sample.label) & (sample.draws > 0)).any():
        return []  # Some rows have several right answers.
    rows, floor, places = [], math.log10(estimate.p_min), defaultdict(list)
    for at, each in enumerate(sketches):
        places[each.label].append(at)
    sample = sample[~np.isnan(sample.label)]
    labels, codes, counts = np.unique(sample.label, return_inverse=True, return_counts=True)
    rough = (
        np.bincount(
            codes,
            np.where(sample.draws > 0, sample.plain_rate + 10**sample.guess / 2, sample.value),
        )
        / counts
    )
    for label in labels[np.argsort(-rough)[: 2 * MOST_CLASSES]].astype(int).tolist():
        own, members = places[label], sample[sample.label == label]
        estimated = [at for at in own if at < len(estimate) and not math.isnan(now.residuals[at])]
        errors = estimate.log10_p.numpy()[estimated] - now.guesses[estimated]
        guessed = now.guesses[own] if own else members.guess
        mean, stderr = np.nanmean(guessed) + (errors.mean() if estimated else 0.0), None
        if len(estimated) > 1:
            # A few residuals can be alike by chance, so the panel's count as three more.
            spread = (((errors - errors.mean()) ** 2).sum() + 3 * now.scatter**2) / (
                len(errors) + 2
            )
            share = len(own) / len(sketches)
            unseen = max(0.0, 1 / len(errors) - 1 / (share * now.size))
            widening = stats.t.ppf(0.975, len(errors) + 2) / Z_95
            stderr = round(math.sqrt(spread * unseen * widening**2 + now.noise / share), 2)
        rivals = Counter(sketches[at].rival for at in own if sketches[at].rival is not None)
        rival, count = rivals.most_common(1)[0] if rivals else (None, 0)
        rows.append(
            ClassRow(
                label=label,
                inputs=len(members),
                estimated=len(estimated),
                mean_log10_p=round(float(np.clip(mean, floor, 0)), 2),
                stderr=stderr,
                clean_errors=int(members.clean_fails.sum()),
                rival=rival,
                rival_share=round(count / max(rivals.total(), 1), 2),
                error_rate=float(
                    f"{error_rate(members, size * len(members) // len(sample)).value:.3g}"
                ),
            )
        )
    return sorted(rows, key=lambda row: (-(row.error_rate or 0), -row.mean_log10_p, row.label))[
        :MOST_CLASSES
    ]
