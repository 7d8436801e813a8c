"""Measure a model on a whole set. Nothing here knows Lightning."""
