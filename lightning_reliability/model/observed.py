"""A model's outputs with and without noise, for whoever wants more than their scores."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.model.context import Pass
from lightning_reliability.model.inputs import has_rows
from lightning_reliability.model.managed import Judged, without_targets
from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.base import BuiltInScore, Score, output_tensor
from lightning_reliability.tensors.strings import are_strings, joined_rows
from lightning_reliability.tensors.trees import leaves, map_leaves


class Observed(NamedTuple):
    """The outputs of some inputs. They are one tensor or a list of strings where they can be.

    Attributes:
        rows: The inputs' places, in rising order. The outputs and targets have a row for each.
        clean: The outputs without noise.
        noisy: The outputs with noise.
        targets: Those that the model's own code gave, or else the caller, or else the prediction.
        predicted: Whether the targets are the prediction without noise.
        are_logits: Whether each output is the logit of a yes.
        classes_last: Whether the classes are on the last axis, should the shapes leave that open.
    """

    rows: list[int]
    clean: Any
    noisy: Any
    targets: Any
    predicted: bool
    are_logits: bool
    classes_last: bool


def observed(problem: Problem, passes: list[Pass], targets: Tensor | None) -> Observed:
    """Return the outputs of the noisy `passes` beside the same inputs' clean ones.

    The problem must have kept its clean passes. `targets` are the caller's, for all inputs.
    """
    assert problem.clean.passes is not None
    clean_passes = problem.clean.passes.passes
    score = problem.scorer.score
    rows = sorted({row for index, _ in passes for row in index.tolist()})
    clean = outputs_of(rows, clean_passes)
    if isinstance(clean_passes[0].outputs, Judged):
        targets = joined_rows([judged.targets for _, judged in clean_passes])
    # Models that return `logits` put a token's classes last.
    usual_class_axis = 1 if isinstance(passes[0].outputs, Tensor) else -1
    reading = getattr(score, "reading", None)
    return Observed(
        rows=rows,
        clean=clean,
        noisy=outputs_of(rows, passes),
        targets=_prediction(score, clean) if targets is None else targets[rows],
        predicted=targets is None,
        are_logits=problem.scorer.thresholded and reading in (None, "logit"),
        classes_last=getattr(score, "class_dim", usual_class_axis) not in (0, 1),
    )


def _prediction(score: Score, outputs: Any) -> Any:
    if isinstance(score, BuiltInScore):
        return score.clean_targets(score.tensor(outputs))
    return outputs


def outputs_of(rows: list[int], passes: list[Pass]) -> Any:
    """Return the outputs of the inputs `rows`, in that order, from passes that cover them."""
    passed_rows = torch.cat([index for index, _ in passes]).tolist()
    place_of_row = {row: place for place, row in enumerate(passed_rows)}
    places = [place_of_row[row] for row in rows]
    batches = [without_targets(outputs) for _, outputs in passes]
    if are_strings(batches[0]):
        texts = [text for batch in batches for text in batch]
        return [texts[place] for place in places]
    if output_tensor(batches[0]) is not None:
        batches = [output_tensor(batch) for batch in batches]
    tensors_by_batch = [leaves(batch) for batch in batches]

    def joined(name: str, leaf: Any) -> Any:
        if not has_rows(leaf):
            return leaf
        return torch.cat([tensors[name] for tensors in tensors_by_batch])[places]

    return map_leaves(batches[0], joined)
