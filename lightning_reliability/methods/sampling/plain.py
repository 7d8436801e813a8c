"""Plain sampling, which draws from the noise itself, and the bound that it puts on any result."""

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.allowance import rows_with_calls
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.weights import (
    NO_HIT_BOUND,
    binomial_interval,
    binomial_outcome,
    sum_weights,
)
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import where_true

# A short look at an input takes this many draws by default.
_DRAWS_OF_A_LOOK = 1000
# Plain draws overrule a sound result about this rarely.
_IMPLAUSIBLE = 1e-4
# Where the counts' interval cuts an estimate's, either may miss, so its tails are this small.
CUTTING_TAIL = 0.01
# With this many hits the interval is within 0.2 decades, whatever a method made of the input.
_ENOUGH_HITS = 30
# With this many it is within 0.1.
PLENTY_OF_HITS = 60
# A count of failures begins with this many draws, which show whether an input fails often.
_FIRST_DRAWS = 128
# It takes at most this many of one input, where nothing else limits them.
_MOST_DRAWS = 3000
# If none of those fails, the interval of p ends here.
SMALLEST_BOUND = NO_HIT_BOUND / _MOST_DRAWS


def _count_hits(problem: Problem, samples: int) -> Tensor:
    """Return how many of `samples` plain draws fail, for each input."""

    def log_weights(rows: slice, count: int) -> Tensor:
        fails = problem.take(rows).plain_scores(count).amax(-1) >= 0
        return fails.log()

    return sum_weights(problem, samples, log_weights).log_sum.exp().round()


def plain_sampling(problem: Problem, samples: int) -> Outcome:
    """Return the share of `samples` plain draws that fail, with its exact interval."""
    return binomial_outcome(_count_hits(problem, samples), problem.full(max(samples, 0)))


def plain_until_enough(problem: Problem, first: int, most: int) -> Outcome:
    """Make `first` plain draws, and up to `most` in all for inputs with few hits among them."""
    first = min(first, most)
    hits = _count_hits(problem, first)
    draws = problem.full(first)
    if most > first:
        rows = where_true(hits < PLENTY_OF_HITS)
        if len(rows):
            hits[rows] += _count_hits(problem.take(rows), most - first)
            draws[rows] = most
    return binomial_outcome(hits, draws)


def plain_until_plenty(problem: Problem) -> Outcome:
    """Double each input's plain draws so far, until it has plenty of hits or no more calls."""
    while True:
        hits, draws = problem.ledger.plain_counts[problem.index].double().T
        wanting = where_true((hits < PLENTY_OF_HITS) & (problem.calls_left > 0))
        if not len(wanting):
            return binomial_outcome(hits, draws)
        rest = problem.take(wanting)
        _count_hits(rest, min(int(draws[wanting].max()) + 1, rest.common_calls_left))


def short_plain_run(problem: Problem, doubt: Doubt, draws: int = _DRAWS_OF_A_LOOK) -> Outcome:
    """Return what a short plain run shows of inputs that a method cannot take.

    Unless failures are common enough for it to settle the matter, it is flagged with `doubt`.
    """
    outcome = plain_sampling(problem, min(draws, problem.common_calls_left))
    outcome.overrule_doubt(outcome.diagnostics["hits"] < _ENOUGH_HITS, doubt)
    return outcome


def count_failures(problem: Problem) -> Outcome:
    """Sample plainly as the only method, with more draws for the inputs that seldom fail.

    An input without a failure gets the bound of its draws, and is not flagged for it.
    """
    first_draws = min(_FIRST_DRAWS, problem.common_calls_left)
    hits = _count_hits(problem, first_draws)
    draws = problem.full(first_draws)
    rows = where_true(hits < PLENTY_OF_HITS)
    if len(rows):
        seldom_failing = rows_with_calls(problem, rows, problem.shared_calls_left)
        more_draws = max(min(_MOST_DRAWS - first_draws, seldom_failing.common_calls_left), 0)
        hits[rows] += _count_hits(seldom_failing, more_draws)
        draws[rows] += more_draws
    outcome = binomial_outcome(hits, draws)
    outcome.overrule_doubt(outcome.doubt == Doubt.NO_FAILURE, Doubt.NONE)
    return outcome


def count_on_a_random_model(problem: Problem) -> Outcome:
    """Spend the calls that are left on plain draws, for a model that has turned out random."""
    sharing = rows_with_calls(problem, problem.positions(), problem.shared_calls_left)
    return short_plain_run(sharing, Doubt.RANDOM_MODEL, _MOST_DRAWS)


def bounded_by_plain_draws(outcome: Outcome, problem: Problem) -> Outcome:
    """Return the outcome as it stands against all plain draws that were made.

    A result that contradicts them is flagged, and every flagged one falls back on their interval.
    """
    outcome = outcome.copy()
    hits, draws = problem.ledger.plain_counts[problem.index].double().unbind(1)
    if not outcome.approximate:
        log_least, log_most = binomial_interval(hits, draws, tail=_IMPLAUSIBLE)
        contradicted = (outcome.log_upper < log_least) | (outcome.log_lower > log_most)
        outcome.flag(contradicted, Doubt.CONTRADICTED)
    if problem.random_outputs:
        outcome.flag(~outcome.is_a_count, Doubt.RANDOM_MODEL)
        outcome.note(random_model=torch.ones_like(hits))
    outcome.flag(outcome.log_p.isnan(), Doubt.FEW_SAMPLES)

    plain = binomial_outcome(hits, draws)
    _mend_flagged_values(outcome, plain, hits, draws)
    _mend_flagged_upper_ends(outcome, plain, hits, is_unsound=bool(problem.unsound))
    return outcome.note(plain_hits=hits, plain_draws=draws)


def _mend_flagged_values(outcome: Outcome, plain: Outcome, hits: Tensor, draws: Tensor) -> None:
    """Bring the value and the lower end of each flagged result within the `plain` interval."""
    is_flagged = ~outcome.trusted
    # A value that is beyond that interval, or only a stand-in, gives way to the count. So does NaN.
    gives_way = ~(outcome.log_p >= plain.log_lower) | (outcome.log_p > plain.log_upper)
    # Without a hit, the count's value is the p under which none was as likely as not.
    _, log_even_odds = binomial_interval(hits, draws, tail=0.5)
    log_counted = torch.where(hits > 0, plain.log_p, log_even_odds)
    outcome.revise(is_flagged & gives_way, log_p=log_counted)
    log_lower = torch.where(gives_way, plain.log_lower, outcome.log_lower.maximum(plain.log_lower))
    outcome.revise(is_flagged, log_lower=log_lower)


def _mend_flagged_upper_ends(
    outcome: Outcome, plain: Outcome, hits: Tensor, *, is_unsound: bool
) -> None:
    """Give each flagged result the `plain` upper end, or a lower one that its method has shown.

    A method that stopped short leaves such an end in `log_bound`. It stands unless something
    speaks against it.
    """
    log_shown = outcome.log_bound.nan_to_num(0.0)
    is_disputed = (outcome.doubt == Doubt.CONTRADICTED) | (outcome.doubt == Doubt.RANDOM_MODEL)
    is_disputed |= (hits > 0) | is_unsound
    log_upper = torch.where(is_disputed, plain.log_upper, log_shown.minimum(plain.log_upper))
    outcome.revise(~outcome.trusted, log_upper=log_upper)
