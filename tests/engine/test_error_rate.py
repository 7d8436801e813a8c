"""How the error rate weighs the estimates against the count of the plain draws."""

import numpy as np
import pytest

from lightning_reliability.engine.figures.assisted import Interval
from lightning_reliability.engine.figures.error_rate import _precision_weighted_mean, _WeightedCount

ROWS = 1000


def weighed(estimated, failures):
    """Return the rate where so many of the rows failed in their one draw."""
    events = (np.arange(ROWS) < failures).astype(float)
    count = _WeightedCount.of(events, np.ones(ROWS), np.full(ROWS, 1 / ROWS))
    return _precision_weighted_mean(estimated, count.interval(), count)


def test_estimates_that_may_be_far_too_low_leave_the_rate_to_the_count():
    assert weighed(Interval(0.002, 0.001, 0.05), failures=16) == pytest.approx(0.016, rel=0.1)


def test_one_chance_failure_does_not_overrule_precise_estimates():
    assert weighed(Interval(5e-5, 4e-5, 7e-5), failures=1) == pytest.approx(5e-5, rel=0.1)
