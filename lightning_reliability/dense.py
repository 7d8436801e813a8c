"""The released import path of the dense scores, which pickles and configurations name."""

from lightning_reliability.scores.dense import Dice, PixelError

__all__ = ["Dice", "PixelError"]
