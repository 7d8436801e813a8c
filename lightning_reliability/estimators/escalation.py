"""The default's loop over its methods, and its one rule for escalating.

An input goes to the first method that suits it. If the result is flagged, it goes to the next one.
Each method runs once, on all the inputs that have reached it, so they share every pass.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from lightning_reliability.estimators.ams import AMS
from lightning_reliability.estimators.base import run
from lightning_reliability.methods import routing
from lightning_reliability.methods.chain.plan import FEWEST_CALLS
from lightning_reliability.methods.gradient_free.subset import subset_simulation
from lightning_reliability.methods.routing import FEW_FEATURES, Triage
from lightning_reliability.methods.sampling.allowance import handed, in_groups
from lightning_reliability.methods.sampling.levels import LOW_DIMENSION
from lightning_reliability.methods.sampling.outcome import REASONS, Doubt, Outcome
from lightning_reliability.methods.sampling.plain import plain_look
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
    """AMS where the calls are ample, again with longer chains where they mixed poorly."""
    if problem.common_calls_left < AMPLE_CALLS:
        return subset_simulation(problem)
    outcome, patient = (
        run(AMS(), problem),
        AMS(mcmc_steps=50 if problem.dim <= LOW_DIMENSION else 200),
    )
    if len(rows := where_true(outcome.doubt == Doubt.POOR_MIXING)):
        take_the_better(outcome, rows, run(patient, problem.take(rows)))
    return outcome


def _last_splitting(problem: Problem, seen: Triage) -> Outcome:
    """More calls make its chains longer, which on many features the whole device would wait for."""
    if problem.allowance is not None and problem.dim > FEW_FEATURES:
        problem = problem.limited_to(int(problem.spent.max()) + 2 * seen.calls)
    return splitting(problem)


def _suits_a_chain(problem: Problem, seen: Triage, doubt: Tensor) -> Tensor:
    """Where tilts have failed among few features, a chain would find one of many regions."""
    failed = seen.smooth & (doubt != Doubt.OUT_OF_CALLS)
    few = (problem.dim <= FEW_FEATURES) & (problem.calls_left >= FEWEST_FOR_SPLITTING)
    return ~seen.warped & (doubt != Doubt.NO_GRADIENT) & ~(failed & (few | _is_cheap(problem)))


def _is_cheap(problem: Problem) -> bool:
    """Whether splitting is, on what other inputs leave."""
    return problem.allowance is not None and problem.dim <= LOW_DIMENSION


def _suits_splitting(problem: Problem, seen: Triage, doubt: Tensor) -> Tensor:
    ample = problem.calls_left >= FEWEST_FOR_SPLITTING
    # A chain that was merely hurried is not worth a hundred times the calls.
    ample &= (doubt != Doubt.OUT_OF_CALLS) | seen.warped | (problem.dim <= LOW_DIMENSION)
    if problem.allowance is None:
        return ample
    # On a large, rough network it would take hours, which no budget is meant to allow.
    ample &= seen.warped | seen.smooth | (problem.dim <= FEW_FEATURES)
    return ample | (~seen.warped & ((doubt == Doubt.NO_GRADIENT) | _is_cheap(problem)))


class Step(NamedTuple):
    """A method, and the inputs that it `suits`, given the doubts about them so far.

    Attributes:
        inherits: Whether it gets what the other inputs have left of a shared budget.
    """

    run: Callable[[Problem, Triage], Outcome]
    suits: Callable[[Problem, Triage, Tensor], Tensor]
    fewest_calls: int = 0
    inherits: bool = False


CHAINS = Step(routing.chains, _suits_a_chain, FEWEST_CALLS, inherits=True)
SPLITTING = Step(_last_splitting, _suits_splitting, FEWEST_CALLS, True)
STEPS = (
    Step(routing.plain_draws, lambda _, x, doubt: x.often & ~x.smooth & ~x.warped),
    Step(routing.tilts, lambda _, x, doubt: x.smooth),
    Step(routing.tilts_by_order, lambda _, x, doubt: x.warped & x.aligned),
    Step(routing.splitting_by_order, lambda _, x, doubt: x.warped, FEWEST_CALLS),
    CHAINS,
    SPLITTING,
)


def escalate(problem: Problem, steps: Sequence[Step] = STEPS) -> Outcome:
    def loop(part: Problem) -> Outcome:
        if (seen := routing.triage(part, probed=len(steps) > 1)) is None:
            return plain_look(part, Doubt.OUT_OF_CALLS)
        outcome, chained = Outcome.unknown(part), part.full(0.0)
        for step in steps:
            if not len(
                rows := where_true(~outcome.trusted & step.suits(part, seen, outcome.doubt))
            ):
                continue
            own = handed(part, rows, part.shared_calls_left) if step.inherits else part.take(rows)
            if len(paid := where_true(own.calls_left >= step.fewest_calls)):
                rows, own = rows[paid], own.take(paid)
                if step is SPLITTING:
                    announce(own, REASONS[Doubt(int(outcome.doubt[rows[0]]))])
                take_the_better(outcome, rows, step.run(own, seen.take(rows)))
                chained[rows] += step is CHAINS
        return outcome.note(chained=chained, warped=seen.warped)

    return in_groups(problem, _LATENTS_HELD, lambda rows: loop(problem.take(rows)))


def take_the_better(outcome: Outcome, rows: Tensor, new: Outcome) -> None:
    """Put a later method's results in place of the flagged ones at `rows`."""
    old = outcome.take(rows)
    # Broken methods err low, so a second answer far below the first one's interval is no comfort.
    new.flag(new.log_upper < old.log_lower - 2, Doubt.CONTRADICTED)
    # Of two doubtful answers keep the higher, or the one that has seen a failure.
    keep_old = ~new.trusted & old.log_lower.isfinite()
    keep_old &= (old.log_p > new.log_p) | new.log_lower.isinf()
    better = where_true(~keep_old)
    outcome.put(rows[better], new.take(better))


def announce(problem: Problem, cause: str) -> None:
    """Before splitting that no budget limits."""
    if problem.allowance is None:
        calls = len(problem) * min(SPLITTING_CALLS, problem.common_calls_left)
        problem.runner.counter.on_fallback(cause, calls)
