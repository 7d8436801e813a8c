"""Tell a count from a loss by its value alone: a count moves in steps of one row."""

# A mean in single precision, gathered over many batches, is off by about this share of its scale.
_ROUNDING = 3e-7


def is_whole_rows(share: float, rows: int) -> bool:
    """Whether this share of so many rows is a whole number of them."""
    count = share * rows
    return abs(count - round(count)) <= _ROUNDING * max(rows, count)
