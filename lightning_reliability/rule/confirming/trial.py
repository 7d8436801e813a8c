"""What every test of a rule works with: a few rows, our own call, and the user's whole step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import Check, MeasuredCall, MeasuredModel, Standing
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.run import Run
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.preparation import Context
from lightning_reliability.model.problem import Problem
from lightning_reliability.rule.replaying.whole import Values, WholeStep, in_full
from lightning_reliability.rule.sources import Source
from lightning_reliability.scores.dense import Dice, PixelError
from lightning_reliability.scores.elementwise import MultiLabel
from lightning_reliability.simulation import Simulation
from lightning_reliability.tensors.trees import equal

REMEDY = "Say what fails with `score=`, and if need be what is scored with `forward=`."


@dataclass(frozen=True)
class Trial:
    """A call that has been proved, and is yet to be confirmed.

    Attributes:
        examples: The first batch's rows that have a label.
        is_sanity_check: Whether the model is yet to be trained.
        may_change_the_score: Whether another rule may be taken, if the step confirms that one.
    """

    run: Run
    measured: MeasuredCall
    source: Source
    examples: list[Example]
    counter: CallCounter
    is_sanity_check: bool
    may_change_the_score: bool

    @cached_property
    def whole_step(self) -> WholeStep:
        assert self.source.step is not None
        return WholeStep(self.source.step)

    @property
    def is_inferred(self) -> bool:
        """Whether the user has left it to the step where an output turns from right to wrong."""
        settings = self.run.settings
        score = settings.score
        is_open = score is None or isinstance(score, PixelError | Dice) or score == MultiLabel()
        return is_open and settings.forward is None

    @contextmanager
    def problem(
        self, noise: str, examples: Sequence[Example], factor: float = 1.0
    ) -> Iterator[Problem]:
        """The problem of rows that can share a call, under this multiple of a noise."""
        worker, simulation = self._with(self.measured, noise, examples)
        context = Context(
            counter=self.counter,
            factor=torch.full((len(examples),), factor),
            traits=self.run.seen[noise].traits,
        )
        with worker.running():
            model, inputs, targets = worker.batch(examples, simulation)
            perturbed = simulation.perturbed(model, inputs, targets)
            with simulation.prepared(perturbed, targets, 0, context) as problem:
                yield problem

    def step_under(self, noise: str, example: Example) -> Callable[[Tensor], Values]:
        """The whole step on copies of the example, as a function of their noisy tensor."""
        worker, simulation = self._with(self._of_the_whole_step, noise, [example])
        model, inputs, _ = worker.batch([example], simulation)
        perturbed = simulation.perturbed(model, inputs, None)

        def step(x: Tensor) -> Values:
            self.counter.add(len(x))
            return perturbed(x, torch.zeros(len(x), dtype=torch.long, device=x.device))

        return step

    def step_on(self, examples: Sequence[Example]) -> Values:
        """The whole step on rows that can share a call, without noise."""
        run = self.run
        self.counter.add(len(examples))
        with torch.inference_mode(False), torch.no_grad():
            model = MeasuredModel(run.runtime, run.module, self._of_the_whole_step, examples)
            return model(rows=model.inputs["rows"])

    @property
    def _of_the_whole_step(self) -> MeasuredCall:
        return replace(self.measured, caller=self.whole_step, shortcut=None, guide=None)

    def _with(
        self, measured: MeasuredCall, noise: str, examples: Sequence[Example]
    ) -> tuple[Worker, Simulation]:
        worker = replace(self.run.worker(), calls={examples[0].source: measured})
        return worker, worker.simulation(self.run.settings.simulations[noise], examples)


def is_same(name: str, first: Values, second: Values) -> bool:
    """Whether two runs of the step gave a value exactly alike, or both gave none."""
    if name not in first or name not in second:
        return (name in first) == (name in second)
    return equal(first[name], second[name])


def confirmation_by(count: str, warnings: tuple[str, ...] = ()) -> Check:
    return Check(Standing.CONFIRMED, f"confirmed by {in_full(count)}", warnings=warnings)


def with_target(example: Example, target: Tensor) -> Example:
    return replace(example, parts={**example.parts, str(example.target): target})
