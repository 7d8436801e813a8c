"""The loop under the particle methods, with a method that only counts its steps."""

from dataclasses import dataclass, replace

import pytest
import torch

import lightning_reliability as lr
from known import estimate, plane
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.particle_loop import (
    ParticleMethod,
    StopReasons,
    run_particles,
)
from lightning_reliability.tensors.rows import Rows

STEPS_NEEDED = [3, 0, 5, 3, 1]


@dataclass(frozen=True)
class Count(Rows):
    needed: torch.Tensor
    taken: int


class Counting(ParticleMethod):
    """A method whose inputs each stop after their own number of steps, for one given reason."""

    def __init__(self, reason):
        self.reason = reason
        self.inputs_stepped = []

    def start(self, problem):
        return Count(torch.tensor(STEPS_NEEDED), taken=0)

    def stop_reasons(self, state):
        stops = state.needed == state.taken
        never = torch.zeros_like(stops)
        return replace(StopReasons(never, never, never), **{self.reason: stops})

    def step(self, state):
        self.inputs_stepped.append(len(state.needed))
        return replace(state, taken=state.taken + 1)

    def conclude(self, state, reasons):
        steps = torch.full_like(state.needed, state.taken).double()
        return Outcome.without_interval(-steps, steps=steps, answered=reasons.answered)


@pytest.mark.parametrize("reason", ["arrived", "at_floor", "gave_up"])
def test_each_input_is_stepped_until_it_stops_and_keeps_its_row(reason):
    method = Counting(reason)

    class Counted(lr.Estimator):
        def _latents_held(self, problem):
            return 1

        def _run(self, problem):
            return run_particles(method, problem)

    result = estimate(plane(9), 4, Counted(), runs=len(STEPS_NEEDED))
    assert result.diagnostics["steps"].tolist() == STEPS_NEEDED
    assert result.diagnostics["answered"].tolist() == [reason != "gave_up"] * len(STEPS_NEEDED)
    assert method.inputs_stepped == [4, 3, 3, 1, 1]
