"""What PIMAIS makes of the splitting that starts its chains."""

import math

import lightning_reliability as lr
from known import estimate, plane


def test_splitting_stands_where_the_calls_left_pay_for_no_iteration():
    """Splitting takes 2,048 of the calls, and an iteration would take 1,152."""
    result = estimate(plane(0.0), 2, lr.PIMAIS(max_calls=2500), seed=0)
    assert result.status == ["ok"]
    assert abs(result.log10_p - math.log10(0.5)) < 0.05
