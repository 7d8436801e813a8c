"""Probabilities as people read them."""

import math


def probability_text(log10_p: float) -> str:
    if log10_p > -2:
        return f"{10**log10_p:.2g}"
    exponent = math.floor(log10_p - math.log10(0.95))
    return f"{10 ** (log10_p - exponent):.0f}e{exponent}"


def percent(share: float) -> str:
    """Two digits at least, and a power of ten for a share below a hundredth of a percent."""
    if share <= 0 or share == 1:
        return f"{max(share, 0):.0%}"
    if share < 1e-4:
        return probability_text(math.log10(share))
    return f"{share:.1%}" if share >= 0.01 else f"{100 * share:.2g}%"
