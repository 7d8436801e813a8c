"""Infer whether outputs are logits or probabilities, and bring the targets into form."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import SkippedRowError, warn
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.runner import Pass, Runner
from lightning_reliability.noise.base import NoiseMap, bind, flat
from lightning_reliability.scores.base import BuiltIn, has_target, output_tensor, required_tensor
from lightning_reliability.scores.boxes import are_detections
from lightning_reliability.scores.classes import (
    Misclassification,
    class_outputs,
    with_class_reading,
)
from lightning_reliability.scores.detection import MissedObject
from lightning_reliability.scores.elementwise import MultiLabel
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import even_slices
from lightning_reliability.tensors.strings import are_strings, joined_rows

# Probes lie this many times the inputs' own size away from them, in both directions.
_PROBE_DISTANCES = (0.5, 4.0, 30.0, 300.0)
# An output this near to the end of its range has saturated there.
_SATURATED = 0.02
# A probability may leave [0, 1] by this much, as when an epsilon is added for a logarithm.
_OVERSHOOT = 0.005
# A score that has come within this share of its clean value from zero is creeping up to it.
_CREEPING = 1e-4
# What `doubt_unreachable_zero` costs.
PROBE_CALLS = 1 + 4 * len(_PROBE_DISTANCES)
_RESHAPES = ("View", "Squeeze", "Unsqueeze", "Select", "Slice", "Reshape", "ToCopy", "Clone")


def fitting_score(score: Any, outputs: Any) -> Any:
    """The default score is the one that the outputs call for."""
    if score is not None and type(score) is not Misclassification:
        return score
    if are_strings(outputs):
        return WordErrors()
    return MissedObject() if are_detections(outputs) else score


def check_labels(runner: Runner, first_outputs: Any) -> None:
    """Before the clean calls, so that the search for a bad label costs next to none."""
    score, targets = runner.score, runner.targets
    if isinstance(score, BuiltIn) and score.classifies and targets is not None:
        try:
            class_outputs(first_outputs)
        except ValueError:
            return  # One input cannot tell a wrong shape from a lost batch axis. All of them can.
        score.laid_out(first_outputs, targets).check_targets(first_outputs, targets)


def read_outputs(runner: Runner, parts: list[Pass], first_outputs: Any) -> None:
    """From the calls without noise, give the runner its score, targets and clean results."""
    score, clean = runner.score, runner.clean
    if isinstance(parts[0][1], Judged):
        runner.targets = joined_rows([each.targets for _, each in parts])
        if not has_target(runner.targets).all():
            raise SkippedRowError
        parts = [(index, each.outputs) for index, each in parts]
    if runner.targets is not None and (tensor := output_tensor(first_outputs)) is not None:
        runner.targets = runner.targets.to(tensor.device)  # Strings show no device.
    for index, outputs in parts:
        runner.perturbed.remember(index, outputs)
    if isinstance(score, BuiltIn):
        _settle(runner, score, first_outputs, _joined(parts, score), clean)
    elif hasattr(score, "check_targets"):
        runner.targets = score.check_targets(first_outputs, runner.targets)
    scores = [runner.scores_of(outputs, index, False) for index, outputs in parts]
    runner.modes = scores[0].shape[1]
    runner.clean_scores = torch.cat([each.amax(1) for each in scores])


def clean_calls(runner: Runner, made: list[Pass], keep: Callable[[Any], Any]) -> list[Pass]:
    """Of every input, after those of the first few that were `made` already."""
    done, clean = sum(len(index) for index, _ in made), runner.clean
    rest = torch.arange(done, len(clean), device=clean.device)
    return made + runner.within_memory(
        lambda: [
            (at, keep(runner.call(clean.index_select(0, at), at)))
            for at in rest.split(runner.batch_size)
            if len(at)
        ]
    )


def _joined(parts: list[tuple[Tensor, Any]], score: BuiltIn) -> Tensor:
    outputs = joined_rows([score.tensor(each) for _, each in parts])
    if len(outputs) != (count := sum(len(index) for index, _ in parts)):
        raise ValueError(
            f"The model returned {len(outputs)} rows for {count} inputs. It must keep the "
            "batch as its first dimension."
        )
    return outputs


def _settle(runner: Runner, score: BuiltIn, first: Any, outputs: Tensor, clean: Tensor) -> None:
    targets = runner.targets
    if score.classifies:
        class_outputs(first)
    score = score.laid_out(first, targets)
    if targets is not None:
        score.check_targets(first, targets)  # A bad label should cost no further call.
    runner.thresholded = score.has_threshold(outputs)
    if score.reading is None and runner.thresholded:
        score = _read_threshold(runner, clean, outputs, score)
    else:
        score = with_class_reading(score, outputs)
    predicted = score.clean_targets(outputs) if score.classifies or targets is None else None
    runner.score, runner.clean_classes = score, predicted if score.classifies else None
    targets = score.check_targets(first, predicted if targets is None else targets)
    runner.targets = score.beside_clean(outputs, targets)


def _within(values: Tensor, low: float, high: float) -> bool:
    values = values[~values.isnan()]
    return values.numel() > 0 and bool(((values >= low) & (values <= high)).all())


def _is_probability(values: Tensor) -> bool:
    return _within(values, -_OVERSHOOT, 1 + _OVERSHOOT)


def _read_threshold(runner: Runner, clean: Tensor, outputs: Tensor, score: BuiltIn) -> BuiltIn:
    """Outputs that each stand for a yes or a no: are they logits, or bounded as probabilities are?

    A logit leaves any bounds when the input is pushed far enough, and a probability saturates.
    """
    seen = outputs.flatten()
    far = _probed(runner, lambda x, index: required_tensor(runner.outputs(x, index)))
    while _is_probability(seen) or _within(seen, 0, math.inf) or _within(seen, -math.inf, 0):
        if (more := next(far, None)) is None:
            return _read_bounded(runner, clean, seen[~seen.isnan()], score)
        seen = torch.cat([seen, more.flatten()])
    return score


def _read_bounded(runner: Runner, clean: Tensor, seen: Tensor, score: BuiltIn) -> BuiltIn:
    """`seen` are outputs near and far, which have all stayed on one side of zero."""
    threshold = score.threshold if isinstance(score, MultiLabel) else 0
    bounded, gap = _is_probability(seen), float(seen.abs().min())
    saturates = bounded and bool(((seen - 0.5).abs() > 0.5 - _SATURATED).any())
    if bounded and 0 <= threshold < 1:
        if not threshold and not saturates and not _ends_in_sigmoid(runner, clean):
            warn(
                "The model's outputs stay within [0, 1] but never near its ends, so they could be "
                "probabilities or small logits. They are read as probabilities, with the decision "
                "at 0.5. Settle it with `score=MultiLabel(threshold=0.5)`, or for logits with "
                "`score=MultiLabel(reading='logit')`."
            )
        return replace(score, reading="probability")
    # Among many labels, one logit is often just below zero by chance.
    if not threshold and seen.max() <= 0 and gap < (_SATURATED if score.classifies else _CREEPING):
        return replace(score, reading="log-probability")
    if saturates or (gap < _CREEPING and threshold * float(seen.sum().sign()) <= 0):
        runner.unsound = "the outputs never pass the threshold"
        warn(
            f"The model's outputs stay between {seen.min():.4g} and {seen.max():.4g} however far "
            f"the input moves, and never pass the threshold of {threshold:g}. They may be "
            "percentages or odds. Say where the decision falls, with "
            "`score=MultiLabel(threshold=...)`, or return logits."
        )
    return score


def _probed(
    runner: Runner, look: Callable[[Tensor, Tensor], Tensor], row: int = 0
) -> Iterator[Tensor]:
    """What `look` gives ever further from one input: along a random latent, and along all ones.

    The probes are multiples of the noise itself, so they keep its bounds and its fixed values. On
    CUDA, one category out of range would end the process.
    """
    clean = runner.clean
    x, own = flat(clean[row : row + 1]), slice(row, row + 1)

    def times(factor: Tensor) -> NoiseMap:
        with suppress(ValueError):  # Parameters with a row for each input need all the inputs.
            return bind(runner.noise, clean[own], factor.expand(1))
        return bind(runner.noise, clean, factor.expand(len(clean))).take(own)

    usual = times(x.new_ones(()))
    u = Randomness(0, x.device, x.dtype).normal(1, 1, usual.dim)
    u = torch.cat([u, torch.ones_like(u), -u, -torch.ones_like(u)], 1)
    size = x.abs().max().clamp(min=1) / (usual(u) - x).abs().max().clamp(min=1e-12)
    index = torch.full((4,), row, device=x.device)
    for distance in _PROBE_DISTANCES:
        probes = times(distance * size)(u)[0]
        # A model may refuse inputs that are far out of its range.
        with suppress(ValueError, RuntimeError, AssertionError, IndexError):
            for rows in even_slices(len(probes), runner.batch_size):
                yield look(probes[rows], index[rows])


def _ends_in_sigmoid(runner: Runner, clean: Tensor) -> bool:
    """This can only remove a doubt: many probabilities end otherwise."""
    node, index = None, torch.zeros(1, dtype=torch.long, device=clean.device)
    with suppress(RuntimeError), torch.enable_grad():
        node = required_tensor(runner.outputs(clean[:1].clone().requires_grad_(), index)).grad_fn
    while node is not None and node.name().startswith(_RESHAPES):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith(("Sigmoid", "Softmax"))


def doubt_unreachable_zero(runner: Runner, index: Tensor) -> None:
    """Flag a score that creeps up to zero without passing it, as minus a probability does."""
    clean = runner.clean
    usual = float(runner.scores(clean[index], index, False).max())
    far = list(_probed(runner, lambda x, at: runner.scores(x, at, False).amax(1), int(index)))
    if far and usual < 0 and _CREEPING * usual <= float(torch.cat(far).max()) <= 0:
        runner.unsound = "the score approaches zero but never passes it"
        warn(
            "The score comes ever nearer to zero as the input moves far away, but never passes it, "
            "so no noise could fail. Subtract the threshold at which it does, as in `0.5 - p`."
        )
