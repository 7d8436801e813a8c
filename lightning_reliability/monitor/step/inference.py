"""Choose the routes that could repeat the traced step, the simplest first."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.model.inputs import Arguments, has_rows
from lightning_reliability.monitor.inputs.loaders import Unpack, read_batch
from lightning_reliability.monitor.step import calling, comparison
from lightning_reliability.monitor.step.calling import Caller, Parts
from lightning_reliability.monitor.step.finishing import as_compared
from lightning_reliability.monitor.step.route import Reader, Route, noisy_part
from lightning_reliability.monitor.step.trace import Call, Trace
from lightning_reliability.monitor.trainer_access import defines_forward
from lightning_reliability.scores.base import BuiltIn
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.tensors.trees import leaves, mapped


@dataclass(frozen=True)
class StepOptions:
    """The monitor's arguments that say what is measured."""

    forward: Callable[..., Any] | str | None = None
    unpack: Unpack | None = None
    score: Any = None
    perturb: str | int | None = None
    perturb_at: str | None = None
    needs_targets: bool = True


@dataclass
class Choice:
    """A route holds only if it gives the `expected` outputs, if any, on the traced batch.

    Attributes:
        refusal: What to raise if none does.
    """

    routes: list[Route]
    expected: Any = None
    refusal: ValueError | None = None


def choose(
    module: Any, step_name: str, trace: Trace, select: Callable[[Any], Any], options: StepOptions
) -> Choice:
    """`select` takes from a batch what `unpack`, or else convention, is applied to."""
    try:
        return _follow_the_step(module, step_name, trace, select, options)
    except comparison.UnfollowableError as refusal:
        # The step may only spell out what `forward` does.
        judged = [each.output for each in trace.meetings if each.output.is_floating_point()]
        if not judged or not defines_forward(module):
            raise
        with suppress(ValueError, TypeError):
            return Choice([_as_told(module, trace, select, options)], judged[0], refusal)
        raise


def _follow_the_step(
    module: Any, step_name: str, trace: Trace, select: Callable[[Any], Any], options: StepOptions
) -> Choice:
    score = Misclassification() if options.score is None else options.score
    names = {id(tensor): name for name, tensor in trace.parts.items()}
    try:
        said = read_batch(select(trace.batch), options.unpack)
    except (ValueError, TypeError):
        if options.unpack is not None or not trace.last_calls():
            raise
        said = None
    usual_inputs = {names.get(id(each)) for each in leaves(said[0]).values()} if said else set()
    usual_target = names.get(id(said[1])) if said else None
    calls = trace.last_calls()
    if options.unpack is not None and said is not None:
        # What `unpack` computes anew cannot be followed through the step.
        followed = said[1] is None or usual_target is not None
        calls = [call for call in calls if followed and usual_inputs <= call.origin.parts]
    if not calls and said and options.forward is None and options.unpack is None:
        _refuse_a_lost_trail(trace, said[0])
        if usual_target in trace.by_hand:
            refusal = ValueError(
                "The step computes its outputs without calling a layer of the module, and "
                f"`forward` gives others. {comparison.FORWARD}"
            )
            return Choice(
                [_as_told(module, trace, select, options)], trace.by_hand[usual_target], refusal
            )
    if not calls or (options.forward is not None and options.unpack is not None):
        return Choice([_as_told(module, trace, select, options)])

    call = _the_network(module, trace, calls, options)
    target = usual_target
    if options.unpack is None and (options.needs_targets or usual_target in call.origin.parts):
        try:
            target = comparison.target_part(trace, call, score, usual_target)
        except ValueError:
            if options.needs_targets:
                raise
            target = None
    reaching = [name for name in trace.parts if name in call.origin.parts]
    inputs = [name for name in reaching if name != target] or reaching
    chosen = {name: trace.parts[name] for name in inputs}
    told = (
        next(iter(usual_inputs)) if options.unpack is not None and len(usual_inputs) == 1 else None
    )
    noisy = noisy_part(
        chosen, told if options.perturb is None else options.perturb, options.perturb_at
    )

    def route(parts: list[str], caller: Caller) -> Route:
        return Route(
            _by_name(parts, target, select, options.unpack), caller, inputs, noisy, modes=call.modes
        )

    simple = calling.direct(call)
    if options.forward is not None:
        network = _network_of(module, options.forward)
        if network is call.module and simple is not None:
            return Choice([route(reaching, simple)])
        if len(inputs) > 1:
            warn(
                f"The step gives its network {inputs}, but `forward` gets only "
                f"{noisy or inputs[0]!r}. Name all that it needs with `unpack=`, or leave it out."
            )
        elif network is call.module and isinstance(options.forward, str):
            warn(
                f"The step changes the batch before it calls {options.forward!r}, but `forward` "
                "gets it as it is. Pass a function that makes the same change, or leave it out."
            )
        inputs = [noisy or inputs[0]]
        return Choice([route(inputs, lambda parts: network(parts[inputs[0]]))])
    lone = sum(map(len, call.arguments)) == len(reaching) == 1
    if not isinstance(score, BuiltIn) and simple and lone and defines_forward(module):
        # The user's own score was written for the module's outputs.
        own = simple if call.module is module else lambda parts: module(parts[reaching[0]])
        return Choice([route(reaching, own)])

    pick = comparison.output_picker(trace, call, target, score)
    if isinstance(score, BuiltIn) and target is not None:
        if options.needs_targets:
            comparison.check_targets_unchanged(trace, call, target)
        picked, pick = pick, as_compared(trace, call, target, pick, score)
        lone &= pick is picked  # The step's own operations must be shown to take other rows.
    routes = [] if simple is None else [route(reaching, _then(simple, pick))]
    if simple is not None and call.module is module and lone:
        return Choice(routes)
    # Steps often log pictures of their first batch, so that is the last one to pose as.
    for arguments in dict.fromkeys(
        [(1, *trace.arguments[1:])[: len(trace.arguments)], trace.arguments]
    ):
        replayed = calling.replay(module, step_name, trace, call, arguments)
        routes.append(route(list(trace.parts), _then(replayed, pick)))
    routes = [
        each
        for plain in routes
        for each in ([replace(plain, trim=True), plain] if len(inputs) > 1 else [plain])
    ]
    return Choice(routes, pick(call.output))


def _refuse_a_lost_trail(trace: Trace, inputs: Any) -> None:
    sizes = {each.numel() for each in leaves(inputs).values()}
    given = (each for call in trace.calls for each in leaves(call.arguments).values())
    if any(each.numel() in sizes and each.min() != each.max() for each in given):
        raise ValueError(
            "The step gives its network what looks like the inputs, but by a way that the monitor "
            f"cannot follow, such as NumPy. {comparison.FORWARD}"
        )


def _then(caller: Caller, pick: Callable[[Any], Any]) -> Caller:
    return lambda parts: pick(caller(parts))


def _the_network(module: Any, trace: Trace, calls: list[Call], options: StepOptions) -> Call:
    if options.forward is not None:
        network = _network_of(module, options.forward)
        return next((call for call in calls if call.module is network), calls[0])
    if len(calls) == 1:
        return calls[0]
    judged = [call for call in calls if trace.meetings_of(call)]
    if len(judged) == 1:
        return judged[0]
    # The module's own call on the unchanged batch is what it means by its output, unless the step
    # merges that with another.
    plain = [
        call
        for call in judged or calls
        if call.module is module
        and calling.direct(call) is not None
        and all(each.output_origin.calls == {call.number} for each in trace.meetings_of(call))
    ]
    layers = {layer: name or "the module" for name, layer in module.named_modules()}
    called = list(dict.fromkeys(layers[call.module] for call in calls))
    message = f"The step makes {len(calls)} network calls, of {called}."
    if len(plain) != 1 or not judged:
        raise comparison.UnfollowableError(f"{message} {comparison.FORWARD}")
    warn(f"{message} The monitor measures the one on the unchanged batch. `forward=` settles it.")
    return plain[0]


def _network_of(module: Any, forward: Callable[..., Any] | str | None) -> Callable[..., Any]:
    if isinstance(forward, str):
        with suppress(AttributeError):
            return attrgetter(forward)(module)
        # A configuration file may also give a function by its import path.
        with suppress(ImportError, AttributeError, ValueError):
            if callable(function := pkgutil.resolve_name(forward)):
                return _network_of(module, function)
        raise ValueError(
            f"`forward={forward!r}` names nothing in {type(module).__name__}. Name a method, or "
            f"one of {[name for name, _ in module.named_children()]}."
        )
    if forward is not None:
        return lambda *args, **kwargs: forward(module, *args, **kwargs)
    if not defines_forward(module):
        raise TypeError(
            f"{type(module).__name__} defines no `forward`, and its step was not seen to call a "
            "layer on the batch. Pass `forward=lambda module, x: module.network(x)` to the monitor."
        )
    return module


def _by_name(
    names: list[str], target: str | None, select: Callable[[Any], Any], unpack: Unpack | None
) -> Reader:
    def read(batch: Any) -> tuple[Parts, Tensor | None] | None:
        if select(batch) is None or (
            unpack is not None and read_batch(select(batch), unpack) is None
        ):
            return None
        tensors = leaves(batch)
        if any(name not in tensors for name in (*names, target) if name is not None):
            return None
        return {name: tensors[name] for name in names}, None if target is None else tensors[target]

    return read


def _as_told(
    module: Any, trace: Trace, select: Callable[[Any], Any], options: StepOptions
) -> Route:
    """The module or `forward`, on the inputs that `unpack` or convention gives."""

    def read(batch: Any) -> tuple[Parts, Tensor | None] | None:
        pair = read_batch(select(batch), options.unpack)
        if pair is None:
            return None
        return {name: each for name, each in leaves(pair[0]).items() if has_rows(each)}, pair[1]

    network, first = (
        _network_of(module, options.forward),
        read_batch(select(trace.batch), options.unpack),
    )
    assert first is not None
    parts = {name: each for name, each in leaves(first[0]).items() if has_rows(each)}
    template = mapped(first[0], lambda name, leaf: leaf[:0].clone() if name in parts else leaf)

    def call(given: Parts) -> Any:
        return Arguments.of(mapped(template, lambda name, leaf: given.get(name, leaf))).apply(
            network
        )

    return Route(read, call, list(parts), noisy_part(parts, options.perturb, options.perturb_at))
