"""Follow a batch through the step, to the modules that it reaches and to its verdicts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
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
from lightning_reliability.rule.watching import verdict as verdicts
from lightning_reliability.rule.watching.operations import RESHAPES, origin_of
from lightning_reliability.rule.watching.origin import Origin, Origins, combined
from lightning_reliability.rule.watching.verdict import Operand, Verdict
from lightning_reliability.rule.watching.writes import undoing
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import leaves, operands

_TO_PYTHON = frozenset(("item", "tolist", "__bool__", "__int__", "__index__", "__float__"))

_IS_A_TRACERS_OWN = ContextVar("is_a_tracers_own", default=False)

# A verdict's or a call's key, and how many with that key came before it.
Place = tuple[Any, int]


@dataclass
class Call:
    """One call that the step itself made of a module.

    Attributes:
        given: For each tensor in `arguments`, the part of the batch that it is, if any.
    """

    number: int
    module: nn.Module
    origin: Origin | None
    arguments: tuple[Any, Any]
    given: dict[str, str | None]
    autocast: torch.dtype | None
    output: Any = None


@dataclass
class Trace:
    """What one step did.

    Attributes:
        read_as_numbers: The parts of the batch that it turned into Python values.
        transcripts: Each update of a metric with two lists of strings, as a call that gives both.
    """

    calls: list[Call] = field(default_factory=list)
    verdicts: list[Verdict] = field(default_factory=list)
    places: dict[int, Place] = field(default_factory=dict)
    read_as_numbers: set[str] = field(default_factory=set)
    transcripts: list[Call] = field(default_factory=list)

    @property
    def judges(self) -> bool:
        """Whether the step has compared any output with a target."""
        return bool(self.transcripts) or any(each.target for each in self.verdicts)

    def last_calls(self) -> list[Call]:
        """Those that read the batch and feed no other call."""
        fed = {number for call in self.calls if call.origin for number in call.origin.calls}
        return [call for call in self.calls if call.origin and call.number not in fed]


class Tracer(TorchFunctionMode):
    """Tells `on_event` of each call and verdict, with its place.

    It looks inside a module only if that gets several tensors from the batch, as one that computes
    its own loss does. Other modules run at full speed, and on their fast paths.

    Args:
        logits: By a metric's id, whether it was given logits in the step that was watched. A
            metric decides that from each batch's values, which noise must not change.
        stores: The memory of tensors to which every write is undone at the end.
        text: The name of the batch's strings. No tensor leads from them to their tokens, so all
            that a module gets from nowhere is taken to come from them.

    Attributes:
        detaches: Whether operations get their arguments without history from now on.
    """

    def __init__(
        self,
        parts: dict[str, Tensor],
        logits: dict[int, bool],
        on_event: Callable[[Place, Call | Verdict], None] | None = None,
        looks_inside: bool = True,
        stores: set[int] | None = None,
        text: str | None = None,
    ) -> None:
        super().__init__()
        self._text = None if text is None else Origin(frozenset([text]), text)
        self.trace, self._on_event, self._looks_inside = Trace(), on_event, looks_inside
        self._origins, self._logits = Origins(), logits
        self._dtypes = {name: (each.dtype, each.shape) for name, each in parts.items()}
        self._seen: Counter[Any] = Counter()
        self._depth, self._paused, self.detaches = 0, False, False
        self._stores, self._undoing = stores, ExitStack()
        for name, tensor in parts.items():
            twin = self._origins.get(tensor)
            names = frozenset([name, *(twin.parts if twin else ())])
            self._origins[tensor] = Origin(names, name, unchanged=True)

    @contextmanager
    def following(self, module: Any, layers: list[nn.Module], muted: bool) -> Iterator[None]:
        """Follow the `layers` of `module`. With `muted`, metrics' updates are seen and not made."""
        metrics = [each for each in layers if isinstance(each, Metric)]
        with self._undoing, ExitStack() as stack:
            # What `Module.compile` sets. Unlike a hook, it leaves fast paths on.
            for layer in (
                each for each in layers if not isinstance(each, Metric | MetricCollection)
            ):
                around = partial(self._around, layer, layer._call_impl)
                stack.enter_context(patched(layer, "_compiled_call_impl", around))
            # DDP calls the module for the whole step, and `self.forward(x)` is no call of it.
            if defines_forward(module):
                around = partial(self._around, module, module.forward)
                stack.enter_context(patched(module, "forward", around))
            for metric in metrics:
                for name in ("update", "forward"):
                    method = partial(self._update, metric, None if muted else getattr(metric, name))
                    stack.enter_context(patched(metric, name, method))
            stack.enter_context(self)
            yield

    @contextmanager
    def undoing_writes(self) -> Iterator[None]:
        """And following nothing. Layers keep their fast paths if there is no store."""
        with self._undoing, self if self._stores else ExitStack():
            yield

    @contextmanager
    def pausing(self) -> Iterator[None]:
        on_top, before = _get_current_function_mode() is self, self._paused
        self._paused = True
        if on_top:
            self.__exit__(None, None, None)
        try:
            yield
        finally:
            self._paused = before
            if on_top:
                self.__enter__()

    def _known(self, tensors: Any) -> list[Operand]:
        return [(each, origin) for each in tensors if (origin := self._origins.get(each))]

    def _emit(self, key: Any, event: Call | Verdict) -> None:
        place = self.trace.places[id(event)] = key, self._seen[key]
        self._seen[key] += 1
        if self._on_event is not None:
            self._on_event(place, event)

    def _note(self, verdict: Verdict | None) -> None:
        if verdict is not None:
            verdict = replace(verdict, inside=self._depth > 0)
            self.trace.verdicts.append(verdict)
            self._emit(verdict.key, verdict)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if self._stores and (undo := undoing(name, args, kwargs, self._stores)):
            self._undoing.callback(undo)
            args = (args[0].data, *args[1:]) if name == "__setitem__" else args
        if self.detaches:
            args, kwargs = tree_map_only(Tensor, _without_history, (args, kwargs))
            return func(*args, **kwargs)
        given = operands(args[:1], {}) if name in RESHAPES else operands(args, kwargs)
        if self._paused or _IS_A_TRACERS_OWN.get() or not (known := self._known(given)):
            return func(*args, **kwargs)
        with _unseen_by_other_tracers():
            if len(known) > 1:
                self._note(verdicts.of_an_operation(name.strip("_"), kwargs, *known[:2]))
            elif name in _TO_PYTHON and not known[0][1].computed:
                self.trace.read_as_numbers |= known[0][1].parts
            origin = origin_of(name, func, args, kwargs, known)
        result = func(*args, **kwargs)
        made = operands([args[0] if name == "__setitem__" else result], {})
        for tensor in made:
            # `max` and `topk` also return the values.
            values = len(made) > 1 and tensor.is_floating_point()
            self._origins[tensor] = replace(origin, decision=None) if values else origin
        fresh = origin.decision is not None and all(each.decision is None for _, each in known)
        if fresh and origin.outputs:
            self._note(verdicts.lone_decision(origin))
        return result

    def _update(self, metric: Metric, method: Any, /, *args: Any, **kwargs: Any) -> Any:
        outermost = not self._paused
        with self.pausing():
            if outermost:
                with _unseen_by_other_tracers():
                    self._note_transcripts(metric, args, kwargs)
                    self._note_the_update(metric, self._known(operands(args, kwargs)))
            return torch.zeros(()) if method is None else method(*args, **kwargs)

    def _note_the_update(self, metric: Metric, known: list[Operand]) -> None:
        if len(known) < 2:
            return
        if id(metric) not in self._logits:
            self._logits[id(metric)] = bool(((known[0][0] < 0) | (known[0][0] > 1)).any())
        self._note(verdicts.of_a_module(metric, known[0], known[1], self._logits[id(metric)]))

    def _note_transcripts(self, metric: Metric, args: Any, kwargs: Any) -> None:
        named = [kwargs.get(each) for each in ("preds", "target")]
        outputs, targets = [*args, *named[len(args) :]][:2]
        if not (are_strings(outputs) and are_strings(targets)):
            return
        if known := [(torch.empty(0), each.origin) for each in self.trace.calls if each.origin]:
            call = Call(-1, metric, combined(known), ((), {}), {"": None}, None, (outputs, targets))
            self.trace.transcripts.append(call)
            self._emit("transcripts", call)

    def _around(
        self, layer: nn.Module, run: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Any:
        if self._paused:
            return run(*args, **kwargs)
        with self.pausing():
            given = leaves((args, kwargs))
            if self._text and not self._depth and not isinstance(layer, _Loss):
                given = self._from_the_text(given, any(map(are_strings, (*args, *kwargs.values()))))
            known = self._known(given.values())
            if _is_a_loss(layer, known):
                if not _is_torchs(layer):
                    self._note(verdicts.of_a_module(layer, known[0], known[1], False))
                call = None
            else:
                call = self._call(layer, (args, dict(kwargs)), given, known)
        if call is None:
            return run(*args, **kwargs)
        inside = self._looks_inside and len(known) > 1 and not _is_torchs(layer)
        self._depth += 1
        try:
            with ExitStack() if inside else self.pausing():
                output = run(*args, **kwargs)
        finally:
            self._depth -= 1
        with self.pausing():
            self._returned(call, output)
        return output

    def _from_the_text(self, given: dict[str, Tensor], strings: bool) -> dict[str, Tensor]:
        """The call's tensors, and one that stands for any strings."""
        assert self._text is not None
        given = given | {"<strings>": torch.zeros(1)} if strings or not given else given
        for tensor in given.values():
            if not self._origins.get(tensor) and not isinstance(tensor, nn.Parameter):
                self._origins[tensor] = self._text
        return given

    def _call(
        self, layer: nn.Module, arguments: Any, given: dict[str, Tensor], known: list[Operand]
    ) -> Call:
        def part(tensor: Tensor) -> str | None:
            origin = self._origins.get(tensor)
            if origin is None or not origin.unchanged or origin.computed or origin.logits:
                return None
            return (
                origin.source
                if self._dtypes[origin.source] == (tensor.dtype, tensor.shape)
                else None
            )

        return Call(
            len(self.trace.calls),
            layer,
            combined(known) if known else None,
            arguments,
            {name: part(tensor) for name, tensor in given.items()},
            autocast_dtype(known[0][0].device) if known else None,
        )

    def _returned(self, call: Call, output: Any) -> None:
        if (given := call.origin) is not None:
            for name, tensor in leaves(output).items():
                outputs = given.outputs if self._depth else {*given.outputs, (call.number, name)}
                self._origins[tensor] = Origin(
                    given.parts, given.source, frozenset(outputs), True, not self._depth
                )
        if not self._depth:
            call.output = output
            self.trace.calls.append(call)
            self._emit(call.module, call)


@contextmanager
def _unseen_by_other_tracers() -> Iterator[None]:
    """A second monitor would take this one's own comparisons for the step's decisions."""
    token = _IS_A_TRACERS_OWN.set(True)
    try:
        yield
    finally:
        _IS_A_TRACERS_OWN.reset(token)


def _without_history(tensor: Tensor) -> Tensor:
    return tensor if tensor.grad_fn is None else tensor.detach()


def _is_torchs(layer: nn.Module) -> bool:
    return type(layer).__module__.startswith("torch.nn.")


def _is_a_loss(layer: nn.Module, known: list[Operand]) -> bool:
    """Also one of the user's own: it has no weights, and adds another part to an output."""
    if len(known) < 2:
        return False
    if isinstance(layer, _Loss):
        return True
    outputs = [origin for _, origin in known if origin.outputs]
    others = [origin for _, origin in known if not origin.computed]
    adds = any(each.source not in output.parts for each in others for output in outputs)
    return adds and next(layer.parameters(), None) is None
