"""The one table of a measurement under one noise: all that is known of each row, as columns."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.engine.kinds.example import Example, keys_of
from lightning_reliability.engine.tally import Counts
from lightning_reliability.estimate import (
    NO_CLASS,
    Estimate,
    Status,
    classes_of,
    diagnostic,
    has_status,
)
from lightning_reliability.tensors.bounds import clopper_pearson
from lightning_reliability.tensors.normal import LATENT_LIMIT, log10_tail

# Counts of plain draws rule out a p under which they would be this unlikely.
RULED_OUT = 1e-3
# A sketch that found no failure ranks so many standard deviations behind those that did. A narrow
# search often misses one by luck, so it gets no more than that.
_BEYOND_THE_FARTHEST = 0.1


@dataclass(frozen=True)
class Table:
    """It has each row that was drawn from, estimated or at fault, in the order of their keys.

    Attributes:
        content: A hash that is the same for all rows that hold the same input.
        group: Its place in the census's `names`.
        weight: How many rows of the set it stands for; none if it is outside the random sample.
        faulty: Whether the model or the noise raised an error on it.
        is_a_prompt: Whether its noise is a language model's sampling.
        rival: The class that it turns into, or comes nearest to. That, its `label` and its
            `clean_class` are NaN unless the model is a classifier.
        failures: How many of its plain `draws` failed.
        has_moved: Whether any of its draws has changed its score.
        guess: A rough reliability index, -Φ⁻¹(p).
        guess_weight: Its `weight` among the rows whose guesses are of the same kind as the panel's.
        sampled: Whether it was estimated as one of a random sample.
        chosen: Whether it was estimated because it seemed weak. Its error then speaks for no other.
        log10_p: Its estimate. NaN is no value: the estimate was flagged, a mere bound, or not made.
        rough: The estimate as it was given, even if it is no value.
        lower: With `upper`, the interval of that estimate. Both are NaN where none was made.
        shared_error: How far the method may have put all its estimates off alike, in decades.
        found: Whether its estimate has met any failure.
        later_failures: How many failed of the `later_draws`, the plain ones of its estimate. Copies
            of an input have equal parts of both.
    """

    key: np.ndarray
    content: np.ndarray
    group: np.ndarray
    weight: np.ndarray
    faulty: np.ndarray
    is_a_prompt: np.ndarray
    clean_score: np.ndarray
    label: np.ndarray
    clean_class: np.ndarray
    rival: np.ndarray
    failures: np.ndarray
    draws: np.ndarray
    has_moved: np.ndarray
    guess: np.ndarray
    guess_weight: np.ndarray
    sampled: np.ndarray
    chosen: np.ndarray
    log10_p: np.ndarray
    rough: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    shared_error: np.ndarray
    found: np.ndarray
    later_failures: np.ndarray
    later_draws: np.ndarray

    @classmethod
    def of(
        cls,
        counts: Counts,
        faulty: Collection[int],
        panel: Sequence[Example],
        census: Census,
        *,
        on_prompts: bool,
    ) -> Table:
        """Build the table after the plain draws. The panel is in it even if it got none."""
        faulty_keys = np.array(list(faulty), dtype=np.int64)
        panel_keys = keys_of(panel)
        key = np.unique(np.concatenate([counts.key, faulty_keys, panel_keys]))
        in_census = np.searchsorted(census.keys, key)
        in_panel = np.isin(key, panel_keys)

        def column(values: np.ndarray, otherwise: float) -> np.ndarray:
            """Spread a column of the counts over all rows. Those without draws get `otherwise`."""
            filled = np.full(len(key), otherwise, dtype=float)
            filled[np.searchsorted(key, counts.key)] = values
            return filled

        unknown = np.full(len(key), math.nan)
        weight = census.weights(key, in_panel)
        return cls(
            key=key,
            content=census.contents[in_census],
            group=census.groups[in_census],
            weight=weight,
            faulty=np.isin(key, faulty_keys),
            is_a_prompt=np.full(len(key), on_prompts),
            clean_score=column(counts.clean_score, math.nan),
            label=column(counts.label, math.nan),
            clean_class=column(counts.clean_class, math.nan),
            rival=column(counts.rival, math.nan),
            failures=column(counts.failures, 0),
            draws=column(counts.draws, 0),
            has_moved=column(counts.move_square_sum, 0) > 0,
            guess=column(guess_from_draws(counts), 0),
            guess_weight=weight,
            sampled=in_panel,
            chosen=np.zeros(len(key), dtype=bool),
            log10_p=unknown,
            rough=unknown,
            lower=unknown,
            upper=unknown,
            shared_error=np.zeros(len(key)),
            found=np.zeros(len(key), dtype=bool),
            later_failures=np.zeros(len(key)),
            later_draws=np.zeros(len(key)),
        )

    def with_sketches(self, sketches: Mapping[int, float], guess_weight: np.ndarray) -> Table:
        """Replace the guesses from the draws with sketches, by key, unless one is NaN.

        A sketch that has found no failure is infinite. It counts as just beyond the farthest of
        the others. If none is finite, the guesses stay as they are.
        """
        indices = np.array(list(sketches.values()))
        is_finite = np.isfinite(indices)
        guess = self.guess.copy()
        if is_finite.any():
            useful = ~np.isnan(indices)
            indices = indices.clip(max=indices[is_finite].max() + _BEYOND_THE_FARTHEST)
            guess[self.rows_of(list(sketches))[useful]] = indices[useful]
        guess = guess.clip(-LATENT_LIMIT, LATENT_LIMIT)
        return replace(self, guess=guess, guess_weight=guess_weight)

    def with_estimates(
        self,
        examples: Sequence[Example],
        estimate: Estimate,
        sampled: np.ndarray,
        chosen: np.ndarray,
    ) -> Table:
        """Give each `sampled` or `chosen` row the estimate of the example that holds its input."""
        place_of = {example.content: place for place, example in enumerate(examples)}
        rows = np.flatnonzero(sampled | chosen)
        places = np.array([place_of[content] for content in self.content[rows].tolist()], dtype=int)

        def entered(column: np.ndarray, by_example: np.ndarray) -> np.ndarray:
            """Return a copy of a column, with the examples' values in the estimated rows."""
            filled = column.copy()
            filled[rows] = by_example[places]
            return filled

        def completed(column: np.ndarray, by_example: np.ndarray) -> np.ndarray:
            """Enter the examples' values only in rows without draws, which would have told them."""
            return np.where(self.draws > 0, column, entered(column, by_example))

        def known(name: str) -> np.ndarray:
            return np.nan_to_num(diagnostic(estimate, name).numpy())

        copies = np.bincount(places, minlength=len(examples)).clip(min=1)
        return replace(
            self,
            clean_score=completed(self.clean_score, diagnostic(estimate, "clean_score").numpy()),
            label=completed(self.label, _class_column(estimate, "labels")),
            clean_class=completed(self.clean_class, _class_column(estimate, "clean_classes")),
            rival=completed(self.rival, _class_column(estimate, "failure_classes")),
            sampled=sampled,
            chosen=chosen,
            log10_p=entered(self.log10_p, _values_of(estimate)),
            rough=entered(self.rough, estimate.log10_p.numpy()),
            lower=entered(self.lower, estimate.log10_lower.numpy()),
            upper=entered(self.upper, estimate.log10_upper.numpy()),
            shared_error=entered(self.shared_error, known("shared_error") / math.log(10)),
            found=entered(self.found, estimate.found.numpy()),
            later_failures=entered(self.later_failures, known("plain_hits") / copies),
            later_draws=entered(self.later_draws, known("plain_draws") / copies),
        )

    def __len__(self) -> int:
        return len(self.key)

    def __getitem__(self, rows: np.ndarray) -> Table:
        # Places are many times faster to apply to every column than a mask is.
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Table(**{name: column[rows] for name, column in vars(self).items()})

    def rows_of(self, keys: Sequence[int] | np.ndarray) -> np.ndarray:
        """Return the places of keys that the table holds."""
        return np.searchsorted(self.key, np.array(keys, dtype=np.int64))

    def holds(self, keys: Sequence[int] | np.ndarray) -> np.ndarray:
        """Return a mask of the rows that have one of these keys."""
        return np.isin(self.key, np.array(keys, dtype=np.int64))

    def distinct(self, rows: np.ndarray) -> np.ndarray:
        """Return these places in the same order, without those whose input has come before."""
        _, firsts = np.unique(self.content[rows], return_index=True)
        return rows[np.sort(firsts)]

    @property
    def estimated(self) -> np.ndarray:
        """Whether a row has an estimate, even one without a value."""
        return ~np.isnan(self.upper)

    @property
    def has_value(self) -> np.ndarray:
        return ~np.isnan(self.log10_p)

    @property
    def measured(self) -> np.ndarray:
        """Whether a row is not at fault, and its draws or its estimate have shown anything."""
        learnt = self.has_value | (self.lower > -math.inf) | (self.upper < 0)
        return ~self.faulty & ((self.draws > 0) | learnt)

    @property
    def clean_fails(self) -> np.ndarray:
        return self.clean_score >= 0

    @property
    def can_be_weak(self) -> np.ndarray:
        """Whether a row is measured, and fails only through its noise."""
        return self.measured & fails_only_by_noise(self.clean_score, self.is_a_prompt)

    @property
    def plain_rate(self) -> np.ndarray:
        """The share of each row's plain draws that failed, or zero without any."""
        return self.failures / np.maximum(self.draws, 1)

    @property
    def best_p(self) -> np.ndarray:
        """Each row's p by its estimate, and else the least that its draws or its bounds show."""
        shown = np.fmax(self.plain_rate, 10**self.lower)
        below_the_floor = (self.lower == -math.inf) & (self.upper < 0)
        return np.where(self.has_value & ~below_the_floor, 10**self.log10_p, shown)

    @property
    def weakness(self) -> np.ndarray:
        """A rough log10 p that only ranks the rows: the guess, joined by any draws that failed."""
        guessed = log10_tail(self.guess)
        # The guess counts as one more draw.
        counted = np.log10((self.failures + 10**guessed) / (self.draws + 1))
        return np.where(self.failures > 0, counted, guessed)

    def counted_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most log10 p that each row's plain draws leave possible."""
        # Few rows differ in their counts, and the bounds are slow to compute. A complex number
        # holds both counts, so that one `unique` finds the distinct pairs.
        pairs, places = np.unique(self.failures + 1j * self.draws, return_inverse=True)
        with np.errstate(divide="ignore"):
            least, most = np.log10(clopper_pearson(pairs.real, pairs.imag, RULED_OUT))
        return least[places], most[places]

    def known_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's range of log10 p: its estimate's interval, and else its counts' too."""
        least, most = self.counted_range()
        bounded = self.estimated & ~self.has_value
        least = np.where(bounded, np.maximum(self.lower, np.minimum(least, self.upper)), least)
        most = np.where(bounded, np.minimum(self.upper, np.maximum(most, self.lower)), most)
        least = np.where(self.has_value, self.lower, least)
        most = np.where(self.has_value, self.upper, most)
        return least, most


def fails_only_by_noise(clean_score: np.ndarray, is_a_prompt: np.ndarray | bool) -> np.ndarray:
    """Mark the rows that are not known to be wrong without noise, and all prompts.

    A prompt's likeliest completion is just one of those that are sampled.
    """
    return ~(clean_score >= 0) | is_a_prompt


def _class_column(estimate: Estimate, field: str) -> np.ndarray:
    """Return one of an estimate's classes as the table holds it, with NaN where none is known."""
    classes = classes_of(estimate, field).numpy()
    return np.where(classes == NO_CLASS, math.nan, classes)


def _values_of(estimate: Estimate) -> np.ndarray:
    """Return each log10 p, or NaN where it is flagged or only stands for an upper bound."""
    log10_p = estimate.log10_p.numpy()
    flagged = has_status(estimate, Status.UNRELIABLE).numpy()
    below = has_status(estimate, Status.BELOW_FLOOR).numpy()
    is_a_bound = below & (log10_p > math.log10(estimate.p_min))
    return np.where(flagged | is_a_bound, math.nan, log10_p)


def guess_from_draws(counts: Counts) -> np.ndarray:
    """Guess each row's reliability index: its mean score's distance below zero, in spreads."""
    if not len(counts.key):
        return np.zeros(0)
    draws = counts.draws
    move = counts.move_sum / draws
    squares = np.maximum(counts.move_square_sum - draws * move**2, 0)
    # A single draw has no spread, so one more deviation is taken from the typical row's move.
    variance = (squares + (move - np.median(move)) ** 2) / draws
    spread = _shrunk(np.sqrt(variance), variance / (2 * draws))
    move = _shrunk(move, variance / draws)
    guess = -(counts.clean_score + move) / spread.clip(min=1e-100)
    return guess.clip(-LATENT_LIMIT, LATENT_LIMIT)


def _shrunk(values: np.ndarray, error_variances: np.ndarray) -> np.ndarray:
    """Pull the values toward their median, as far as their errors explain their differences.

    This is the James-Stein estimator. Rows that are alike then pool their draws.
    """
    median = np.median(values)
    total_variance = np.square(values - median).mean()
    if total_variance <= error_variances.mean():
        return np.full(len(values), median)
    return median + (values - median) * (1 - error_variances.mean() / total_variance)
