"""Take the inputs in groups whose state fits in memory, however many there are."""

from collections.abc import Callable

from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.outcome import Outcome
from lightning_reliability.tensors.rows import even_slices

# The inputs that advance together hold about this many model batches of latents.
_BATCHES_HELD = 8


def in_groups(problem: Problem, latents_held: int, work: Callable[[slice], Outcome]) -> Outcome:
    """`work` on runs of rows, each of which keeps about `latents_held` latents."""
    size = max(1, _BATCHES_HELD * problem.runner.batch_size // latents_held)
    size = min(size, problem.runner.most_inputs or size)
    outcome = Outcome.unknown(problem)
    for rows in even_slices(len(problem), size):
        outcome.put(rows, work(rows))
    return outcome
