"""The four noises of Hendrycks and Dietterich's common corruptions, at their severities."""

from __future__ import annotations

import numbers

from lightning_reliability.errors import check_choice
from lightning_reliability.noise.base import Noise
from lightning_reliability.noise.independent import Gaussian
from lightning_reliability.noise.parameters import Pair
from lightning_reliability.noise.sensors import Shot, Speckle
from lightning_reliability.noise.sparse import Impulse

_NOISES = {
    "gaussian_noise": Gaussian,
    "shot_noise": Shot,
    "impulse_noise": Impulse,
    "speckle_noise": Speckle,
}
# For each data set, these are the first arguments of each noise, from severity 1 to 5.
_LEVELS: dict[str, dict[str, tuple[float, ...]]] = {
    "imagenet": {
        "gaussian_noise": (0.08, 0.12, 0.18, 0.26, 0.38),
        "shot_noise": (60, 25, 12, 5, 3),
        "impulse_noise": (0.03, 0.06, 0.09, 0.17, 0.27),
        "speckle_noise": (0.15, 0.2, 0.35, 0.45, 0.6),
    },
    "cifar10": {
        "gaussian_noise": (0.04, 0.06, 0.08, 0.09, 0.1),
        "shot_noise": (500, 250, 100, 75, 50),
        "impulse_noise": (0.01, 0.02, 0.03, 0.05, 0.07),
        "speckle_noise": (0.06, 0.1, 0.12, 0.16, 0.2),
    },
}


def common_corruptions(
    severity: int, dataset: str = "imagenet", *, normalization: Pair | None = None
) -> dict[str, Noise]:
    """Gaussian, shot, impulse and speckle noise by name, for images in [0, 1], and clipped to that.

    Args:
        severity: From 1 to 5, as in Hendrycks and Dietterich's benchmark.
        dataset: Whose levels to take: `"imagenet"` or `"cifar10"`.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.

    Returns:
        The four noises by name.

    >>> common_corruptions(3, "cifar10")["shot_noise"].photons
    100
    """
    check_choice("dataset", dataset, _LEVELS)
    is_whole = isinstance(severity, numbers.Integral) and not isinstance(severity, bool)
    if not is_whole or severity not in range(1, 6):
        raise ValueError(f"`severity` must be a whole number from 1 to 5, got {severity!r}.")
    return {
        name: _NOISES[name](levels[severity - 1], bounds=(0, 1), normalization=normalization)
        for name, levels in _LEVELS[dataset].items()
    }
