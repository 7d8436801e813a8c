"""Give the inputs that can fail by one wrong pixel or token a score with a column for each."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.base import BuiltInScore
from lightning_reliability.scores.by_element import AnyWrong, DiceByPixel
from lightning_reliability.scores.dense import Dice, PixelError
from lightning_reliability.tensors.rows import where_true


def parts_by_score(problem: Problem) -> list[tuple[Tensor, Problem]]:
    """Split the problem into parts that each have one score, and return each with its rows.

    How many wrong elements are a failure differs from row to row, as with texts of several lengths.
    """
    scorer = problem.scorer
    score = scorer.score
    # A subclass may have a rule of its own.
    if scorer.targets is None or not (type(score) is PixelError or type(score) is Dice):
        return [(problem.positions(), problem)]

    targets = scorer.targets[problem.index.to(scorer.targets.device)]
    outputs = torch.zeros(1, *scorer.output_shape, device=targets.device)
    by_batch = [
        torch.stack(score.lone_deciders(outputs.expand(len(batch), *scorer.output_shape), batch))
        for batch in targets.split(problem.batch_size)
    ]
    some_decide, all_decide = torch.cat(by_batch, 1).to(problem.index.device)

    def scored_by(other: BuiltInScore) -> Problem:
        clean = replace(problem.clean, modes=other(outputs, targets[:1]).shape[1])
        return replace(problem, scorer=replace(scorer, score=other), clean=clean)

    parts = [
        (where_true(~some_decide), problem),
        (where_true(some_decide & all_decide), scored_by(AnyWrong.like(score))),
    ]
    if isinstance(score, Dice):
        parts.append((where_true(some_decide & ~all_decide), scored_by(DiceByPixel(**vars(score)))))
    return [(rows, part.take(rows)) for rows, part in parts if len(rows)]
