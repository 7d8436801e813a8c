"""The arguments that say what is measured, and the conventions where they are silent."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from torch import Tensor

from lightning_reliability.engine.inputs.batches import Unpack
from lightning_reliability.engine.kinds.example import TARGETS
from lightning_reliability.model.inputs import Arguments
from lightning_reliability.scores.base import BuiltIn

UNPACK = "Name them with `unpack=(inputs, targets)`, by key or position, or pass a function."
FORWARD = "Pass `forward=lambda module, x: ...`, which gives the outputs to score."


def part_text(name: str, role: str) -> str:
    """A part of a batch, in words. A position alone would tell a reader little."""
    if name.isdecimal():
        return f"the {role}, item {name} of each batch"
    return f"the batch's {name!r}" if name else f"the {role}"


def defines_forward(module: Any) -> bool:
    inherited = getattr(getattr(type(module), "forward", None), "__qualname__", "")
    return inherited != "LightningModule.forward"


@dataclass(frozen=True)
class CallOptions:
    forward: Callable[..., Any] | str | None = None
    unpack: Unpack | None = None
    score: Any = None
    perturb: str | int | None = None
    perturb_at: str | None = None
    needs_targets: bool = True
    group_by: Any = None
    on_integers: bool = False
    on_strings: bool = False
    with_metrics: bool = False

    @property
    def own_score(self) -> bool:
        return self.score is not None and not isinstance(self.score, BuiltIn)

    @property
    def forward_text(self) -> str:
        forward = self.forward
        return (
            "the function given as `forward`"
            if callable(forward)
            else f"the model's `{forward or 'forward'}`"
        )

    def targets_text(self, target: str | None) -> str:
        if not self.needs_targets or target is None:
            return "none" if self.own_score else "the prediction without noise"
        return "what `unpack` gives" if target == TARGETS else part_text(target, "labels")

    def noisy_part(self, parts: dict[str, Tensor], told: str | None = None) -> str | None:
        """The name of the one of `parts` that gets the noise. `unpack` may have `told` it."""
        if self.perturb_at is not None:
            return None
        perturb = told if self.perturb is None else str(self.perturb)
        # A key or position counts from the innermost dict or tuple too, if only one has it.
        named = [name for name in parts if f".{name}".endswith(f".{perturb}")]
        if perturb is not None and perturb not in parts and len(named) == 1:
            return named[0]
        return str(Arguments(parts, named=True).noisy_key(perturb, self.on_integers))

    def network(self, module: Any) -> Callable[..., Any]:
        """What `forward` names, or else the module itself."""
        forward = self.forward
        if isinstance(forward, str):
            with suppress(AttributeError):
                return attrgetter(forward)(module)
            # A configuration file may also give a function by its import path.
            with suppress(ImportError, AttributeError, ValueError):
                forward = pkgutil.resolve_name(forward)
            if not callable(forward):
                raise ValueError(
                    f"`forward={self.forward!r}` names nothing in {type(module).__name__}. Name a "
                    f"method, or one of {list(getattr(module, '_modules', ()))}."
                )
        if callable(function := forward):
            return lambda *args, **kwargs: function(module, *args, **kwargs)
        if not defines_forward(module):
            raise TypeError(
                f"{type(module).__name__} defines no `forward`, and its step was not seen to call "
                "a layer on the batch. Pass `forward=lambda module, x: module.network(x)`."
            )
        return module
