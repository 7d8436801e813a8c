"""The default: one table that chooses the method from the noise, the model and the calls."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from lightning_reliability.estimators import strategies
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.estimators.escalation import AMPLE_CALLS, FEWEST_FOR_SPLITTING, splitting
from lightning_reliability.methods.completions.estimate import (
    CALLS_WITHOUT_A_LIMIT,
    MOST_CALLS,
    sample_completions,
)
from lightning_reliability.methods.completions.sketch import sketch_by_a_tree
from lightning_reliability.methods.flat.estimate import FEWEST_FOR_LABELS
from lightning_reliability.methods.gradient_free.by_effects import tilt_or_split
from lightning_reliability.methods.gradient_free.few_latents import is_bounded, sample_few_latents
from lightning_reliability.methods.gradient_free.subset import subset_simulation
from lightning_reliability.methods.routing import FEW_FEATURES
from lightning_reliability.methods.sampling.allowance import with_calls_left
from lightning_reliability.methods.sampling.levels import LOW_DIMENSION
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.plain import count_failures
from lightning_reliability.methods.sampling.rounds import Sketch
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.base import traits_of
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.scores.says import Says

# The default `max_calls` is so high that it stands for no limit.
_NO_LIMIT = 100_000_000


@dataclass(frozen=True)
class ProblemTraits:
    """All that the choice of a method depends on.

    Attributes:
        prompts: The noise is a language model's own sampling.
        seeks_a_text: The score is `Says`.
        opaque: The noise draws its own random numbers, so it can only be sampled plainly.
        erratic: The model is random itself, or its outputs cannot be trusted.
        sparse: Some of the noise changes a few values to others.
        changes: How many it changes on average, if it does nothing else.
        parametric: A bounded noise has few latents, and fewer than the input has values.
        mixed: One part of the noise has few latents, and another many.
        gradients: The model gives gradients.
        steps: The score is flat between jumps, and has no gradient.
        by_columns: There is no gradient, and the noise goes column by column or is partly sparse.
        pixels: The score counts pixels.
        latents: The random numbers in one draw of the noise.
        calls: What every input can afford.
    """

    prompts: bool
    seeks_a_text: bool
    opaque: bool
    erratic: bool
    sparse: bool
    changes: float
    parametric: bool
    mixed: bool
    gradients: bool
    steps: bool
    by_columns: bool
    pixels: bool
    latents: int
    calls: int

    @classmethod
    def of(cls, problem: Problem) -> ProblemTraits:
        noise_map = problem.noise_map
        noise_traits = traits_of(problem.noise)
        sparse = noise_map.has_a_sparse_part
        input_values = problem.clean.inputs[0].numel()
        has_few_latents = problem.dim <= LOW_DIMENSION and problem.dim < input_values
        sizes = [block.size for block in noise_map.blocks]
        is_by_columns = noise_map.has_a_smooth_part and (sparse or noise_traits.on_columns)
        is_smooth = noise_traits.follows_its_latent and not sparse
        changes = math.inf
        if isinstance(noise_map, SparseMap):
            changes = float(noise_map.rate.sum(-1).mean())
        return cls(
            prompts=noise_traits.on_prompts,
            seeks_a_text=isinstance(problem.scorer.score, Says),
            opaque=noise_traits.opaque,
            erratic=bool(problem.unsound or problem.random_outputs),
            sparse=sparse,
            changes=changes,
            parametric=has_few_latents and is_smooth and is_bounded(problem),
            mixed=min(sizes) <= LOW_DIMENSION < max(sizes),
            gradients=problem.gradient_fault is None,
            steps=problem.runner.traits.has_steps,
            by_columns=is_by_columns and problem.gradient_fault is not None,
            pixels=problem.scorer.smoothed,
            latents=problem.dim,
            calls=problem.common_calls_left,
        )


class Method(NamedTuple):
    """One row of the table. `docs/method.md` repeats `when` and `name`.

    Attributes:
        usual_calls: About the fewest calls in which a typical input gets an unflagged answer.
        gradients: Whether it follows gradients, so that the survey should too.
        sketch: What guesses at an input from a few calls, in place of gradients.
        calls_without_a_limit: What it gets if the user sets none, where it cannot stop by itself.
        most_calls: It takes no more than these, whatever the limit.
    """

    when: str
    name: str
    applies: Callable[[ProblemTraits], bool]
    run: Callable[[Problem], Outcome]
    usual_calls: int
    gradients: bool = False
    sketch: Sketch | None = None
    calls_without_a_limit: int | None = None
    most_calls: int = _NO_LIMIT


WITHOUT_GRADIENTS = Method(
    when="The model gives no gradient",
    name="Subset simulation, or `AMS` from 500,000 calls on. A wider noise where those stall",
    applies=lambda traits: not traits.gradients,
    run=splitting,
    usual_calls=1000,
)
CHECKED_TILTS = Method(
    when="12 latents or fewer, and 5,000 calls or more",
    name="Tilts, checked by splitting",
    applies=lambda traits: traits.latents <= LOW_DIMENSION and traits.calls >= FEWEST_FOR_SPLITTING,
    run=strategies.checked_tilts,
    usual_calls=300,
    gradients=True,
)
# The first row that applies is taken.
METHODS = (
    Method(
        when="The noise is `Sampling`, and the score is `Says`",
        name="Trees of completions, which add up the chance of the text",
        applies=lambda traits: traits.prompts and traits.seeks_a_text,
        run=sample_completions,
        usual_calls=200,
        sketch=sketch_by_a_tree,
        calls_without_a_limit=CALLS_WITHOUT_A_LIMIT,
        most_calls=MOST_CALLS,
    ),
    Method(
        when="The noise is `Sampling`",
        name="Trees of completions, which branch toward high scores",
        applies=lambda traits: traits.prompts,
        run=sample_completions,
        usual_calls=600,
        sketch=sketch_by_a_tree,
        calls_without_a_limit=CALLS_WITHOUT_A_LIMIT,
        most_calls=MOST_CALLS,
    ),
    Method(
        when="The noise is an `Augmentation`",
        name="Plain sampling",
        applies=lambda traits: traits.opaque,
        run=count_failures,
        usual_calls=200,
    ),
    Method(
        when="The model is random, or its rows depend on each other",
        name="Plain sampling, and flags where that sees no failure",
        applies=lambda traits: traits.erratic,
        run=strategies.without_fallback,
        usual_calls=300,
        gradients=True,
    ),
    Method(
        when="The noise changes one value or word at most, on average",
        name="Strata by the number of changes",
        applies=lambda traits: traits.changes <= 1,
        run=strategies.few_changes,
        usual_calls=400,
    ),
    Method(
        when="A bounded noise has 12 latents or fewer, and the input more values",
        name="Sobol points, then draws around the failures",
        applies=lambda traits: traits.parametric,
        run=sample_few_latents,
        usual_calls=450,
    ),
    Method(
        when="The score is flat between jumps, with 200 latents or fewer and 750 calls or more",
        name="A wider noise, then draws beyond the corners and planes of its failures",
        applies=lambda traits: (
            traits.steps and traits.latents <= FEW_FEATURES and traits.calls >= FEWEST_FOR_LABELS
        ),
        run=strategies.flat_scores,
        usual_calls=1500,
    ),
    Method(
        when="With those limits, the noise is partly sparse, or `Columns` meets no gradient",
        name="Draws that follow a linear fit of the score, or else the wider noise",
        applies=lambda traits: (
            traits.by_columns
            and traits.latents <= FEW_FEATURES
            and traits.calls >= FEWEST_FOR_LABELS
        ),
        run=strategies.by_columns,
        usual_calls=1500,
    ),
    Method(
        when="The noise changes a few values to others",
        name="Tilts by the effects of single changes, or subset simulation",
        applies=lambda traits: traits.sparse,
        run=tilt_or_split,
        usual_calls=800,
    ),
    Method(
        when="One part of the noise has 12 latents or fewer, and another more",
        name="Subset simulation with a step for each part",
        applies=lambda traits: traits.mixed,
        run=subset_simulation,
        usual_calls=1000,
    ),
    WITHOUT_GRADIENTS,
    Method(
        when="The score counts pixels, with 200 latents or fewer and 500,000 calls or more",
        name="`AMS` with close levels",
        applies=lambda traits: (
            traits.pixels and traits.latents <= FEW_FEATURES and traits.calls >= AMPLE_CALLS
        ),
        run=strategies.close_levels,
        usual_calls=300,
        gradients=True,
    ),
    CHECKED_TILTS,
    Method(
        when="Otherwise",
        name="For each input: plain sampling, tilts, a pulled chain or splitting",
        applies=lambda traits: True,
        run=strategies.by_gradients,
        usual_calls=300,
        gradients=True,
    ),
)


def method_for(problem: Problem) -> Method:
    """Return the first row of the table that applies."""
    traits = ProblemTraits.of(problem)
    return next(method for method in METHODS if method.applies(traits))


@dataclass(frozen=True, kw_only=True)
class Auto(Estimator):
    """The best method for the noise, the model and each input, within `max_calls`.

    `docs/method.md` has the table that it goes by. Under `Sampling` a prompt takes at most 100,000
    calls, and 2,000 if neither `max_calls` nor a budget is given.
    """

    max_calls: int = _NO_LIMIT

    _usual_calls = 300
    _draws_plainly = True
    _takes_any_noise = True

    def _latents_held(self, problem: Problem) -> int:
        return 1  # Each method sizes its own groups.

    def _run(self, problem: Problem) -> Outcome:
        method = method_for(problem)
        has_a_limit = self.max_calls != _NO_LIMIT or problem.allowance is not None
        if method.calls_without_a_limit is not None and not has_a_limit:
            problem = with_calls_left(problem, method.calls_without_a_limit)
        return method.run(problem)
