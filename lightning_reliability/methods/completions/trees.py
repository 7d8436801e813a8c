"""Grow completions as trees of a limited width, with weights that keep every sum unbiased.

At each step, all tokens after all open completions compete for the tree's places. A guide gives
each a priority. Those with the highest are kept for certain, and the others by chance, with their
weight divided by that chance. No completion is kept twice, so a model that nearly always says one
thing spends a single place on it. This is the resampling of Fearnhead and Clifford, with other
priorities than the weights. The weights hold for any priorities, so the trees' errors are
uncorrelated even where they share what they learn. Their spread gives the interval.

A *rare turn* is an unlikely token, or a run of tokens, after which failure is far likelier than
elsewhere. *Scouts* look for those. They have the form of trees, but each place follows a path of
its own.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Doubt
from lightning_reliability.model.language.perturbed import PerturbedChoices
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.decoding import NO_TOKEN, decoded_logits, spelled_out
from lightning_reliability.tensors.rows import pick, running_sum

# A sum of chances is taken to be at least this, so that dividing by it cannot overflow.
_TINY = 1e-300


class Branches(NamedTuple):
    """What one step has kept, each [trees, width].

    Attributes:
        parents: The place of the completion that each branch goes on from.
        chances: The model's chance of the token there. It is zero in a place that stays empty.
    """

    parents: Tensor
    tokens: Tensor
    chances: Tensor


class Preference(NamedTuple):
    """One way to rank the tokens that may come next, and the `share` of the places that goes by it.

    Attributes:
        priorities: [trees, width, vocabulary], or with a column for each of the `tokens`.
        tokens: The only ones that it ranks. Leaving the others out spares most of the work.
    """

    share: float
    priorities: Tensor
    tokens: Tensor | None = None


@dataclass(frozen=True)
class Harvest:
    """What some trees of one prompt have found.

    Attributes:
        totals: Each tree's estimate of p.
        spread: The standard error of their sum, as the sizes of its terms suggest it.
        is_exact: Whether no tree had to drop a completion, so that each total is exact.
    """

    totals: Tensor
    spread: float
    is_exact: bool

    def joined(self, other: Harvest) -> Harvest:
        return Harvest(
            torch.cat([self.totals, other.totals]),
            math.hypot(self.spread, other.spread),
            self.is_exact and other.is_exact,
        )


class TreeGuide(ABC):
    """What the trees of one prompt have learnt of where to branch.

    Attributes:
        problem: That of the prompt alone.
        upper_margin: Trees that agree may all have missed the same rare turn. So the upper end of
            an interval gets this many nats more, divided by the root of the calls.
        hits_to_prefer_counting: Plain draws beat its trees if they can expect so many hits.
        largest_error: A value is flagged if its standard error is above this share of it.
        matcher_disagrees: Whether a matcher of texts and the score have judged a completion apart.
    """

    upper_margin: ClassVar[float]
    hits_to_prefer_counting: ClassVar[int]
    largest_error: ClassVar[float]

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.vocabulary = sampler_of(problem).language_model.vocabulary
        self.matcher_disagrees = False
        self.is_learning = True

    @property
    def has_a_lead(self) -> bool:
        """Whether anything shows the way to a failure."""
        return True

    @property
    @abstractmethod
    def doubt_without_a_failure(self) -> Doubt:
        """What to say if neither the trees nor the plain draws have met any."""

    @abstractmethod
    def trees(self, count: int, width: int) -> Trees:
        """Start so many trees, which branch by what the guide has learnt."""

    def scouts(self, count: int, width: int) -> Trees:
        """Start scouts, whose totals are only rough. A guide that has none starts trees."""
        return self.trees(count, width)

    def stop_learning(self) -> None:
        """Spare the trees from now on the work of reporting what they find."""
        self.is_learning = False

    @abstractmethod
    def learn(self, p: float) -> None:
        """Take in what the trees so far have found. `p` is the latest total that was not zero."""


class Trees(ABC):
    """Some trees of one prompt. A subclass says where they branch, and what fails.

    Attributes:
        problem: That of the prompt alone.
        tokens: The completions so far, [trees, width, steps], with `NO_TOKEN` after their ends.
        chances: The model's chance of each, [trees, width].
        weights: What each stands for, with those that were dropped. An empty place has zero.
        is_open: Whether it has a weight and has not ended, so that it needs the model.
    """

    def __init__(self, problem: Problem, count: int, width: int) -> None:
        self.problem = problem
        self.width = width
        self.model = sampler_of(problem)
        device = problem.index.device
        self.weights = torch.ones(count, 1, dtype=torch.float64, device=device)
        self.chances = self.weights.clone()
        self.is_open = self.weights.bool()
        steps = self.model.sampling.max_new_tokens
        self.tokens = torch.full((count, 1, steps), NO_TOKEN, device=device)
        end_tokens = self.model.language_model.end_tokens
        self.end_tokens = torch.tensor(end_tokens, dtype=torch.long, device=device)
        self.harvest = Harvest(self.weights.new_zeros(count), 0.0, is_exact=True)

    @abstractmethod
    def step(self, step: int, next_chances: Tensor) -> Branches | None:
        """Go on by one token, or return None to stop. It may write to `next_chances`.

        Args:
            next_chances: Those of each token after each completion, [trees, width, vocabulary].
                They mean nothing where a completion is not open.
        """

    def finish(self) -> None:  # noqa: B027
        """Hand the guide what can only be learnt after the last step."""

    def branch(
        self, step: int, next_chances: Tensor, preferences: Iterable[Preference]
    ) -> Branches:
        """Keep some of the tokens, by a mixture of the `preferences`.

        The first must rank the whole vocabulary, and the others are added into its priorities.
        Each is used up before the next is asked for, so a later one may reuse its memory.
        """
        mixture = _mixture(preferences).flatten(1)
        offsets = self.problem.random.uniform(len(mixture), 1).double()
        places, inclusion = choose(mixture, self.width, offsets)
        return self.follow(step, next_chances, places, inclusion)

    def follow(
        self, step: int, next_chances: Tensor, places: Tensor, inclusion: Tensor
    ) -> Branches:
        """Go on with the `places` and their chances of `inclusion`, as `choose` gives them."""
        vocabulary = next_chances.shape[2]
        parents = places // vocabulary
        chances = next_chances.flatten(1).gather(1, places) * (inclusion > 0)
        branches = Branches(parents, places % vocabulary, chances)

        self.tokens = pick(self.tokens, parents)
        self.tokens[..., step] = branches.tokens
        self.chances = self.chances.gather(1, parents) * chances
        self.weights = self.weights.gather(1, parents) * chances / inclusion.clamp(min=_TINY)
        self.is_open = (self.weights > 0) & ~torch.isin(branches.tokens, self.end_tokens)
        has_dropped = bool(((inclusion > 0) & (inclusion < 1)).any())
        self.harvest = replace(self.harvest, is_exact=self.harvest.is_exact and not has_dropped)
        return branches

    @property
    def stands_for(self) -> Tensor:
        """How many times its own chance each completion counts, since others were dropped."""
        return self.weights / self.chances.clamp(min=_TINY)

    def add(self, failing: Tensor) -> None:
        """Add to the totals the chance of `failing` [trees, width] from each completion."""
        terms = self.weights * failing
        # A completion that was kept for certain adds no variance.
        uncertainty = (1 - self.chances / self.weights.clamp(min=_TINY)).clamp(min=0)
        largest = terms.max().clamp(min=_TINY)
        spread = float(largest * ((terms / largest).square() * uncertainty).sum().sqrt())
        self.harvest = Harvest(
            self.harvest.totals + terms.sum(1),
            math.hypot(self.harvest.spread, spread),
            self.harvest.is_exact,
        )

    def scores_of(self, tokens: Tensor) -> Tensor:
        """Return the scores [rows, modes] of completions [rows, steps]. It takes no model call."""
        index = self.problem.index.expand(len(tokens))
        return self.problem.scores_of(self.model.completions(tokens), index)

    def keep_counterexample(self, tokens: Tensor, scores: Tensor) -> None:
        """Keep one completion [steps] with its `scores` [modes] for the user, if it fails."""
        counterexamples = self.problem.ledger.counterexamples
        counterexamples.keep(
            self.problem.index, spelled_out(tokens)[None, None], scores[None, None]
        )


def sampler_of(problem: Problem) -> PerturbedChoices:
    """Return the language model of a problem whose noise is `Sampling`."""
    perturbed = problem.runner.perturbed
    assert isinstance(perturbed, PerturbedChoices)
    return perturbed


def flatter(weights: Tensor, shares: tuple[float, float]) -> Iterator[Preference]:
    """Yield the square root of the `weights`, and then their eighth root. Both overwrite them.

    As priorities they find what lies behind an unlikely token, and behind a very unlikely one.
    """
    yield Preference(shares[0], weights.sqrt_())
    yield Preference(shares[1], weights.sqrt_().sqrt_())


def _mixture(preferences: Iterable[Preference]) -> Tensor:
    """Add the priorities up, those of each preference scaled to its share in every tree."""
    mixture = None
    for share, priorities, tokens in preferences:
        scale = share / priorities.sum((1, 2), keepdim=True).clamp(min=_TINY)
        if mixture is None:
            mixture = priorities.mul_(scale)
        elif tokens is None:
            mixture.addcmul_(priorities, scale)
        else:
            mixture.index_add_(2, tokens, priorities * scale)
    assert mixture is not None
    return mixture


def choose(priorities: Tensor, count: int, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Choose up to `count` distinct places in each row, by chances that follow the `priorities`.

    A chance cannot pass one, so what the highest would have beyond that goes to the others.

    Args:
        priorities: [rows, places]. They are overwritten.
        offsets: A uniform draw for each row, [rows, 1].

    Returns:
        The places [rows, count], and the chance that each had. It is zero where none was left.
    """
    count = min(count, priorities.shape[1])
    highest, highest_places = priorities.topk(count)
    slots = torch.arange(count, device=priorities.device)
    # The lowest are summed apart, since they would be lost in a difference of two sums.
    lowest_sum = priorities.scatter_(1, highest_places, 0.0).sum(1, keepdim=True)
    sum_from_here = running_sum(highest.flip(1)).flip(1) + lowest_sum
    is_certain = (highest * (count - slots) >= sum_from_here).long().cumprod(1).bool()
    certain = is_certain.sum(1, keepdim=True)

    # The other slots are filled by systematic sampling. No priority spans two of its points.
    priorities.scatter_(1, highest_places, highest.masked_fill(is_certain, 0.0))
    cumulative = running_sum(priorities)
    spacing = cumulative[:, -1:] / (count - certain).clamp(min=1)
    points = (slots - certain + offsets) * spacing
    sampled = torch.searchsorted(cumulative, points).clamp(max=priorities.shape[1] - 1)
    inclusion = priorities.gather(1, sampled) / spacing
    return (
        torch.where(is_certain, highest_places, sampled),
        torch.where(is_certain, (highest > 0).double(), inclusion),
    )


def grow(forest: Sequence[Trees]) -> None:
    """Grow the trees of one or more prompts to their ends, in one batch of the model."""
    problem = forest[0].problem
    model = forest[0].model
    index = torch.cat([trees.problem.index.expand(len(trees.weights)) for trees in forest])
    with problem.runner.calling(index, calls=forest[0].width):
        with problem.runner.precision():
            decoder = model.decoder([int(trees.problem.index) for trees in forest])
        # The decoder's row of each completion, for the trees that are still growing.
        rows = {
            trees: torch.full_like(trees.tokens[..., 0], row) for row, trees in enumerate(forest)
        }
        for step in range(model.sampling.max_new_tokens):
            logits = decoded_logits(model.sampling, decoder.logits).to(index.device)
            parents, tokens, rows = _take_a_step(step, logits, rows)
            if not rows or step + 1 == model.sampling.max_new_tokens:
                break
            with problem.runner.precision():
                decoder.advance(torch.cat(parents), torch.cat(tokens))
    for trees in forest:
        trees.finish()


def _take_a_step(
    step: int, logits: Tensor, rows: dict[Trees, Tensor]
) -> tuple[list[Tensor], list[Tensor], dict[Trees, Tensor]]:
    """Return the decoder's rows that go on, their tokens, and the `rows` of the next step."""
    parents = []
    tokens = []
    new_rows = {}
    first_row = 0
    for trees, its_rows in rows.items():
        its_logits = logits.index_select(0, its_rows.flatten()).unflatten(0, its_rows.shape)
        branches = trees.step(step, its_logits.softmax(2, dtype=torch.float64))
        is_open = trees.is_open
        if branches is None or not is_open.any():
            continue
        parents.append(its_rows.gather(1, branches.parents)[is_open])
        tokens.append(branches.tokens[is_open])
        places = is_open.flatten().cumsum(0).view_as(is_open) - 1
        new_rows[trees] = first_row + places.clamp(min=0)
        first_row += len(tokens[-1])
    return parents, tokens, new_rows
