"""The tests of single rows keep their false discoveries in bounds, whatever the scores' law."""

import numpy as np
import pytest

from lightning_reliability.engine.figures.changes import grown_by_the_draws, grown_by_the_estimates

ROWS = 1500
WORSE = 30
LAWS = {
    "normal": lambda before, after: (before, after),
    "one is bent": lambda before, after: (np.expm1(0.3 * before), after),
    "both are skewed": lambda before, after: (np.expm1(0.7 * before), np.expm1(0.7 * after)),
    "only labels": lambda before, after: (np.sign(before), np.sign(after)),
    "coarse": lambda before, after: (before, np.floor(2 * after)),
}


def scores(random, draws, correlation):
    """The first rows go from p = 0.02 to 0.6. The others keep their p, on scales of their own."""
    before = random.uniform(-6, 1, (ROWS, 1))
    after = before.copy()
    before[:WORSE] = -2
    after[:WORSE] = 0.25
    shared, apart = random.normal(size=(2, ROWS, draws))
    after = after + correlation * shared + np.sqrt(1 - correlation**2) * apart
    return before + shared, after


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("draws", [3, 10, 60])
@pytest.mark.parametrize("correlation", [0, 0.8, 1])
def test_few_discoveries_are_false(law, draws, correlation):
    random = np.random.default_rng(0)
    false_shares = []
    for _ in range(8):
        before, after = LAWS[law](*scores(random, draws, correlation))
        grown = grown_by_the_draws(before, after * random.lognormal(1, 0.3, (ROWS, 1)))
        false_shares.append(grown[WORSE:].sum() / max(grown.sum(), 1))
    assert np.mean(false_shares) <= 0.05


@pytest.mark.parametrize(("law", "draws"), [("normal", 4), ("only labels", 60)])
def test_scores_need_a_few_draws_where_counts_need_many(law, draws):
    before, after = LAWS[law](*scores(np.random.default_rng(0), draws, 0.95))
    assert grown_by_the_draws(before, 3 * after)[:WORSE].mean() >= 0.8
    assert not grown_by_the_draws(3 * after, before)[:WORSE].any()


def test_scores_never_list_a_row_that_fails_no_more_often():
    before = np.random.default_rng(0).normal(-1, 1, (200, 50))
    assert not grown_by_the_draws(before, before**3).any()
    assert not grown_by_the_draws(before - 20, before - 9).any()


def test_missing_draws_and_no_rows():
    before, after = scores(np.random.default_rng(0), 20, 0.95)
    after[: WORSE // 2] = np.nan
    after[:, 12:] = np.nan
    grown = grown_by_the_draws(before, after)
    assert not grown[: WORSE // 2].any()
    assert grown[WORSE // 2 : WORSE].all()
    assert not grown_by_the_draws(before[:, :0], after[:, :0]).any()
    assert grown_by_the_draws(before[:0], after[:0]).shape == (0,)


def test_estimates_that_differ_by_chance_are_seldom_listed():
    random = np.random.default_rng(0)

    def estimates(level):
        values = random.normal(level, 0.2, 100)
        return np.stack([values, values - 0.39, values + 0.39])

    assert (
        np.mean([grown_by_the_estimates(estimates(-9), estimates(-9)).any() for _ in range(400)])
        <= 0.05
    )
    assert grown_by_the_estimates(estimates(-9), estimates(-7)).all()
