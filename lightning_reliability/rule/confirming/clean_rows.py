"""Look for the sign that our rule fails most clean rows, while the step takes them to be right.

    predicted = logits.numpy().argmax(1) + 1  # The labels start at 1.

We cannot follow the `+ 1`, so our rule fails nearly every row of this model. A poor model would
look the same. The difference is that here the step's own count finds some of those rows right.
"""

from __future__ import annotations

from dataclasses import replace

import torch

from lightning_reliability.engine.calls.measured import MeasuredCall, Standing
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.images import Images
from lightning_reliability.rule.confirming.outcomes import REMEDY
from lightning_reliability.rule.confirming.trial import Trial, is_same, is_whole_rows, with_target
from lightning_reliability.rule.replaying.whole import StepValues, is_handed_on
from lightning_reliability.scores.boxes import CLASS

# So many rows of the first batch are looked at.
_ROWS = 12


def with_sign_of_the_clean_rows(trial: Trial, measured: MeasuredCall) -> MeasuredCall:
    """Return the call with a warning in its check, if its rule is assumed and the sign shows."""
    check = measured.check
    if check is None or check.standing is not Standing.ASSUMED or not trial.examples:
        return measured
    warning = None
    if isinstance(measured.kind, Images):
        warning = _warning_of_boxes(trial, measured.kind)
    elif trial.is_inferred:
        warning = _warning_of_labels(trial)
    if warning is None:
        return measured
    if trial.is_sanity_check:
        # An untrained model is wrong on most rows by any rule.
        return replace(measured, check=check._replace(is_provisional=True))
    return replace(measured, check=check._replace(warnings=(*check.warnings, warning)))


def _warning_of_boxes(trial: Trial, kind: Images) -> str | None:
    """Warn if a detector is sure of boxes where no object is, as with other coordinates."""
    objects = kind.objects
    has_objects = [example.y is not None and len(example.y) > 0 for example in trial.examples]
    if objects.outputs is None or len(objects.outputs) != len(has_objects):
        return None
    outputs = objects.outputs.cpu()
    has_boxes = (objects.score.clean_targets(outputs)[..., CLASS] >= 0).any(1)
    finds_an_object = objects.score.can_fail(objects.reference_objects(outputs, trial.examples))
    misses_all = torch.tensor(has_objects) & has_boxes & ~finds_an_object
    if 2 * int(misses_all.sum()) <= sum(has_objects):
        return None
    return (
        "In most images, none of the detector's confident boxes matches a labelled object. If the "
        "step rescales the boxes, or changes their coordinates or classes before it judges them, "
        "pass a `forward=lambda module, images: ...` that does the same."
    )


def _warning_of_labels(trial: Trial) -> str | None:
    """Warn if most rows fail without noise, and a count of the step judges them otherwise."""
    simulation = trial.run.settings.simulations[trial.first_noise]
    rows = max(trial.run.worker().groups(trial.examples[:_ROWS], simulation), key=len)
    if rows[0].y is None:
        return None
    fails = _fail_without_noise(trial, rows)
    if 2 * sum(fails) <= len(rows):
        return None

    # Each row gets the label of the one before it.
    relabelled = [
        with_target(row, rows[index - 1].parts[str(row.target)]) for index, row in enumerate(rows)
    ]
    still_fails = _fail_without_noise(trial, relabelled)
    indices = [index for index in range(len(rows)) if fails[index] and still_fails[index]]
    if not indices:
        return None
    count = _count_that_tells_apart(
        trial, [rows[index] for index in indices], [relabelled[index] for index in indices]
    )
    if count is None:
        return None
    return (
        f"The measured rule fails {sum(fails)} of {len(rows)} rows without any noise, but the "
        f"step's {count} takes some of those to be right. So the rule may not be the step's. "
        f"{REMEDY}"
    )


def _count_that_tells_apart(
    trial: Trial, rows: list[Example], relabelled: list[Example]
) -> str | None:
    """Return a count that differs between two labellings of rows, all of which our rule fails.

    They must look alike to a count that shares our rule. If a count is zero for both, it does share
    it, and none is returned.
    """
    first = trial.step_on(rows)
    second = trial.step_on(relabelled)
    counts = [
        name
        for name in first
        if _is_a_count(name, first, len(rows)) and _is_a_count(name, second, len(rows))
    ]
    if any(is_same(name, first, second) and not first[name].any() for name in counts):
        return None
    return next((name for name in counts if not is_same(name, first, second)), None)


def _fail_without_noise(trial: Trial, rows: list[Example]) -> list[bool]:
    with trial.problem(trial.first_noise, rows) as problem:
        return (problem.clean.scores >= 0).tolist()


def _is_a_count(name: str, values: StepValues, rows: int) -> bool:
    """Say whether a value is one number, which whole rows give as a sum, a share or a percent."""
    if name not in values or is_handed_on(name) or values[name].numel() != 1:
        return False
    value = float(values[name])
    return abs(value) <= 100 * rows and is_whole_rows(value, rows)
