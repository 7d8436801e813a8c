"""What a model answers without noise, in a form that is brief enough to show to a person."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from lightning_reliability.model.managed import without_targets
from lightning_reliability.model.observed import outputs_of
from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.base import output_tensor
from lightning_reliability.scores.classes import TopK, class_outputs
from lightning_reliability.scores.elementwise import MultiLabel
from lightning_reliability.scores.says import Says
from lightning_reliability.tensors.strings import are_code_points, are_strings, decoded

# An answer is some classes, some numbers or a text. It is None where it has no brief form.
Answer = list[int] | list[float] | str | None
# An answer has no more classes or numbers than this.
_MOST_VALUES = 5


class Behaviour(NamedTuple):
    """What one model does on one input: its `answer` without noise, and how its draws went."""

    answer: Answer
    right_answer: Answer
    is_wrong: bool
    failures: int
    draws: int


def answers_of(problem: Problem) -> list[Answer]:
    """Return what the model says of each input. The problem must have kept its clean passes."""
    assert problem.clean.passes is not None
    score = problem.scorer.score
    if problem.clean.classes is not None and not isinstance(score, TopK):
        return problem.clean.classes[:, None].tolist()

    passes = problem.clean.passes.passes
    sample = output_tensor(without_targets(passes[0].outputs))
    if sample is not None and sample.ndim > 2 and sample[0].numel() > _MOST_VALUES:
        return [None] * len(problem)  # Masks and images would be copied for nothing.

    outputs = outputs_of(list(range(len(problem))), passes)
    if are_strings(outputs):
        return list(outputs)
    if not isinstance(outputs, Tensor):
        return [None] * len(problem)
    if isinstance(score, TopK):
        return class_outputs(outputs).topk(min(score.k, _MOST_VALUES)).indices.tolist()
    if isinstance(score, MultiLabel):
        return _marked_classes(score.clean_targets(outputs.float()))
    return _numbers(outputs)


def right_answers_of(problem: Problem) -> list[Answer]:
    """Return each input's target, in the form that `answers_of` gives."""
    targets = problem.scorer.targets
    if targets is None or isinstance(problem.scorer.score, Says):
        # The target of `Says` is what must not be said.
        return [None] * len(problem)
    if problem.clean.classes is not None:
        return targets[:, None].tolist()
    if are_code_points(targets):
        return list(decoded(targets))
    if isinstance(problem.scorer.score, TopK | MultiLabel):
        return _marked_classes(targets)
    return _numbers(targets)


def _marked_classes(marks: Tensor) -> list[Answer]:
    """Return for each row the columns that are above zero, if those are few."""
    rows = (marks.reshape(len(marks), -1) > 0).cpu().numpy()
    classes = [row.nonzero()[0] for row in rows]
    return [of_a_row.tolist() if len(of_a_row) <= _MOST_VALUES else None for of_a_row in classes]


def _numbers(values: Tensor) -> list[Answer]:
    rows = values.reshape(len(values), -1)
    return rows.float().tolist() if rows.shape[1] <= _MOST_VALUES else [None] * len(rows)
