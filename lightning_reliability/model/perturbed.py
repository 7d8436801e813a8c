"""The model as a function of the one tensor that gets the noise, wherever that tensor is."""

from __future__ import annotations

import difflib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from lightning_reliability.model.checks import check_noisy
from lightning_reliability.model.evaluation import module_of
from lightning_reliability.model.inputs import Arguments, Key
from lightning_reliability.model.managed import ManagedModel
from lightning_reliability.noise.text import TOKEN_LABELS, Texts, Typos
from lightning_reliability.tensors.rows import blend

Model = Callable[..., Any]
# Rows in each of the clean calls that read a layer's output.
_CAPTURED_ROWS = 32


class CallScheduler(Protocol):
    """Runs each model call, where other processes must make theirs at the same time."""

    def run(self, call: Callable[[], Any], x: Tensor | None) -> Any: ...


@dataclass
class PerturbedModel:
    """Noise goes on the part `key` of the arguments, or else on the output of `layer`.

    With `texts`, that part holds token ids, and the noise goes on the words behind them.
    """

    model: Model
    arguments: Arguments
    key: Key | None
    layer: nn.Module | None
    layer_name: str | None
    scheduler: CallScheduler | None = None
    texts: Texts | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        inputs: Any,
        perturb: Key | None,
        perturb_at: str | None,
        scheduler: CallScheduler | None,
        integers: str | None = None,
    ) -> PerturbedModel:
        if not callable(model):
            raise TypeError(f"`model` must be callable on a batch, got a {type(model).__name__}.")
        arguments = Arguments.of(inputs)
        if perturb_at is not None:
            return cls(
                model, arguments, None, _find_layer(model, perturb_at), perturb_at, scheduler
            )
        key = arguments.noisy_key(perturb, integers == "needs")
        check_noisy(arguments.parts[key], integers=integers is not None)
        return cls(model, arguments, key, None, None, scheduler)

    def with_typos(self, typos: Typos, targets: Tensor | None) -> PerturbedModel:
        if self.layer is not None:
            raise ValueError("Typos change the text itself. Leave `perturb_at` out.")
        if targets is not None and targets.shape[1:] == self.template.shape[1:]:
            raise ValueError(TOKEN_LABELS)
        batch = self.arguments.parts, str(self.key)
        batch = self.model.clean_batch() if isinstance(self.model, ManagedModel) else batch
        return replace(self, texts=Texts(typos, *batch))

    @property
    def template(self) -> Tensor:
        """A tensor with one row an input, on the model's device, at no call."""
        if self.texts is not None:
            return self.texts.options
        if self.layer is None:
            return self.arguments.parts[self.key]
        tensors = (each for each in self.arguments.parts.values() if isinstance(each, Tensor))
        device = next((each.device for each in tensors if not each.is_cpu), "cpu")
        return torch.zeros(len(self.arguments), 1, device=device)

    def clean(self, charge: Callable[[int], None]) -> Tensor:
        """The tensor that gets the noise, for every input. `charge` is told of any calls."""
        if self.layer is None:
            return self.template
        rows = torch.arange(len(self.arguments), device="cpu")
        # One row first, so that a layer whose first axis is time cannot pass by chance.
        parts = [
            self._captured(index)
            for index in (rows[:1], *rows[1:].split(_CAPTURED_ROWS))
            if len(index)
        ]
        charge(len(rows))
        clean = torch.cat(parts)
        check_noisy(clean, f"The output of {self.layer_name!r}")
        return clean

    def __call__(self, x: Tensor, index: Tensor) -> Any:
        """The outputs for the inputs `index`, with `x` in place of their clean tensor."""
        if self.texts is not None:
            arguments, edit = (
                self.arguments.take(index),
                partial(self.texts.edited, index=index, values=x),
            )
            managed = isinstance(self.model, ManagedModel)
            parts = {**arguments.parts, "edit": edit} if managed else edit(arguments.parts)
            return self._scheduled(lambda: replace(arguments, parts=parts).apply(self.model), None)
        if self.layer is None:
            assert self.key is not None
            arguments = self.arguments.take(index, {self.key: x})
            return self._scheduled(lambda: arguments.apply(self.model), x)

        def substitute(_: nn.Module, __: Any, output: Any) -> Any:
            clean = output if isinstance(output, Tensor) else output[0]
            kept = self.model.unpadded if isinstance(self.model, ManagedModel) else None
            padded = kept is not None and x.ndim > 2 and x.shape[1] == kept.shape[1]
            noisy = (
                blend(kept[index.to(kept.device)], x, clean) if kept is not None and padded else x
            )
            return noisy if isinstance(output, Tensor) else (noisy, *output[1:])

        return self._scheduled(lambda: self._hooked(substitute, index), x)

    def _scheduled(self, call: Callable[[], Any], x: Tensor | None) -> Any:
        return call() if self.scheduler is None else self.scheduler.run(call, x)

    def _hooked(self, hook: Callable[..., Any], index: Tensor) -> Any:
        assert self.layer is not None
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
