"""The default: one table that chooses the method from the noise, the model and the calls."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from lightning_reliability.estimators import escalation, strategies
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.gradient_free.few_latents import few_latents, is_bounded
from lightning_reliability.methods.gradient_free.subset import subset_simulation
from lightning_reliability.methods.routing import FEW_FEATURES
from lightning_reliability.methods.sampling.levels import LOW_DIMENSION
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.plain import count_failures
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.base import traits_of
from lightning_reliability.noise.sparse import SparseMap


@dataclass(frozen=True)
class Traits:
    """All that the choice depends on.

    Attributes:
        erratic: The model is random itself, or its outputs cannot be trusted.
        sparse: Some of the noise changes a few values to others.
        changes: How many it changes on average, if it does nothing else.
        parametric: A bounded noise has few latents, and fewer than the input has values.
        mixed: One part of the noise has few latents, and another many.
        pixels: The score counts pixels.
    """

    opaque: bool
    erratic: bool
    sparse: bool
    changes: float
    parametric: bool
    mixed: bool
    gradients: bool
    pixels: bool
    latents: int
    calls: int

    @classmethod
    def of(cls, problem: Problem) -> Traits:
        runner, noise, blocks = problem.runner, problem.noise, problem.noise.blocks
        opaque, sparse = traits_of(runner.noise).opaque, any(each.sites for each in blocks)
        few = problem.dim <= LOW_DIMENSION and problem.dim < runner.clean[0].numel()
        return cls(
            opaque=opaque,
            erratic=bool(runner.unsound or runner.random_outputs),
            sparse=sparse,
            changes=float(noise.rate.sum(-1).mean()) if isinstance(noise, SparseMap) else math.inf,
            parametric=few and not (opaque or sparse) and is_bounded(problem),
            mixed={each.size <= LOW_DIMENSION for each in blocks} == {True, False},
            gradients=runner.gradient_fault is None,
            pixels=runner.smoothed,
            latents=problem.dim,
            calls=problem.common_calls_left,
        )


class Method(NamedTuple):
    """One row of the table. `docs/method.md` repeats `when` and `name`.

    Attributes:
        usual_calls: About the fewest in which a typical input gets an answer that is not flagged.
        gradients: Whether it follows them, so that the survey should too.
    """

    when: str
    name: str
    applies: Callable[[Traits], bool]
    run: Callable[[Problem], Outcome]
    usual_calls: int
    gradients: bool = False


WITHOUT_GRADIENTS = Method(
    "The model gives no gradient",
    "Subset simulation, or `AMS` from 500,000 calls on",
    lambda x: not x.gradients,
    escalation.splitting,
    1000,
)
CHECKED_TILTS = Method(
    "12 latents or fewer, and 5,000 calls or more",
    "Tilts, checked by splitting",
    lambda x: x.latents <= LOW_DIMENSION and x.calls >= escalation.FEWEST_FOR_SPLITTING,
    strategies.checked_tilts,
    300,
    gradients=True,
)
# The first row that applies is taken.
METHODS = (
    Method(
        "The noise is an `Augmentation`", "Plain sampling", lambda x: x.opaque, count_failures, 200
    ),
    Method(
        "The model is random, or its rows depend on each other",
        "Plain sampling, and flags where that sees no failure",
        lambda x: x.erratic,
        strategies.without_fallback,
        300,
        gradients=True,
    ),
    Method(
        "The noise changes one value or word at most, on average",
        "Strata by the number of changes",
        lambda x: x.changes <= 1,
        strategies.few_changes,
        400,
    ),
    Method(
        "The noise changes a few values to others",
        "Subset simulation that redraws single values",
        lambda x: x.sparse,
        subset_simulation,
        800,
    ),
    Method(
        "A bounded noise has 12 latents or fewer, and the input more values",
        "Sobol points, then draws around the failures",
        lambda x: x.parametric,
        few_latents,
        450,
    ),
    Method(
        "One part of the noise has 12 latents or fewer, and another more",
        "Subset simulation with a step for each part",
        lambda x: x.mixed,
        subset_simulation,
        1000,
    ),
    WITHOUT_GRADIENTS,
    Method(
        "The score counts pixels, with 200 latents or fewer and 500,000 calls or more",
        "`AMS` with close levels",
        lambda x: x.pixels and x.latents <= FEW_FEATURES and x.calls >= escalation.AMPLE_CALLS,
        strategies.close_levels,
        300,
        gradients=True,
    ),
    CHECKED_TILTS,
    Method(
        "Otherwise",
        "For each input: plain sampling, tilts, a pulled chain or splitting",
        lambda x: True,
        strategies.by_gradients,
        300,
        gradients=True,
    ),
)


def method_for(problem: Problem) -> Method:
    traits = Traits.of(problem)
    return next(each for each in METHODS if each.applies(traits))


@dataclass(frozen=True, kw_only=True)
class Auto(Estimator):
    """The best method for the noise, the model and each input, within `max_calls`.

    `docs/method.md` has the table that it goes by.
    """

    max_calls: int = 100_000_000

    _usual_calls = 300
    _draws_plainly = _takes_any_noise = True

    def _latents_held(self, problem: Problem) -> int:
        return 1  # Each method sizes its own groups.

    def _run(self, problem: Problem) -> Outcome:
        return method_for(problem).run(problem)
