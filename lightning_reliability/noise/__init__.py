"""Noise models. `base.py` says what one is, and `independent.py` has the simplest ones."""
