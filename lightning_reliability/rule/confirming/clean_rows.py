"""The sign that our rule fails most clean rows, while the step takes them to be right."""

from __future__ import annotations

from dataclasses import replace

import torch

from lightning_reliability.engine.calls.measured import MeasuredCall, Standing
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.images import Images
from lightning_reliability.rule.confirming.steps_of_one_row import is_whole_rows
from lightning_reliability.rule.confirming.trial import REMEDY, Trial, is_same, with_target
from lightning_reliability.rule.replaying.whole import Values, is_handed_on
from lightning_reliability.scores.boxes import CLASS

# So many rows of the first batch are looked at.
_ROWS = 12


def with_sign_of_the_clean_rows(trial: Trial, measured: MeasuredCall) -> MeasuredCall:
    """With a warning in its check, if the rule is only assumed and the sign shows."""
    check = measured.check
    if check is None or check.standing is not Standing.ASSUMED or not trial.examples:
        return measured
    if isinstance(measured.kind, Images):
        warning = _of_boxes(trial, measured.kind)
    else:
        warning = _of_labels(trial) if trial.is_inferred else None
    if warning is None:
        return measured
    if trial.is_sanity_check:
        # An untrained model is wrong on most rows by any rule.
        return replace(measured, check=check._replace(is_provisional=True))
    return replace(measured, check=check._replace(warnings=(*check.warnings, warning)))


def _of_boxes(trial: Trial, kind: Images) -> str | None:
    """A detector that is sure of boxes where no object is has most likely other coordinates."""
    objects = kind.objects
    labelled = [each.y is not None and len(each.y) > 0 for each in trial.examples]
    if objects.outputs is None or len(objects.outputs) != len(labelled):
        return None
    outputs = objects.outputs.cpu()
    has_boxes = (objects.score.clean_targets(outputs)[..., CLASS] >= 0).any(1)
    finds_an_object = objects.score.can_fail(objects.objects(outputs, trial.examples))
    misses = torch.tensor(labelled) & has_boxes & ~finds_an_object
    if 2 * int(misses.sum()) <= sum(labelled):
        return None
    return (
        "In most images, none of the detector's confident boxes matches a labelled object. If the "
        "step rescales the boxes, or changes their coordinates or classes before it judges them, "
        "pass `forward=lambda module, images: ...`, which does the same."
    )


def _of_labels(trial: Trial) -> str | None:
    """Rows that we fail with either of two labels must look alike to a count that agrees."""
    noise = next(iter(trial.run.settings.simulations))
    groups = trial.run.worker().groups(
        trial.examples[:_ROWS], trial.run.settings.simulations[noise]
    )
    rows = max(groups, key=len)
    if rows[0].y is None:
        return None
    fails = _fails(trial, noise, rows)
    if 2 * sum(fails) <= len(rows):
        return None

    # Each row gets the label of the one before it.
    swapped = [with_target(row, rows[at - 1].parts[str(row.target)]) for at, row in enumerate(rows)]
    still_fails = _fails(trial, noise, swapped)
    places = [at for at in range(len(rows)) if fails[at] and still_fails[at]]
    if not places:
        return None
    own = trial.step_on([rows[at] for at in places])
    other = trial.step_on([swapped[at] for at in places])
    counts = [
        x for x in own if _is_a_count(x, own, len(places)) and _is_a_count(x, other, len(places))
    ]
    finds_none_right = any(is_same(x, own, other) and not own[x].any() for x in counts)
    differing = [name for name in counts if not is_same(name, own, other)]
    if finds_none_right or not differing:
        return None
    return (
        f"The measured rule fails {sum(fails)} of {len(rows)} rows without any noise, but the "
        f"step's {differing[0]} takes some of those to be right. {REMEDY}"
    )


def _fails(trial: Trial, noise: str, rows: list[Example]) -> list[bool]:
    with trial.problem(noise, rows) as problem:
        assert problem.runner.clean_scores is not None
        return (problem.runner.clean_scores >= 0).tolist()


def _is_a_count(name: str, values: Values, rows: int) -> bool:
    """Whether it is a single number, which a whole number of rows gives as a share or percent."""
    if name not in values or is_handed_on(name) or values[name].numel() != 1:
        return False
    value = float(values[name])
    return abs(value) <= 100 * rows and is_whole_rows(value, rows)
