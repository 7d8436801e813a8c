"""Push an input ever further, to see whether the outputs or the score are bounded.

A logit leaves any bounds when the input is pushed far enough, and a probability saturates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.model.memory import Batching
from lightning_reliability.model.problem import Problem
from lightning_reliability.model.runner import Runner
from lightning_reliability.noise.base import Noise, NoiseMap, bind, flat
from lightning_reliability.scores.base import BuiltInScore, required_tensor
from lightning_reliability.scores.elementwise import MultiLabel
from lightning_reliability.tensors.gaps import gaps_as_zeros
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import even_slices

# Probes lie this many times the inputs' own size away from them.
_DISTANCES = (0.5, 4.0, 30.0, 300.0)
# They go both ways along a random latent, and both ways along the latent of all ones.
_DIRECTIONS = 4
# This is what `doubt_unreachable_zero` costs: the clean input, and every probe.
PROBE_CALLS = 1 + _DIRECTIONS * len(_DISTANCES)
# An output this near to the end of its range has saturated there.
_SATURATED = 0.02
# A probability may leave [0, 1] by this much, as when an epsilon is added for a logarithm.
_OVERSHOOT = 0.005
# A score that has come within this share of its clean value from zero is creeping up to it.
_CREEPING = 1e-4
# The names of autograd's nodes that only rearrange values start like this.
_RESHAPES = ("View", "Squeeze", "Unsqueeze", "Select", "Slice", "Reshape", "ToCopy", "Clone")


@dataclass(frozen=True)
class Prober:
    """Runs the model far away from the `clean` inputs.

    The probes are multiples of the noise itself, so they keep its bounds and its fixed values. On
    CUDA, one category out of range would end the process.
    """

    runner: Runner
    batching: Batching
    noise: Noise
    clean: Tensor

    def probe(self, row: int, evaluate: Callable[[Tensor, Tensor], Tensor]) -> Iterator[Tensor]:
        """Yield `evaluate(x, index)` for batches `x` ever further from the input `row`."""
        x = flat(self.clean[row : row + 1])
        usual_noise = self._multiple_of_the_noise(row, x.new_ones(()))
        u = Randomness(0, x.device, x.dtype).normal(1, 1, usual_noise.dim)
        u = torch.cat([u, torch.ones_like(u), -u, -torch.ones_like(u)], 1)
        input_size = gaps_as_zeros(x).abs().max().clamp(min=1)
        noise_size = gaps_as_zeros(usual_noise(u) - x).abs().max().clamp(min=1e-12)
        unit_factor = input_size / noise_size
        index = torch.full((_DIRECTIONS,), row, device=x.device)
        for distance in _DISTANCES:
            probes = self._multiple_of_the_noise(row, distance * unit_factor)(u)[0]
            # A model may refuse inputs that are far out of its range.
            with suppress(ValueError, RuntimeError, AssertionError, IndexError):
                for batch in even_slices(len(probes), self.batching.batch_size):
                    yield evaluate(probes[batch], index[batch])

    def output_tensor(self, x: Tensor, index: Tensor) -> Tensor:
        return required_tensor(self.runner.outputs(x, index))

    def ends_in_sigmoid(self) -> bool:
        """Return whether the model's last operation is a sigmoid or a softmax.

        This can only remove a doubt: many probabilities end otherwise.
        """
        node = None
        index = torch.zeros(1, dtype=torch.long, device=self.clean.device)
        with suppress(RuntimeError), torch.enable_grad():
            node = self.output_tensor(self.clean[:1].clone().requires_grad_(), index).grad_fn
        while node is not None and node.name().startswith(_RESHAPES):
            node = node.next_functions[0][0]
        return node is not None and node.name().startswith(("Sigmoid", "Softmax"))

    def _multiple_of_the_noise(self, row: int, factor: Tensor) -> NoiseMap:
        rows = slice(row, row + 1)
        with suppress(ValueError):  # Parameters with a row for each input need all the inputs.
            return bind(self.noise, self.clean[rows], factor.expand(1))
        return bind(self.noise, self.clean, factor.expand(len(self.clean))).take(rows)


class ThresholdReading(NamedTuple):
    """A score that knows what its outputs are, and why no result can be trusted, if so."""

    score: BuiltInScore
    unsound: str | None = None


def read_threshold(prober: Prober, clean_outputs: Tensor, score: BuiltInScore) -> ThresholdReading:
    """Find whether outputs that each stand for a yes or a no are logits or probabilities."""
    values = clean_outputs.flatten()
    far_outputs = prober.probe(0, prober.output_tensor)
    while _is_probability(values) or _within(values, 0, math.inf) or _within(values, -math.inf, 0):
        further = next(far_outputs, None)
        if further is None:
            return _read_bounded(prober, values[~values.isnan()], score)
        values = torch.cat([values, further.flatten()])
    return ThresholdReading(score)


def _read_bounded(prober: Prober, values: Tensor, score: BuiltInScore) -> ThresholdReading:
    """Read outputs whose `values`, near and far, have all stayed on one side of zero."""
    threshold = score.threshold if isinstance(score, MultiLabel) else 0
    is_probability = _is_probability(values)
    gap_to_zero = float(values.abs().min())
    saturates = is_probability and bool(((values - 0.5).abs() > 0.5 - _SATURATED).any())
    if is_probability and 0 <= threshold < 1:
        if not (threshold or saturates or prober.ends_in_sigmoid()):
            warn(
                "The model's outputs stay within [0, 1] but never near its ends, so they could be "
                "probabilities or small logits. They are read as probabilities, with the decision "
                "at 0.5. Settle it with `score=MultiLabel(threshold=0.5)`, or for logits with "
                "`score=MultiLabel(reading='logit')`."
            )
        return ThresholdReading(replace(score, reading="probability"))
    # Among many labels, one logit is often just below zero by chance.
    near_zero = _SATURATED if score.classifies else _CREEPING
    if not threshold and values.max() <= 0 and gap_to_zero < near_zero:
        return ThresholdReading(replace(score, reading="log-probability"))
    if saturates or (gap_to_zero < _CREEPING and _is_beyond_zero(threshold, values)):
        warn(
            f"The model's outputs stay between {values.min():.4g} and {values.max():.4g} however "
            f"far the input moves, and never pass the threshold of {threshold:g}. They may be "
            "percentages or odds. Say where the decision falls, with "
            "`score=MultiLabel(threshold=...)`, or return logits."
        )
        return ThresholdReading(score, unsound="the outputs never pass the threshold")
    return ThresholdReading(score)


def _is_beyond_zero(threshold: float, values: Tensor) -> bool:
    """Return whether the threshold is zero, or on the other side of zero than the values."""
    return threshold * float(values.sum().sign()) <= 0


def _is_probability(values: Tensor) -> bool:
    return _within(values, -_OVERSHOOT, 1 + _OVERSHOOT)


def _within(values: Tensor, low: float, high: float) -> bool:
    """Return whether some values are not NaN, and all of those lie between `low` and `high`."""
    values = values[~values.isnan()]
    return values.numel() > 0 and bool(((values >= low) & (values <= high)).all())


def doubt_unreachable_zero(problem: Problem) -> None:
    """Flag a score that creeps up to zero without passing it, as minus a probability does.

    The `problem` has one row, and the flag holds for all inputs.
    """

    def largest_scores(x: Tensor, index: Tensor) -> Tensor:
        return problem.scores_at(x, index).amax(1)

    clean = problem.clean.inputs
    prober = Prober(problem.runner, problem.batching, problem.noise, clean)
    clean_score = float(problem.scores_at(clean[problem.index], problem.index).max())
    far_scores = list(prober.probe(int(problem.index), largest_scores))
    if not far_scores or clean_score >= 0:
        return
    if _CREEPING * clean_score <= float(torch.cat(far_scores).max()) <= 0:
        problem.ledger.note_unreachable_zero()
        warn(
            "The score comes ever nearer to zero as the input moves far away, but never passes it, "
            "so no noise could fail. Subtract the threshold at which it does, as in `0.5 - p`."
        )
