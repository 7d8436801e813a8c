"""The default's loop over its methods, and its one rule for escalating.

An input goes to the first method that suits it. If the result is flagged, it goes to the next one.
Each method runs once, on all the inputs that have reached it, so they share every pass.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from lightning_reliability.estimators.ams import AMS
from lightning_reliability.estimators.base import run_estimator
from lightning_reliability.methods import routing
from lightning_reliability.methods.chain.plan import FEWEST_CALLS
from lightning_reliability.methods.flat.estimate import FEWEST_FOR_LABELS, sample_by_labels
from lightning_reliability.methods.gradient_free.subset import subset_simulation
from lightning_reliability.methods.routing import FEW_FEATURES, Triage
from lightning_reliability.methods.sampling.allowance import in_groups, rows_with_calls
from lightning_reliability.methods.sampling.levels import LOW_DIMENSION
from lightning_reliability.methods.sampling.outcome import REASONS, Doubt, Outcome
from lightning_reliability.methods.sampling.plain import short_plain_run
from lightning_reliability.methods.sampling.retries import keep_better
from lightning_reliability.methods.tilt import scouting
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import where_true

# AMS is chosen only where it can run to the floor.
AMPLE_CALLS = 500_000
# Below this many calls, splitting is no better than a second try by gradients.
FEWEST_FOR_SPLITTING = 5000
# What splitting usually takes an input, where nothing limits it.
SPLITTING_CALLS = 200_000
# About how many latents the chains of one input keep in memory.
_LATENTS_HELD = 12


def splitting(problem: Problem) -> Outcome:
    """Run splitting, and the method for flat scores on the inputs for which it stalls on a step."""
    outcome = splitting_alone(problem)
    if len(rows := where_true(outcome.doubt == Doubt.PLATEAU)):
        rows, stalled = _able_to_pay(problem, rows, FEWEST_FOR_LABELS, inherits=True)
        if len(rows):
            keep_better(outcome, rows, sample_by_labels(stalled))
    return outcome


def splitting_alone(problem: Problem) -> Outcome:
    """Run subset simulation, or AMS where the calls are ample.

    AMS runs again, with longer chains, on the inputs for which they mixed poorly.
    """
    if problem.common_calls_left < AMPLE_CALLS:
        return subset_simulation(problem)
    outcome = run_estimator(AMS(), problem)
    if len(rows := where_true(outcome.doubt == Doubt.POOR_MIXING)):
        patient = AMS(mcmc_steps=50 if problem.dim <= LOW_DIMENSION else 200)
        keep_better(outcome, rows, run_estimator(patient, problem.take(rows)))
    return outcome


def _run_last_splitting(problem: Problem, triaged: Triage) -> Outcome:
    """Run splitting. Under a budget, an input of many features gets at most two more shares."""
    # More calls make its chains longer, which the whole device would wait for.
    if problem.allowance is not None and problem.dim > FEW_FEATURES:
        problem = problem.limited_to(int(problem.spent.max()) + 2 * triaged.calls)
    return splitting(problem)


def _suits_plain_draws(problem: Problem, triaged: Triage, doubt: Tensor) -> Tensor:
    return triaged.often & ~triaged.smooth & ~triaged.warped


def _suits_tilts(problem: Problem, triaged: Triage, doubt: Tensor) -> Tensor:
    return triaged.smooth


def _suits_tilts_by_order(problem: Problem, triaged: Triage, doubt: Tensor) -> Tensor:
    return triaged.warped & triaged.aligned


def _suits_scouts(problem: Problem, triaged: Triage, doubt: Tensor) -> Tensor:
    # Splitting does better where a plain draw has failed, and among few features.
    is_rare = triaged.pilot.failing_share == 0
    # Scouts follow the largest score, so of more rivals than regions they can lose the likeliest.
    is_in_reach = problem.dim > FEW_FEATURES and problem.modes <= scouting.MOST_REGIONS
    return triaged.warped & ~triaged.aligned & is_rare & is_in_reach


def _suits_splitting_by_order(problem: Problem, triaged: Triage, doubt: Tensor) -> Tensor:
    return triaged.warped


def _suits_a_chain(problem: Problem, triaged: Triage, doubt: Tensor) -> Tensor:
    suited = ~triaged.warped & (doubt != Doubt.NO_GRADIENT)
    # Where tilts have failed among few features, a chain would find only one of many regions.
    # Those inputs are left to splitting, if they can have it.
    # `OUT_OF_CALLS` is no such failure: the tilts were not tried, or gave up to save the calls.
    tilts_failed = triaged.smooth & (doubt != Doubt.OUT_OF_CALLS)
    if _splitting_is_cheap(problem):
        return suited & ~tilts_failed
    if problem.dim <= FEW_FEATURES:
        return suited & ~(tilts_failed & (problem.calls_left >= FEWEST_FOR_SPLITTING))
    return suited


def _suits_splitting(problem: Problem, triaged: Triage, doubt: Tensor) -> Tensor:
    suited = problem.calls_left >= FEWEST_FOR_SPLITTING
    if problem.dim > LOW_DIMENSION:
        # A chain that was merely hurried is not worth a hundred times the calls. An input that no
        # method has tried, or that one gave up to save calls, has the same doubt.
        suited &= (doubt != Doubt.OUT_OF_CALLS) | triaged.warped
    if problem.allowance is None:
        return suited
    if problem.dim > FEW_FEATURES:
        # On a large, rough network it would take hours, which no budget is meant to allow.
        suited &= triaged.warped | triaged.smooth
    last_resort = (doubt == Doubt.NO_GRADIENT) | _splitting_is_cheap(problem)
    return suited | (last_resort & ~triaged.warped)


def _splitting_is_cheap(problem: Problem) -> bool:
    """Return whether splitting can do with what the other inputs leave of a shared budget."""
    return problem.allowance is not None and problem.dim <= LOW_DIMENSION


class EscalationStep(NamedTuple):
    """One method of the loop.

    Attributes:
        suits: Marks the inputs that it suits, given the doubts about them so far.
        fewest_calls: An input that has fewer left passes it by.
        inherits: Whether it gets what the other inputs have left of a shared budget.
    """

    run: Callable[[Problem, Triage], Outcome]
    suits: Callable[[Problem, Triage, Tensor], Tensor]
    fewest_calls: int = 0
    inherits: bool = False


CHAINS = EscalationStep(routing.run_pulled_chains, _suits_a_chain, FEWEST_CALLS, inherits=True)
SPLITTING = EscalationStep(_run_last_splitting, _suits_splitting, FEWEST_CALLS, inherits=True)
STEPS = (
    EscalationStep(routing.run_plain_draws, _suits_plain_draws),
    EscalationStep(routing.run_tilts, _suits_tilts),
    EscalationStep(routing.run_tilts_by_order, _suits_tilts_by_order),
    EscalationStep(routing.run_scouts, _suits_scouts, scouting.FEWEST_CALLS),
    EscalationStep(routing.run_splitting_by_order, _suits_splitting_by_order, FEWEST_CALLS),
    CHAINS,
    SPLITTING,
)


def escalate(problem: Problem, steps: Sequence[EscalationStep] = STEPS) -> Outcome:
    """Take each input through the `steps` that suit it, until its result is final."""
    return in_groups(problem, _LATENTS_HELD, lambda rows: _escalate(problem.take(rows), steps))


def _escalate(problem: Problem, steps: Sequence[EscalationStep]) -> Outcome:
    """Run the loop on one group of inputs that fit in memory together."""
    # Gradients are only worth their calls where there is a choice of methods.
    triaged = routing.triage(problem, probed=len(steps) > 1)
    if triaged is None:
        return short_plain_run(problem, Doubt.OUT_OF_CALLS)
    # Until a method has tried an input, its doubt is `OUT_OF_CALLS`, however many calls it has.
    outcome = Outcome.unknown(problem)
    chained = problem.full(0.0)
    for step in steps:
        # Every method climbs the slopes that hid an overlooked region, and would only seem surer.
        is_pending = ~outcome.trusted & (outcome.doubt != Doubt.OVERLOOKED)
        rows = where_true(is_pending & step.suits(problem, triaged, outcome.doubt))
        if not len(rows):
            continue
        rows, suited = _able_to_pay(problem, rows, step.fewest_calls, inherits=step.inherits)
        if not len(rows):
            continue
        if step is SPLITTING:
            announce_splitting(suited, cause=REASONS[Doubt(int(outcome.doubt[rows[0]]))])
        keep_better(outcome, rows, step.run(suited, triaged.take(rows)))
        if step is CHAINS:
            chained[rows] += 1
    return outcome.note(chained=chained, warped=triaged.warped)


def _able_to_pay(
    problem: Problem, rows: Tensor, fewest_calls: int, *, inherits: bool
) -> tuple[Tensor, Problem]:
    """Return those of the `rows` that have `fewest_calls` left, and their part of the problem.

    Args:
        inherits: Whether they first get what the other inputs have left of a shared budget.
    """
    if inherits:
        chosen = rows_with_calls(problem, rows, problem.shared_calls_left)
    else:
        chosen = problem.take(rows)
    can_pay = where_true(chosen.calls_left >= fewest_calls)
    return rows[can_pay], chosen.take(can_pay)


def announce_splitting(problem: Problem, cause: str) -> None:
    """Tell the caller why splitting is about to start and what it may cost, if it has no budget."""
    if problem.allowance is None:
        calls = len(problem) * min(SPLITTING_CALLS, problem.common_calls_left)
        problem.ledger.counter.on_fallback(cause, calls)
