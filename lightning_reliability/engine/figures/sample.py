"""All that one measurement has learnt of each row that it looked at, as columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from lightning_reliability.estimate import Estimate, Status, has_status
from lightning_reliability.sampling.sketch import Sketch
from lightning_reliability.tensors.binomial import clopper_pearson

# A guess weighs as much as this many plain draws when the inputs are ranked.
_WEIGHT_OF_A_GUESS = 2


def columns_of(sketches: Sequence[Sketch]) -> np.ndarray:
    """[rows, 6]: a sketch's first numbers, with NaN for None."""
    return np.array([each[:6] for each in sketches], dtype=float).reshape(-1, 6)


@dataclass
class Sample:
    """The last five are NaN or False where not estimated. A row at fault has no draws.

    Attributes:
        content: The same for rows in memory that hold the same input.
        guess: A log10 p that only ranks the inputs.
        in_memory: Whether the row is still at hand, so that it can be estimated.
        redrawable: Whether it was kept whatever its draws gave, so that more leave them unbiased.
        stratum: Which inputs stand for each other; -1 for those that fail without noise.
        sound: Whether it has a full estimate that is not flagged.
    """

    key: np.ndarray
    content: np.ndarray
    clean_score: np.ndarray
    hits: np.ndarray
    draws: np.ndarray
    label: np.ndarray
    guess: np.ndarray
    in_memory: np.ndarray
    redrawable: np.ndarray
    stratum: np.ndarray
    estimated: np.ndarray
    sound: np.ndarray
    log10_p: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, keys: np.ndarray) -> Sample:
        guess, clean_score, hits, draws, label, _ = columns.T.copy()
        known, size = ~np.isnan(guess), len(columns)
        if known.any():
            # An input without a sketch gets that of one whose clean score ranks alike.
            ranked = np.sort(clean_score[known]), np.sort(guess[known])
            guess = np.where(known, guess, np.interp(clean_score, *ranked))
        else:
            guess = np.minimum(clean_score, 0)
        flags = (np.full(size, value) for value in (True, True, False, False))
        return cls(
            keys,
            keys.copy(),
            clean_score,
            hits,
            draws,
            label,
            guess,
            next(flags),
            next(flags),
            -(clean_score >= 0).astype(int),
            *flags,
            *(np.full(size, np.nan) for _ in range(3)),
        )

    def __len__(self) -> int:
        return len(self.hits)

    def __getitem__(self, rows: np.ndarray) -> Sample:
        return Sample(*(getattr(self, each.name)[rows] for each in fields(self)))

    def copy(self) -> Sample:
        return replace(self, **{name: each.copy() for name, each in vars(self).items()})

    def rows_of(self, keys: Sequence[int] | np.ndarray) -> np.ndarray:
        """Of keys that it holds."""
        order = np.argsort(self.key)
        return order[np.searchsorted(self.key, np.array(keys, dtype=np.int64), sorter=order)]

    @property
    def clean_fails(self) -> np.ndarray:
        return self.clean_score >= 0

    @property
    def plain_rate(self) -> np.ndarray:
        return self.hits / np.maximum(self.draws, 1)

    @property
    def weakness(self) -> np.ndarray:
        """The guess, or what the draws say where some failed."""
        prior = _WEIGHT_OF_A_GUESS * 10**self.guess + 1e-300
        seen = np.log10((self.hits + prior) / (self.draws + _WEIGHT_OF_A_GUESS))
        return np.where(self.hits > 0, seen, self.guess)

    @property
    def value(self) -> np.ndarray:
        """The best value of p. A flagged estimate gives way to the plain draws."""
        return np.where(self.sound, 10**self.log10_p * (self.lower > -np.inf), self.plain_rate)

    def add(self, rows: Sequence[int] | np.ndarray, estimate: Estimate) -> None:
        """Enter full estimates. One that failed outright counts as none."""
        at, flagged = np.array(rows, dtype=int), has_status(estimate, Status.UNRELIABLE).numpy()
        lower, upper = estimate.log10_lower.numpy(), estimate.log10_upper.numpy()
        guessed = has_status(estimate, Status.APPROXIMATE).numpy()
        self.estimated[at] = ~(flagged & np.isinf(lower) & (upper == 0))
        self.sound[at], self.log10_p[at] = ~flagged, estimate.log10_p.numpy()
        # A formula has no interval, so its lower end only marks it as no bound.
        self.lower[at], self.upper[at] = np.where(guessed, -300.0, lower), upper

    def add_hits(self, level: float) -> None:
        """Enter the plain rate of each row whose failed draws put log10 p above `level`."""
        at = np.flatnonzero((self.hits > 0) & ~self.sound)
        lower, upper = np.log10(clopper_pearson(self.hits[at], self.draws[at]))
        at, lower, upper = (each[lower > level] for each in (at, lower, upper))
        self.estimated[at] = self.sound[at] = True
        self.log10_p[at], self.lower[at], self.upper[at] = (
            np.log10(self.plain_rate[at]),
            lower,
            upper,
        )
