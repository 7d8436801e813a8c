"""The table that an `Evaluation` prints as."""

from __future__ import annotations

from collections.abc import Mapping

from lightning_reliability.evaluation.contents import EvaluationContents, UnderNoise
from lightning_reliability.report.text import (
    TextTable,
    metric_text,
    odds,
    percent,
    shown_error_rate,
    shown_median,
    shown_share,
)

_PLAIN_HEADER = ("noise", "inputs", "fail without noise", "fail under noise")


def evaluation_table(contents: EvaluationContents) -> TextTable:
    """Return a row for each noise and group, or of an incomplete evaluation what there is."""
    if contents.reason:
        return _incomplete_table(contents)
    p_critical = next(iter(contents.estimates.values())).summary.p_critical
    rows = []
    notes = [
        f"p is the chance that noise makes one input fail; {p_critical:g} is {odds(p_critical)}. "
        "Brackets are 95% intervals."
    ]
    for name, estimates in contents.estimates.items():
        summary = estimates.summary
        rows.append(_row(summary.titled(name), summary.surveyed, summary.figures, summary.p_min))
        for group, figures in summary.groups or ():
            rows.append(_row(f"  {group}", figures["inputs"], figures, summary.p_min))
        notes += [*summary.objections, *summary.omissions, *summary.advice]
        notes += _metric_notes(name, contents.noises[name])
    for under_noise in contents.noises.values():
        if under_noise.contradiction:
            notes.append(under_noise.contradiction)
    if flagged := sum(record.status == "unreliable" for record in contents.history):
        notes.append(
            f"{flagged} of {len(contents.history)} full estimates failed their own checks, which "
            "widens the intervals."
        )
    header = (*_PLAIN_HEADER, f"inputs with p < {p_critical:g}", "median p")
    return TextTable(header, rows, _without_repeats(notes))


def _row(name: str, inputs: float, figures: Mapping[str, float], p_min: float) -> list[str]:
    if not inputs:
        return [name, "0", "-", "-", "-", "-"]
    return [
        name,
        f"{inputs:,.0f}",
        *_error_rates(figures),
        str(shown_share(figures)),
        str(shown_median(figures, p_min)),
    ]


def _error_rates(figures: Mapping[str, float]) -> list[str]:
    """Return the cells of the error rates without noise and under it."""
    return [percent(figures["clean_error_rate"]), str(shown_error_rate(figures))]


def _incomplete_table(contents: EvaluationContents) -> TextTable:
    """Return the error rates of each noise. If none has any, those columns are left out."""
    rows = []
    notes = [contents.reason]
    width = 2
    for name, under_noise in contents.noises.items():
        answer = under_noise.plain_answer
        assert answer is not None
        rates = ["-", "-"]
        if answer.figures:
            rates = _error_rates(under_noise.figures)
            width = len(_PLAIN_HEADER)
        rows.append([name, f"{answer.rows:,}", *rates])
        if answer.rows:
            notes += _metric_notes(name, under_noise)
    return TextTable(_PLAIN_HEADER[:width], [row[:width] for row in rows], notes)


def _metric_notes(noise: str, under_noise: UnderNoise) -> list[str]:
    notes = [
        f"{key}: {metric.clean:.4g} without noise, {metric_text(metric)} under {noise}."
        for key, metric in under_noise.metrics.items()
    ]
    answer = under_noise.plain_answer
    if answer is not None and answer.metrics and under_noise.estimates is not None:
        all_rows = under_noise.estimates.summary.rows
        if answer.rows < all_rows:
            notes.append(f"`metrics` are of {answer.rows:,} of the {all_rows:,} rows.")
    return notes


def _without_repeats(notes: list[str]) -> list[str]:
    return list(dict.fromkeys(notes))
