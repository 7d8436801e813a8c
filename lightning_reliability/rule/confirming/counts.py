"""Test the rule of failure against the whole step's values, on both sides of our boundary.

A value that stays exactly the same under a small move is a count. One that jumps where our score
passes zero confirms it. If counts jump only elsewhere, the step judges by another rule.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import torch

from lightning_reliability.engine.calls.measured import Check, MeasuredCall, Standing
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.rule.confirming.boundary import Line
from lightning_reliability.rule.confirming.labels import Ranking, strictness, top_k_of
from lightning_reliability.rule.confirming.rows import Crossing, crossing, rankings
from lightning_reliability.rule.confirming.trial import REMEDY, Trial, confirmation_by, is_same
from lightning_reliability.rule.replaying.whole import Values, in_full, is_handed_on
from lightning_reliability.scores.classes import TopK

# A small move, and a far one, as shares of the way to the boundary.
_NEAR = 0.03
_FAR = 4.0
# One row's labels can match a top-k accuracy by chance. Without a line, so many rows must.
_ROWS_WITHOUT_A_LINE = 4


@dataclass(frozen=True)
class _Jumps:
    """The names of the step's counts on one line.

    Attributes:
        here: Those that jump at our boundary.
        elsewhere: If none does, those that jump before it or beyond it.
    """

    here: list[str]
    elsewhere: list[str]

    def without(self, lenient: list[str]) -> _Jumps:
        """These counts pass a label that we fail, so no jump of theirs confirms our rule."""
        here = [name for name in self.here if name not in lenient]
        elsewhere = [] if here else [*lenient, *self.elsewhere]
        return _Jumps(here, elsewhere)


@dataclass(frozen=True)
class _Evidence:
    """What the lines from one row have shown.

    Attributes:
        by_label: The values that depend on the label, as far as that is known.
        ranking: Of that row, if it is a classifier's and has not confirmed the rule.
    """

    lines: list[_Jumps]
    by_label: set[str]
    ranking: Ranking | None = None

    @property
    def confirming(self) -> str | None:
        """A count that jumps at our boundary, if some count does on every line."""
        if not self.lines or not all(each.here for each in self.lines):
            return None
        first = self.lines[0].here
        return next((x for x in first if all(x in each.here for each in self.lines)), first[0])

    @property
    def contradicting(self) -> list[str]:
        """A count that ignores the label is no verdict, unless it is a prediction for a hook."""
        jumping = (name for each in self.lines for name in (*each.elsewhere, *each.here))
        return [name for name in jumping if name in self.by_label or is_handed_on(name)]


def checked_by_counts(trial: Trial) -> MeasuredCall:
    """With its `check`, and with the step's own rule where that is one that we know."""
    measured = trial.measured
    evidence = _evidence(trial)
    if not evidence.lines:
        evidence = _evidence_of_labels(trial)
    if name := evidence.confirming:
        return replace(measured, check=confirmation_by(name))
    suspects = evidence.contradicting
    if suspects and (top_k := _as_top_k(trial, evidence, suspects[0])):
        return top_k
    if not evidence.lines:
        text = "assumed, since no failure was found to test it on"
        check = Check(Standing.ASSUMED, text, is_provisional=trial.is_sanity_check)
    elif not suspects:
        check = Check(Standing.ASSUMED, "assumed, since the step counts no right or wrong answers")
    elif not trial.is_inferred:
        text = f"as you gave it. The step's {suspects[0]} changes elsewhere"
        check = Check(Standing.GIVEN, text)
    else:
        contradiction = (
            f"The step's {suspects[0]} changes at other inputs than those at which the measured "
            f"rule fails, so the figures describe another rule, and no gate passes. {REMEDY}"
        )
        check = Check(
            Standing.CONTRADICTED, f"contradicted by {in_full(suspects[0])}", contradiction
        )
    return replace(measured, check=check)


def _as_top_k(trial: Trial, evidence: _Evidence, count: str) -> MeasuredCall | None:
    """The call with the rule of a top-k accuracy, if the `count` is one."""
    is_open = trial.may_change_the_score and trial.is_inferred and trial.run.settings.score is None
    if not is_open or (ranking := evidence.ranking) is None:
        return None
    if (k := top_k_of(count, ranking, trial)) is None:
        return None
    proposed = replace(trial.measured, score=TopK(k))
    lines = _evidence(replace(trial, measured=proposed, examples=[ranking.right])).lines
    if lines:
        holds = any(count in each.here for each in lines)
    else:
        others = islice(rankings(trial), _ROWS_WITHOUT_A_LINE)
        holds = all(top_k_of(count, each, trial) == k for each in others)
    return replace(proposed, check=confirmation_by(count)) if holds else None


def _evidence(trial: Trial) -> _Evidence:
    with crossing(trial) as found:
        if found is None:
            return _Evidence([], set())
        first = found.lines[0]
        step = _step_beside_company(trial, found, found.example)
        clean = step(first, 0.0)
        lines = [_jumps(line, step, clean) for line in found.lines]

        if (ranking := Ranking.of(found.example, first.problem)) is None:
            return _Evidence(lines, set(clean))
        # Coarse outputs pass several rivals at once, so a top-k accuracy may jump here too.
        lenient = strictness(ranking, trial).lenient
        lines = [each.without(lenient) for each in lines]
        if all(each.here for each in lines):
            return _Evidence(lines, set(clean))
        other = _step_beside_company(trial, found, ranking.wrong)(first, 0.0)
        by_label = {name for name in clean if not is_same(name, clean, other)}
        return _Evidence(lines, by_label, ranking)


def _evidence_of_labels(trial: Trial) -> _Evidence:
    """Where the noise gives no line to follow, other labels can still show a more lenient rule."""
    if (ranking := next(rankings(trial), None)) is None:
        return _Evidence([], set())
    strict, lenient = strictness(ranking, trial)
    if strict or not lenient:
        return _Evidence([], set())
    return _Evidence([_Jumps(here=[], elsewhere=lenient)], set(lenient), ranking)


def _jumps(line: Line, step: Callable[[Line, float], Values], clean: Values) -> _Jumps:
    near = step(line, _NEAR * line.before)
    nearly = step(line, (1 - _NEAR) * line.before)
    before = step(line, line.before)
    after = step(line, line.after)
    counts = [x for x in clean if is_same(x, clean, near) and is_same(x, nearly, before)]
    here = [name for name in counts if not is_same(name, before, after)]
    if here or not counts:
        return _Jumps(here, [])
    far = step(line, _FAR * line.after)
    farther = step(line, _FAR * (1 + _NEAR) * line.after)
    counts = [name for name in counts if is_same(name, far, farther)]
    still = [x for x in counts if is_same(x, clean, before) and is_same(x, clean, far)]
    return _Jumps([], [name for name in counts if name not in still])


def _step_beside_company(
    trial: Trial, found: Crossing, example: Example
) -> Callable[[Line, float], Values]:
    """The whole step on the example at a place on a line, beside two copies that stay fixed.

    One passes and one fails, since a step may read its outputs by their range, as torchmetrics
    tells logits from probabilities.
    """
    step = trial.step_under(found.noise, example)
    first = found.lines[0]
    company = [first.noisy(0.0), first.noisy(_FAR * first.after)]

    def at(line: Line, place: float) -> Values:
        return step(torch.cat([line.noisy(place), *company]).to(first.problem.runner.example))

    return at
