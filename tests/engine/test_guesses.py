"""The rough reliability index that plain draws give each row."""

import numpy as np
import pytest

from lightning_reliability.engine.table import guess_from_draws
from lightning_reliability.engine.tally import Counts

ROWS = 2000


def errors_of_the_guesses(spreads, draws, seed):
    """Each row's score is normal under noise, and lies 5 of its own spreads below zero."""
    moves = spreads[:, None] * np.random.default_rng(seed).normal(size=(ROWS, draws))
    nothing = np.zeros(ROWS)
    counts = Counts(
        key=np.arange(ROWS),
        clean_score=-5 * spreads,
        label=nothing,
        clean_class=nothing,
        rival=nothing,
        draws=np.full(ROWS, draws),
        failures=nothing,
        move_sum=moves.sum(1),
        move_square_sum=np.square(moves).sum(1),
    )
    return guess_from_draws(counts) - 5


@pytest.mark.parametrize("seed", range(3))
def test_rows_that_are_alike_pool_their_draws(seed):
    # By its own eight draws, a row would be off by about 1.5.
    assert errors_of_the_guesses(np.ones(ROWS), 8, seed).std() < 0.4


@pytest.mark.parametrize("seed", range(3))
def test_rows_that_differ_keep_their_own_spread(seed):
    spreads = np.tile([1.0, 4.0], ROWS // 2)
    errors = errors_of_the_guesses(spreads, 40, seed)
    # With one spread for all, the two kinds would be off by -3 and by +3.
    assert abs(errors[::2].mean()) < 0.6
    assert abs(errors[1::2].mean()) < 0.6
