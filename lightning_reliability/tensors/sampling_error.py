"""The one formula for the error of a sample's mean, and its use for the change between two means.

It stands below the engine because stored histories are compared by it too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from lightning_reliability.tensors.normal import Z_95


def standard_error(
    values: np.ndarray, size: float, far: Any = 0.0, weights: np.ndarray | None = None
) -> np.ndarray:
    """The error of the mean of a random sample, for each column of `values` [sample, ...].

    It is widened so that 1.96 of it cover as Student's interval does. A sample of one has an
    infinite error, unless it is the whole population.

    Args:
        size: That of the population, which may be infinite.
        far: One imagined deviation beside those that were seen. Without it, a small or uniform
            sample would look exact.
        weights: In proportion to how many each value stands for. By default they are equal.
    """
    count = len(values)
    if count >= size:
        return np.zeros(values.shape[1:])
    if count < 2:
        return np.full(values.shape[1:], math.inf)
    shares = np.full(count, 1 / count) if weights is None else weights / weights.sum()
    # A value that stands only for itself adds no error.
    leverage = shares * (shares - 1 / size).clip(min=0)
    squares = (values - shares @ values) ** 2
    variance = leverage @ squares * count / (count - 1) + leverage.mean() * np.square(far)
    return np.sqrt(variance) * special.stdtrit(count - 1, 0.975) / Z_95


@dataclass
class PanelMean:
    """A set's mean log10 p, with what pairs it to another that had the same panel.

    Checkpoints store the fields by name, and those before version 5 lack the last two.

    Attributes:
        noise: The variance that the errors of the single estimates add. Checkpoints fix its name.
        residuals: Each panel input's estimate minus its prediction, by its id.
        predictions: Those predictions.
        far: The imagined residual of the mean's own standard error.
    """

    mean: float
    noise: float
    residuals: dict[str, float]
    predictions: dict[str, float] = field(default_factory=dict)
    far: float = 0.0


def error_of_a_change(before: PanelMean, after: PanelMean, predicted: int, size: int) -> float:
    """The standard error of `after.mean - before.mean`. What an input keeps in both cancels.

    Args:
        predicted: The number of rows that had a prediction, of the `size` rows of the set.
    """
    # A row's prediction mostly errs alike both times, so a far change is smaller than a far error.
    far = max(before.far, after.far) / 2
    residuals = _changes(before.residuals, after.residuals)
    variance = standard_error(residuals, size, far) ** 2 + before.noise + after.noise
    predictions = _changes(before.predictions, after.predictions)
    if len(predictions) > 1 and predicted < size:
        variance += predictions.var(ddof=1) * (1 / predicted - 1 / size)
    return math.sqrt(variance)


def _changes(before: dict[str, float], after: dict[str, float]) -> np.ndarray:
    return np.array([value - before[name] for name, value in after.items() if name in before])
