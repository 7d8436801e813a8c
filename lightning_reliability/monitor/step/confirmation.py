"""Test the inferred verdict against what the whole step logs, on both sides of our boundary.

A value that stays exactly the same under a small move is a count. One that jumps where our score
passes zero confirms it. If counts jump only elsewhere, the step judges by another rule.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import Check, MeasuredCall
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.run import Run
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.preparation import Context
from lightning_reliability.model.problem import Problem
from lightning_reliability.monitor.step.boundary import Line, lines_to_failure
from lightning_reliability.monitor.step.confidences import box_check
from lightning_reliability.monitor.step.whole import RETURNED, Values, WholeStep
from lightning_reliability.noise.base import traits_of
from lightning_reliability.scores.classes import Misclassification, TopK, class_outputs
from lightning_reliability.scores.dense import Dice, PixelError
from lightning_reliability.scores.detection import BoxScore
from lightning_reliability.scores.elementwise import MultiLabel
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.tensors.trees import equal

# A smaller cap could not spare the 300 calls or so that this takes.
_FEWEST_CALLS = 2000
# The rows that are tried until one is right without noise, and the directions taken from it.
_ROWS, _DIRECTIONS = 8, 3
# A small move, and a far one, as shares of the way to the boundary.
_NEAR, _FAR = 0.03, 4.0
# Failure may be out of the reach of a bounded noise, but not of this multiple of it.
_STRONGER = 16.0
_TOP_K = (2, 3, 4, 5, 10)
_REMEDY = "Say what fails with `score=`, and if need be what is scored with `forward=`."


@dataclass(frozen=True)
class _Findings:
    """The counts that jump at our boundary on one line, and those that jump only elsewhere."""

    here: list[str]
    elsewhere: list[str]
    line: Line


def confirmed(
    run: Run,
    measured: MeasuredCall,
    whole: WholeStep,
    examples: list[Example],
    counter: CallCounter,
    free: bool,
) -> MeasuredCall:
    """With its `check`, and with the step's own rule where that is one that we know."""
    cap, options = run.budget(run.settings.panel_size or 1, 0), run.settings.options
    if reason := (
        (not options.needs_targets and "failure is a change of the prediction")
        or (isinstance(measured.score, WordErrors) and "text has no boundary to move an input to")
        or (measured.on_inputs and "the step is not what is called")
        or (run.lockstep is not None and "the model is sharded")
        or (
            not free
            and cap is not None
            and cap < _FEWEST_CALLS
            and "the budget is too small to test it"
        )
    ):
        return replace(measured, check=Check(f"assumed, since {reason}"))
    try:
        return _Probe(run, measured, whole, [x for x in examples if x.labelled], counter).checked()
    except Exception as error:
        if isinstance(error, Warning) or is_out_of_memory(error):
            raise
        return replace(
            measured, check=Check(f"assumed, since testing it raised {type(error).__name__}")
        )


@dataclass
class _Probe:
    run: Run
    measured: MeasuredCall
    whole: WholeStep
    examples: list[Example]
    counter: CallCounter

    def checked(self) -> MeasuredCall:
        measured, given = self.measured, self.run.settings.score
        if isinstance(measured.score, BoxScore):
            return box_check(
                self.run, measured, self.whole, self.examples, self.counter, self._lines
            )
        found, by_label = self._findings(measured)
        agreeing = [
            name for each in found[:1] for name in each.here if all(name in x.here for x in found)
        ]
        if found and all(each.here for each in found):
            return replace(
                measured, check=Check(f"confirmed by {(agreeing or found[0].here)[0]}", True)
            )
        # A count that ignores the label is no verdict, unless it is a prediction that is handed on.
        others = [
            x
            for each in found
            for x in (*each.elsewhere, *each.here)
            if x in by_label or x.startswith(RETURNED)
        ]
        if not others:
            why = (
                "no count of the step's changes on the way to failure"
                if found
                else "no failure was found to test"
            )
            return replace(measured, check=Check(f"assumed, since {why}", untested=not found))
        if not _is_inferred(given) or self.run.settings.forward is not None:
            return replace(
                measured,
                check=Check(f"as you gave it. The step's {others[0]} changes elsewhere", True),
            )
        for k in self._ranks(found) if given is None else ():
            again = replace(measured, score=TopK(k))
            if (other := self._findings(again)[0]) and all(
                others[0] in each.here for each in other
            ):
                return replace(again, check=Check(f"confirmed by {others[0]}", True))
        text = (
            f"The step's {others[0]} changes at other inputs than those at which the measured rule "
            f"fails, so the figures describe another rule, and no gate passes. {_REMEDY}"
        )
        return replace(measured, check=Check(f"contradicted by {others[0]}", contradiction=text))

    def _ranks(self, found: list[_Findings]) -> list[int]:
        """Those that a classifier's top-k accuracy could have."""
        runner = found[0].line.problem.runner
        return (
            [k for k in _TOP_K if k <= runner.modes]
            if isinstance(runner.score, Misclassification)
            else []
        )

    def _findings(self, measured: MeasuredCall) -> tuple[list[_Findings], set[str]]:
        """On each line, and the values that depend on the label."""
        with self._lines(measured) as (example, lines):
            if not lines:
                return [], set()
            step = self._step_of(example, lines[0])
            clean, found = step(lines[0].noisy(0.0)), []
            for line in lines:
                places = _NEAR * line.before, (1 - _NEAR) * line.before, line.before, line.after
                near, nearly, before, after = (step(line.noisy(t)) for t in places)
                counts = [
                    name
                    for name in clean
                    if _same(name, clean, near) and _same(name, nearly, before)
                ]
                here = [name for name in counts if not _same(name, before, after)]
                if counts and not here:
                    far, farther = (
                        step(line.noisy(t * line.after)) for t in (_FAR, _FAR * (1 + _NEAR))
                    )
                    counts = [
                        x
                        for x in counts
                        if _same(x, far, farther)
                        and not (_same(x, clean, before) and _same(x, clean, far))
                    ]
                found.append(_Findings(here, [] if here else counts, line))
            if (
                all(each.here for each in found)
                or (wrong := _with_another_label(example, lines[0].problem)) is None
            ):
                return found, set(clean)
            other = self._step_of(wrong, lines[0])(lines[0].noisy(0.0))
            return found, {name for name in clean if not _same(name, clean, other)}

    @contextmanager
    def _lines(self, measured: MeasuredCall) -> Iterator[tuple[Example, list[Line]]]:
        """From the first row that is right without noise, under the first noise with a gradient."""
        run, source = self.run, self.examples[0].source
        worker = replace(run.worker(), calls={source: measured})
        for name, settings in run.settings.simulations.items():
            traits, seen = traits_of(settings.noise), run.seen[name].traits
            for example in self.examples[:_ROWS] if run.seen[name].smooth else ():
                self._simulation = simulation = worker.simulation(settings, [example])
                for factor in (1.0, _STRONGER)[: 1 + traits.scalable]:
                    with worker.running():
                        model, inputs, targets = worker.batch([example], simulation)
                        context = Context(
                            counter=self.counter, factor=torch.full((1,), factor), traits=seen
                        )
                        with simulation.prepared(
                            simulation.perturbed(model, inputs, targets), targets, 0, context
                        ) as problem:
                            if (
                                problem.runner.clean_scores is None
                                or problem.runner.clean_scores[0] >= 0
                            ):
                                break
                            if lines := list(lines_to_failure(problem, _DIRECTIONS)):
                                self._form = problem.runner.example
                                yield example, lines
                                return
                else:
                    break
        yield self.examples[0], []

    def _step_of(self, example: Example, line: Line) -> Callable[[Tensor], Values]:
        """The whole step on the example with its noisy tensor as given, beside two fixed copies.

        One passes and one fails, since a step may read its outputs by their range, as torchmetrics
        tells logits from probabilities.
        """
        call = replace(self.measured, caller=self.whole, shortcut=None, guide=None)
        worker = replace(self.run.worker(), calls={example.source: call})
        model, inputs, _ = worker.batch([example], self._simulation)
        perturbed = self._simulation.perturbed(model, inputs, None)

        def step(x: Tensor) -> Values:
            x = torch.cat([x, line.noisy(0.0), line.noisy(_FAR * line.after)]).to(self._form)
            self.counter.add(len(x))
            return perturbed(x, torch.zeros(len(x), dtype=torch.long, device=x.device))

        return step


def _same(name: str, first: Values, second: Values) -> bool:
    if name not in first or name not in second:
        return (name in first) == (name in second)
    return equal(first[name], second[name])


def _is_inferred(score: Any) -> bool:
    """Whether the score leaves it to the step where an output turns from right to wrong."""
    return score is None or isinstance(score, PixelError | Dice) or score == MultiLabel()


def _with_another_label(example: Example, problem: Problem) -> Example | None:
    """For a classifier: that of the class which is furthest from winning."""
    runner, y = problem.runner, example.y
    if y is None or y.numel() != 1 or runner.clean_classes is None or runner.targets is None:
        return None
    outputs = class_outputs(runner.outputs(runner.clean, problem.index))[0]
    label = int(runner.targets[0])
    other = 1 - label if len(outputs) == 1 else int(outputs.argmin())
    # The step may number its classes from another start.
    return replace(
        example,
        parts={**example.parts, str(example.target): (y.long() + other - label).to(y.dtype)},
    )
