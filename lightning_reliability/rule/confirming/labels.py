"""Learn how a classifier's step counts, by giving one clean row other labels."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import Flag
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.model.problem import Problem
from lightning_reliability.rule.confirming.steps_of_one_row import is_whole_rows
from lightning_reliability.rule.confirming.trial import Trial, is_same, with_target
from lightning_reliability.rule.replaying.whole import Values, is_handed_on
from lightning_reliability.scores.classes import Misclassification, class_outputs

# No step logs a top-k accuracy for a larger k.
_LARGEST_K = 20


@dataclass(frozen=True)
class Ranking:
    """One row of a classifier.

    Attributes:
        label: The class that its own target stands for.
        outputs: One for each class.
    """

    example: Example
    label: int
    outputs: Tensor

    @classmethod
    def of(cls, example: Example, problem: Problem) -> Ranking | None:
        """It is None unless the `problem` is a classifier's, with one label a row."""
        runner = problem.runner
        y = example.y
        if y is None or y.numel() != 1 or runner.clean_classes is None or runner.targets is None:
            return None
        outputs = class_outputs(runner.outputs(runner.clean, problem.index))[0]
        if len(outputs) == 1:
            outputs = torch.eye(2, device="cpu")[int(runner.clean_classes[0])]
        return cls(example, int(runner.targets[0]), outputs)

    def labelled(self, label: int) -> Example:
        """The row with the target of this class. The step may number them from another start."""
        y = self.example.y
        assert y is not None
        return with_target(self.example, (y.long() + label - self.label).to(y.dtype))

    @property
    def right(self) -> Example:
        return self.labelled(int(self.outputs.argmax()))

    @property
    def wrong(self) -> Example:
        """With the label that is furthest from winning."""
        return self.labelled(int(self.outputs.argmin()))


class Strictness(NamedTuple):
    """The step's counts that tell the last class from the first, by what they make of the second.

    Attributes:
        strict: Those to which it is wrong, as it is to an accuracy.
        lenient: Those to which it is right, as it is to a top-k accuracy.
    """

    strict: list[str]
    lenient: list[str]


def strictness(ranking: Ranking, trial: Trial) -> Strictness:
    """Both lists are empty unless the measured rule is that another of several classes wins."""
    outputs = ranking.outputs
    if len(outputs) < 3 or not isinstance(trial.measured.score, Misclassification | None):
        return Strictness([], [])
    runner_up = next(x for x in outputs.topk(2).indices.tolist() if x != int(outputs.argmax()))
    first, second, last = (
        trial.step_on([row, ranking.right, ranking.wrong])
        for row in (ranking.right, ranking.labelled(runner_up), ranking.wrong)
    )
    counts = [
        name
        for name, value in first.items()
        if _are_whole_rows(value, 3) and not is_same(name, first, last)
    ]
    lenient = [name for name in counts if is_same(name, first, second)]
    strict = [name for name in counts if is_same(name, second, last)]
    return Strictness(strict, lenient)


def top_k_of(count: str, ranking: Ranking, trial: Trial) -> int | None:
    """The k from 2 on for which the `count` passes just those labels that `topk` takes."""
    outputs = ranking.outputs
    labels = outputs.topk(min(len(outputs), _LARGEST_K + 1)).indices.tolist()
    company = [ranking.right, ranking.wrong]
    if_right = trial.step_on([ranking.right, *company])
    passing = {
        label
        for label in labels
        if is_same(count, if_right, trial.step_on([ranking.labelled(label), *company]))
    }
    k = len(passing)
    is_top_k = 1 < k < len(labels) and passing == set(outputs.topk(k).indices.tolist())
    return k if is_top_k else None


def flags_in(trial: Trial) -> list[str]:
    """The batch's tensors that have a yes or a no for each row, and are no input or target."""
    first = trial.examples[0]
    others = [x for x in first.parts if x not in (*trial.measured.kind.inputs, first.target)]
    return [
        name
        for name in others
        if name in trial.measured.kind.names
        and all(
            x.parts[name].numel() == 1 and x.parts[name].item() in (0, 1) for x in trial.examples
        )
    ]


def skipping_flags(names: list[str], ranking: Ranking, trial: Trial) -> tuple[Flag, ...]:
    """The values of these flags under which the step does not count a row at all."""
    flags = (Flag(name, value) for name in names for value in (False, True))
    return tuple(flag for flag in flags if _skips(flag, ranking, trial))


def _skips(flag: Flag, ranking: Ranking, trial: Trial) -> bool:
    """A row that is skipped adds nothing to one right and one wrong row, whatever its label."""

    def flagged(example: Example, value: bool) -> Example:
        part = torch.full_like(example.parts[flag.name], value)
        return replace(example, parts={**example.parts, flag.name: part})

    right = flagged(ranking.right, not flag.value)
    wrong = flagged(ranking.wrong, not flag.value)
    without = trial.step_on([right, wrong])
    all_right = trial.step_on([right, right])
    verdicts = [
        name
        for name, value in without.items()
        if not is_same(name, without, all_right) and not (is_handed_on(name) and value.numel() > 1)
    ]
    if not verdicts:
        return False
    # A loss may weigh the rows in its own way, so it speaks only where there is no count.
    counts = [name for name in verdicts if _are_whole_rows(without[name], 2)]
    added = (flagged(each, flag.value) for each in (ranking.right, ranking.wrong))
    beside = (trial.step_on([row, right, wrong]) for row in added)
    return all(_agree(counts or verdicts, without, values) for values in beside)


def _are_whole_rows(value: Tensor, rows: int) -> bool:
    entries = value.flatten().tolist()
    return all(math.isfinite(each) and is_whole_rows(each, rows) for each in entries)


def _agree(names: list[str], first: Values, second: Values) -> bool:
    """Up to the rounding of a batch of another size."""
    return first.keys() == second.keys() and all(
        first[name].shape == second[name].shape
        and torch.allclose(first[name], second[name], rtol=1e-3)
        for name in names
    )
