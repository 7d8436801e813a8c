"""The default's bias and coverage on ridges, close regions and jumps."""

import pytest

import lightning_reliability as lr
import limit_states
from known import assert_calibrated, assert_never_confidently_wrong, estimate


@pytest.mark.parametrize("name", limit_states.PROBLEMS)
def test_alone(name):
    result = estimate(limit_states.score(name), limit_states.dimension(name), runs=64)
    assert_calibrated(result, limit_states.log10_p(name))


@pytest.mark.parametrize("name", ["rp28", "rp33", "rp57", "rp77", "rp89"])
def test_among_variables_that_do_not_matter(name):
    assert_calibrated(estimate(limit_states.score(name), 16, runs=40), limit_states.log10_p(name))


@pytest.mark.parametrize("name", ["rp28", "rp33", "rp35"])
def test_without_the_calls_for_splitting_the_interval_makes_room(name):
    result = estimate(limit_states.score(name), 2, lr.Auto(max_calls=3000), runs=100)
    assert_never_confidently_wrong(result, limit_states.log10_p(name))
