"""Subset simulation on a budget: how large its levels are, and whether it runs twice.

The method itself is in `subset_levels.py`. Here its levels are sized to the calls. What a small
first run leaves goes to a second one, which knows how many levels there are.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_reliability.methods.gradient_free.moves import moves_for
from lightning_reliability.methods.gradient_free.subset_levels import (
    FEWEST_STEPS,
    LevelShape,
    SubsetSimulation,
)
from lightning_reliability.methods.sampling.allowance import in_groups, rows_with_calls
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.particle_loop import run_particles
from lightning_reliability.methods.sampling.plain import short_plain_run
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import where_true

# Every level is one more chance to lose a rare kind of particle, so few large levels err less than
# many small ones do in the same calls. The kinships fit runs on problems whose p is known.
_USUAL_SHAPE = LevelShape(quantile=0.1, breadth=1.3, kinship=1.3)
# A chain seldom finds another of the few sites that matter most, and keeps those of its ancestors.
_SPARSE_SHAPE = LevelShape(quantile=0.1, breadth=1.7, kinship=2.2)
# A plateau's slopes lead to many places, few of them near a cliff, so more lineages are kept alive.
_WARPED_SHAPE = LevelShape(quantile=0.2, breadth=1.7, kinship=1.4)
# A level is sized so that the calls pay for this many levels, which reach about 1e-7.
_USUAL_LEVELS = 7
# A first run's levels have between these numbers of particles.
_SMALLEST_LEVEL = 48
_LARGEST_LEVEL = 4096
# Levels of this size err by about a quarter of a decade at 1e-6. Beyond it, half the calls are
# spared.
_GOOD_LEVEL = 360
# A smaller level than this errs by enough to be worth a second run.
_FAIR_LEVEL = 230
# A warped score gets good levels before deep ones, as long as their number is between these.
_FEWEST_WARPED_LEVELS = 7
_MOST_WARPED_LEVELS = 24
# Fewer chains than this would not show their scatter.
_FEWEST_CHAINS = 8


def subset_simulation(problem: Problem, warped: bool = False) -> Outcome:
    """Run subset simulation with levels that are sized to the calls.

    A score is `warped` if only the order of its values means anything. Its rise then says nothing
    of how many levels lie ahead, so their number is planned from the calls instead.
    """
    calls = problem.common_calls_left
    spent_before = problem.spent
    if calls < 2 * _SMALLEST_LEVEL:
        return short_plain_run(problem, Doubt.OUT_OF_CALLS, calls)

    if warped:
        levels = min(max(calls // _GOOD_LEVEL, _FEWEST_WARPED_LEVELS), _MOST_WARPED_LEVELS)
        size = calls // levels
        # The plain draws take the calls of one level.
        planned_levels = problem.full(levels - 1.0)
    else:
        affordable_size = calls // _USUAL_LEVELS
        size = max(min(affordable_size, _GOOD_LEVEL), affordable_size // 2)
        planned_levels = None
    size = min(max(size, _SMALLEST_LEVEL), _LARGEST_LEVEL)

    outcome = _run_once(problem, planned_levels, first_size=size, largest_size=size, warped=warped)
    if size < _FAIR_LEVEL:
        return _with_a_second_run(problem, outcome, spent_before, warped=warped)
    return outcome


def _shape_for(problem: Problem, warped: bool) -> LevelShape:
    """Return the shape of the levels that suits the score and the noise."""
    if warped:
        return _WARPED_SHAPE
    if problem.noise_map.has_a_sparse_part:
        return _SPARSE_SHAPE
    return _USUAL_SHAPE


def _run_once(
    problem: Problem,
    planned_levels: Tensor | None,
    *,
    first_size: int,
    largest_size: int,
    warped: bool,
) -> Outcome:
    """Run from about `first_size` plain draws, in levels of at most `largest_size` particles."""
    shape = _shape_for(problem, warped)
    num_chains = max(round(shape.breadth * math.sqrt(first_size)), _FEWEST_CHAINS)

    def run_group(rows: slice) -> Outcome:
        group = problem.take(rows)
        method = SubsetSimulation(
            all_inputs=group,
            planned_levels=None if planned_levels is None else planned_levels[rows],
            warped=warped,
            moves=moves_for(group),
            shape=shape,
            num_draws=first_size - first_size % num_chains,
            num_chains=num_chains,
            most_steps=largest_size // num_chains,
        )
        return run_particles(method, group)

    return in_groups(problem, 2 * largest_size, run_group)


def _with_a_second_run(
    problem: Problem, outcome: Outcome, spent_before: Tensor, *, warped: bool
) -> Outcome:
    """Spend what a first run has left on a second one, and return the average of the two."""
    first_calls = problem.spent - spent_before
    has_a_value = outcome.trusted & (outcome.log_p > problem.log_floor)
    rows = where_true(has_a_value & outcome.log_lower.isfinite())
    if not len(rows):
        return outcome

    planned_levels = outcome.diagnostics["levels"][rows].ceil() + 1
    repeated = rows_with_calls(problem, rows, problem.shared_calls_left)
    sizes = (repeated.calls_left / (planned_levels + 1)).clamp(max=_FAIR_LEVEL)
    affordable = where_true(sizes >= _FEWEST_CHAINS * FEWEST_STEPS)
    if not len(affordable):
        return outcome

    rows = rows[affordable]
    repeated = repeated.take(affordable)
    second = _run_once(
        repeated,
        planned_levels[affordable],
        first_size=int(sizes[affordable].min()),
        largest_size=int(sizes[affordable].max()),
        warped=warped,
    )
    second_share = 1 - first_calls[rows] / (repeated.spent - spent_before[rows])
    both = outcome.copy()
    both.put(rows, _averaged(outcome.take(rows), second, second_share))
    return both


def _averaged(first: Outcome, second: Outcome, second_share: Tensor) -> Outcome:
    """Return the average of two independent runs, by their shares of the calls.

    Where the second has no trusted value, the first stands alone.
    """

    def reach(first_end: Tensor, second_end: Tensor) -> Tensor:
        """Return how far the mean's interval reaches on the side of these two ends."""
        return torch.hypot(
            (1 - second_share) * (first_end - first.log_p),
            second_share * (second_end - second.log_p),
        )

    log_p = first.log_p.lerp(second.log_p, second_share)
    mean = Outcome.of(
        log_p,
        log_p - reach(first.log_lower, second.log_lower),
        log_p + reach(first.log_upper, second.log_upper),
    )
    rows = where_true(second.trusted & second.log_lower.isfinite())
    averaged = first.copy()
    averaged.put(rows, mean.take(rows))
    return averaged
