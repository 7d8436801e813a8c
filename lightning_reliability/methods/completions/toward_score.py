"""Guide trees toward the failures of a score that judges only finished completions.

A linear fit says how much each token adds to the score, and how much a *stray* does, which is any
token but the model's likeliest. That gives a bias of the logits. As in the cross-entropy method, it
is made just strong enough for the worst completions so far to become common.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse.linalg import lsqr
from torch import Tensor

from lightning_reliability.methods.completions.trees import Branches, Guide, Trees, flatter
from lightning_reliability.model.language.perturbed import NO_TOKEN
from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.words import WordErrors

# These shares of a tree's places go by the biased model, by the model itself, and by the two
# flatter priorities.
_SHARE_BIASED = 0.6
_SHARE_PLAIN = 0.1
_SHARES_FLATTER = (0.2, 0.1)
# Until some completions fail, the bias aims at so many of the highest scores.
_ELITE = 3
# It gives them this share of all weight, near which a tilt's variance is least.
_SHARE_OF_THE_ELITE = 0.4
# These strengths are tried, in nats over the whole range of the fitted scores.
_STRENGTHS = np.concatenate([[0], np.geomspace(0.5, 500, 64)])
# The fit shrinks the effect of a token that was seen once by about half.
_DAMPING = 1.0
# It rests on so many of the latest completions at most.
_MOST_FITTED = 4096


class _Judged(NamedTuple):
    """Finished completions, one in each row."""

    tokens: np.ndarray
    strays: np.ndarray
    weights: np.ndarray
    scores: np.ndarray


class Bias(NamedTuple):
    """What is added to the logit of each token, and to that of a stray."""

    of_tokens: Tensor
    of_a_stray: float


class ScoreGuide(Guide):
    """Fits a `bias` to the scores of one prompt's completions."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.bias = Bias(problem.full(0.0, self.vocabulary)[0], 0.0)
        self._judged: _Judged | None = None

    @property
    def has_a_lead(self) -> bool:
        """Whether the score is graded. One that says only yes or no shows no way to a failure."""
        if isinstance(self.problem.scorer.score, WordErrors) or self._judged is None:
            return True
        scores = np.unique(self._judged.scores)
        return len(scores) > 2 or (scores < 0).sum() > 1

    def trees(self, count: int, width: int) -> Trees:
        return _TreesTowardScore(self, count, width)

    def note(self, judged: _Judged) -> None:
        """Keep some completions. They change the bias only once `learn` is called."""
        if self._judged is not None:
            both = zip(self._judged, judged, strict=True)
            judged = _Judged(*(np.concatenate(pair)[-_MOST_FITTED:] for pair in both))
        self._judged = judged

    def learn(self) -> None:
        judged = self._judged
        if judged is None:
            return
        features = _features(judged, self.vocabulary)
        effects = _effects(features, judged.scores)
        bias = torch.from_numpy(_strength(features @ effects, judged) * effects)
        self.bias = Bias(bias[:-1].to(self.problem.index.device), float(bias[-1]))


def _features(judged: _Judged, vocabulary: int) -> sparse.csr_array:
    """Return how often each completion has each token, and in a last column a stray."""
    rows, steps = np.nonzero(judged.tokens != NO_TOKEN)
    counts = sparse.coo_array(
        (np.ones(len(rows)), (rows, judged.tokens[rows, steps])),
        shape=(len(judged.tokens), vocabulary),
    )
    return sparse.hstack([counts, sparse.coo_array(judged.strays[:, None])]).tocsr()


def _effects(features: sparse.csr_array, scores: np.ndarray) -> np.ndarray:
    """Return what each feature adds to the score, by a ridge regression."""
    # So large a column is hardly damped, and stands for the constant.
    constant = sparse.coo_array(np.full((len(scores), 1), 100 * _DAMPING))
    effects: np.ndarray = lsqr(sparse.hstack([features, constant]), scores, damp=_DAMPING)[0]
    return effects[:-1]


def _strength(fitted: np.ndarray, judged: _Judged) -> float:
    """Return the least factor on the effects that gives the elite their share of the weight."""
    if np.ptp(judged.scores) == 0 or np.ptp(fitted) == 0:
        return 0.0
    level = min(0.0, np.sort(judged.scores)[-_ELITE:][0])
    is_elite = (judged.scores >= level) & (judged.scores > judged.scores.min())
    strengths = _STRENGTHS / np.ptp(fitted)
    biased = special.softmax(np.log(judged.weights) + strengths[:, None] * fitted, axis=1)
    shares = biased[:, is_elite].sum(1)
    return float(strengths[shares.clip(max=_SHARE_OF_THE_ELITE).argmax()])


class _TreesTowardScore(Trees):
    def __init__(self, guide: ScoreGuide, count: int, width: int) -> None:
        super().__init__(guide, count, width)
        self._guide = guide
        self._bias = guide.bias
        self._strays = torch.zeros_like(self.weights)
        # This is the sum of the bias over each completion's tokens.
        self._gains = torch.zeros_like(self.weights)

    def step(self, step: int, next_chances: Tensor) -> Branches:
        was_open = self.is_open
        # A completion that has ended competes for its place as if it had one certain next token.
        next_chances[~was_open] = 0.0
        next_chances[..., 0] += ~was_open
        likeliest = next_chances.argmax(2, keepdim=True)
        gains = self._gains_after(likeliest)

        def priorities() -> Iterator[tuple[float, Tensor]]:
            next_weights = next_chances * self.weights[..., None]
            yield _SHARE_BIASED, (next_weights.log() + gains).flatten(1).softmax(1).view_as(gains)
            yield _SHARE_PLAIN, next_weights
            yield from zip(_SHARES_FLATTER, flatter(next_weights), strict=True)

        branches = self.branch(step, next_chances, priorities())
        parents = branches.parents
        is_a_stray = branches.tokens != likeliest[..., 0].gather(1, parents)
        self._strays = self._strays.gather(1, parents) + is_a_stray
        self._gains = gains.flatten(1).gather(1, parents * gains.shape[2] + branches.tokens)
        return branches

    def _gains_after(self, likeliest: Tensor) -> Tensor:
        """Return the gain of each completion with each next token, [trees, width, vocabulary]."""
        bias = self._bias
        gains = (self._gains + bias.of_a_stray)[..., None] + bias.of_tokens
        of_the_likeliest = (
            self._gains[..., None] + bias.of_tokens[likeliest] * self.is_open[..., None]
        )
        return gains.scatter_(2, likeliest, of_the_likeliest)

    def finish(self) -> None:
        is_kept = self.weights > 0
        tokens = self.tokens[is_kept]
        mode_scores = self.scores_of(tokens)
        scores = mode_scores.amax(1).double()
        failing = torch.zeros_like(self.weights)
        failing[is_kept] = (scores >= 0).double()
        self.add(failing)
        if failing.any():
            likeliest = (self.chances * failing)[is_kept].argmax()
            self.keep_counterexample(tokens[likeliest], mode_scores[likeliest])
        columns = (tokens, self._strays[is_kept], self.weights[is_kept], scores)
        self._guide.note(_Judged(*(column.cpu().numpy() for column in columns)))
