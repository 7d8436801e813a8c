"""The model as a function of the one tensor that gets the noise, wherever that tensor is."""

from __future__ import annotations

import difflib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor, nn

from lightning_reliability.model.checks import check_noisy
from lightning_reliability.model.inputs import Arguments, Key
from lightning_reliability.model.managed import ManagedModel
from lightning_reliability.model.modules import module_of
from lightning_reliability.tensors.rows import blend

Model = Callable[..., Any]
# Rows in each of the clean calls that read a layer's output.
_CAPTURED_ROWS = 32


class CallScheduler(Protocol):
    """Runs each model call, where other processes must make theirs at the same time."""

    def run(self, call: Callable[[], Any], x: Tensor | None) -> Any: ...


@dataclass
class PerturbedModel(ABC):
    """Each subclass is one place for the noise."""

    model: Model
    arguments: Arguments
    scheduler: CallScheduler | None

    # What `clean` costs an input.
    clean_calls: ClassVar[int] = 0

    @property
    @abstractmethod
    def template(self) -> Tensor:
        """A tensor with one row an input, on the model's device, at no call."""

    @abstractmethod
    def __call__(self, x: Tensor, index: Tensor) -> Any:
        """The outputs for the inputs `index`, with `x` in place of their clean tensor."""

    def clean(self) -> Tensor:
        """The tensor that gets the noise, for every input."""
        return self.template

    def remember(self, index: Tensor, outputs: Any) -> None:  # noqa: B027
        """Is told the outputs of the inputs `index` without noise."""

    def doubts(self) -> list[str]:
        """Why the model may get other inputs than those that the noise stands for."""
        return []

    def shown(self, x: Tensor, index: Tensor, found: Tensor) -> Any:
        """The counterexamples `x` of the inputs `index`, as the user gets them."""
        return x

    def _scheduled(self, call: Callable[[], Any], x: Tensor | None) -> Any:
        return call() if self.scheduler is None else self.scheduler.run(call, x)


@dataclass
class PerturbedInput(PerturbedModel):
    """Noise goes on the part `key` of the arguments."""

    key: Key

    @property
    def template(self) -> Tensor:
        return self.arguments.parts[self.key]

    def __call__(self, x: Tensor, index: Tensor) -> Any:
        arguments = self.arguments.take(index, {self.key: x})
        return self._scheduled(lambda: arguments.apply(self.model), x)


@dataclass
class PerturbedLayer(PerturbedModel):
    """Noise goes on the output of `layer`."""

    layer: nn.Module
    layer_name: str

    clean_calls = 1

    @classmethod
    def of(
        cls, model: Model, arguments: Arguments, name: str, scheduler: CallScheduler | None
    ) -> PerturbedLayer:
        return cls(model, arguments, scheduler, _find_layer(model, name), name)

    @property
    def template(self) -> Tensor:
        tensors = (each for each in self.arguments.parts.values() if isinstance(each, Tensor))
        device = next((each.device for each in tensors if not each.is_cpu), "cpu")
        return torch.zeros(len(self.arguments), 1, device=device)

    def clean(self) -> Tensor:
        rows = torch.arange(len(self.arguments), device="cpu")
        # One row first, so that a layer whose first axis is time cannot pass by chance.
        runs = (rows[:1], *rows[1:].split(_CAPTURED_ROWS))
        clean = torch.cat([self._captured(index) for index in runs if len(index)])
        check_noisy(clean, f"The output of {self.layer_name!r}")
        return clean

    def __call__(self, x: Tensor, index: Tensor) -> Any:
        def substitute(_: nn.Module, __: Any, output: Any) -> Any:
            clean = output if isinstance(output, Tensor) else output[0]
            kept = self.model.unpadded if isinstance(self.model, ManagedModel) else None
            padded = kept is not None and x.ndim > 2 and x.shape[1] == kept.shape[1]
            noisy = (
                blend(kept[index.to(kept.device)], x, clean) if kept is not None and padded else x
            )
            return noisy if isinstance(output, Tensor) else (noisy, *output[1:])

        return self._scheduled(lambda: self._hooked(substitute, index), x)

    def _hooked(self, hook: Callable[..., Any], index: Tensor) -> Any:
        with self.layer.register_forward_hook(hook):
            return self.arguments.take(index).apply(self.model)

    def _captured(self, index: Tensor) -> Tensor:
        seen: list[Any] = []

        def note(_: nn.Module, __: Any, output: Any) -> None:
            first = output[0] if type(output) in (tuple, list) else output
            seen.append(first.detach().clone() if isinstance(first, Tensor) else first)

        self._scheduled(lambda: self._hooked(note, index), None)
        where = f"`perturb_at={self.layer_name!r}`"
        if len(seen) != 1:
            raise ValueError(
                f"{where} names a layer that the model calls {len(seen)} times. Name one that it "
                "calls once, by `layer(...)` and not by `layer.forward(...)`."
            )
        if not isinstance(seen[0], Tensor) or seen[0].shape[:1] != index.shape:
            got = list(seen[0].shape) if isinstance(seen[0], Tensor) else type(seen[0]).__name__
            raise ValueError(
                f"{where} must give a tensor with the batch as its first dimension, but for "
                f"{len(index)} row(s) it gave {got}. Name another layer."
            )
        return seen[0]


def _find_layer(model: Model, name: str) -> nn.Module:
    owner = module_of(model)
    if owner is None:
        raise TypeError(
            f"`perturb_at` needs the model to be a module, got a {type(model).__name__}. Pass the "
            "module itself, or one of its methods."
        )
    try:
        return owner.get_submodule(name)
    except AttributeError:
        names = [each for each, _ in owner.get_submodule("").named_modules() if each]
        close = [each for each in names if each.endswith(f".{name}")]
        close = close or difflib.get_close_matches(name, names) or names
        raise ValueError(
            f"`perturb_at={name!r}` names no layer of the model. Did you mean one of {close[:5]}?"
        ) from None
