"""What every estimator is, frozen settings that turn a problem into an outcome, and how it runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from lightning_reliability.errors import check_count, warn
from lightning_reliability.methods.sampling.allowance import in_groups, keeping_back
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.plain import (
    bounded_by_plain_draws,
    count_on_a_random_model,
    plain_sampling,
)
from lightning_reliability.model.assumptions import RANDOM_OUTPUTS
from lightning_reliability.model.elements import parts_by_score
from lightning_reliability.model.probes import PROBE_CALLS, doubt_unreachable_zero
from lightning_reliability.model.problem import Problem
from lightning_reliability.model.steadiness import (
    CALLS_FOR_FAILURES,
    SteadinessCheck,
    is_steady_at_first,
)
from lightning_reliability.noise.base import Noise, is_zero, traits_of
from lightning_reliability.scores.base import BuiltInScore
from lightning_reliability.tensors.rows import where_true

# Plain draws give a flagged result its bound. At most this many are made for that, and they take
# at most one call in the second number.
_DRAWS_FOR_A_BOUND = 32
_CALLS_A_DRAW_FOR_A_BOUND = 32


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """The base class of the estimators.

    Args:
        max_calls: The most that one input may cost. Running out is never `below_floor`.
    """

    max_calls: int = 10_000
    # A typical input needs about this many calls for an answer that is not flagged.
    _usual_calls: ClassVar[int] = 12_000
    # Unless this is set, a few plain draws are made before the run, to bound a flagged result.
    # Only a method that makes plain draws itself may set it. Last Particle, tempered SMC and PIMAIS
    # make some too, but leave it unset and get both.
    _draws_plainly: ClassVar[bool] = False
    # This is true of a method that can do without steering the noise through its latent.
    _takes_any_noise: ClassVar[bool] = False
    # This is true of a method that only counts plain draws, and so is right on a random model.
    _only_counts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_count("max_calls", self.max_calls, 10)

    def _check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse a problem that the method cannot take, before any long work."""

    @abstractmethod
    def _latents_held(self, problem: Problem) -> int:
        """Return about how many latents one input keeps in memory, which sizes their groups."""

    @abstractmethod
    def _run(self, problem: Problem) -> Outcome:
        """Estimate a group of inputs within `problem.calls_left`, and flag what is in doubt."""


def check_takes_prompts(estimator: Estimator, noise: Noise) -> None:
    """Refuse an estimator that cannot serve a language model's sampling, if that is the noise."""
    if traits_of(noise).on_prompts and not estimator._takes_any_noise:
        raise ValueError(
            f"{type(estimator).__name__} moves a noise in small steps, which the tokens of "
            "`Sampling` do not have. Use `failure_probability`, `evaluate` or the monitor, with "
            "estimator='auto' or 'monte-carlo'."
        )


def check_problem(estimator: Estimator, problem: Problem) -> None:
    """Refuse a problem that the estimator cannot take."""
    if traits_of(problem.noise).opaque and not estimator._takes_any_noise:
        raise ValueError(
            f"{type(estimator).__name__} steers the noise, but an Augmentation draws its own "
            "random numbers. Use estimator='auto' or 'monte-carlo', or write it as a CustomNoise."
        )
    estimator._check(problem)


def usual_calls(estimator: Estimator) -> int:
    """Return about the fewest calls in which a typical input gets an answer that is not flagged."""
    return estimator._usual_calls


def run_estimator(estimator: Estimator, problem: Problem) -> Outcome:
    """Run an estimator within its own budget and any that the problem already has.

    The inputs go in groups whose state fits in memory, however many there are.
    """
    problem = problem.limited_to(estimator.max_calls)
    latents_held = estimator._latents_held(problem)
    return in_groups(problem, latents_held, lambda rows: estimator._run(problem.take(rows)))


def run_and_check(estimator: Estimator, problem: Problem) -> Outcome:
    """Run an estimator on behalf of the user, and hold its results against other evidence."""
    problem = replace(problem, max_calls=estimator.max_calls)
    if _takes_it_for_steady(estimator, problem) and not is_steady_at_first(problem):
        problem = _known_to_be_random(problem)
    if _takes_it_for_steady(estimator, problem):
        check = SteadinessCheck(problem)
        outcome = _unchecked_outcome(estimator, keeping_back(problem, CALLS_FOR_FAILURES))
        if not check.passes():
            problem = _known_to_be_random(problem)
            outcome = count_on_a_random_model(problem)
    else:
        outcome = _unchecked_outcome(estimator, problem)
    if _is_certain(problem):
        return outcome
    outcome = bounded_by_plain_draws(outcome, problem)

    # Inputs that share a budget may have taken each other's part of it.
    spare_calls = int(problem.shared_calls_left)
    if _should_probe_the_score(problem, outcome.log_p < problem.log_floor, spare_calls):
        doubt_unreachable_zero(problem.take(slice(0, 1)))
        spare_calls -= PROBE_CALLS
    _confirm_narrow_counterexamples(problem, spare_calls)
    return outcome


def _takes_it_for_steady(estimator: Estimator, problem: Problem) -> bool:
    """Return whether a result would be trusted that is only right if the model is not random."""
    if problem.random_outputs or problem.unsound:
        return False
    steers = not estimator._only_counts and traits_of(problem.noise).follows_its_latent
    return is_zero(problem.noise) or steers


def _known_to_be_random(problem: Problem) -> Problem:
    """Warn that the model is random, and return the problem with that flaw."""
    warn(RANDOM_OUTPUTS)
    return replace(problem, flaws=replace(problem.flaws, random_outputs=True))


def _unchecked_outcome(estimator: Estimator, problem: Problem) -> Outcome:
    """Run the estimator on each part of the inputs that has a score of its own."""
    if _is_certain(problem):
        fails = problem.plain_scores(1).amax(-1)[:, 0] >= 0
        log_p = fails.double().log()
        return Outcome.of(log_p, log_p, log_p)

    if not estimator._draws_plainly:
        _draw_for_a_bound(problem)
    outcome = Outcome.unknown(problem)
    for rows, part in parts_by_score(problem):
        outcome.put(rows, run_estimator(estimator, part))
    return outcome


def _is_certain(problem: Problem) -> bool:
    """Return whether nothing is random, so that a single call tells whether p is 0 or 1."""
    return is_zero(problem.noise) and not problem.random_outputs and not problem.unsound


def _draw_for_a_bound(problem: Problem) -> None:
    """Make a few plain draws, so that a result which ends up flagged still has a bound."""
    affordable = problem.common_calls_left // _CALLS_A_DRAW_FOR_A_BOUND
    # The problem keeps the count of all plain draws, so their outcome is not needed here.
    plain_sampling(problem, min(_DRAWS_FOR_A_BOUND, affordable))


def _should_probe_the_score(problem: Problem, below_floor: Tensor, spare_calls: int) -> bool:
    """Return whether a custom score may be one that never reaches zero, with calls to find out."""
    if isinstance(problem.scorer.score, BuiltInScore) or not below_floor.all():
        return False
    left_to_the_first_input = problem.max_calls - int(problem.spent[0])
    return min(spare_calls, left_to_the_first_input) >= PROBE_CALLS


def _confirm_narrow_counterexamples(problem: Problem, spare_calls: int) -> None:
    """Forget each counterexample that barely fails, unless it also fails in a call of its own.

    The model rounds differently on one input than on a batch. So the `SteadinessCheck`, which runs
    the failures of all inputs together, does not show what the user gets who runs one of them.
    """
    counterexamples = problem.ledger.counterexamples
    is_narrow = counterexamples.is_narrow[problem.index]
    has_calls_left = (problem.spent < problem.max_calls).tolist()
    for earlier_rows, row in enumerate(where_true(is_narrow).tolist()):
        index = problem.index[row : row + 1]
        is_affordable = has_calls_left[row] and earlier_rows < spare_calls
        if not is_affordable or problem.scores_at(counterexamples.values[index], index).max() < 0:
            counterexamples.forget(int(index))
