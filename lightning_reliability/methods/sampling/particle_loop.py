"""The one loop under AMS, Last Particle, tempered SMC and subset simulation.

A method says how its particles start, how they take a step, when an input stops and what it has
then shown. It does so for a batch of inputs, with one row of each tensor for each input. The loop
steps that batch, takes out the inputs that have stopped, and collects their outcomes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows, where_true

StateT = TypeVar("StateT", bound=Rows)


@dataclass(frozen=True)
class StopReasons(Rows):
    """Why each input stops, as masks [inputs]. An input goes on while none of them holds.

    Attributes:
        arrived: Enough of its particles fail to finish the estimate.
        at_floor: Its estimate has fallen below the smallest probability of interest.
        gave_up: It cannot pay for another step, its scores have stopped rising, or it has had the
            most temperatures that tempered SMC allows.
    """

    arrived: Tensor
    at_floor: Tensor
    gave_up: Tensor

    @property
    def answered(self) -> Tensor:
        """Whether the input has reached either failure or the floor."""
        return self.arrived | self.at_floor


class ParticleMethod(ABC, Generic[StateT]):
    """A method that moves particles toward failure in steps. All that changes is in its state."""

    @abstractmethod
    def start(self, problem: Problem) -> StateT:
        """Draw the first particles of every input from the noise."""

    @abstractmethod
    def stop_reasons(self, state: StateT) -> StopReasons:
        """Say which inputs take no further step, and why."""

    @abstractmethod
    def step(self, state: StateT) -> StateT:
        """Return the next state. It may reuse the memory of `state`, which is not read again."""

    @abstractmethod
    def conclude(self, state: StateT, reasons: StopReasons) -> Outcome:
        """Return the outcome of inputs that have stopped."""


@dataclass(frozen=True)
class StoppedInputs(Generic[StateT]):
    """The inputs that stopped after the same step, with their `rows` in the whole problem."""

    rows: Tensor
    outcome: Outcome
    state: StateT


def as_inputs_stop(
    method: ParticleMethod[StateT], problem: Problem
) -> Iterator[StoppedInputs[StateT]]:
    """Step all inputs together, and yield those that stop before the others go on."""
    state = method.start(problem)
    rows = problem.positions()
    while True:
        reasons = method.stop_reasons(state)
        stops = reasons.answered | reasons.gave_up
        stopped = where_true(stops)
        if len(stopped):
            last_state = state.take(stopped)
            outcome = method.conclude(last_state, reasons.take(stopped))
            yield StoppedInputs(rows[stopped], outcome, last_state)

            running = where_true(~stops)
            state = state.take(running)
            rows = rows[running]
        if not len(rows):
            return
        state = method.step(state)


def run_particles(method: ParticleMethod[StateT], problem: Problem) -> Outcome:
    """Run a method until every input has stopped, and return the outcome of them all."""
    outcome = Outcome.unknown(problem)
    for stopped in as_inputs_stop(method, problem):
        outcome.put(stopped.rows, stopped.outcome)
    return outcome
