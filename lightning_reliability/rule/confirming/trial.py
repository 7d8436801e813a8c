"""What every test of a rule works with: a few rows, our own call, and the user's whole step.

Each test puts the same made-up input to both. `Trial.problem` says whether our rule fails it, and
`Trial.step_on` and `Trial.step_under` say what the step logs, keeps and returns for it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import MeasuredCall, MeasuredModel
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.run import Run
from lightning_reliability.model.context import CallCounter, Context
from lightning_reliability.model.problem import Problem
from lightning_reliability.rule.replaying.whole import StepValues, WholeStep
from lightning_reliability.rule.sources import Source
from lightning_reliability.scores.dense import Dice, PixelError
from lightning_reliability.scores.elementwise import MultiLabel
from lightning_reliability.simulation import Simulation
from lightning_reliability.tensors.trees import tensors_equal

# A test that needs one row of a certain kind looks at no more than so many.
_ROWS_TRIED = 8
# A mean in single precision, gathered over many batches, is off by about this share of its scale.
_ROUNDING = 3e-7


@dataclass(frozen=True)
class Trial:
    """A call that has been proved, with all that is needed to confirm it.

    Attributes:
        examples: The first batch's rows that have a label.
        counter: It counts the model calls that the tests make.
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

    @property
    def first_examples(self) -> list[Example]:
        """The few rows among which a test looks for one that suits it."""
        return self.examples[:_ROWS_TRIED]

    @property
    def first_noise(self) -> str:
        """The name of a noise, for a test of clean rows, to which any noise will do."""
        return next(iter(self.run.settings.simulations))

    @property
    def is_inferred(self) -> bool:
        """Whether the user has left it to the step where an output turns from right to wrong."""
        settings = self.run.settings
        score = settings.score
        is_open = score is None or isinstance(score, PixelError | Dice) or score == MultiLabel()
        return is_open and settings.forward is None

    @property
    def advice_if_untested(self) -> str | None:
        """What a user can do about a rule that is ours, and that could not be tested."""
        if self.run.settings.score is not None:
            return None
        return "If the rule is not what you mean by a failure, pass `score=`"

    @contextmanager
    def problem(
        self, noise: str, examples: Sequence[Example], factor: float = 1.0
    ) -> Iterator[Problem]:
        """Give the problem of rows that can share a call, under this multiple of a noise."""
        worker, simulation = self._worker_and_simulation(self.measured, noise, examples)
        context = Context(
            counter=self.counter,
            factor=torch.full((len(examples),), factor),
            traits=self.run.dry_runs[noise].traits,
        )
        with worker.running():
            model, inputs, targets = worker.batch(examples, simulation)
            perturbed = simulation.perturbed(model, inputs, targets)
            with simulation.prepared(perturbed, targets, 0, context) as problem:
                yield problem

    def step_under(self, noise: str, example: Example) -> Callable[[Tensor], StepValues]:
        """Return the whole step on copies of the example, as a function of their noisy tensor."""
        worker, simulation = self._worker_and_simulation(self._whole_step_call, noise, [example])
        model, inputs, _ = worker.batch([example], simulation)
        perturbed = simulation.perturbed(model, inputs, None)

        def step(noisy: Tensor) -> StepValues:
            self.counter.add(len(noisy))
            return perturbed(noisy, torch.zeros(len(noisy), dtype=torch.long, device=noisy.device))

        return step

    def step_on(self, examples: Sequence[Example]) -> StepValues:
        """Run the whole step on rows that can share a call, without noise."""
        run = self.run
        self.counter.add(len(examples))
        with torch.inference_mode(False), torch.no_grad():
            model = MeasuredModel(run.runtime, run.module, self._whole_step_call, examples)
            return model(rows=model.inputs["rows"])

    @cached_property
    def _whole_step_call(self) -> MeasuredCall:
        """The measured call with the whole step in the place of its caller."""
        assert self.source.step is not None
        return replace(self.measured, caller=WholeStep(self.source.step), shortcut=None, guide=None)

    def _worker_and_simulation(
        self, measured: MeasuredCall, noise: str, examples: Sequence[Example]
    ) -> tuple[Worker, Simulation]:
        """Return a worker that makes this call, and its simulation of the examples."""
        worker = replace(self.run.worker(), call_by_loader={examples[0].source: measured})
        return worker, worker.simulation_for(self.run.settings.simulations[noise], examples)


def with_target(example: Example, target: Tensor) -> Example:
    """Return the same row with another target."""
    return replace(example, parts={**example.parts, str(example.target): target})


def is_same(name: str, first: StepValues, second: StepValues) -> bool:
    """Say whether two runs of the step gave this value exactly alike, or both gave none."""
    if name not in first or name not in second:
        return (name in first) == (name in second)
    return tensors_equal(first[name], second[name])


def differing(first: StepValues, second: StepValues) -> list[str]:
    """Return the names of the first run's values that the second run did not give exactly alike."""
    return [name for name in first if not is_same(name, first, second)]


def is_whole_rows(share: float, rows: int) -> bool:
    """Say whether this share of so many rows is a whole number of them.

    That tells a count from a loss by its value alone, since a count moves in steps of one row.
    """
    count = share * rows
    return abs(count - round(count)) <= _ROUNDING * max(rows, count)
