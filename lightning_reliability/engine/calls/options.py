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
from lightning_reliability.scores.base import BuiltInScore

# The advice that ends an error about a batch's inputs and targets, and one about the outputs.
UNPACK_ADVICE = "Name them with `unpack=(inputs, targets)`, by key or position, or pass a function."
FORWARD_ADVICE = "Pass `forward=lambda module, x: ...`, which gives the outputs to score."


def part_text(name: str, role: str) -> str:
    """Describe a part of a batch in words. A position alone would tell a reader little."""
    if name.isdecimal():
        return f"the {role}, item {name} of each batch"
    if name:
        return f"the batch's {name!r}"
    return f"the {role}"


def defines_forward(module: Any) -> bool:
    """Return whether a model has another `forward` than the one of `LightningModule` itself."""
    forward = getattr(type(module), "forward", None)
    return getattr(forward, "__qualname__", "") != "LightningModule.forward"


@dataclass(frozen=True)
class CallOptions:
    """What the user's arguments say of the call. Released pickles name this class and its fields.

    The fields that are not listed here are the user's arguments of the same names.

    Attributes:
        needs_targets: Whether outputs are judged by labels, and not by the clean prediction.
        on_integers: Whether the noise goes on a tensor of integers, such as token ids.
        on_strings: Whether the noise goes on strings.
        on_named_tensors: Whether the noise itself names the tensors that get it.
        with_metrics: Whether the user has also given metrics to be measured.
        tokenizer: That of `Sampling`, if that is the noise. The inputs are then prompts.
    """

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
    on_named_tensors: bool = False
    tokenizer: Any = None

    @property
    def on_prompts(self) -> bool:
        return self.tokenizer is not None

    @property
    def has_custom_score(self) -> bool:
        """Whether the score is a function of the user's, and not one of the package's."""
        return self.score is not None and not isinstance(self.score, BuiltInScore)

    @property
    def forward_text(self) -> str:
        """What `network` calls, in words."""
        if callable(self.forward):
            return "the function given as `forward`"
        if self.forward:
            return f"the model's `{self.forward}`"
        return "the model's `forward`"

    def targets_text(self, target: str | None) -> str:
        """Describe what the outputs are judged by, where the batch's part `target` has labels."""
        if not self.needs_targets or target is None:
            needs_none = self.has_custom_score or not getattr(self.score, "needs_targets", True)
            return "none" if needs_none else "the prediction without noise"
        if target == TARGETS:
            return "what `unpack` gives"
        return part_text(target, "labels")

    def noisy_part(self, parts: dict[str, Tensor], told: str | None = None) -> str | None:
        """Return the name of the part that gets the noise, or None if a layer's output does.

        Args:
            told: The one input that `unpack` gives. It counts unless `perturb` names another.
        """
        if self.perturb_at is not None:
            return None
        if self.on_named_tensors and parts:
            # This one only stands in until `InputKind.under` picks those that the noise names.
            floats = (name for name, tensor in parts.items() if tensor.is_floating_point())
            return next(floats, next(iter(parts)))
        perturb = told if self.perturb is None else str(self.perturb)
        if perturb is not None and perturb not in parts:
            # A key or position counts from the innermost dict or tuple too, if only one has it.
            matches = [name for name in parts if name.endswith(f".{perturb}")]
            if len(matches) == 1:
                return matches[0]
        return str(Arguments(parts, named=True).noisy_key(perturb, self.on_integers))

    def network(self, module: Any) -> Callable[..., Any]:
        """Return what `forward` names as a function of the inputs, or else the module itself."""
        if isinstance(self.forward, str):
            return _named_network(module, self.forward)
        if callable(self.forward):
            return _with_module_first(self.forward, module)
        if not defines_forward(module):
            raise TypeError(
                f"{type(module).__name__} defines no `forward`, and its step was not seen to call "
                "a layer on the batch. Pass `forward=lambda module, x: module.network(x)`."
            )
        return module


def _named_network(module: Any, name: str) -> Callable[..., Any]:
    """Return the module's layer or method of this name, or else the function at that path."""
    with suppress(AttributeError):
        return attrgetter(name)(module)
    # A configuration file can give a function only by its import path.
    function = None
    with suppress(ImportError, AttributeError, ValueError):
        function = pkgutil.resolve_name(name)
    if not callable(function):
        raise ValueError(
            f"`forward={name!r}` names nothing in {type(module).__name__}. Name a "
            f"method, or one of {list(getattr(module, '_modules', ()))}."
        )
    return _with_module_first(function, module)


def _with_module_first(function: Callable[..., Any], module: Any) -> Callable[..., Any]:
    return lambda *args, **kwargs: function(module, *args, **kwargs)
