"""A score is the margin to failure, with a column for each mode: zero or more in any fails."""

from lightning_reliability.scores.classes import Misclassification, TopK
from lightning_reliability.scores.elementwise import MultiLabel, Tolerance

__all__ = ["Misclassification", "MultiLabel", "Tolerance", "TopK"]
