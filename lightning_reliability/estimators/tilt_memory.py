"""Each input's best tilts, kept so that the next run on the same inputs can start from them."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from lightning_reliability.estimators.tilt_mixture import Mixture
from lightning_reliability.problem import Problem
from lightning_reliability.rows import Rows

_KEPT = 2


@dataclass
class Memory(Rows):
    """θ [inputs, 2, dim] and the modes [inputs, 2]. A mode of -1 is none."""

    theta: Tensor
    mode: Tensor


def _stored(problem: Problem) -> Memory | None:
    memory, like = problem.runner.notes.get("tilts"), problem.take(slice(0, 1)).zeros()
    if memory is None or (memory.theta.device, memory.theta.dtype) != (like.device, like.dtype):
        return None
    return memory if memory.theta.shape == (len(problem.runner.calls), _KEPT, problem.dim) else None


def recall(problem: Problem) -> Memory | None:
    memory = _stored(problem)
    return None if memory is None else memory.take(problem.index)


def remember(problem: Problem, mixture: Mixture) -> None:
    memory, slots = _stored(problem), len(problem.runner.calls)
    if memory is None:
        theta = mixture.theta.new_zeros(slots, _KEPT, problem.dim)
        memory = Memory(theta, mixture.mode.new_full((slots, _KEPT), -1))
        problem.runner.notes["tilts"] = memory
    count = min(_KEPT, mixture.mode.shape[1])
    useful = mixture.log_share.isfinite() & (mixture.theta.abs().amax(-1) > 0)
    memory.mode[problem.index] = -1
    memory.mode[problem.index, :count] = mixture.mode.masked_fill(~useful, -1)[:, :count]
    memory.theta[problem.index, :count] = mixture.theta[:, :count]
