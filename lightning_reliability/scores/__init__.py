"""Scores, which say how near a model's outputs are to a failure.

A score has a column for each mode, which is one way to fail. A row fails if any of its columns is
zero or more.
"""

from lightning_reliability.scores.classes import Misclassification, TopK
from lightning_reliability.scores.elementwise import MultiLabel, Tolerance

__all__ = ["Misclassification", "MultiLabel", "Tolerance", "TopK"]
