"""Test the rule of failure against the step's own counts, on both sides of our boundary.

    p = self.net(x).softmax(1)
    self.log("acc", ((p.argmax(1) == y) & (p.amax(1) > 0.9)).float().mean())

We infer that a row fails when its argmax is wrong, but this step also fails it when it is unsure.
To notice that, the whole step is run along a ray from a clean row to a failure. A value that stays
exactly the same under a small move is a count. If one jumps where our score passes zero, the rule
is confirmed. Here `acc` jumps earlier, and so the rule is contradicted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import torch

from lightning_reliability.engine.calls.measured import Check, MeasuredCall
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.rule.confirming import outcomes
from lightning_reliability.rule.confirming.boundary import (
    Crossing,
    Ray,
    continuous_noises,
    find_crossing,
)
from lightning_reliability.rule.confirming.labels import Ranking, rankings, strictness, top_k_of
from lightning_reliability.rule.confirming.trial import Trial, differing, is_same
from lightning_reliability.rule.replaying.whole import StepValues, is_handed_on
from lightning_reliability.scores.classes import TopK

# A count stays the same under a move of this share of the way to the boundary.
_SMALL_MOVE = 0.03
# A jump beyond the boundary is looked for up to this multiple of the way there.
_FAR = 4.0
# One row's labels can match a top-k accuracy by chance. Without a ray, so many rows must.
_ROWS_WITHOUT_A_RAY = 4

# This is the whole step as a function of a place on a ray.
_StepOnRays = Callable[[Ray, float], StepValues]


@dataclass(frozen=True)
class _Jumps:
    """The names of the step's counts that jump on one ray.

    Attributes:
        at_boundary: The counts that jump at our boundary.
        elsewhere: If none does, the counts that jump before it or beyond it.
    """

    at_boundary: list[str]
    elsewhere: list[str]

    def discounting(self, lenient: list[str]) -> _Jumps:
        """Return the jumps if these counts cannot confirm, since they pass a label that we fail."""
        at_boundary = [name for name in self.at_boundary if name not in lenient]
        if at_boundary:
            return _Jumps(at_boundary, elsewhere=[])
        return _Jumps(at_boundary=[], elsewhere=[*lenient, *self.elsewhere])


@dataclass(frozen=True)
class _CountsOfARow:
    """What the step's counts did on the rays from one row.

    Attributes:
        rays: The jumps on each ray. There are none if nothing could be tested.
        by_label: The values that depend on the label, or all values if that is not known.
        ranking: That of the row, if it is a classifier's and has not confirmed the rule.
    """

    rays: list[_Jumps]
    by_label: set[str]
    ranking: Ranking | None = None

    def confirming(self) -> str | None:
        """Return a count that jumps at our boundary, if some count does so on every ray."""
        if not self.rays or not all(jumps.at_boundary for jumps in self.rays):
            return None
        names = self.rays[0].at_boundary
        for name in names:
            if all(name in jumps.at_boundary for jumps in self.rays):
                return name
        return names[0]

    def contradicting(self) -> str | None:
        """Return a count that speaks against our rule, given that none confirms it.

        A count that ignores the label judges nothing, unless it is a prediction left to a hook.
        """
        for jumps in self.rays:
            for name in (*jumps.elsewhere, *jumps.at_boundary):
                if name in self.by_label or is_handed_on(name):
                    return name
        return None


_NOTHING_TESTED = _CountsOfARow(rays=[], by_label=set())


def checked_by_counts(trial: Trial) -> MeasuredCall:
    """Return the call with its `check`, and with the step's own rule if that is a top-k."""
    counts = _counts_on_rays(trial)
    if not counts.rays:
        counts = _counts_by_labels(trial)
    if not counts.rays:
        return replace(trial.measured, check=_assumed_without_a_ray(trial))

    confirming = counts.confirming()
    if confirming is not None:
        return replace(trial.measured, check=outcomes.confirmed_by(confirming))
    contradicting = counts.contradicting()
    if contradicting is None:
        check = outcomes.assumed(
            "no value of the step was seen to count right and wrong answers",
            advice="To have it tested, log such a count in the step, for instance an accuracy",
        )
        return replace(trial.measured, check=check)
    top_k = _as_top_k(trial, contradicting, counts.ranking)
    if top_k is not None:
        return top_k
    return replace(trial.measured, check=_disagreement(trial, contradicting))


def _assumed_without_a_ray(trial: Trial) -> Check:
    if continuous_noises(trial):
        reason = "no input was found that passes without noise and can be made to fail"
    else:
        reason = "the test needs a noise that moves an input gradually, such as `Gaussian`"
    check = outcomes.assumed(reason, trial.advice_if_untested)
    return check._replace(is_provisional=trial.is_sanity_check)


def _disagreement(trial: Trial, count: str) -> Check:
    if not trial.is_inferred:
        return outcomes.as_given_despite(count)
    return outcomes.contradicted_by(
        count,
        f"The step's {count} changes at other inputs than those at which the measured rule starts "
        "to fail. So the figures describe another rule than the step's, and no gate passes. "
        f"{outcomes.REMEDY}",
    )


def _as_top_k(trial: Trial, count: str, ranking: Ranking | None) -> MeasuredCall | None:
    """Return the call with the rule of a top-k accuracy, if the count is confirmed to be one."""
    is_open = trial.may_change_the_score and trial.is_inferred and trial.run.settings.score is None
    if not is_open or ranking is None:
        return None
    k = top_k_of(count, ranking, trial)
    if k is None:
        return None
    proposed = replace(trial.measured, score=TopK(k))
    rays = _counts_on_rays(replace(trial, measured=proposed, examples=[ranking.right])).rays
    if rays:
        holds = any(count in jumps.at_boundary for jumps in rays)
    else:
        others = islice(rankings(trial), _ROWS_WITHOUT_A_RAY)
        holds = all(top_k_of(count, other, trial) == k for other in others)
    return replace(proposed, check=outcomes.confirmed_by(count)) if holds else None


def _counts_on_rays(trial: Trial) -> _CountsOfARow:
    """Move one row across our boundary, and see where the step's counts jump."""
    with find_crossing(trial) as crossing:
        if crossing is None:
            return _NOTHING_TESTED
        first_ray = crossing.rays[0]
        step = _step_on_rays(trial, crossing, crossing.example)
        clean = step(first_ray, 0.0)
        rays = [_jumps_on(ray, step, clean) for ray in crossing.rays]

        ranking = Ranking.of(crossing.example, first_ray.problem)
        if ranking is None:
            return _CountsOfARow(rays, by_label=set(clean))
        # Coarse outputs pass several rivals at once, so a top-k accuracy may jump here too.
        lenient = strictness(ranking, trial).lenient
        rays = [jumps.discounting(lenient) for jumps in rays]
        if all(jumps.at_boundary for jumps in rays):
            return _CountsOfARow(rays, by_label=set(clean))
        mislabelled = _step_on_rays(trial, crossing, ranking.wrong)(first_ray, 0.0)
        return _CountsOfARow(rays, set(differing(clean, mislabelled)), ranking)


def _counts_by_labels(trial: Trial) -> _CountsOfARow:
    """Look for a more lenient rule by relabelling a row, where the noise gives no ray."""
    ranking = next(rankings(trial), None)
    if ranking is None:
        return _NOTHING_TESTED
    strict, lenient = strictness(ranking, trial)
    if strict or not lenient:
        return _NOTHING_TESTED
    return _CountsOfARow([_Jumps(at_boundary=[], elsewhere=lenient)], set(lenient), ranking)


def _jumps_on(ray: Ray, step: _StepOnRays, clean: StepValues) -> _Jumps:
    """Find which of the step's values are counts, and where on the ray they jump."""
    near_clean = step(ray, _SMALL_MOVE * ray.before)
    near_before = step(ray, (1 - _SMALL_MOVE) * ray.before)
    before = step(ray, ray.before)
    after = step(ray, ray.after)
    counts = [
        name
        for name in clean
        if is_same(name, clean, near_clean) and is_same(name, near_before, before)
    ]
    at_boundary = [name for name in counts if not is_same(name, before, after)]
    if at_boundary or not counts:
        return _Jumps(at_boundary, elsewhere=[])

    far = step(ray, _FAR * ray.after)
    near_far = step(ray, _FAR * (1 + _SMALL_MOVE) * ray.after)
    elsewhere = []
    for name in counts:
        is_constant = is_same(name, clean, before) and is_same(name, clean, far)
        if is_same(name, far, near_far) and not is_constant:
            elsewhere.append(name)
    return _Jumps(at_boundary=[], elsewhere=elsewhere)


def _step_on_rays(trial: Trial, crossing: Crossing, example: Example) -> _StepOnRays:
    """Return the whole step on the example at any place on a ray, beside two fixed copies of it.

    One copy passes and one fails, since a step may read its outputs by their range, as torchmetrics
    does to tell logits from probabilities.
    """
    step = trial.step_under(crossing.noise, example)
    first_ray = crossing.rays[0]
    company = [first_ray.input_at(0.0), first_ray.input_at(_FAR * first_ray.after)]

    def step_at(ray: Ray, t: float) -> StepValues:
        noisy = torch.cat([ray.input_at(t), *company])
        return step(noisy.to(first_ray.problem.runner.empty_batch))

    return step_at
