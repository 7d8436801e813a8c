"""Check a finished run: its closest counterexamples, and a score that nothing made fail."""

from torch import Tensor

from lightning_reliability.model.outputs import PROBE_CALLS, doubt_unreachable_zero
from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.base import BuiltIn
from lightning_reliability.tensors.rows import where_true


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
