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
    """Return the error of the mean of a random sample, for each column of `values` [sample, ...].

    Let n values yᵢ come from a population of N, with weights wᵢ that sum to one and the weighted
    mean ȳ. With the leverages hᵢ = wᵢ·(wᵢ - 1/N), the variance of ȳ is taken to be

        n / (n - 1) · Σ hᵢ·(yᵢ - ȳ)²  +  mean(h) · far²

    Its root is widened so that 1.96 of it cover as Student's interval does. A sample of one has an
    infinite error, unless it is the whole population.

    Args:
        size: The size N of the population, which may be infinite.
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
    squared_deviations = (values - shares @ values) ** 2
    sample_variance = leverage @ squared_deviations * count / (count - 1)
    imagined_variance = leverage.mean() * np.square(far)
    student_95 = special.stdtrit(count - 1, 0.975)
    return np.sqrt(sample_variance + imagined_variance) * student_95 / Z_95


@dataclass
class PanelMean:
    """A set's mean log10 p, with what pairs it to another mean that had the same panel.

    Checkpoints store the fields by name, and those before version 5 lack the last two.

    Attributes:
        noise: The variance that the single estimates add, by their errors or by having no value.
            Checkpoints fix its name.
        residuals: Each panel input's estimate minus its prediction, by its id.
        predictions: Each panel input's prediction, by its id.
        far: The imagined deviation that `standard_error` was given for this mean.
    """

    mean: float
    noise: float
    residuals: dict[str, float]
    predictions: dict[str, float] = field(default_factory=dict)
    far: float = 0.0


def error_of_a_change(before: PanelMean, after: PanelMean, predicted: int, size: int) -> float:
    """Return the standard error of `after.mean - before.mean`.

    The inputs are paired by their ids, so the part of a residual that both means share cancels.

    Args:
        predicted: The number of rows that had a prediction.
        size: The number of rows in the set.
    """
    # A row's prediction mostly errs alike both times, so a far change is smaller than a far error.
    far = max(before.far, after.far) / 2
    residual_changes = _paired_changes(before.residuals, after.residuals)
    variance = standard_error(residual_changes, size, far) ** 2 + before.noise + after.noise
    prediction_changes = _paired_changes(before.predictions, after.predictions)
    if len(prediction_changes) > 1 and predicted < size:
        # The rows with a prediction are themselves only a sample of the set.
        variance += prediction_changes.var(ddof=1) * (1 / predicted - 1 / size)
    return math.sqrt(variance)


def _paired_changes(before: dict[str, float], after: dict[str, float]) -> np.ndarray:
    """Return `after` minus `before` for each input that both have."""
    shared_ids = [input_id for input_id in after if input_id in before]
    return np.array([after[input_id] - before[input_id] for input_id in shared_ids])
