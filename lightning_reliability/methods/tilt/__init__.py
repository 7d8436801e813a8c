"""Exponential tilts: screen the modes, fit, mix, anneal, and remember."""
