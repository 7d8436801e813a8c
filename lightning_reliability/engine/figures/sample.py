"""All that one validation has learnt of each surveyed input, as columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from lightning_reliability.estimate import Estimate, Status, has_status
from lightning_reliability.sampling.sketch import Sketch

# A guess weighs as much as this many plain draws when the inputs are ranked.
_WEIGHT_OF_A_GUESS = 2


@dataclass
class Sample:
    """In the order of choice, which is random. The last five are NaN or False where not estimated.

    Attributes:
        guess: A log10 p that only ranks the inputs.
        stratum: Which inputs stand for each other; -1 for those that fail without noise.
        sound: Whether it has a full estimate that is not flagged.
    """

    clean_score: np.ndarray
    hits: np.ndarray
    draws: np.ndarray
    guess: np.ndarray
    stratum: np.ndarray
    estimated: np.ndarray
    sound: np.ndarray
    log10_p: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, sketches: Sequence[Sketch]) -> Sample:
        rows = np.array([each[:4] for each in sketches], dtype=float).reshape(-1, 4)
        guess, clean_score, hits, draws = rows.T.copy()
        known, nothing = ~np.isnan(guess), np.full(len(rows), np.nan)
        if known.any():
            # An input without a sketch gets that of one whose clean score ranks alike.
            ranked = np.sort(clean_score[known]), np.sort(guess[known])
            guess = np.where(known, guess, np.interp(clean_score, *ranked))
        else:
            guess = np.minimum(clean_score, 0)
        seen = np.log10(
            (hits + _WEIGHT_OF_A_GUESS * 10**guess + 1e-300) / (draws + _WEIGHT_OF_A_GUESS)
        )
        unknown = np.zeros(len(rows), dtype=bool)
        return cls(
            clean_score,
            hits,
            draws,
            np.where(hits > 0, np.maximum(seen, guess), guess),
            -(clean_score >= 0).astype(int),
            unknown,
            unknown.copy(),
            *(nothing.copy() for _ in range(3)),
        )

    def __len__(self) -> int:
        return len(self.hits)

    def __getitem__(self, rows: np.ndarray) -> Sample:
        return Sample(*(getattr(self, each.name)[rows] for each in fields(self)))

    @property
    def clean_fails(self) -> np.ndarray:
        return self.clean_score >= 0

    @property
    def plain_rate(self) -> np.ndarray:
        return self.hits / np.maximum(self.draws, 1)

    @property
    def value(self) -> np.ndarray:
        """The best value of p. A flagged estimate gives way to the plain draws."""
        return np.where(self.sound, 10**self.log10_p * (self.lower > -np.inf), self.plain_rate)

    def add(self, rows: Sequence[int], estimate: Estimate) -> None:
        """Enter full estimates. One that failed outright counts as none."""
        at, flagged = np.array(rows, dtype=int), has_status(estimate, Status.UNRELIABLE).numpy()
        lower, upper = estimate.log10_lower.numpy(), estimate.log10_upper.numpy()
        guessed = has_status(estimate, Status.APPROXIMATE).numpy()
        self.estimated[at] = ~(flagged & np.isinf(lower) & (upper == 0))
        self.sound[at], self.log10_p[at] = ~flagged, estimate.log10_p.numpy()
        # A formula has no interval, so its lower end only marks it as no bound.
        self.lower[at], self.upper[at] = np.where(guessed, -300.0, lower), upper
