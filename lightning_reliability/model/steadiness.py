"""Find a model that is random itself, by running it again on inputs whose scores are known.

Two equal answers do not show that a model is steady, since one that samples its answer mostly gives
the same. So the inputs without noise are run many times before an estimate, and failures once more
after it. The latter makes a trial of every call that the estimator made until its first failure.

A model that draws random numbers need not let them reach its outputs, as wav2vec 2.0 does not. So
that alone proves nothing, but it is worth many more repeats, on the calls that are left.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.base import is_zero
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.tensors.generators import generator_states, generators_within
from lightning_reliability.tensors.rows import even_slices, where_true

# So many repeats miss a model that changes one answer in 25 about once in 200 times.
_REPEATS = 128
# They take at most this share of an input's calls, and as much again if their scores differ.
_SHARE_FOR_REPEATS = 1 / 16
# A model that draws random numbers gets up to so many more, which show one change in a thousand.
_REPEATS_ON_SUSPICION = 4096
# Its own generators are sought so many references deep. Further on lies the whole trainer.
_DEPTH_OF_GENERATORS = 4
# Running an input's failures again takes at most so many calls: the first, the last, and a push.
CALLS_FOR_FAILURES = 3
# A failure within this share of its way from the clean input to the boundary may be undone by
# another batch's rounding, even in a precision that is hidden inside the model.
_NEAR_THE_BOUNDARY = 0.1
# An input that fails this share of its plain draws is itself so near that this way says nothing.
_OFTEN = 0.2


def is_steady_at_first(problem: Problem) -> bool:
    """Tell whether the model seems steady on the inputs without noise, before an estimate."""
    return _clean_scores_repeat(problem, max(_first_repeats(problem), 0))


class SteadinessCheck:
    """Is made before an estimate, and tells after it whether the model has been steady."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._generators = generators_within(problem.runner.perturbed.model, _DEPTH_OF_GENERATORS)
        self._states_before = self._states()

    def passes(self) -> bool:
        """Run the failures again, and the clean inputs too if the model draws random numbers."""
        problem = self._problem
        if not _failures_repeat(problem):
            return False
        if self._states() == self._states_before:
            return True
        return _clean_scores_repeat(problem, _repeats_on_suspicion(problem))

    def _states(self) -> list[bytes]:
        return generator_states(self._generators, self._problem.runner.empty_batch.device)


def _clean_scores_repeat(problem: Problem, repeats: int | Tensor) -> bool:
    """Run each input so often without noise, and tell whether it stays as on a steady model."""
    index = problem.index.repeat_interleave(repeats)
    if not len(index):
        return True
    clean = problem.clean
    jitter = problem.ledger.jitter
    scores = _largest_scores(problem, index)
    has_moved = (scores - clean.scores[index]).abs() > jitter
    if not has_moved.any():
        return True
    has_turned = has_moved & ((scores >= 0) != (clean.scores[index] >= 0))
    if _often_stays_clean(problem) and has_turned.any():
        return False
    # Another batch may round otherwise, but the same one does not.
    return bool((_largest_scores(problem, index) - scores).abs().max() <= jitter)


def _failures_repeat(problem: Problem) -> bool:
    """Run each input's first and last failure again, and tell whether they do as a steady model's.

    The first is the likeliest to be the model's own doing, since estimators start where the noise
    seldom makes it fail. The last is the counterexample, which is dropped if it was only rounding.
    """
    kept = problem.ledger.counterexamples
    inputs = _inputs_to_run_again(problem)
    if not len(inputs):
        return True
    index = inputs.repeat(2)
    noisy = torch.cat([kept.first_values[inputs], kept.values[inputs]])
    before = torch.cat([kept.first_score[inputs], kept.score[inputs]])
    after = _largest_scores(problem, index, noisy)

    way = (before - problem.clean.scores[index]).abs()
    explained_fall = (_NEAR_THE_BOUNDARY * way).clamp(min=problem.ledger.jitter)
    has_lapsed = ((after < 0) & (before - after > explained_fall)).view(2, -1)
    lapsed = where_true(has_lapsed.any(0))
    if len(lapsed):
        # One push an input is enough, so its last failure gets it only if its first has held.
        places = torch.where(has_lapsed[0, lapsed], lapsed, lapsed + len(inputs))
        if not _lie_on_the_boundary(problem, noisy[places], index[places]):
            return False
    kept.forget(inputs[after[len(inputs) :] < 0])
    return True


def _often_stays_clean(problem: Problem) -> bool:
    """Return whether much of p may rest on the one score of an input without noise."""
    noise_map = problem.noise_map
    if isinstance(noise_map, SparseMap):
        return bool(noise_map.rate.sum(-1).min() <= 1)
    return is_zero(problem.noise)


def _first_repeats(problem: Problem) -> int:
    """Return how often each input is run without noise before its estimate."""
    if is_zero(problem.noise):
        return min(_REPEATS, problem.common_calls_left // 3)  # The calls have no better use.
    affordable = int(_SHARE_FOR_REPEATS * problem.common_calls_left)
    if _often_stays_clean(problem):
        return min(_REPEATS, affordable)
    # Any one input can show that the model is random, so they share the repeats.
    return min(math.ceil(_REPEATS / len(problem)), affordable)


def _repeats_on_suspicion(problem: Problem) -> Tensor:
    """Return how often each input is run after it, which leaves enough to do so twice.

    They go by each input's own calls, since the one that met a random failure may have spent all.
    """
    affordable = ((problem.max_calls - problem.spent) // 2).clamp(min=0)
    wanted = max(_REPEATS_ON_SUSPICION, len(problem))
    total = min(wanted, max(int(problem.shared_calls_left) // 2, 0))
    share = (total / affordable.sum().clamp(min=1)).clamp(max=1)
    # Rounding the running sum loses no repeats where each input's part is less than one.
    running_sum = (share * affordable.cumsum(0)).round().long()
    return running_sum.diff(prepend=running_sum.new_zeros(1))


def _inputs_to_run_again(problem: Problem) -> Tensor:
    """Return the inputs that have failed, as far as the calls pay for running those again."""
    has_failed = problem.ledger.counterexamples.found[problem.index]
    has_calls = problem.spent + CALLS_FOR_FAILURES <= problem.max_calls
    affordable = max(int(problem.shared_calls_left) // CALLS_FOR_FAILURES, 0)
    return problem.index[has_failed & has_calls][:affordable]


def _lie_on_the_boundary(problem: Problem, noisy: Tensor, index: Tensor) -> bool:
    """Return whether all the flat `noisy` inputs may lie on the boundary, where rounding decides.

    A score that is only a label cannot show that, but they then fail under a little more noise. A
    noise that picks among categories has no such step.
    """
    noise_map = problem.noise_map
    if not noise_map.differentiable or noise_map.has_a_sparse_part:
        return False
    hits, draws = problem.ledger.plain_counts[index].unbind(1)
    seldom_failing = where_true(hits <= _OFTEN * draws)
    if not len(seldom_failing):
        return True
    noisy = noisy[seldom_failing]
    index = index[seldom_failing]
    clean = problem.clean.inputs[index].reshape(noisy.shape)
    further = noisy + _NEAR_THE_BOUNDARY * (noisy - clean)
    try:
        return bool((_largest_scores(problem, index, further) >= 0).all())
    except (ValueError, RuntimeError, AssertionError, IndexError) as error:
        if is_out_of_memory(error):
            raise
        # A model may refuse inputs beyond the bounds of the noise, which shows no randomness.
        return True


def _largest_scores(problem: Problem, index: Tensor, noisy: Tensor | None = None) -> Tensor:
    """Return the largest scores of the inputs `index`, as they are or as the rows of `noisy`."""

    def of_batch(rows: slice) -> Tensor:
        x = problem.clean.inputs[index[rows]] if noisy is None else noisy[rows].clone()
        return problem.scores_at(x, index[rows]).amax(1)

    def in_batches() -> Tensor:
        return torch.cat([of_batch(rows) for rows in even_slices(len(index), problem.batch_size)])

    return problem.batching.within_memory(in_batches)
