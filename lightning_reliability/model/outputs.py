"""Infer whether outputs are logits or probabilities, and bring the targets into form."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.model.runner import Runner
from lightning_reliability.scores.base import BuiltIn, required_tensor
from lightning_reliability.scores.classes import Misclassification, class_outputs
from lightning_reliability.scores.elementwise import MultiLabel
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import even_slices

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


def read_outputs(runner: Runner, clean: Tensor, first_outputs: Any) -> Tensor | None:
    """Give the runner its final score and targets. Returns a classifier's clean predictions."""
    score, targets = runner.score, runner.targets
    if not isinstance(score, BuiltIn):
        if hasattr(score, "check_targets"):
            runner.targets = score.check_targets(first_outputs, targets)
        return None
    outputs = required_tensor(first_outputs)
    if score.classifies:
        if outputs.ndim > 2:
            _clean_outputs(runner, clean)  # One row cannot show that the batch axis was lost.
        class_outputs(first_outputs)
    score = score.laid_out(first_outputs, targets)
    if targets is not None:
        score.check_targets(first_outputs, targets)  # A bad label should cost no call.
    if score.classifies or targets is None:
        outputs = runner.within_memory(lambda: _clean_outputs(runner, clean))
    if score.reading is None and score.has_threshold(outputs):
        score = _read_threshold(runner, clean, outputs, score)
    elif isinstance(score, Misclassification):
        rows = class_outputs(outputs)
        rows = rows[rows.isfinite().all(1)]
        summing = bool(((rows.sum(1) - 1).abs() < _SATURATED).all()) and _within(rows, 0, 1)
        score = replace(score, reading="probability" if summing else "logit")
    predicted = score.clean_targets(outputs) if score.classifies or targets is None else None
    runner.score = score
    runner.targets = score.check_targets(first_outputs, predicted if targets is None else targets)
    return predicted if score.classifies else None


def _clean_outputs(runner: Runner, clean: Tensor) -> Tensor:
    rows = torch.arange(len(clean), device=clean.device).split(runner.batch_size)
    outputs = torch.cat([required_tensor(runner.outputs(clean[index], index)) for index in rows])
    if len(outputs) != len(clean):
        raise ValueError(
            f"The model returned {len(outputs)} rows for {len(clean)} inputs. It must keep the "
            "batch as its first dimension."
        )
    return outputs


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
    far = _probed(runner, clean, lambda x, index: required_tensor(runner.outputs(x, index)))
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
    runner: Runner, clean: Tensor, look: Callable[[Tensor, Tensor], Tensor]
) -> Iterator[Tensor]:
    """What `look` gives ever further from the first input: along a random line, and all ones."""
    x = clean[:1].reshape(1, -1).to(runner.random.dtype)
    random = Randomness(0, x.device, x.dtype)
    lines = torch.cat([random.normal(*x.shape), torch.ones_like(x)]) * x.abs().max().clamp(min=1)
    index = torch.zeros(4, dtype=torch.long, device=x.device)
    for distance in _PROBE_DISTANCES:
        probes = x + distance * torch.cat([lines, -lines])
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


def doubt_unreachable_zero(runner: Runner, clean: Tensor, index: Tensor) -> None:
    """Flag a score that creeps up to zero without passing it, as minus a probability does."""
    usual = float(runner.scores(clean[:1], index, False).max())
    far = list(
        _probed(runner, clean, lambda x, rows: runner.scores(x, rows + index, False).amax(1))
    )
    if far and usual < 0 and _CREEPING * usual <= float(torch.cat(far).max()) <= 0:
        runner.unsound = "the score approaches zero but never passes it"
        warn(
            "The score comes ever nearer to zero as the input moves far away, but never passes it, "
            "so no noise could fail. Subtract the threshold at which it does, as in `0.5 - p`."
        )
