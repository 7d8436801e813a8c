"""Guide trees toward the failures of any score, of which only its values on texts are known.

A completion is judged a few times as it grows, and those with higher scores get more branches.
Between two judgements, a linear fit guesses what each token adds to the score, and what a *stray*
does, which is any token but the model's likeliest. As in the cross-entropy method, the pull is made
just strong enough for the worst completions so far to become common.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse.linalg import lsqr
from torch import Tensor

from lightning_reliability.methods.completions.trees import (
    Branches,
    Preference,
    TreeGuide,
    Trees,
    flatter,
)
from lightning_reliability.methods.sampling.outcome import Doubt
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.decoding import NO_TOKEN
from lightning_reliability.scores.words import WordErrors

# A completion is judged at most so many times, since the score may be a network itself.
_MOST_JUDGEMENTS = 8
# These shares of a tree's places go by the pulled model, by the model itself, and by the two
# flatter priorities.
_SHARE_PULLED = 0.7
_SHARE_PLAIN = 0.1
_SHARES_FLATTER = (0.15, 0.05)
# Until some completions fail, the pull aims at so many of the highest scores.
_ELITE = 3
# It gives them this share of all weight, near which a tilt's variance is least.
_SHARE_OF_THE_ELITE = 0.4
# These strengths are tried, in nats over the whole range of the scores.
_STRENGTHS = np.concatenate([[0], np.geomspace(0.5, 500, 64)])
# The fit shrinks the effect of a token that was seen once by about half.
_DAMPING = 1.0
# A guide keeps at most so many of the latest rows of each kind.
_MOST_KEPT = 2**14


class _Stretches(NamedTuple):
    """The tokens between two judgements of a completion, one stretch in each row.

    Attributes:
        tokens: [rows, steps of a stretch], with `NO_TOKEN` after the completion's end.
        positions: How many judgements came before each.
        rises: What each added to the score.
    """

    tokens: np.ndarray
    strays: np.ndarray
    positions: np.ndarray
    rises: np.ndarray


class _Finished(NamedTuple):
    """Finished completions, one in each row."""

    weights: np.ndarray
    scores: np.ndarray


RowsT = TypeVar("RowsT", _Stretches, _Finished)


def _joined(parts: list[RowsT]) -> RowsT:
    columns = zip(*parts, strict=True)
    return type(parts[0])(*(np.concatenate(column)[-_MOST_KEPT:] for column in columns))


class ScoreGuide(TreeGuide):
    """Learns how one prompt's completions come by high scores.

    Attributes:
        stretches: What the trees have judged. They add to this list, and to the next.
        finished: The completions that they have finished.
        token_effects: What each token was last found to add to the score.
        stray_effect: The same of a stray.
        strength: A rise of the score by one multiplies a priority by e to this power.
    """

    # This is a third of a decade at 1,000 calls. A score shows a turn only once it has been taken.
    upper_margin = 24.0
    # The interval of so many hits spans 0.4 decades, which is about that margin alone.
    hits_to_prefer_counting = 20
    # Beyond this, the intervals miss too often on a real vocabulary.
    largest_error = 0.35

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.stretches: list[_Stretches] = []
        self.finished: list[_Finished] = []
        self.token_effects = problem.full(0.0, self.vocabulary)[0]
        self.stray_effect = 0.0
        self.strength = 0.0

    @property
    def has_a_lead(self) -> bool:
        """Whether the score is graded. One that says only yes or no shows no way to a failure."""
        if isinstance(self.problem.scorer.score, WordErrors):
            return True
        scores = np.unique(_joined(self.finished).scores)
        # It takes three values, or two that both pass.
        return len(scores) > 2 or (scores < 0).sum() > 1

    @property
    def doubt_without_a_failure(self) -> Doubt:
        return Doubt.NO_FAILURE if self.has_a_lead else Doubt.PLATEAU

    def trees(self, count: int, width: int) -> Trees:
        return _TreesTowardScore(self, count, width)

    def learn(self, p: float) -> None:
        self.stretches = [_joined(self.stretches)]
        self.finished = [_joined(self.finished)]
        effects = _effects(self.stretches[0], self.vocabulary)
        self.token_effects = torch.from_numpy(effects[: self.vocabulary]).to(self.token_effects)
        self.stray_effect = float(effects[self.vocabulary])
        self.strength = _strength(self.finished[0])


def _effects(stretches: _Stretches, vocabulary: int) -> np.ndarray:
    """Return what each token adds to the score, and after them a stray, by a ridge regression."""
    count = len(stretches.tokens)
    rows, steps = np.nonzero(stretches.tokens != NO_TOKEN)
    token_counts = sparse.coo_array(
        (np.ones(len(rows)), (rows, stretches.tokens[rows, steps])), shape=(count, vocabulary)
    )
    strays = sparse.coo_array(stretches.strays[:, None])
    # Each position gets a constant. So large a column is hardly damped.
    constants = sparse.coo_array(
        (np.full(count, 100 * _DAMPING), (np.arange(count), stretches.positions))
    )
    features = sparse.hstack([token_counts, strays, constants]).tocsr()
    effects: np.ndarray = lsqr(features, stretches.rises, damp=_DAMPING)[0]
    return effects


def _strength(finished: _Finished) -> float:
    """Return the least strength that gives the elite their share of the weight."""
    scores = finished.scores
    if np.ptp(scores) == 0:
        return 0.0
    level = min(0.0, np.sort(scores)[-_ELITE:][0])
    is_elite = (scores >= level) & (scores > scores.min())
    strengths = _STRENGTHS / np.ptp(scores)
    pulled = special.softmax(np.log(finished.weights) + strengths[:, None] * scores, axis=1)
    shares = pulled[:, is_elite].sum(1)
    return float(strengths[shares.clip(max=_SHARE_OF_THE_ELITE).argmax()])


class _TreesTowardScore(Trees):
    def __init__(self, guide: ScoreGuide, count: int, width: int) -> None:
        super().__init__(guide.problem, count, width)
        self._guide = guide
        self._steps = self.tokens.shape[2]
        self._steps_a_stretch = math.ceil(self._steps / _MOST_JUDGEMENTS)
        # Each completion has the score of its last judgement, and since then a guessed rise and
        # some strays.
        self._scores = torch.zeros_like(self.weights)
        self._rises = torch.zeros_like(self.weights)
        self._strays = torch.zeros_like(self.weights)

    def step(self, step: int, next_chances: Tensor) -> Branches:
        guide = self._guide
        likeliest = next_chances.argmax(2, keepdim=True)
        rises = (self._rises + guide.stray_effect)[..., None] + guide.token_effects
        rises.scatter_(2, likeliest, self._rises[..., None] + guide.token_effects[likeliest])

        def preferences() -> Iterator[Preference]:
            next_weights = next_chances * self.weights[..., None]
            pulls = next_weights.log().add_(rises, alpha=guide.strength)
            pulls += guide.strength * self._scores[..., None]
            pulled = pulls.flatten(1).softmax(1).nan_to_num_(0.0)
            yield Preference(_SHARE_PULLED, pulled.view_as(rises))
            yield Preference(_SHARE_PLAIN, next_weights)
            yield from flatter(next_weights, _SHARES_FLATTER)

        branches = self.branch(step, next_chances, preferences())
        parents = branches.parents
        is_a_stray = branches.tokens != likeliest[..., 0].gather(1, parents)
        self._scores = self._scores.gather(1, parents)
        self._rises = rises.flatten(1).gather(1, parents * rises.shape[2] + branches.tokens)
        self._strays = self._strays.gather(1, parents) + is_a_stray

        is_kept = self.weights > 0
        is_finished = is_kept if step + 1 == self._steps else is_kept & ~self.is_open
        ends_a_stretch = (step + 1) % self._steps_a_stretch == 0
        self._judge(step, is_kept if ends_a_stretch else is_finished, is_finished)
        self.weights = self.weights.masked_fill(is_finished, 0.0)
        return branches

    def _judge(self, step: int, is_due: Tensor, is_finished: Tensor) -> None:
        """Score the completions that are due, and add those that have finished as failures."""
        if not is_due.any():
            return
        mode_scores = self.scores_of(self.tokens[is_due])
        scores = self._scores.masked_scatter(is_due, mode_scores.amax(1).double())
        if self._guide.is_learning:
            self._report(step, is_due, is_finished, scores)
        self._scores = scores
        self._rises = self._rises.masked_fill(is_due, 0.0)
        self._strays = self._strays.masked_fill(is_due, 0.0)

        fails = is_finished & (scores >= 0)
        if fails.any():
            self.add(fails.double())
            likeliest = self.chances.masked_fill(~fails, -1.0)[is_due].argmax()
            self.keep_counterexample(self.tokens[is_due][likeliest], mode_scores[likeliest])

    def _report(self, step: int, is_due: Tensor, is_finished: Tensor, scores: Tensor) -> None:
        """Hand the guide the stretches that have led to the new `scores`."""
        length = self._steps_a_stretch
        position = step // length
        tokens = torch.nn.functional.pad(self.tokens[is_due], (0, length), value=NO_TOKEN)
        stretches = _Stretches(
            tokens=tokens[:, position * length : (position + 1) * length].cpu().numpy(),
            strays=self._strays[is_due].cpu().numpy(),
            positions=np.full(len(tokens), position),
            rises=(scores - self._scores)[is_due].cpu().numpy(),
        )
        self._guide.stretches.append(stretches)
        weights = self.weights[is_finished].cpu().numpy()
        self._guide.finished.append(_Finished(weights, scores[is_finished].cpu().numpy()))
