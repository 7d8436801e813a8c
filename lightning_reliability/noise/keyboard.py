# SHIM: tests/libraries/test_tasks.py imports `slips` from here.
from lightning_reliability.noise.words import slips

__all__ = ["slips"]
