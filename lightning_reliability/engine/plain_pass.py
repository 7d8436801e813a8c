"""What an evaluation's plain pass has shown so far: each row without noise, and one draw."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torchmetrics import Metric

from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.metrics import Metrics
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.observed import Observed
from lightning_reliability.model.preparation import CleanCalls, Context, FirstDraws
from lightning_reliability.noise.base import Noise, traits_of
from lightning_reliability.sampling.sketch import Sketch
from lightning_reliability.tensors.binomial import clopper_pearson
from lightning_reliability.tensors.trees import leaves

# Of the clean outputs that are kept.
_MOST_BYTES = 2**26


class FirstAnswer(NamedTuple):
    """Under one noise. `metrics` has each one's value without it and with it."""

    rows: int
    figures: dict[str, float]
    metrics: dict[str, tuple[float, float]]


@dataclass
class _Tally:
    clean: Metrics
    noisy: Metrics
    rows: int = 0
    clean_failures: int = 0
    failures: float = 0.0


@dataclass
class _Kept:
    """Of one group of rows: its clean calls, and each noise's first draws."""

    clean: CleanCalls = field(default_factory=CleanCalls)
    first: dict[str, FirstDraws] = field(default_factory=dict)
    nbytes: int = 0


class PlainPass:
    """This rank's part. It keeps the calls that a later noise or a sketch would make again.

    Attributes:
        on_rows: Is told the name of a noise whenever more rows have been drawn under it.
        to_be_sketched: The keys of those rows.
    """

    def __init__(self, noises: Mapping[str, Noise], metrics: Mapping[str, Metric]) -> None:
        self._tallies = {name: _Tally(Metrics(metrics), Metrics(metrics)) for name in noises}
        self._noises, self._wants_outputs = noises, bool(metrics)
        self.on_rows: Callable[[str], object] = lambda noise: None
        self.to_be_sketched: set[int] = set()
        self._kept: dict[tuple[object, ...], _Kept] = {}
        self._seen: list[Observed] = []
        self._bytes = 0

    def _key(self, noise: str, group: Sequence[Example]) -> tuple[object, ...]:
        """Noises with other traits may prepare the clean inputs in another way."""
        return traits_of(self._noises[noise]), *(each.key for each in group)

    def context(self, noise: str, group: Sequence[Example], given: Context, draws: bool) -> Context:
        """For the group's first `draws`, or else for its sketches."""
        kept = self._kept.get(self._key(noise, group), _Kept())
        clean = kept.clean if kept.clean.passes else CleanCalls()
        if not draws:
            return replace(given, clean_calls=clean, first_draws=kept.first.get(noise))
        on_outputs = self._seen.append if self._wants_outputs else None
        first = FirstDraws([] if on_outputs else None)
        return replace(given, clean_calls=clean, first_draws=first, on_outputs=on_outputs)

    def _keep(self, noise: str, group: Sequence[Example], context: Context) -> None:
        assert context.clean_calls is not None
        assert context.first_draws is not None
        kept = self._kept.pop(key := self._key(noise, group), _Kept())
        self._bytes -= kept.nbytes
        sketched = group[0].key in self.to_be_sketched
        if sketched:
            kept.first[noise] = FirstDraws(scores=context.first_draws.scores)
        if sketched or noise != list(self._noises)[-1]:
            size = sum(each.nbytes for each in leaves(context.clean_calls.passes).values())
            fits = self._bytes + size <= _MOST_BYTES
            kept.clean, kept.nbytes = (context.clean_calls, size) if fits else (CleanCalls(), 0)
            self._kept[key], self._bytes = kept, self._bytes + kept.nbytes

    def add(
        self, noise: str, group: Sequence[Example], context: Context, sketches: Sequence[Sketch]
    ) -> None:
        """Once the group's first draws have been made."""
        self._keep(noise, group, context)
        tally = self._tallies[noise]
        if self._seen:
            seen, self._seen = self._seen[-1], []
            tally.clean.update(seen.clean, seen)
            tally.noisy.update(seen.noisy, seen)
        tally.rows += len(sketches)
        tally.clean_failures += sum(each.clean_score >= 0 for each in sketches)
        tally.failures += sum(each.hits / each.draws for each in sketches)
        self.on_rows(noise)

    def answer(self, noise: str, runtime: Runtime | None, scored: bool) -> FirstAnswer:
        """Over all ranks, or without a `runtime` of this one so far."""
        tally = self._tallies[noise]
        own = tally.rows, tally.clean_failures, tally.failures
        rows, clean, noisy = map(
            sum, zip(*(runtime.gather(own) if runtime else [own]), strict=True)
        )
        figures = {}
        if rows and scored:
            lower, upper = map(float, clopper_pearson(noisy, rows))
            figures = {
                "clean_error_rate": clean / rows,
                "population_error_rate": noisy / rows,
                "population_error_rate_lower": lower,
                "population_error_rate_upper": upper,
            }
        before, after = tally.clean.values(runtime), tally.noisy.values(runtime)
        return FirstAnswer(
            rows, figures, {key: (x, after.get(key, float("nan"))) for key, x in before.items()}
        )
