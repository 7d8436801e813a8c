"""Keep the ranks of a sharded model in step.

Every pass gathers weights from all ranks, so all make the same passes in the same order. They agree
on each one's kind first. A rank that wants another kind, or none, passes a stand-in input.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.tensors.trees import leaves

T = TypeVar("T")


class _PassKind(IntEnum):
    """A kind of pass. Of the kinds that the ranks want, all make the highest first."""

    NONE = 0
    FORWARD = 1
    WITH_GRADIENT = 2


class _Blame(IntEnum):
    """What made a pass raise: a real input, or the stand-in, in which case the rank is broken."""

    NONE = 0
    AN_INPUT = 1
    A_RANK = 2


class _OwedBackward(NamedTuple):
    """The outputs and the input of a pass whose backward half is still to come."""

    outputs: Any
    x: Tensor


class Lockstep:
    """The `CallScheduler` of a sharded model. Calls are made inside `together`.

    Args:
        units: The layers that are sharded, each of which gathers its weights when it is called.
    """

    def __init__(self, units: list[Any], device: torch.device) -> None:
        self._units = units
        self._device = device
        self._stand_in: tuple[PerturbedModel, Tensor] | None = None
        # These are the units in the order of the last whole pass, and of the pass under way.
        self._usual_order: list[Any] = []
        self._entered: list[Any] = []
        self._owed: _OwedBackward | None = None

    def stand_in(self, perturbed: PerturbedModel) -> None:
        """Set the input that this rank passes while it waits for others.

        Every rank must give one input, with no scheduler of its own, at the same time.
        """
        self._stand_in = (perturbed, perturbed.clean())

    @contextmanager
    def learning_the_order(self) -> Iterator[None]:
        """Learn the units' order from the user's own step, so that even our first pass may fail."""
        with self._noting_the_units():
            yield
        self._usual_order = list(dict.fromkeys(self._entered))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Allow calls. On leaving, however that happens, make passes until no rank wants one."""
        with self._noting_the_units():
            try:
                yield
            finally:
                while (kind := self._agree(_PassKind.NONE)) != _PassKind.NONE:
                    self._pass_the_stand_in(kind)

    def run(self, call: Callable[[], Any], x: Tensor | None) -> Any:
        """Make the `call` once all ranks make a pass of its kind, and return its outputs."""
        has_gradient = x is not None and x.requires_grad and torch.is_grad_enabled()
        wish = _PassKind.WITH_GRADIENT if has_gradient else _PassKind.FORWARD
        while True:
            kind = self._agree(wish)
            if kind != wish:
                self._pass_the_stand_in(kind)
                continue
            outputs, blame = self._forward(call, x if has_gradient else None, _Blame.AN_INPUT)
            # A rank whose pass has raised makes no backward pass, so then the call is repeated.
            if blame == _Blame.NONE or not has_gradient:
                return outputs
            if blame == _Blame.A_RANK:
                raise RuntimeError("another rank cannot run its part of the sharded model")

    @contextmanager
    def _noting_the_units(self) -> Iterator[None]:
        with ExitStack() as stack:
            for unit in self._units:
                stack.enter_context(unit.register_forward_pre_hook(self._note_unit, prepend=True))
            yield

    def _note_unit(self, unit: nn.Module, _inputs: Any) -> None:
        self._entered.append(unit)

    def _largest_of_all_ranks(self, value: int) -> int:
        tensor = torch.tensor(int(value), device=self._device)
        torch.distributed.all_reduce(tensor, torch.distributed.ReduceOp.MAX)
        return int(tensor)

    def _agree(self, wish: _PassKind) -> _PassKind:
        """Return the kind of the pass that all ranks make next."""
        self._make_the_owed_backward()
        return _PassKind(self._largest_of_all_ranks(wish))

    def _make_the_owed_backward(self) -> None:
        """Make the backward pass that the others count on, if its caller did not."""
        owed = self._owed
        if owed is None:
            return
        self._owed = None
        ends = [tensor for tensor in leaves(owed.outputs).values() if tensor.requires_grad]
        if ends:
            weights = [torch.ones_like(end) for end in ends]
            torch.autograd.grad(ends, owed.x, weights, allow_unused=True)

    def _forward(
        self, call: Callable[[], Any], x: Tensor | None, blame_if_it_raises: _Blame
    ) -> tuple[Any, _Blame]:
        """Make one pass. Return its outputs, and what made it raise on another rank, if anything.

        If no rank's pass has raised, a backward pass to `x` is owed, unless that is None.
        """
        self._entered = []
        try:
            outputs = call()
        except Exception:
            for unit in self._usual_order[len(self._entered) :]:
                unit.unshard()  # The others are waiting for this rank's part of the weights.
            self._largest_of_all_ranks(blame_if_it_raises)
            self._reset_the_units()
            raise
        self._usual_order = self._entered
        blame = _Blame(self._largest_of_all_ranks(_Blame.NONE))
        if blame != _Blame.NONE:
            self._reset_the_units()
        elif x is not None:
            self._owed = _OwedBackward(outputs, x)
            x.register_hook(self._note_backward)
        return outputs, blame

    def _note_backward(self, _gradient: Tensor) -> None:
        self._owed = None

    def _reset_the_units(self) -> None:
        for unit in self._units:
            with suppress(RuntimeError):  # Only a root takes it, on behalf of those below it.
                unit.reset_iter_state()

    def _pass_the_stand_in(self, kind: _PassKind) -> None:
        assert self._stand_in is not None
        perturbed, clean = self._stand_in
        has_gradient = kind == _PassKind.WITH_GRADIENT
        with torch.inference_mode(False), torch.set_grad_enabled(has_gradient), suppress(Exception):
            # The second copy is no leaf, so the model may change it in place.
            x = clean.clone().requires_grad_(has_gradient).clone()
            index = torch.arange(len(x), device="cpu")
            self._forward(lambda: perturbed(x, index), x if has_gradient else None, _Blame.A_RANK)


def on_every_rank(runtime: Runtime, lockstep: Lockstep | None, work: Callable[[], T]) -> T:
    """Do the `work`. Under sharding, an error on one rank is raised on all, so that none waits."""
    if lockstep is None:
        return work()
    try:
        result = work()
    except Exception as error:
        runtime.gather(f"{type(error).__name__}: {error}")
        raise
    faults = [fault for fault in runtime.gather("") if fault]
    if faults:
        raise RuntimeError(f"ReliabilityMonitor failed on another rank. {faults[0]}")
    return result
