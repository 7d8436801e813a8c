"""Learn how a classifier's step counts, by giving one clean row other labels.

Suppose that the model ranks a row's classes as cat, dog, ..., ship. We run the step with the label
cat, then dog, then ship. A count that takes dog to be as wrong as ship is an accuracy. One that
takes dog to be as right as cat is a top-k accuracy. This needs no noise and no gradient.

Relabelled rows also show whether the step skips some rows by a flag of the batch, as in

    right = (logits.argmax(1) == y)[batch["is_valid"]]
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import Flag
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.errors import SkippedRowError
from lightning_reliability.model.problem import Problem
from lightning_reliability.rule.confirming.trial import (
    Trial,
    differing,
    is_same,
    is_whole_rows,
    with_target,
)
from lightning_reliability.rule.replaying.whole import StepValues, is_handed_on
from lightning_reliability.scores.classes import Misclassification, class_outputs

# No step logs a top-k accuracy for a larger k.
_LARGEST_K = 20
# A value may differ by this share of itself, through rounding, in a batch of another size.
_BATCH_ROUNDING = 1e-3


@dataclass(frozen=True)
class Ranking:
    """One clean row of a classifier, with the outputs that rank its classes.

    Attributes:
        label: The class that the row's own target stands for.
        outputs: There is one for each class.
    """

    example: Example
    label: int
    outputs: Tensor

    @classmethod
    def of(cls, example: Example, problem: Problem) -> Ranking | None:
        """Return the row's ranking, or None unless its problem is a classifier's with one label."""
        classes = problem.clean.classes
        targets = problem.scorer.targets
        target = example.y
        if target is None or target.numel() != 1 or classes is None or targets is None:
            return None
        outputs = class_outputs(problem.runner.outputs(problem.clean.inputs, problem.index))[0]
        if len(outputs) == 1:
            # A single output decides between two classes.
            outputs = torch.eye(2, device="cpu")[int(classes[0])]
        return cls(example, int(targets[0]), outputs)

    def labelled(self, label: int) -> Example:
        """Return the row with the target of this class. The step may number them from any start."""
        target = self.example.y
        assert target is not None
        return with_target(self.example, (target.long() + label - self.label).to(target.dtype))

    @property
    def right(self) -> Example:
        """The row with the label that the model predicts."""
        return self.labelled(int(self.outputs.argmax()))

    @property
    def wrong(self) -> Example:
        """The row with the label that is furthest from winning."""
        return self.labelled(int(self.outputs.argmin()))


def rankings(trial: Trial) -> Iterator[Ranking]:
    """Yield the rankings of the first rows that the step does not skip, if it is a classifier's."""
    for example in trial.first_examples:
        try:
            with trial.problem(trial.first_noise, [example]) as problem:
                ranking = Ranking.of(example, problem)
        except SkippedRowError:
            continue
        if ranking is None:
            return
        yield ranking


# Top-k accuracies


class Strictness(NamedTuple):
    """The step's counts that tell the last class from the first, by what they make of the second.

    Attributes:
        strict: The counts to which it is wrong, as it is to an accuracy.
        lenient: The counts to which it is right, as it is to a top-k accuracy.
    """

    strict: list[str]
    lenient: list[str]


def strictness(ranking: Ranking, trial: Trial) -> Strictness:
    """Sort the step's counts by how they judge the row when its label is the runner-up.

    Both lists are empty unless the measured rule is that another of three or more classes wins.
    """
    outputs = ranking.outputs
    if len(outputs) < 3 or not isinstance(trial.measured.score, Misclassification | None):
        return Strictness([], [])
    winner = int(outputs.argmax())
    runner_up = next(label for label in outputs.topk(2).indices.tolist() if label != winner)
    as_first = _step_beside_right_and_wrong(ranking.right, ranking, trial)
    as_second = _step_beside_right_and_wrong(ranking.labelled(runner_up), ranking, trial)
    as_last = _step_beside_right_and_wrong(ranking.wrong, ranking, trial)
    counts = [name for name in differing(as_first, as_last) if _are_whole_rows(as_first[name], 3)]
    return Strictness(
        strict=[name for name in counts if is_same(name, as_second, as_last)],
        lenient=[name for name in counts if is_same(name, as_first, as_second)],
    )


def top_k_of(count: str, ranking: Ranking, trial: Trial) -> int | None:
    """Return the k, from 2 on, for which the count passes just the k likeliest labels, if any."""
    outputs = ranking.outputs
    labels = outputs.topk(min(len(outputs), _LARGEST_K + 1)).indices.tolist()
    if_right = _step_beside_right_and_wrong(ranking.right, ranking, trial)
    passing = set()
    for label in labels:
        values = _step_beside_right_and_wrong(ranking.labelled(label), ranking, trial)
        if is_same(count, if_right, values):
            passing.add(label)
    k = len(passing)
    is_top_k = 1 < k < len(labels) and passing == set(outputs.topk(k).indices.tolist())
    return k if is_top_k else None


def _step_beside_right_and_wrong(example: Example, ranking: Ranking, trial: Trial) -> StepValues:
    """Run the step on three rows: this one, and two that are always right and wrong."""
    return trial.step_on([example, ranking.right, ranking.wrong])


def _are_whole_rows(value: Tensor, rows: int) -> bool:
    shares = value.flatten().tolist()
    return all(math.isfinite(share) and is_whole_rows(share, rows) for share in shares)


# Flags by which the step skips rows


def skipping_flags(trial: Trial) -> list[Flag]:
    """Return the values of the batch's flags under which a classifier's step counts no row."""
    names = _names_of_flags(trial)
    if not names:
        return []
    ranking = next(rankings(trial), None)
    if ranking is None:
        return []
    flags = [Flag(name, value) for name in names for value in (False, True)]
    return [flag for flag in flags if _is_skipped(flag, ranking, trial)]


def _names_of_flags(trial: Trial) -> list[str]:
    """Return the batch's tensors with a yes or a no for each row, except inputs and targets."""
    if not trial.examples:
        return []
    kind = trial.measured.kind
    first = trial.examples[0]
    names = []
    for name in first.parts:
        if name not in kind.names or name in (*kind.inputs, first.target):
            continue
        parts = (example.parts[name] for example in trial.examples)
        if all(part.numel() == 1 and part.item() in (0, 1) for part in parts):
            names.append(name)
    return names


def _is_skipped(flag: Flag, ranking: Ranking, trial: Trial) -> bool:
    """Say whether a row with this flag, right or wrong, adds nothing to two rows without it."""

    def flagged(example: Example, value: bool) -> Example:
        part = torch.full_like(example.parts[flag.name], value)
        return replace(example, parts={**example.parts, flag.name: part})

    right = flagged(ranking.right, not flag.value)
    wrong = flagged(ranking.wrong, not flag.value)
    half_right = trial.step_on([right, wrong])
    all_right = trial.step_on([right, right])
    # What the step hands on for each row grows with a third row, even if a hook then skips that.
    by_label = [
        name
        for name in differing(half_right, all_right)
        if not (is_handed_on(name) and half_right[name].numel() > 1)
    ]
    if not by_label:
        return False
    # A loss may weigh the rows in its own way, so it speaks only where there is no count.
    counts = [name for name in by_label if _are_whole_rows(half_right[name], 2)]
    names = counts if counts else by_label
    for example in (ranking.right, ranking.wrong):
        with_a_third = trial.step_on([flagged(example, flag.value), right, wrong])
        if not _agree(names, half_right, with_a_third):
            return False
    return True


def _agree(names: list[str], first: StepValues, second: StepValues) -> bool:
    """Say whether two runs have the same names, and these values alike up to rounding."""
    return first.keys() == second.keys() and all(
        first[name].shape == second[name].shape
        and torch.allclose(first[name], second[name], rtol=_BATCH_ROUNDING)
        for name in names
    )
