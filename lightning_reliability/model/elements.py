"""Give the inputs that fail by any one wrong pixel or token a score with a column for each."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.dense import Dice, PixelError, as_any_wrong, fails_by_any_wrong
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
    masks = [
        fails_by_any_wrong(score, outputs.expand(len(batch), *scorer.output_shape), batch)
        for batch in targets.split(problem.batch_size)
    ]
    needs_one = torch.cat(masks).to(problem.index.device)

    any_wrong = as_any_wrong(score)
    by_element = replace(
        problem,
        scorer=replace(scorer, score=any_wrong),
        clean=replace(problem.clean, modes=any_wrong(outputs, targets[:1]).shape[1]),
    )
    parts = [(where_true(needs_one), by_element), (where_true(~needs_one), problem)]
    return [(rows, part.take(rows)) for rows, part in parts if len(rows)]
