"""One score for each row of a training batch, with a gradient that leads toward failure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.model.managed import Judged
from lightning_reliability.scores.base import BuiltIn, Score
from lightning_reliability.scores.classes import with_class_reading


def row_scorer(
    call: Callable[[Any], Any], given: Score, clean: Any, targets: Tensor | None
) -> Callable[[Any], Tensor]:
    """What gives the largest score of each row of a batch. An unlabelled row's is infinite.

    Args:
        call: Gives the outputs of a batch.
        clean: The batch without noise, which some scores refer to.
    """
    if not isinstance(given, BuiltIn):
        return lambda batch: _largest(given(*_judged(call(batch), targets)))
    refers = targets is None or type(given).beside_clean is not BuiltIn.beside_clean
    without_noise = _judged(call(clean), None)[0] if refers else None

    def scores(batch: Any) -> Tensor:
        outputs, own = _judged(call(batch), targets)
        score = given.laid_out(outputs, own)
        values = score.tensor(outputs)
        score = _with_reading(score, values)
        if own is None:
            own = score.clean_targets(score.tensor(without_noise))
        if not (rows := score.labelled(own)).any():
            return values.new_full((len(values),), torch.inf) + 0 * _largest(values)
        own = score.check_targets(values[rows], own[rows])
        if refers:
            own = score.beside_clean(score.tensor(without_noise)[rows], own)
        largest = _largest(score(values[rows], own))
        return largest.new_full((len(values),), torch.inf).masked_scatter(rows, largest)

    return scores


def _judged(result: Any, targets: Tensor | None) -> tuple[Any, Tensor | None]:
    """The outputs, and the step's own targets if it changes the batch's."""
    return (result.outputs, result.targets) if isinstance(result, Judged) else (result, targets)


def _with_reading(score: BuiltIn, values: Tensor) -> BuiltIn:
    """Probabilities are read through their logarithm, since a sure one has next to no gradient."""
    if score.reading is not None:
        return score
    if score.has_threshold(values):
        is_bounded = bool(((values >= 0) & (values <= 1)).all())
        return replace(score, reading="probability" if is_bounded else "logit")
    return with_class_reading(score, values.detach())


def _largest(scores: Tensor) -> Tensor:
    """With a soft maximum's gradient, since the largest may be flat where a close one is not."""
    columns = scores.reshape(len(scores), -1)
    soft = columns.clamp(-1e9, 1e9).logsumexp(1)
    return columns.amax(1).detach() + (soft - soft.detach())


def share_that_fails(scores: Tensor) -> Tensor:
    """Of the rows that have a label."""
    labelled = scores < torch.inf
    return ((scores >= 0) & labelled).sum() / labelled.sum()
