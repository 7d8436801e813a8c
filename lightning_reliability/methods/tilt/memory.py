"""Each input's best tilts, kept so that the next run on the same inputs can start from them."""

from __future__ import annotations

from torch import Tensor

from lightning_reliability.methods.tilt.mixture import Mixture
from lightning_reliability.model.context import KnownTilts
from lightning_reliability.model.problem import Problem

_KEPT = 2


def _stored(problem: Problem) -> KnownTilts | None:
    memory, like = problem.runner.warm_start.tilts, problem.take(slice(0, 1)).zeros()
    if memory is None or (memory.theta.device, memory.theta.dtype) != (like.device, like.dtype):
        return None
    return memory if memory.theta.shape == (len(problem.runner.calls), _KEPT, problem.dim) else None


def recall(problem: Problem) -> KnownTilts | None:
    memory = _stored(problem)
    return None if memory is None else memory.take(problem.index)


def remember(problem: Problem, mixture: Mixture) -> None:
    memory, slots = _stored(problem), len(problem.runner.calls)
    if memory is None:
        theta = mixture.theta.new_zeros(slots, _KEPT, problem.dim)
        memory = KnownTilts(theta, mixture.mode.new_full((slots, _KEPT), -1))
        problem.runner.warm_start.tilts = memory
    count = min(_KEPT, mixture.mode.shape[1])
    useful = mixture.log_share.isfinite() & (mixture.slope > 0)
    memory.mode[problem.index] = -1
    memory.mode[problem.index, :count] = mixture.mode.masked_fill(~useful, -1)[:, :count]
    memory.theta[problem.index, :count] = mixture.theta[:, :count]


def forget(problem: Problem, doubtful: Tensor) -> None:
    """A tilt that led nowhere may lie where the score is flat, and would mislead the next fit."""
    if (memory := _stored(problem)) is not None:
        memory.mode[problem.index] = memory.mode[problem.index].masked_fill(doubtful[:, None], -1)
