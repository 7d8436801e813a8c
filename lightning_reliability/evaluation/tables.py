"""The tables that an `Evaluation` and a `ModelComparison` print as."""

from __future__ import annotations

from collections.abc import Mapping

from lightning_reliability.engine.pairing import ModelDifference
from lightning_reliability.evaluation.contents import EvaluationContents, UnderNoise
from lightning_reliability.evaluation.requirement import growth_figures
from lightning_reliability.report.text import (
    TOO_UNCERTAIN,
    Shown,
    TextTable,
    metric_text,
    odds,
    percent,
    percentage_points,
    shown_median,
    shown_share,
    with_interval,
)

_PLAIN_HEADER = ("noise", "inputs", "fail without noise", "fail under noise")
_COMPARISON_HEADER = (
    "noise",
    "inputs",
    "baseline fails",
    "candidate fails",
    "growth in points",
    "growth of p in decades",
)
_COMPARISON_NOTE = (
    "p is the chance that noise makes one input fail, and its growth is the mean over all inputs. "
    "A decade is a factor of ten. Brackets are 95% intervals. The growth in percentage points "
    "comes from counting failures alone. Its interval holds for new inputs like these, so it "
    "narrows with more inputs, and hardly with a larger budget."
)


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
    return [percent(figures["clean_error_rate"]), with_interval(figures, "population_error_rate")]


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


def comparison_table(
    baseline: EvaluationContents,
    candidate: EvaluationContents,
    differences: Mapping[str, ModelDifference],
    growth_of_p: Mapping[str, Shown],
) -> TextTable:
    """Return both models' error rates and their difference, for each noise and group."""
    rows = []
    notes = [_COMPARISON_NOTE]
    for name, difference in differences.items():
        before = baseline.estimates[name].summary
        after = candidate.estimates[name].summary
        for group, evidence in difference.growth.items():
            if group is None:
                title = before.titled(name)
                both_figures = [before.figures, after.figures]
                decades = str(growth_of_p[name])
            else:
                title = f"  {group}"
                both_figures = [before.group_figures()[group], after.group_figures()[group]]
                decades = ""
            rates = [percent(figures["population_error_rate"]) for figures in both_figures]
            growth = with_interval(
                growth_figures(evidence), "error_rate_difference", percentage_points
            )
            rows.append([title, f"{len(evidence.most):,}", *rates, growth, decades])
        for summary in (before, after):
            notes += [*summary.objections, *summary.omissions]
        if growth_of_p[name].is_rough and after.remedy:
            notes.append(f"{TOO_UNCERTAIN} {after.remedy}")
        notes += _paired_metric_notes(name, baseline, candidate)
    return TextTable(_COMPARISON_HEADER, rows, _without_repeats(notes))


def side_by_side_table(
    baseline: EvaluationContents, candidate: EvaluationContents, reason: str
) -> TextTable:
    """Return each model's own rows, for a comparison that came to no difference."""
    tables = {"baseline": evaluation_table(baseline), "candidate": evaluation_table(candidate)}
    header = max((table.header for table in tables.values()), key=len)
    rows = []
    for model, table in tables.items():
        padding = ["-"] * (len(header) - len(table.header))
        rows += [[model, *row, *padding] for row in table.rows]
    notes = [reason]
    for name in baseline.noises:
        notes += _paired_metric_notes(name, baseline, candidate)
    return TextTable(["model", *header], rows, notes)


def _paired_metric_notes(
    noise: str, baseline: EvaluationContents, candidate: EvaluationContents
) -> list[str]:
    """Return a sentence on each metric that both models have."""
    of_the_candidate = candidate.noises[noise].metrics
    notes = []
    for key, before in baseline.noises[noise].metrics.items():
        if key in of_the_candidate:
            after = of_the_candidate[key]
            notes.append(
                f"{key}, from the baseline to the candidate: {before.clean:.4g} to "
                f"{after.clean:.4g} without noise, {metric_text(before)} to {metric_text(after)} "
                f"under {noise}."
            )
    return notes


def _without_repeats(notes: list[str]) -> list[str]:
    return list(dict.fromkeys(notes))
