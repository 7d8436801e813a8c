"""Watch the user's own step, at no extra call."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from lightning_reliability.engine.calls.first_batch import rows_of
from lightning_reliability.model.state.nested import NestedState
from lightning_reliability.monitor.step.leftovers import Leftovers
from lightning_reliability.monitor.step.tracer import Call, Trace, Tracer
from lightning_reliability.tensors.trees import copied, equal, leaves


@dataclass
class WatchedStep:
    """`batch` is a copy from before the step, and `arguments` are the step's others.

    Attributes:
        parts: The batch's tensors with one row an input.
        layers: The modules that the step can reach, registered or not.
        logits: Whether each metric was given logits.
        text: The name of the strings that get typos.
        swaps_weights: Whether the network ran with other weights than the module has outside it.
    """

    batch: Any
    parts: dict[str, Tensor]
    arguments: tuple[Any, ...]
    layers: list[nn.Module]
    trace: Trace = field(default_factory=Trace)
    logits: dict[nn.Module, bool] = field(default_factory=dict)
    swaps_weights: bool = False
    sharded: bool = False
    text: str | None = None
    _leftovers: Leftovers | None = None

    def leftovers(self, module: nn.Module, step: Callable[..., Any]) -> Leftovers:
        self._leftovers = self._leftovers or Leftovers([module, *self.layers], step)
        return self._leftovers

    @property
    def rows(self) -> int:
        return rows_of(self.batch, self.parts)


@contextmanager
def watching(
    module: nn.Module, arguments: tuple[Any, ...], names: list[str], text: str | None = None
) -> Iterator[WatchedStep]:
    """Follow the tensors `names` of the batch, the first of `arguments`, through the step."""
    batch, live, layers = copied(arguments[0]), leaves(arguments[0]), list(module.modules())
    layers = [*layers[1:], *NestedState(layers).modules]
    parts = {name: each for name, each in leaves(batch).items() if name in names}
    step, before = WatchedStep(batch, parts, arguments[1:], layers), _fingerprint(module)
    step.sharded, step.text = _is_sharded(module), text

    def compare_weights(_: Any, event: Any) -> None:
        if len(tracer.trace.calls) == 1 and isinstance(event, Call):
            step.swaps_weights = not equal(before, _fingerprint(module))

    tracer = Tracer({name: live[name] for name in names}, step.logits, compare_weights, text=text)
    step.trace = tracer.trace
    # The compiler would trace our wrappers, and compile again.
    with torch.compiler.set_stance("force_eager"), tracer.following(module, layers, muted=False):
        yield step


def _is_sharded(module: nn.Module) -> bool:
    return any(hasattr(layer, "reshard") for layer in module.modules())


def _fingerprint(module: nn.Module) -> Tensor:
    plain = [each for each in module.parameters() if type(each) is nn.Parameter]
    # Sharding frees and refills the parameters at every pass.
    sharded = _is_sharded(module)
    sums = [each.detach().sum().float().cpu() for each in plain if not (sharded or each.is_meta)]
    return torch.stack(sums) if sums else torch.zeros(0)
