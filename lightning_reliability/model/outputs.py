"""Learn from the outputs without noise which score fits them, and bring the targets into form."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from lightning_reliability.errors import SkippedRowError
from lightning_reliability.model.context import Pass
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.probes import Prober, read_threshold
from lightning_reliability.model.scorer import Scorer
from lightning_reliability.scores.base import BuiltInScore, Score, has_target, output_tensor
from lightning_reliability.scores.boxes import are_detections
from lightning_reliability.scores.classes import (
    Misclassification,
    WrongLabel,
    are_class_indices,
    class_outputs,
)
from lightning_reliability.scores.detection import MissedObject
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.tensors.strings import are_strings, joined_rows


class FittedScorer(NamedTuple):
    """A scorer that suits the model's outputs, and what else those have shown.

    Attributes:
        clean_classes: What a classifier predicts without noise.
        unsound: Why no result can be trusted, if so.
    """

    scorer: Scorer
    clean_classes: Tensor | None = None
    unsound: str | None = None


def fitting_score(score: Score | None, outputs: Any) -> Score:
    """Return the given score, or in place of the default the one that the outputs call for."""
    if score is not None and type(score) is not Misclassification:
        return score
    if are_strings(outputs):
        return WordErrors()
    if are_detections(outputs):
        return MissedObject()
    if are_class_indices(outputs):
        return WrongLabel()
    return Misclassification() if score is None else score


def check_labels(score: Score, targets: Tensor | None, first_outputs: Any) -> None:
    """Refuse labels that the first input's outputs cannot have.

    It runs before the other clean calls, so that the search for a bad label costs next to none.
    """
    if not (isinstance(score, BuiltInScore) and score.classifies) or targets is None:
        return
    try:
        class_outputs(first_outputs)
    except ValueError:
        return  # One input cannot tell a wrong shape from a lost batch axis. All of them can.
    score.laid_out(first_outputs, targets).check_targets(first_outputs, targets)


def split_off_targets(
    passes: list[Pass], targets: Tensor | None
) -> tuple[list[Pass], Tensor | None]:
    """Return the passes with their outputs alone, and the model's own targets or else `targets`."""
    if not isinstance(passes[0].outputs, Judged):
        return passes, targets
    targets = joined_rows([judged.targets for _, judged in passes])
    if not has_target(targets).all():
        raise SkippedRowError
    return [Pass(rows, judged.outputs) for rows, judged in passes], targets


def fit_scorer(
    scorer: Scorer, passes: list[Pass], first_outputs: Any, prober: Prober
) -> FittedScorer:
    """Fit the score and the targets to the clean `passes` of all inputs."""
    score = scorer.score
    tensor = output_tensor(first_outputs)
    if scorer.targets is not None and tensor is not None:  # Strings show no device.
        scorer = replace(scorer, targets=scorer.targets.to(tensor.device))
    if isinstance(score, BuiltInScore):
        return _fit_built_in(scorer, score, _joined(passes, score), first_outputs, prober)
    if hasattr(score, "check_targets"):
        scorer = replace(scorer, targets=score.check_targets(first_outputs, scorer.targets))
    return FittedScorer(scorer)


def _joined(passes: list[Pass], score: BuiltInScore) -> Tensor:
    """Return what the score reads of all the passes, as one tensor."""
    joined = joined_rows([score.tensor(outputs) for _, outputs in passes])
    inputs = sum(len(rows) for rows, _ in passes)
    if len(joined) != inputs:
        raise ValueError(
            f"The model returned {len(joined)} rows for {inputs} inputs. It must keep the "
            "batch as its first dimension."
        )
    return joined


def _fit_built_in(
    scorer: Scorer, score: BuiltInScore, outputs: Tensor, first_outputs: Any, prober: Prober
) -> FittedScorer:
    targets = scorer.targets
    if score.classifies:
        class_outputs(first_outputs)  # It refuses outputs that are not those of a classifier.
    score = score.laid_out(first_outputs, targets)
    if targets is not None:
        score.check_targets(first_outputs, targets)  # A bad label should cost no further call.

    thresholded = score.has_threshold(outputs)
    unsound = None
    if score.reading is None and thresholded:
        score, unsound = read_threshold(prober, outputs, score)
    else:
        score = score.with_reading(outputs)

    clean_classes = score.clean_targets(outputs) if score.classifies else None
    if targets is None:
        targets = score.clean_targets(outputs) if clean_classes is None else clean_classes
    targets = score.targets_given_clean(outputs, score.check_targets(first_outputs, targets))
    scorer = replace(
        scorer,
        score=score,
        targets=targets,
        thresholded=thresholded,
        output_shape=outputs.shape[1:],
    )
    return FittedScorer(scorer, clean_classes, unsound)
