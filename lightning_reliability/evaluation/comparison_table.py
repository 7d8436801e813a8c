"""The one table of a comparison, which it prints as and which its page shows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping

from lightning_reliability.engine.figures.changes import FEWEST_DRAWS
from lightning_reliability.engine.pairing import MeanDifference, ModelDifference, RateDifference
from lightning_reliability.engine.prices import Prices
from lightning_reliability.evaluation.contents import EvaluationContents, UnderNoise
from lightning_reliability.evaluation.differences import (
    UNPAIRED_METRICS,
    WITHOUT_LABELS,
    have_paired_metrics,
    metric_differences,
    rate_figures,
)
from lightning_reliability.report.summary import Summary
from lightning_reliability.report.text import (
    NOT_MEASURED,
    TOO_UNCERTAIN,
    Shown,
    TextTable,
    counted,
    metric_text,
    percent,
    points_with_interval,
    shown_decades,
    shown_mean,
    shown_share,
)

_HEADER = ("", "baseline", "candidate", "change")
_KEY = (
    "Both models met the same rows and the same draws. p is the chance that noise makes one input "
    "fail, and a decade is a factor of ten. Brackets are 95% intervals. Those in percentage points "
    "hold for new inputs like these, so once each row has several draws, only more inputs narrow "
    "them. A metric's interval is for these rows."
)
# The table has a line for no more classes than this, those whose error rate has grown most.
_MOST_CLASSES = 10
Line = list[str]


def comparison_table(
    baseline: EvaluationContents,
    candidate: EvaluationContents,
    differences: Mapping[str, ModelDifference],
    reason: str,
    class_name: Callable[[int], str] = str,
) -> TextTable:
    """Return both models' figures and their differences, under a heading for each noise.

    Args:
        reason: Why there are no `differences`, if there are none.
    """
    lines = []
    notes = [reason] if reason else []
    for noise, before in baseline.noises.items():
        after = candidate.noises[noise]
        if noise in differences:
            difference = differences[noise]
            rows = counted(difference.by_group[None].counted["inputs"], "row")
            lines.append([f"{baseline.title(noise)}, {rows}", "", "", ""])
            summaries = (baseline.estimates[noise].summary, candidate.estimates[noise].summary)
            lines += _lines_of(difference, *summaries, class_name)
            notes += _notes_on(noise, difference, *summaries, baseline.prices)
        else:
            lines.append([noise, "", "", ""])
            lines += _unpaired_lines(before, after)
        lines += _metric_lines(before, after)
        if not have_paired_metrics(before, after):
            notes.append(UNPAIRED_METRICS)
        notes += [model.contradiction for model in (before, after) if model.contradiction]
    if differences:
        notes.append(_KEY)
    return TextTable(_HEADER, lines, list(dict.fromkeys(notes)))


def _lines_of(
    difference: ModelDifference, before: Summary, after: Summary, class_name: Callable[[int], str]
) -> Iterator[Line]:
    """Yield the lines of one noise. A figure that is known of neither model gets none."""
    whole_set = rate_figures(difference.by_group[None])
    if difference.has_labels:
        yield _rate_line("  fail without noise", whole_set, "clean_error_rate")
    yield _rate_line("  fail under noise", whole_set, "error_rate")
    for group, of_the_group in difference.by_group.items():
        if group is not None:
            yield _rate_line(f"    group {group}", rate_figures(of_the_group), "error_rate")
    for label in _changed_classes(difference.by_class)[:_MOST_CLASSES]:
        figures = rate_figures(difference.by_class[label])
        yield _rate_line(f"    class {class_name(label)}", figures, "error_rate")
    if not (whole_set["baseline_error_rate"] and whole_set["candidate_error_rate"]):
        rates = [percent(model.figures["population_error_rate"]) for model in (before, after)]
        yield ["    estimated, not counted", *rates, ""]

    growth = _growth_in_decades(difference.mean)
    if growth.headline != NOT_MEASURED:
        means = [
            shown_mean(mean, model.figures["population_mean_stderr"]).headline
            for mean, model in zip(difference.mean[:2], (before, after), strict=True)
        ]
        yield [
            "  mean log10 p",
            *means,
            str(growth._replace(headline=f"{growth.headline} decades")),
        ]
    shares = [str(shown_share(model.figures)) for model in (before, after)]
    if set(shares) != {NOT_MEASURED}:
        yield [f"  inputs with p < {after.p_critical:g}", *shares, ""]


def _rate_line(title: str, figures: Mapping[str, float], rate: str) -> Line:
    if not figures["inputs"]:
        return [title, NOT_MEASURED, NOT_MEASURED, ""]
    change = ""
    if f"{rate}_difference" in figures:
        growth, lower, upper = (
            figures[f"{rate}_difference{end}"] for end in ("", "_lower", "_upper")
        )
        change = points_with_interval(growth, lower, upper)
    return [
        title,
        percent(figures[f"baseline_{rate}"]),
        percent(figures[f"candidate_{rate}"]),
        change,
    ]


def _changed_classes(by_class: Mapping[int, RateDifference]) -> list[int]:
    """Return the classes whose error rate has changed, the one that has grown most first."""
    if len(by_class) < 2:
        return []
    growth = {
        label: difference.counted["candidate_error_rate"]
        - difference.counted["baseline_error_rate"]
        for label, difference in by_class.items()
    }
    changed = [label for label in growth if abs(growth[label]) > 0]
    return sorted(changed, key=lambda label: -growth[label])


def _growth_in_decades(mean: MeanDifference) -> Shown:
    return shown_decades(mean.candidate - mean.baseline, mean.lower, mean.upper, sign="+")


def _notes_on(
    noise: str, difference: ModelDifference, before: Summary, after: Summary, prices: Prices | None
) -> Iterator[str]:
    """Yield what the table cannot say of one noise: the changed inputs, and what is missing."""
    counts = difference.by_group[None].counted
    changed = difference.changed
    if difference.rows is not None:
        yield _note_without_noise(counts, has_labels=difference.has_labels)
        regressed = counted(len(changed.regressions), "input")
        ending = ", counting those that change without noise" if difference.has_labels else ""
        yield (
            f"Under {noise}, {regressed} regressed and {len(changed.improvements):,} "
            f"improved{ending}."
        )
        draws = difference.rows["baseline_draws"].max(initial=0)
        if draws < FEWEST_DRAWS and prices is not None and prices.rows:
            budget = prices.budget_for_rounds(FEWEST_DRAWS)
            yield (
                f"Each row had {counted(draws, 'draw')}, too few to show that a single input has "
                f"changed. To find more of those, pass budget={budget}, and data with a length."
            )
    if len(_changed_classes(difference.by_class)) > _MOST_CLASSES:
        yield "More classes have changed than the table shows. `classes()` has them all."
    for role, summary, other in (("Baseline", before, after), ("Candidate", after, before)):
        for objection in summary.objections:
            yield objection if objection in other.objections else f"{role}: {objection}"
        yield from summary.omissions
        if summary.never_failed_note:
            yield f"{role}: {summary.never_failed_note}"
    growth = _growth_in_decades(difference.mean)
    is_a_range = growth.is_rough and growth.headline != NOT_MEASURED
    # No budget narrows what unmeasured rows have widened.
    if is_a_range and after.remedy and not (before.objections or after.objections):
        yield f"{TOO_UNCERTAIN} {after.remedy}"


def _note_without_noise(counts: Mapping[str, float], *, has_labels: bool) -> str:
    """Say what the candidate changes on the clean inputs."""
    if has_labels:
        broken = counted(counts["broken_inputs"], "input")
        mended = counts["mended_inputs"]
        return f"Without noise, the candidate breaks {broken} and mends {mended:,.0f}."
    note = WITHOUT_LABELS
    if "changed_answers" in counts:
        note += f" The two answer differently on {counted(counts['changed_answers'], 'input')}."
    return note


def _unpaired_lines(before: UnderNoise, after: UnderNoise) -> Iterator[Line]:
    """Yield each model's own error rates, of a comparison that came to no difference."""
    titles = {"clean_error_rate": "fail without noise", "population_error_rate": "fail under noise"}
    for key, title in titles.items():
        if key in before.figures or key in after.figures:
            rates = [model.figures.get(key) for model in (before, after)]
            cells = [NOT_MEASURED if rate is None else percent(rate) for rate in rates]
            yield [f"  {title}", *cells, ""]


def _metric_lines(before: UnderNoise, after: UnderNoise) -> Iterator[Line]:
    """Yield two lines for each metric that both models have."""
    of_the_baseline = before.metrics
    of_the_candidate = after.metrics
    for key, change in metric_differences(before, after).items():
        both = (of_the_baseline[key], of_the_candidate[key])
        clean = [_number(metric.clean) for metric in both]
        yield [f"  {key} without noise", *clean, _number(change.clean, "+")]
        noisy = [_number(metric.noisy) for metric in both]
        yield [f"  {key} under noise", *noisy, metric_text(change, digits=3, sign="+")]


def _number(value: float, sign: str = "") -> str:
    return NOT_MEASURED if math.isnan(value) else f"{value:{sign}.4g}"
