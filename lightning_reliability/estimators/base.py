"""What every estimator is: frozen settings that turn a problem into an outcome."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from lightning_reliability.errors import check_choice, check_count
from lightning_reliability.methods.sampling.allowance import in_groups
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import (
    bounded_by_plain_draws,
    plain_look,
    plain_sampling,
)
from lightning_reliability.methods.search.attacks import ATTACKS
from lightning_reliability.methods.search.design_point import (
    OVERHEAD,
    PILOT,
    DesignPoint,
    aim_at_rivals,
)
from lightning_reliability.model.outputs import PROBE_CALLS, doubt_unreachable_zero
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.base import is_zero, traits_of
from lightning_reliability.scores.base import BuiltIn
from lightning_reliability.tensors.normal import dot, unit
from lightning_reliability.tensors.rows import where_true

_FEWEST_STEPS = 8
_RIVALS = 3
# At most one call in so many, and so many in all, go to a bound.
_PLAIN_DRAWS = 32

Attack = Literal["fmn", "hlrf", "carlini-wagner"]


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """The base class of the estimators.

    Args:
        max_calls: The most that one input may cost. Running out is never `below_floor`.
    """

    max_calls: int = 10_000
    # About the fewest calls in which a typical input gets an answer that is not flagged.
    _usual_calls: ClassVar[int] = 12_000

    # Whether it begins with plain draws of its own.
    _draws_plainly: ClassVar[bool] = False
    _takes_any_noise: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_count("max_calls", self.max_calls, 10)

    def _check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse a problem that the method cannot take, before any long work."""

    @abstractmethod
    def _latents_held(self, problem: Problem) -> int:
        """About how many latents one input keeps in memory, which sizes the groups of inputs."""

    @abstractmethod
    def _run(self, problem: Problem) -> Outcome: ...


def check(estimator: Estimator, problem: Problem) -> None:
    """Refuse a problem that the estimator cannot take."""
    if traits_of(problem.runner.noise).opaque and not estimator._takes_any_noise:
        raise ValueError(
            f"{type(estimator).__name__} steers the noise, but an Augmentation draws its own "
            "random numbers. Use estimator='auto' or 'monte-carlo', or write it as a CustomNoise."
        )
    estimator._check(problem)


def usual_calls(estimator: Estimator) -> int:
    return estimator._usual_calls


def run(estimator: Estimator, problem: Problem) -> Outcome:
    """Run an estimator within its own budget and any that the problem already has.

    The inputs go in groups whose state fits in memory, however many there are.
    """
    problem = problem.limited_to(estimator.max_calls)
    held = estimator._latents_held(problem)
    return in_groups(problem, held, lambda rows: estimator._run(problem.take(rows)))


def _look(problem: Problem) -> None:
    """A few plain draws, so that a result which ends up flagged still has a bound."""
    plain_sampling(problem, min(_PLAIN_DRAWS, problem.common_calls_left // _PLAIN_DRAWS))


def run_and_check(estimator: Estimator, problem: Problem) -> Outcome:
    """Run an estimator on behalf of the user."""
    runner = problem.runner
    if is_zero(runner.noise) and not (runner.random_outputs or runner.unsound):
        log_p = (problem.plain_scores(1).amax(-1)[:, 0] >= 0).double().log()
        return Outcome.of(log_p, log_p, log_p)
    if not estimator._draws_plainly:
        _look(replace(problem, max_calls=estimator.max_calls))
    outcome = run(estimator, problem)
    limited = replace(problem, max_calls=estimator.max_calls)
    outcome = bounded_by_plain_draws(outcome, limited)
    verify_results(limited, outcome.log_p < problem.log_floor)
    return outcome


@dataclass(frozen=True, kw_only=True)
class AttackBased(Estimator):
    """An estimator that first searches for the design point, of each of the three likeliest modes.

    Args:
        attack: `"fmn"`, `"hlrf"` or `"carlini-wagner"`.
        attack_steps: Gradients that the search takes; by default 100, 50 and 240 for these.
    """

    attack: Attack = "fmn"
    attack_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("attack", self.attack, ATTACKS)
        check_count("attack_steps", self.attack_steps, _FEWEST_STEPS, optional=True)

    def _check(self, problem: Problem) -> None:
        problem.require_gradients(type(self).__name__)

    def _latents_held(self, problem: Problem) -> int:
        return PILOT

    @abstractmethod
    def _from_point(self, problem: Problem, point: DesignPoint) -> Outcome:
        """The outcome for inputs whose search crossed the boundary."""

    def _run(self, problem: Problem) -> Outcome:
        search, usual_steps = ATTACKS[self.attack]
        outcome, inputs = Outcome.unknown(problem), problem.positions()
        several = problem.runner.modes > 1 and problem.common_calls_left > 8 * PILOT
        rivals = min(problem.runner.modes, _RIVALS) if several else 1
        aimed = aim_at_rivals(problem, rivals) if several else problem
        affordable = (problem.common_calls_left // rivals - OVERHEAD) // 4
        steps = min(self.attack_steps or usual_steps, affordable)
        if steps < _FEWEST_STEPS:
            return outcome
        points = search(aimed, steps)
        distance = points.beta.abs().masked_fill(~points.found, math.inf).view(-1, rivals)
        nearest = inputs * rivals + distance.argmin(1)
        problem, point = aimed.take(nearest), points.take(nearest)
        found, missed = where_true(point.found), where_true(~point.found)
        if len(found):
            outcome.put(found, self._from_point(problem.take(found), point.take(found)))
        if len(missed):
            # A failed attack proves nothing, so report only what plain sampling shows.
            outcome.put(missed, plain_look(problem.take(missed), Doubt.ATTACK_FAILED))
        # Sampling round one design point misses the others, so the upper end makes room for them.
        elsewhere = dot(unit(points.u).view(len(inputs), rivals, -1), unit(point.u)) < 0.95
        log_tails = torch.special.log_ndtr(-distance)
        ratios = (log_tails - log_tails.amax(1, keepdim=True)).exp().nan_to_num(0.0)
        outcome.log_upper += (ratios * elsewhere).sum(1).log1p() * ~point.origin_fails
        return outcome.note(**point.figures())


def verify_results(problem: Problem, below_floor: Tensor) -> None:
    runner, first = problem.runner, problem.take(slice(0, 1))
    # Inputs that share a budget may have taken each other's part of it.
    spare = int(problem.shared_calls_left)
    suspicious = not isinstance(runner.score, BuiltIn) and below_floor.all()
    if suspicious and min(spare, problem.max_calls - int(first.spent)) >= PROBE_CALLS:
        doubt_unreachable_zero(runner, first.index)
        spare -= PROBE_CALLS
    kept = runner.counterexamples
    narrow = (kept.found & (kept.clearance < 1))[problem.index]
    affordable = (problem.spent < problem.max_calls).tolist()
    for count, row in enumerate(where_true(narrow).tolist()):
        # Alone, a batch rounds differently. What cannot be shown to fail there is not kept.
        index, paid = problem.index[row : row + 1], affordable[row] and count < spare
        if not paid or runner.scores(kept.values[index], index, False).max() < 0:
            kept.forget(int(index))
