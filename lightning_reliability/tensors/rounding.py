"""Round the ends of an interval outward, so that in print it never looks narrower than it is."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from enum import Enum

# Digits beyond so many are traces of single precision, which must not move an end by a whole step.
_TRUE_DIGITS = 7


class End(Enum):
    """One end of an interval, which is rounded away from the other."""

    LOWER = ROUND_FLOOR
    UPPER = ROUND_CEILING

    def to_decimals(self, value: float, decimals: int) -> float:
        """Round this end to so many places after the point."""
        if not math.isfinite(value):
            return value
        steps = _without_traces(value).scaleb(decimals).to_integral_value(self.value)
        # Adding zero takes the sign from a negative zero.
        return float(steps.scaleb(-decimals)) + 0.0

    def to_digits(self, value: float, digits: int) -> float:
        """Round this end to so many significant digits."""
        return self.to_decimals(value, digits - 1 - _without_traces(value).adjusted())


def _without_traces(value: float) -> Decimal:
    return Decimal(f"{value:.{_TRUE_DIGITS}g}")
