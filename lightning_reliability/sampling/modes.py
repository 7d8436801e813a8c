"""Put the modes of a score on one scale before taking their maximum.

A method that climbs the raw maximum follows the rival that leads at first, which need not be the
one that fails most often; that can cost decades. In units of its own spread, that one usually leads
from the start. The failure set stays the same.
"""

from torch import Tensor


def mode_scale(scores: Tensor) -> Tensor:
    """One over each mode's spread in scores [inputs, samples, modes], as [inputs, 1, modes]."""
    return inverse_spread(scores.std(1, keepdim=True))


def inverse_spread(spread: Tensor) -> Tensor:
    widest = spread.amax(-1, keepdim=True)
    # A constant mode, or a constant input, has no spread to go by.
    spread = spread.where(spread > 0, widest).masked_fill(widest == 0, 1.0)
    return 1 / spread.clamp(min=1e-18)
