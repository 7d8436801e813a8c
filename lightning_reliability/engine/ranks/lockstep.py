"""Keep the ranks of a sharded model in step.

Every pass gathers weights from all ranks, so all make the same passes in the same order. They agree
on each one's kind first. A rank that wants another kind, or none, passes a stand-in input.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import IntEnum
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.tensors.trees import leaves

T = TypeVar("T")


class _Pass(IntEnum):
    NONE = 0
    FORWARD = 1
    WITH_GRADIENT = 2


class _Fault(IntEnum):
    NONE = 0
    OF_AN_INPUT = 1
    OF_A_RANK = 2


class Lockstep:
    """The `CallScheduler` of a sharded model. Calls are made inside `together`."""

    def __init__(self, units: list[Any], device: torch.device) -> None:
        self._units, self._device = units, device
        self._stand_in: tuple[PerturbedModel, Tensor] | None = None
        # The units in the order of the last whole pass, and of the pass under way.
        self._usual: list[Any] = []
        self._entered: list[Any] = []
        # The outputs and input of a pass whose backward half is still to come.
        self._owed: tuple[Any, Tensor] | None = None

    def stand_in(self, perturbed: PerturbedModel) -> None:
        """Every rank must give one input, with no scheduler of its own, at the same time."""
        self._stand_in = perturbed, perturbed.clean()

    @contextmanager
    def _noting(self) -> Iterator[None]:
        with ExitStack() as stack:
            for unit in self._units:
                stack.enter_context(unit.register_forward_pre_hook(self._note, prepend=True))
            yield

    @contextmanager
    def learning_the_order(self) -> Iterator[None]:
        """From the user's own step, so that even a rank's first pass may fail."""
        with self._noting():
            yield
        self._usual = list(dict.fromkeys(self._entered))

    @contextmanager
    def together(self) -> Iterator[None]:
        """On leaving, however that happens, go on making passes until no rank wants one."""
        with self._noting():
            try:
                yield
            finally:
                while kind := self._agree(_Pass.NONE):
                    self._fill_in(kind)

    def run(self, call: Callable[[], Any], x: Tensor | None) -> Any:
        differentiated = x is not None and x.requires_grad and torch.is_grad_enabled()
        wish = _Pass.WITH_GRADIENT if differentiated else _Pass.FORWARD
        while True:
            if (kind := self._agree(wish)) != wish:
                self._fill_in(kind)
                continue
            outputs, fault = self._forward(call, x if differentiated else None, _Fault.OF_AN_INPUT)
            if not fault or not differentiated:
                return outputs
            if fault == _Fault.OF_A_RANK:
                raise RuntimeError("another rank cannot run its part of the sharded model")

    def _note(self, unit: nn.Module, _: Any) -> None:
        self._entered.append(unit)

    def _largest(self, value: int) -> int:
        tensor = torch.tensor(int(value), device=self._device)
        torch.distributed.all_reduce(tensor, torch.distributed.ReduceOp.MAX)
        return int(tensor)

    def _agree(self, wish: _Pass) -> _Pass:
        self._settle()
        return _Pass(self._largest(wish))

    def _settle(self) -> None:
        """Make the backward pass that the others count on, if its caller did not."""
        owed, self._owed = self._owed, None
        ends = [each for each in leaves(owed[0]).values() if each.requires_grad] if owed else []
        if owed and ends:
            torch.autograd.grad(ends, owed[1], list(map(torch.ones_like, ends)), allow_unused=True)

    def _forward(
        self, call: Callable[[], Any], x: Tensor | None, blame: _Fault
    ) -> tuple[Any, _Fault]:
        self._entered = []
        try:
            outputs = call()
        except Exception:
            for unit in self._usual[len(self._entered) :]:
                unit.unshard()  # The others are waiting for this rank's part of the weights.
            self._largest(blame)
            self._reset()
            raise
        self._usual = self._entered
        if fault := _Fault(self._largest(_Fault.NONE)):
            self._reset()
        elif x is not None:
            self._owed = outputs, x
            x.register_hook(self._paid)
        return outputs, fault

    def _paid(self, _: Tensor) -> None:
        self._owed = None

    def _reset(self) -> None:
        for unit in self._units:
            with suppress(RuntimeError):  # Only a root takes it, on behalf of those below it.
                unit.reset_iter_state()

    def _fill_in(self, kind: _Pass) -> None:
        assert self._stand_in is not None
        perturbed, clean = self._stand_in
        differentiated = kind == _Pass.WITH_GRADIENT
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(differentiated),
            suppress(Exception),
        ):
            x = clean.clone().requires_grad_(differentiated).clone()
            index = torch.arange(len(x), device="cpu")
            self._forward(
                lambda: perturbed(x, index), x if differentiated else None, _Fault.OF_A_RANK
            )


def on_every_rank(runtime: Runtime, lockstep: Lockstep | None, work: Callable[[], T]) -> T:
    """Under sharding, a mistake that one rank finds stops them all, so that none waits."""
    if lockstep is None:
        return work()
    try:
        result = work()
    except Exception as error:
        runtime.gather(f"{type(error).__name__}: {error}")
        raise
    if fault := next(filter(None, runtime.gather("")), None):
        raise RuntimeError(f"ReliabilityMonitor failed on another rank. {fault}")
    return result
