"""The model as a function of the one tensor that gets the noise, wherever that tensor is."""

from __future__ import annotations

import difflib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor, nn

from lightning_reliability.model.checks import check_can_get_noise
from lightning_reliability.model.inputs import Arguments, Key
from lightning_reliability.model.managed import ManagedModel
from lightning_reliability.model.modules import module_of
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.noise.base import Noise
from lightning_reliability.noise.columns import JoinedTensors
from lightning_reliability.scores.base import Score
from lightning_reliability.tensors.rows import blend

Model = Callable[..., Any]
# Each of the clean passes that read a layer's output has at most so many rows.
_CAPTURED_ROWS = 32
# A message suggests so many names of layers at most.
_MOST_SUGGESTIONS = 5


class CallScheduler(Protocol):
    """Runs each model call, where other processes must make theirs at the same time."""

    def run(self, call: Callable[[], Any], x: Tensor | None) -> Any:
        """Return the result of `call`. A backward pass to `x` may follow, unless that is None."""


@dataclass
class PerturbedModel(ABC):
    """The model as a function of the tensor that gets the noise. Each subclass is one place for it.

    Attributes:
        arguments: The model's arguments for all inputs, without noise.
        clean_calls: What `clean` costs an input.
    """

    model: Model
    arguments: Arguments
    scheduler: CallScheduler | None

    clean_calls: ClassVar[int] = 0

    @property
    @abstractmethod
    def template(self) -> Tensor:
        """A tensor with one row an input, on the model's device. It takes no model call."""

    @abstractmethod
    def __call__(self, x: Tensor, index: Tensor) -> Any:
        """Return the outputs for the inputs `index`, with `x` in place of their clean tensor."""

    @property
    def known_traits(self) -> ModelTraits | None:
        """The traits, if the package calls the model in a way that leaves nothing to test."""
        return None

    @property
    def default_batch_size(self) -> int | None:
        """How many rows suit one call, if that is known without trying the model."""
        return None

    def clean(self) -> Tensor:
        """Return the tensor that gets the noise, for every input."""
        return self.template

    def noise_for(self, noise: Noise) -> Noise:
        """Return the user's noise as it acts on that tensor."""
        return noise

    def score_for(self, score: Score | None) -> Score | None:
        """Return the user's score as it acts on these outputs."""
        return score

    def kept_as(self, noisy: Tensor, outputs: Any) -> Tensor:
        """Return the form in which the draws `noisy`, which gave `outputs`, are best run again."""
        return noisy

    def remember(self, index: Tensor, outputs: Any) -> None:  # noqa: B027
        """Take note of the outputs of the inputs `index` without noise, if they are needed."""

    def doubts(self) -> list[str]:
        """Return the reasons why the model may get other inputs than the noise stands for."""
        return []

    def counterexamples_for_the_user(self, x: Tensor, index: Tensor, found: Tensor) -> Any:
        """Return the counterexamples `x` of the inputs `index` in the form that the user gets."""
        return x

    def _with_edit(self, edit: Callable[[Any], Any], index: Tensor, x: Tensor | None) -> Any:
        """Return the model's result for the inputs `index`, after `edit` has changed the batch."""
        arguments = self.arguments.take(index)
        if isinstance(self.model, ManagedModel):
            arguments = replace(arguments, parts={**arguments.parts, "edit": edit})
        else:
            arguments = replace(arguments, parts=edit(arguments.parts))
        return self._scheduled(lambda: arguments.apply(self.model), x)

    def _scheduled(self, call: Callable[[], Any], x: Tensor | None) -> Any:
        return call() if self.scheduler is None else self.scheduler.run(call, x)


@dataclass
class PerturbedInput(PerturbedModel):
    """The model with noise on the part `key` of its arguments."""

    key: Key

    @property
    def template(self) -> Tensor:
        return self.arguments.parts[self.key]

    def __call__(self, x: Tensor, index: Tensor) -> Any:
        arguments = self.arguments.take(index, {self.key: x})
        return self._scheduled(lambda: arguments.apply(self.model), x)


@dataclass
class PerturbedTensors(PerturbedModel):
    """The model with noise on the tensors that `Columns` names, which are `joined` into one."""

    joined: JoinedTensors

    @classmethod
    def of(
        cls, model: Model, arguments: Arguments, noise: Noise, scheduler: CallScheduler | None
    ) -> PerturbedTensors:
        if isinstance(model, ManagedModel):
            batch, _ = model.clean_batch()
            joined = JoinedTensors.of(noise, batch, model.input_names)
        else:
            joined = JoinedTensors.of(noise, arguments.parts)
        check_can_get_noise(joined.values)
        return cls(model, arguments, scheduler, joined)

    @property
    def template(self) -> Tensor:
        return self.joined.values

    def noise_for(self, noise: Noise) -> Noise:
        return self.joined.noise

    def __call__(self, x: Tensor, index: Tensor) -> Any:
        return self._with_edit(lambda batch: self.joined.into(batch, x), index, x)


@dataclass
class PerturbedLayer(PerturbedModel):
    """The model with noise on the output of `layer`."""

    layer: nn.Module
    layer_name: str
    rows_a_clean_pass: int

    clean_calls = 1

    @classmethod
    def of(
        cls,
        model: Model,
        arguments: Arguments,
        name: str,
        scheduler: CallScheduler | None,
        batch_size: int | None = None,
    ) -> PerturbedLayer:
        """Return the model with noise on the layer that has this dotted `name`."""
        rows = _CAPTURED_ROWS if batch_size is None else min(batch_size, _CAPTURED_ROWS)
        return cls(model, arguments, scheduler, _find_layer(model, name), name, rows)

    @property
    def template(self) -> Tensor:
        tensors = [part for part in self.arguments.parts.values() if isinstance(part, Tensor)]
        device = next((tensor.device for tensor in tensors if not tensor.is_cpu), "cpu")
        return torch.zeros(len(self.arguments), 1, device=device)

    def clean(self) -> Tensor:
        rows = torch.arange(len(self.arguments), device="cpu")
        # One row first, so that a layer whose first axis is time cannot pass by chance.
        batches = (rows[:1], *rows[1:].split(self.rows_a_clean_pass))
        clean = torch.cat([self._layer_output(index) for index in batches if len(index)])
        check_can_get_noise(clean, f"The output of {self.layer_name!r}")
        return clean

    def __call__(self, x: Tensor, index: Tensor) -> Any:
        def substitute(_layer: nn.Module, _inputs: Any, output: Any) -> Any:
            if isinstance(output, Tensor):
                return self._with_clean_padding(x, output, index)
            return (self._with_clean_padding(x, output[0], index), *output[1:])

        return self._scheduled(lambda: self._call_with_hook(substitute, index), x)

    def _with_clean_padding(self, noisy: Tensor, clean: Tensor, index: Tensor) -> Tensor:
        """Return the `noisy` output of the layer, with the `clean` one on any padded steps."""
        unpadded = self.model.unpadded if isinstance(self.model, ManagedModel) else None
        if unpadded is None or noisy.ndim <= 2 or noisy.shape[1] != unpadded.shape[1]:
            return noisy
        return blend(unpadded[index.to(unpadded.device)], noisy, clean)

    def _call_with_hook(self, hook: Callable[..., Any], index: Tensor) -> Any:
        with self.layer.register_forward_hook(hook):
            return self.arguments.take(index).apply(self.model)

    def _layer_output(self, index: Tensor) -> Tensor:
        """Return what the layer gives for the inputs `index`, and check that it can get noise."""
        outputs: list[Any] = []

        def note(_layer: nn.Module, _inputs: Any, output: Any) -> None:
            first = output[0] if type(output) in (tuple, list) else output
            outputs.append(first.detach().clone() if isinstance(first, Tensor) else first)

        self._scheduled(lambda: self._call_with_hook(note, index), None)
        argument = f"`perturb_at={self.layer_name!r}`"
        if len(outputs) != 1:
            raise ValueError(
                f"{argument} names a layer that the model calls {len(outputs)} times. Name one "
                "that it calls once, by `layer(...)` and not by `layer.forward(...)`."
            )
        output = outputs[0]
        if not isinstance(output, Tensor) or output.shape[:1] != index.shape:
            got = list(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise ValueError(
                f"{argument} must give a tensor with the batch as its first dimension, but for "
                f"{len(index)} row(s) it gave {got}. Name another layer."
            )
        return output


def _find_layer(model: Model, name: str) -> nn.Module:
    module = module_of(model)
    if module is None:
        raise TypeError(
            f"`perturb_at` needs the model to be a module, got a {type(model).__name__}. Pass the "
            "module itself, or one of its methods."
        )
    try:
        return module.get_submodule(name)
    except AttributeError:
        suggestions = _similar_layer_names(module, name)[:_MOST_SUGGESTIONS]
        raise ValueError(
            f"`perturb_at={name!r}` names no layer of the model. Did you mean one of {suggestions}?"
        ) from None


def _similar_layer_names(module: nn.Module, name: str) -> list[str]:
    """Return the layers' names that end in `name`, or else those like it, or else all."""
    # A wrapper may hand `get_submodule` on to the module that the names start from.
    names = [path for path, _ in module.get_submodule("").named_modules() if path]
    longer_names = [path for path in names if path.endswith(f".{name}")]
    if longer_names:
        return longer_names
    close_names = difflib.get_close_matches(name, names)
    return close_names if close_names else names
