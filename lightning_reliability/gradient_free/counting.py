"""Plain sampling, for a noise that nothing can steer."""

from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.allowance import handed
from lightning_reliability.sampling.outcome import Doubt, Outcome
from lightning_reliability.sampling.plain import PLENTY_OF_HITS, plain_sampling
from lightning_reliability.sampling.weights import binomial_outcome
from lightning_reliability.tensors.rows import where_true

# The most draws of one input, where nothing limits them, and those that show if it fails often.
_MOST_DRAWS, _FIRST_DRAWS = 3000, 128
# The upper end that so many draws give if none fails.
SMALLEST_BOUND = 3.7 / _MOST_DRAWS


def count_failures(problem: Problem) -> Outcome:
    """Without a failure, the result is the bound of the draws, and no failed check."""
    first = min(_FIRST_DRAWS, problem.common_calls_left)
    hits, draws = plain_sampling(problem, first).diagnostics["hits"], problem.full(first)
    if len(rows := where_true(hits < PLENTY_OF_HITS)):
        part = handed(problem, rows, problem.shared_calls_left)
        more = max(min(_MOST_DRAWS - first, part.common_calls_left), 0)
        hits[rows] += plain_sampling(part, more).diagnostics["hits"]
        draws[rows] += more
    outcome = binomial_outcome(hits, draws)
    outcome.doubt.masked_fill_(outcome.doubt == Doubt.NO_FAILURE, Doubt.NONE)
    return outcome
