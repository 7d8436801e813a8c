"""What a model answers without noise, in a form that is brief enough to show to a person."""

from __future__ import annotations

from torch import Tensor

from lightning_reliability.model.observed import outputs_of
from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.classes import TopK, class_outputs
from lightning_reliability.scores.elementwise import MultiLabel
from lightning_reliability.tensors.strings import are_strings

# An answer is some classes, some numbers or a text. It is None where it has no brief form.
Answer = list[int] | list[float] | str | None
# An answer has no more classes or numbers than this.
_MOST_VALUES = 5


def answers_of(problem: Problem) -> list[Answer]:
    """Return each input's answer. The problem must have kept its clean passes."""
    assert problem.clean.passes is not None
    score = problem.scorer.score
    if problem.clean.classes is not None and not isinstance(score, TopK):
        return problem.clean.classes[:, None].tolist()

    outputs = outputs_of(list(range(len(problem))), problem.clean.passes.passes)
    if are_strings(outputs):
        return list(outputs)
    if isinstance(score, TopK):
        return class_outputs(outputs).topk(min(score.k, _MOST_VALUES)).indices.tolist()
    if not isinstance(outputs, Tensor):
        return [None] * len(problem)
    rows = outputs.reshape(len(problem), -1).float()
    if isinstance(score, MultiLabel):
        labels = [said.nonzero()[0] for said in score.clean_targets(rows).cpu().numpy()]
        return [said.tolist() if len(said) <= _MOST_VALUES else None for said in labels]
    return rows.tolist() if rows.shape[1] <= _MOST_VALUES else [None] * len(problem)
