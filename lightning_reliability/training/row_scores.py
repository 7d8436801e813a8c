"""One score for each row of a training batch, with a gradient that leads toward failure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.model.managed import Judged, without_targets
from lightning_reliability.scores.base import BuiltInScore, Score

# Scores are cut off at this size for their soft maximum, which an infinite one would make NaN.
_LARGEST_SOFT_SCORE = 1e9


def row_scorer(
    call: Callable[[Any], Any], score: Score, clean: Any, targets: Tensor | None
) -> Callable[[Any], Tensor]:
    """Return a function that gives the largest score of each row of a noisy batch.

    Under a score of the package's, a row without a label gets an infinite score, so that it is
    neither shifted nor counted.

    Args:
        call: Gives the outputs of a batch.
        clean: The batch without noise. It costs a pass if the score or the lack of `targets` makes
            its outputs needed.
    """
    if not isinstance(score, BuiltInScore):
        return lambda batch: _largest(score(*_outputs_and_targets(call(batch), targets)))
    refers_to_clean = (
        targets is None or type(score).targets_given_clean is not BuiltInScore.targets_given_clean
    )
    clean_outputs = without_targets(call(clean)) if refers_to_clean else None

    def row_scores(batch: Any) -> Tensor:
        outputs, judged_targets = _outputs_and_targets(call(batch), targets)
        return _built_in_scores(score, outputs, judged_targets, clean_outputs)

    return row_scores


def share_that_fails(scores: Tensor) -> Tensor:
    """Return the share of the labelled rows that fail, given their scores from `row_scorer`."""
    has_label = scores < torch.inf
    return ((scores >= 0) & has_label).sum() / has_label.sum()


def _outputs_and_targets(result: Any, targets: Tensor | None) -> tuple[Any, Tensor | None]:
    """Return a call's outputs with `targets`, or with the step's own if it changes the batch's."""
    if isinstance(result, Judged):
        return result.outputs, result.targets
    return result, targets


def _built_in_scores(
    score: BuiltInScore, outputs: Any, targets: Tensor | None, clean_outputs: Any
) -> Tensor:
    """Score the labelled rows of a batch. `clean_outputs` is None where nothing needs them."""
    score = score.laid_out(outputs, targets)
    output_tensor = score.tensor(outputs)
    score = _with_reading(score, output_tensor)
    if targets is None:
        targets = score.clean_targets(score.tensor(clean_outputs))
    row_count = len(output_tensor)

    has_label = score.labelled(targets)
    if not has_label.any():
        # The zero keeps a gradient, so that the model is not taken to have none.
        return output_tensor.new_full((row_count,), torch.inf) + 0 * _largest(output_tensor)
    targets = score.check_targets(output_tensor[has_label], targets[has_label])
    if clean_outputs is not None:
        targets = score.targets_given_clean(score.tensor(clean_outputs)[has_label], targets)
    largest = _largest(score(output_tensor[has_label], targets))
    return largest.new_full((row_count,), torch.inf).masked_scatter(has_label, largest)


def _with_reading(score: BuiltInScore, outputs: Tensor) -> BuiltInScore:
    """Return the score with a decision on what the outputs are, unless it has one.

    Probabilities are then read through their logarithm, since a sure one has next to no gradient.
    """
    if score.reading is not None:
        return score
    if score.has_threshold(outputs):
        are_bounded = bool(((outputs >= 0) & (outputs <= 1)).all())
        return replace(score, reading="probability" if are_bounded else "logit")
    return score.with_reading(outputs.detach())


def _largest(scores: Tensor) -> Tensor:
    """Return each row's largest score, with the gradient of a soft maximum.

    The largest score may be flat where a close one is not.
    """
    columns = scores.reshape(len(scores), -1)
    soft = columns.clamp(-_LARGEST_SOFT_SCORE, _LARGEST_SOFT_SCORE).logsumexp(1)
    return columns.amax(1).detach() + (soft - soft.detach())
