"""Whether what the step compares with its targets decides as the network's own outputs do.

Clean outputs are far from any boundary, so a shifted logit or another threshold changes none of
their decisions. The step's operations are therefore also repeated on outputs that barely decide.
A verdict of None means that the comparison shows nothing either way.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress

import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from lightning_reliability.monitor.step.trace import Meeting
from lightning_reliability.scores.base import BuiltIn
from lightning_reliability.scores.elementwise import MultiLabel, Tolerance
from lightning_reliability.tensors.trees import equal

# The logit by which a made-up output decides. A smaller one would tie in bfloat16.
_BARELY = 0.02
# Made-up batches are tried until they hold this many decisions.
_DECISIONS = 32
_ROUNDING = 1e-2

Verdict = bool | None


def judged(
    meetings: list[Meeting], output: Tensor, targets: Tensor, score: BuiltIn
) -> list[Verdict]:
    """A verdict for each meeting, until a loss and a decision have each been found alike."""
    rule = _Rule(output, targets, score)

    def verdicts(meeting: Meeting) -> Iterator[Verdict]:
        yield rule.alike(meeting.output, output)
        for other in rule.made_up() if meeting.recipe else ():
            # Some operations take no other values or precision. The real outputs must then do.
            with suppress(RuntimeError, ValueError, LookupError):
                yield rule.alike(_remade(meeting, output, other), other)

    # A segmentation's outputs are large, and its metrics meet the targets many times.
    settled: set[bool] = set()
    found: list[Verdict] = []
    with isolate_rng():
        for each in meetings:
            soft = each.output.is_floating_point()
            untouched = (
                each.recipe is not None
                and isinstance(each.recipe.source, Tensor)
                and equal(each.output, output)
            )
            found.append(None if soft in settled else untouched or _overall(verdicts(each)))
            settled |= {soft} if found[-1] else set()
    return found


def _remade(meeting: Meeting, output: Tensor, other: Tensor) -> Tensor:
    assert meeting.recipe is not None
    return meeting.recipe.remade(lambda each: other if equal(each, output) else each)


def agree(first: Tensor, others: list[Tensor], targets: Tensor, score: BuiltIn) -> bool:
    """Whether none of the `others` decides otherwise on the traced batch."""
    rule = _Rule(first, targets, score)
    return False not in [rule.alike(each, first) for each in others]


def _overall(verdicts: Iterable[Verdict]) -> Verdict:
    seen = set(verdicts)
    return False if False in seen else (True if True in seen else None)


def same_values(first: Tensor, second: Tensor) -> Verdict:
    """Up to precision, and to order if the axes differ. None where one is a part or a recoding."""
    if first.numel() != second.numel():
        return None
    ours, theirs = (each.cpu().flatten().double() for each in (first, second))
    if second.squeeze().ndim > 1:
        ours, theirs = ours.sort().values, theirs.sort().values
    return torch.allclose(ours, theirs, rtol=_ROUNDING, atol=1e-6, equal_nan=True)


class _Rule:
    """How the score turns outputs like these into decisions.

    Attributes:
        axis: Of the classes; None where each output is a yes or a no, or a number.
        thresholds: Those that a yes or a no could have, the likeliest first.
    """

    def __init__(self, output: Tensor, targets: Tensor, score: BuiltIn) -> None:
        self.output, self.score, self.axis = output, score, None
        if score.classifies and output.ndim > 1 and output.shape[1] > 1:
            self.axis = 1
        with suppress(ValueError):
            axis = getattr(score.laid_out(output, targets), "class_dim", 0)
            self.axis = axis if axis and output.shape[axis] > 1 else self.axis
        self.thresholds = [0.0]
        if ((output >= 0) & (output <= 1)).all():
            self.thresholds.insert(0, 0.5)
        elif (output <= 0).all():
            self.thresholds.insert(0, -math.log(2))
        if isinstance(score, MultiLabel) and score.threshold:
            self.thresholds.append(score.threshold)

    def made_up(self) -> Iterator[Tensor]:
        """Outputs of the same shape just beside each threshold, or with a narrow winner."""
        generator, shape = torch.Generator().manual_seed(0), self.output.shape
        decisions = self.output.numel() // (shape[self.axis] if self.axis else 1)
        for threshold in self.thresholds[: 1 if self.axis else None]:
            for _ in range(-(-_DECISIONS // max(decisions, 1))):
                draw = torch.rand(shape, generator=generator, device="cpu")
                wins = draw == draw.amax(self.axis, True) if self.axis else draw > 0.5
                yield (threshold + _BARELY * (2 * wins - 1)).to(self.output.device)

    def alike(self, compared: Tensor, output: Tensor) -> Verdict:
        if isinstance(self.score, Tolerance):
            return same_values(compared, output)
        if self.score.classifies and output.ndim > 2:
            return None if compared.shape == output.shape else False
        ranks = not compared.is_floating_point() and bool((compared > 1).any())
        compared, output = compared.cpu().double(), output.cpu().double()
        if compared.squeeze().shape == output.squeeze().shape and not ranks:
            compared = compared.reshape(output.shape)
            return (
                self._by_class(compared, output) if self.axis else self._by_sign(compared, output)
            )
        if self.axis and (compared == compared.round()).all():
            chosen = output.argmax(self.axis).squeeze()
            checkable = compared.squeeze().shape == chosen.shape
            return compared.squeeze().equal(chosen.double()) if checkable else None
        # Fewer rows or another layout change no decision, but another number of classes does.
        whole = compared.ndim == 2 and len(compared) == len(output) and compared.shape[1] > 1
        if self.score.classifies and self.axis and whole:
            return False
        return same_values(compared, output) or None

    def _by_class(self, compared: Tensor, output: Tensor) -> bool:
        assert self.axis is not None
        chosen = compared.gather(self.axis, output.argmax(self.axis, True))
        return not (chosen < compared.amax(self.axis, True)).any()

    def _by_sign(self, compared: Tensor, output: Tensor) -> bool:
        halfway = (0, -math.log(2)) if (compared < 0).all() else (0, 0.5)
        return any(
            (compared > theirs).equal(output > ours)
            for ours in self.thresholds
            for theirs in halfway
        )
