"""Take the inputs in groups whose state fits in memory, however many there are."""

from collections.abc import Callable

from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.outcome import Outcome

# The inputs that advance together hold about this many model batches of latents.
_BATCHES_HELD = 8


def in_groups(problem: Problem, latents_held: int, work: Callable[[slice], Outcome]) -> Outcome:
    """`work` on runs of rows, each of which keeps about `latents_held` latents.

    Wherever memory runs out, the group starts again at half the size.
    """
    runner, outcome, start = problem.runner, Outcome.unknown(problem), 0
    most = runner.most_inputs or len(problem)
    while left := len(problem) - start:
        batch_size = runner.batch_size
        size = min(most, max(1, _BATCHES_HELD * batch_size // latents_held))
        size = -(-left // -(-left // size))  # Groups of about equal size.
        rows = slice(start, start + size)
        try:
            outcome.put(rows, work(rows))
        except Exception as error:
            if not is_out_of_memory(error) or size == batch_size == 1:
                raise
            # Smaller model calls did not help, so it is the group's own state that is too large.
            most = max(1, size // 2)
            runner.limit_batches(batch_size // 2)
        else:
            start += size
    return outcome
