"""Watch one validation step: which tensors of the batch reach which module, and what meets them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.loss import _Loss
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary
from torchmetrics import Metric, MetricCollection

from lightning_reliability.monitor.step.recipe import Operation, Recipe
from lightning_reliability.monitor.trainer_access import defines_forward, patched
from lightning_reliability.tensors.trees import copied, equal, leaves, same

# These take only a shape, a precision or a device from their other arguments.
_BORROWING = frozenset(("to", "type_as", "view_as", "expand_as", "reshape_as"))
# These decide, though their results are floating-point. They leave nothing to climb.
_DECIDING = frozenset(("round", "floor", "ceil", "sign"))
# A metric meets its targets in many operations, and the first few show all there is to see.
_MOST_MEETINGS = 16


@dataclass(frozen=True)
class Origin:
    """What a tensor was computed from: names in the batch, and (call, name) of modules' outputs."""

    parts: frozenset[str] = frozenset()
    outputs: frozenset[tuple[int, str]] = frozenset()

    def __or__(self, other: Origin) -> Origin:
        return Origin(self.parts | other.parts, self.outputs | other.outputs)

    @property
    def calls(self) -> set[int]:
        return {number for number, _ in self.outputs}


@dataclass
class Call:
    """One call that the step itself made of a module.

    Attributes:
        repeat: How often the step had called that module before.
        unchanged: For each tensor in `arguments`, the part of the batch that it is, if any.
        modes: The layers that the step put in another mode for it.
    """

    number: int
    module: nn.Module
    repeat: int
    origin: Origin
    arguments: tuple[Any, Any]
    unchanged: dict[str, str | None]
    modes: dict[nn.Module, bool]
    output: Any = None

    def repeats(self, other: Call) -> bool:
        alike = same(self.arguments, other.arguments) and same(self.output, other.output)
        return self.module is other.module and alike


@dataclass
class Meeting:
    """An operation on an output and on something made of the batch alone, such as a loss.

    Attributes:
        operation: Its name; "loss" for a module of the user's own.
    """

    operation: str
    output: Tensor
    output_origin: Origin
    recipe: Recipe | None
    target: Tensor
    target_parts: frozenset[str]


@dataclass
class Trace:
    """`batch` is a copy from before the step, and `arguments` are the step's others.

    Attributes:
        by_hand: By a part's name, the first tensor that met it and was made without any module.
    """

    batch: Any
    parts: dict[str, Tensor]
    arguments: tuple[Any, ...]
    calls: list[Call] = field(default_factory=list)
    meetings: list[Meeting] = field(default_factory=list)
    by_hand: dict[str, Tensor] = field(default_factory=dict)

    def last_calls(self) -> list[Call]:
        """Those that read the batch and feed no other call, without exact repeats."""
        fed = {number for call in self.calls for number in call.origin.calls}
        last: list[Call] = []
        for call in self.calls:
            if call.origin.parts and call.number not in fed:
                twins = [each for each in last if each.repeats(call)]
                last += [] if twins else [call]
        return last

    def meetings_of(self, call: Call) -> list[Meeting]:
        twins = {each.number for each in self.calls if each is call or each.repeats(call)}
        return [each for each in self.meetings if each.output_origin.calls & twins]


@contextmanager
def tracing(
    module: nn.Module, step_arguments: tuple[Any, ...], names: list[str]
) -> Iterator[Trace]:
    """Follow the batch's tensors `names` through the step that runs inside."""
    batch, live = copied(step_arguments[0]), leaves(step_arguments[0])
    trace = Trace(batch, {name: leaves(batch)[name] for name in names}, step_arguments[1:])
    tracer = _Tracer(trace, module)
    for name in names:
        tracer.origins[live[name]] = tracer.origins.get(live[name], Origin()) | Origin(
            frozenset([name])
        )
    judges = [
        each for each in module.modules() if isinstance(each, Metric | MetricCollection | _Loss)
    ]
    layers = set(module.modules()) - {
        module,
        *(inner for each in judges for inner in each.modules()),
    }
    with ExitStack() as stack:
        # Hooks would make a compiled module compile again.
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        for layer in layers:
            # By the base class, since scripted modules refuse hooks that they would honour.
            hooks = (
                nn.Module.register_forward_pre_hook(
                    layer, tracer.enter, prepend=True, with_kwargs=True
                ),
                nn.Module.register_forward_hook(layer, tracer.leave, always_call=True),
            )
            for hook in hooks:
                stack.enter_context(hook)
        if defines_forward(module):
            # DDP calls the module for the whole step, and `self.forward(x)` skips any hook.
            stack.enter_context(patched(module, "forward", tracer.around(module)))
        stack.enter_context(tracer)
        yield trace


class _Tracer(TorchFunctionMode):
    def __init__(self, trace: Trace, module: nn.Module) -> None:
        super().__init__()
        self.trace, self.origins = trace, WeakIdKeyDictionary()
        self._recipes = WeakIdKeyDictionary()
        # The latest floating-point tensor that was made from these parts alone.
        self._latest: dict[frozenset[str], Tensor] = {}
        self._modes = {layer: layer.training for layer in module.modules()}
        self._repeats: Counter[nn.Module] = Counter()
        self._depth = 0
        self._open: Call | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self._depth:
            name = getattr(func, "__name__", "")
            given = list(leaves(args[:1] if name in _BORROWING else (args, kwargs)).values())
            made = args[0] if name == "__setitem__" else result
            if leaves(made):
                general = name not in _DECIDING and all(map(self._is_general, given))
                self._combine(given, made, None if "item__" in name else name)
                self._record(func, (args, kwargs or {}), made, general)
        return result

    def _is_general(self, tensor: Tensor) -> bool:
        recipe = self._recipes.get(tensor)
        return tensor not in self.origins if recipe is None else bool(recipe.general)

    def _record(self, func: Any, arguments: tuple[Any, Any], made: Any, general: bool) -> None:
        known = {at: self._recipes[x] for at, x in leaves(arguments).items() if x in self._recipes}
        operation = Operation.of(func, arguments, known) if known else None
        for name, tensor in leaves(made).items():
            origin = self._origin([tensor])
            if operation is not None and origin.outputs:
                smooth = general and tensor.is_floating_point()
                self._recipes[tensor] = Recipe(operation, name, smooth)
            elif origin.parts and tensor.ndim and tensor.is_floating_point():
                self._latest[origin.parts] = tensor

    def around(self, module: nn.Module) -> Callable[..., Any]:
        forward = module.forward

        def watched(*args: Any, **kwargs: Any) -> Any:
            self.enter(module, args, kwargs)
            output = None
            try:
                output = forward(*args, **kwargs)
            finally:
                self.leave(module, args, output)
            return output

        return watched

    def enter(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            given = leaves((args, kwargs))
            self._open = Call(
                number=len(self.trace.calls),
                module=module,
                repeat=self._repeats[module],
                origin=self._origin(list(given.values())),
                arguments=(args, dict(kwargs)),
                unchanged={name: self._part_that_is(tensor) for name, tensor in given.items()},
                modes={
                    each: not mode for each, mode in self._modes.items() if each.training != mode
                },
            )
        self._repeats[module] += 1

    def leave(self, module: nn.Module, _: Any, output: Any) -> None:
        if self._depth == 1 and (call := self._open) is not None:
            if self._is_a_judge(call, output):
                self._combine(list(leaves(call.arguments).values()), output, "loss")
            else:
                call.output = copied(output)
                self.trace.calls.append(call)
                for name, tensor in leaves(output).items():
                    self._recipes[tensor] = Recipe(leaves(call.output)[name])
                    self.origins[tensor] = call.origin | Origin(
                        outputs=frozenset([(call.number, name)])
                    )
        self._depth -= 1

    def _is_a_judge(self, call: Call, output: Any) -> bool:
        """A loss or metric of the user's own: it has no weights, and adds targets to an output."""
        if not call.origin.outputs or next(call.module.parameters(), None) is not None:
            return False
        known = {name for at in call.origin.calls for name in self.trace.calls[at].origin.parts}
        return bool(call.origin.parts - known) or not any(t.ndim for t in leaves(output).values())

    def _origin(self, tensors: list[Tensor]) -> Origin:
        origin = Origin()
        for tensor in tensors:
            origin |= self.origins.get(tensor, Origin())
        return origin

    def _part_that_is(self, tensor: Tensor) -> str | None:
        origin = self._origin([tensor])
        names = () if origin.outputs else sorted(origin.parts)
        return next((name for name in names if equal(tensor, self.trace.parts[name])), None)

    def _combine(self, given: list[Tensor], made: Any, meets: str | None) -> None:
        """`meets` names the operation, unless it only indexes."""
        origins = [(each, self.origins[each]) for each in given if each in self.origins]
        outputs = [pair for pair in origins if pair[1].outputs and pair[0].ndim]
        targets = [pair for pair in origins if not pair[1].outputs and pair[0].ndim]
        if meets and outputs:
            for target, origin in targets:
                self._meet(meets, *outputs[0], target, origin.parts)
        elif meets and len(targets) == 2:
            for (_, one), (_, other) in (targets, targets[::-1]):
                if len(other.parts) == 1 and one.parts in self._latest and one.parts != other.parts:
                    self.trace.by_hand.setdefault(min(other.parts), self._latest[one.parts])
        if origins:
            combined = self._origin(given)
            for tensor in leaves(made).values():
                self.origins[tensor] = combined

    def _meet(
        self, name: str, output: Tensor, origin: Origin, target: Tensor, parts: frozenset[str]
    ) -> None:
        meetings = self.trace.meetings
        if sum(each.target_parts == parts for each in meetings) < _MOST_MEETINGS:
            meetings.append(Meeting(name, output, origin, self._recipes.get(output), target, parts))
