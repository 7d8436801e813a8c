"""Tensor helpers that know nothing of reliability."""
