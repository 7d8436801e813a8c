"""Follow a batch through a running step, to the modules that it reaches and to its verdicts.

The step's code is never read. The tracer sees each torch function as a `TorchFunctionMode`, and it
wraps the step's layers and metrics for the time of the step. For

    loss = cross_entropy(self.net(x / 255), y)

its trace gets one call, of `self.net` on a tensor made from `x`, and one verdict, which holds that
call's output against `y`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.loss import _Loss
from torch.overrides import TorchFunctionMode, _get_current_function_mode
from torch.utils._pytree import tree_map_only
from torchmetrics import Metric, MetricCollection

from lightning_reliability.engine.calls.options import defines_forward
from lightning_reliability.model.precision import autocast_dtype
from lightning_reliability.model.state.guard import patched
from lightning_reliability.rule.watching.operations import RESHAPES, Operation, origin_of
from lightning_reliability.rule.watching.origin import Operand, Origin, Origins, combined
from lightning_reliability.rule.watching.reach import WriteJournal
from lightning_reliability.rule.watching.trace import Event, ModuleCall, Trace
from lightning_reliability.rule.watching.verdict import (
    Verdict,
    lone_decision,
    verdict_of_module,
    verdict_of_operation,
)
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import leaves, operands

# These functions turn a tensor into Python values, on which a step can branch.
_TO_PYTHON = frozenset(("item", "tolist", "__bool__", "__int__", "__index__", "__float__"))
# It is true while any tracer runs torch functions of its own.
_TRACER_IS_WORKING = ContextVar("tracer_is_working", default=False)


class MetricReadings:
    """Remembers for each metric of a step whether it takes its outputs for logits.

    A torchmetric decides that from the range of each batch's values. Noise must not change the
    answer, so the first one holds for all replays. Metrics are known by their ids, since the hash
    of a metric changes with its state.
    """

    def __init__(self) -> None:
        self._takes_logits: dict[int, bool] = {}

    def __contains__(self, layer: nn.Module) -> bool:
        """Say whether the layer is a metric that was seen to be updated from the batch."""
        return id(layer) in self._takes_logits

    def takes_logits(self, metric: Metric, outputs: Tensor) -> bool:
        if metric not in self:
            self._takes_logits[id(metric)] = bool(((outputs < 0) | (outputs > 1)).any())
        return self._takes_logits[id(metric)]


class Tracer(TorchFunctionMode):
    """Builds the `trace` of one run of a step.

    Args:
        parts: The batch's tensors to follow, by their paths in it.
        readings: They are shared by the watched step and all its replays.
        on_event: It is told of each call and each verdict, once the trace holds it.
        looks_inside: Whether to look inside a module that gets several tensors from the batch, as
            one that computes its own loss does. Other modules always run at full speed, and on
            their fast paths.
        stores: The addresses of the tensors to which every write is undone at the end.
        text: The name of the batch's strings. No tensor leads from them to their tokens, so all
            that a module gets from nowhere is taken to come from them.
    """

    def __init__(
        self,
        parts: dict[str, Tensor],
        readings: MetricReadings,
        on_event: Callable[[Event], None],
        *,
        looks_inside: bool = True,
        stores: Collection[int] = (),
        text: str | None = None,
    ) -> None:
        super().__init__()
        self.trace = Trace()
        self._readings = readings
        self._on_event = on_event
        self._looks_inside = looks_inside
        self._journal = WriteJournal(stores)
        self._text_origin = None if text is None else Origin(frozenset([text]), text)
        self._layouts = {name: (part.dtype, part.shape) for name, part in parts.items()}
        # So many module calls are open. It is zero in the step's own code.
        self._depth = 0
        self._is_paused = False
        self._detaches = False

        self._origins = Origins()
        for name, part in parts.items():
            names = frozenset([name])
            # A batch may hold one tensor under several names.
            twin = self._origins.get(part)
            if twin is not None:
                names |= twin.parts
            self._origins[part] = Origin(names, name, unchanged=True)

    @contextmanager
    def following(self, module: Any, layers: list[nn.Module], *, muted: bool) -> Iterator[None]:
        """Trace all that the module and its layers do inside this context.

        Args:
            muted: Whether the updates of metrics are only noted, and not made.
        """
        with self._journal, ExitStack() as patches:
            for layer in layers:
                if not isinstance(layer, Metric | MetricCollection):
                    # `Module.compile` sets this attribute. Unlike a hook, it leaves fast paths on.
                    traced = partial(self._call_layer, layer, layer._call_impl)
                    patches.enter_context(patched(layer, "_compiled_call_impl", traced))
            # DDP calls the module for the whole step, and `self.forward(x)` is no call of it.
            if defines_forward(module):
                traced = partial(self._call_layer, module, module.forward)
                patches.enter_context(patched(module, "forward", traced))
            for metric in (layer for layer in layers if isinstance(layer, Metric)):
                for name in ("update", "forward"):
                    method = None if muted else getattr(metric, name)
                    traced = partial(self._update_metric, metric, method)
                    patches.enter_context(patched(metric, name, traced))
            patches.enter_context(self)
            yield

    @contextmanager
    def pausing(self) -> Iterator[None]:
        """Note nothing inside this context, and leave torch's stack of modes if that can be."""
        is_innermost_mode = _get_current_function_mode() is self
        was_paused = self._is_paused
        self._is_paused = True
        if is_innermost_mode:
            self.__exit__(None, None, None)
        try:
            yield
        finally:
            self._is_paused = was_paused
            if is_innermost_mode:
                self.__enter__()

    def detach_from_now_on(self) -> None:
        """Stop following torch functions, and give them their arguments without any history."""
        self._detaches = True

    def _known(self, tensors: Iterable[Tensor]) -> list[Operand]:
        """Return those of the tensors that come from the batch, each with its origin."""
        known = []
        for tensor in tensors:
            origin = self._origins.get(tensor)
            if origin is not None:
                known.append(Operand(tensor, origin))
        return known

    def _note_verdict(self, verdict: Verdict | None) -> None:
        if verdict is not None:
            verdict = replace(verdict, inside=self._depth > 0)
            self.trace.add_verdict(verdict)
            self._on_event(verdict)

    # Torch functions

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if kwargs is None:
            kwargs = {}
        name = getattr(func, "__name__", "")
        args = self._journal.note(name, args, kwargs)
        if self._detaches:
            args, kwargs = tree_map_only(Tensor, _without_history, (args, kwargs))
            return func(*args, **kwargs)
        if self._is_paused or _TRACER_IS_WORKING.get():
            return func(*args, **kwargs)
        tensors = operands(args[:1], {}) if name in RESHAPES else operands(args, kwargs)
        known = self._known(tensors)
        if not known:
            return func(*args, **kwargs)

        origin = self._note_operation(Operation(name, func, args, kwargs), known)
        result = func(*args, **kwargs)
        self._note_result(args[0] if name == "__setitem__" else result, origin, known)
        return result

    def _note_operation(self, operation: Operation, known: list[Operand]) -> Origin:
        """Note what an operation is about to do, and return the origin of its result."""
        with _unseen_by_other_tracers():
            if len(known) > 1:
                self._note_verdict(verdict_of_operation(operation, known[0], known[1]))
            elif operation.name in _TO_PYTHON and not known[0].origin.computed:
                self.trace.add_parts_read_as_numbers(known[0].origin.parts)
            return origin_of(operation, known)

    def _note_result(self, result: Any, origin: Origin, known: list[Operand]) -> None:
        """Give an operation's result its origin, and note any decision that it has just made."""
        tensors = operands([result], {})
        for tensor in tensors:
            if len(tensors) > 1 and tensor.is_floating_point():
                # `max` and `topk` also return the values, which are no predictions.
                self._origins[tensor] = replace(origin, decision=None)
            else:
                self._origins[tensor] = origin
        if origin.decision is None or not origin.outputs:
            return
        if all(operand.origin.decision is None for operand in known):
            self._note_verdict(lone_decision(origin.decision))

    # Metrics

    def _update_metric(self, metric: Metric, method: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Stand in for a metric's `update` or `forward`, whose `method` is None if it is muted."""
        is_outermost = not self._is_paused
        with self.pausing():
            if is_outermost:
                with _unseen_by_other_tracers():
                    self._note_transcripts(metric, args, kwargs)
                    self._note_metric_verdict(metric, self._known(operands(args, kwargs)))
            return torch.zeros(()) if method is None else method(*args, **kwargs)

    def _note_metric_verdict(self, metric: Metric, known: list[Operand]) -> None:
        if len(known) < 2:
            return
        takes_logits = self._readings.takes_logits(metric, known[0].tensor)
        self._note_verdict(verdict_of_module(metric, known[0], known[1], takes_logits=takes_logits))

    def _note_transcripts(self, metric: Metric, args: Any, kwargs: Any) -> None:
        """Note a metric's update if it gets two lists of strings."""
        outputs = args[0] if len(args) > 0 else kwargs.get("preds")
        targets = args[1] if len(args) > 1 else kwargs.get("target")
        if not (are_strings(outputs) and are_strings(targets)):
            return
        # Strings cannot be followed, so they are taken to come from all calls so far.
        origins = [call.origin for call in self.trace.calls if call.origin is not None]
        if not origins:
            return
        update = ModuleCall(
            number=-1,
            module=metric,
            origin=combined([Operand(torch.empty(0), origin) for origin in origins]),
            arguments=((), {}),
            batch_parts={"": None},
            autocast=None,
            output=(outputs, targets),
        )
        self.trace.add_transcripts(update)
        self._on_event(update)

    # Layers

    def _call_layer(
        self, layer: nn.Module, run: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Any:
        """Stand in for the call of a layer, which `run` makes."""
        if self._is_paused:
            return run(*args, **kwargs)
        with self.pausing():
            tensors = self._tensors_given(layer, args, kwargs)
            known = self._known(tensors.values())
            if _is_a_loss(layer, known):
                call = None
                # One of torch's own losses is seen by the torch function that it calls.
                if not _is_from_torch(layer):
                    self._note_verdict(verdict_of_module(layer, known[0], known[1]))
            else:
                call = self._opened_call(layer, (args, dict(kwargs)), tensors, known)
        if call is None:
            return run(*args, **kwargs)

        looks_inside = self._looks_inside and len(known) > 1 and not _is_from_torch(layer)
        self._depth += 1
        try:
            with nullcontext() if looks_inside else self.pausing():
                output = run(*args, **kwargs)
        finally:
            self._depth -= 1
        with self.pausing():
            self._note_return(replace(call, output=output))
        return output

    def _tensors_given(self, layer: nn.Module, args: Any, kwargs: Any) -> dict[str, Tensor]:
        """Return the tensors that a layer gets. Those from nowhere are put down to the text."""
        tensors = leaves((args, kwargs))
        if self._text_origin is None or self._depth > 0 or isinstance(layer, _Loss):
            return tensors
        if not tensors or any(map(are_strings, (*args, *kwargs.values()))):
            # Strings can have no origin, so a tensor stands for them.
            tensors["<strings>"] = torch.zeros(1)
        for tensor in tensors.values():
            if self._origins.get(tensor) is None and not isinstance(tensor, nn.Parameter):
                self._origins[tensor] = self._text_origin
        return tensors

    def _opened_call(
        self, layer: nn.Module, arguments: Any, tensors: dict[str, Tensor], known: list[Operand]
    ) -> ModuleCall:
        """Return the record of a call that has no output yet."""
        return ModuleCall(
            number=len(self.trace.calls),
            module=layer,
            origin=combined(known) if known else None,
            arguments=arguments,
            batch_parts={path: self._batch_part(tensor) for path, tensor in tensors.items()},
            autocast=autocast_dtype(known[0].tensor.device) if known else None,
        )

    def _batch_part(self, tensor: Tensor) -> str | None:
        """Return the name of the part of the batch that a tensor is, in values, dtype and shape."""
        origin = self._origins.get(tensor)
        if origin is None or not origin.unchanged or origin.computed or origin.logits is not None:
            return None
        if self._layouts[origin.source] != (tensor.dtype, tensor.shape):
            return None
        return origin.source

    def _note_return(self, call: ModuleCall) -> None:
        """Give a call's outputs their origins, and note the call if the step itself made it."""
        is_the_steps_own = self._depth == 0
        if call.origin is not None:
            for path, tensor in leaves(call.output).items():
                outputs = call.origin.outputs
                if is_the_steps_own:
                    outputs = outputs | {(call.number, path)}
                self._origins[tensor] = Origin(
                    call.origin.parts,
                    call.origin.source,
                    outputs,
                    computed=True,
                    unchanged=is_the_steps_own,
                )
        if is_the_steps_own:
            self.trace.add_call(call)
            self._on_event(call)


@contextmanager
def _unseen_by_other_tracers() -> Iterator[None]:
    """Hide our own comparisons from a second monitor, which would take them for the step's."""
    token = _TRACER_IS_WORKING.set(True)
    try:
        yield
    finally:
        _TRACER_IS_WORKING.reset(token)


def _without_history(tensor: Tensor) -> Tensor:
    return tensor if tensor.grad_fn is None else tensor.detach()


def _is_from_torch(layer: nn.Module) -> bool:
    return type(layer).__module__.startswith("torch.nn.")


def _is_a_loss(layer: nn.Module, known: list[Operand]) -> bool:
    """Say whether a layer that gets these operands is a loss.

    A loss of the user's own has no weights, and it brings a module's output together with a part
    of the batch that did not go into that output.
    """
    if len(known) < 2:
        return False
    if isinstance(layer, _Loss):
        return True
    outputs = [origin for _, origin in known if origin.outputs]
    raw_parts = [origin.source for _, origin in known if not origin.computed]
    brings_a_new_part = any(part not in output.parts for part in raw_parts for output in outputs)
    return brings_a_new_part and next(layer.parameters(), None) is None
