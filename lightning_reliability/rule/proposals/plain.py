"""Propose what is measured of a plain model, which has no step to watch.

    evaluate(model, loader, Gaussian(0.1))

Here the call is simply the model. What is left to find out is which parts of a batch it takes, as
`model(x)` or as `model(input_ids=..., attention_mask=...)`, and which part holds the targets.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import Guide, MeasuredCall
from lightning_reliability.engine.calls.options import CallOptions
from lightning_reliability.engine.inputs.batches import TARGET_KEYS, read_batch, row_parts
from lightning_reliability.engine.kinds.images import images_in, targets_in
from lightning_reliability.engine.runtime import Runtime, data_device_of
from lightning_reliability.model.forms import Entrance
from lightning_reliability.model.inputs import ONLY_STRINGS, Arguments
from lightning_reliability.model.modules import module_of
from lightning_reliability.model.tables.predictors import TableModel
from lightning_reliability.rule.proposals import Proposal
from lightning_reliability.rule.proposals.detector import detector_call, images_of, is_a_detector
from lightning_reliability.rule.proposals.first_batch import FirstBatch, whole_batch
from lightning_reliability.rule.proposals.targets import TargetClues
from lightning_reliability.scores.base import BuiltInScore
from lightning_reliability.scores.boxes import are_detections
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.tensors.strings import are_code_points, are_strings, decoded
from lightning_reliability.tensors.trees import detached_copy, is_graph, leaves


class PlainModel:
    """A model as a function of a batch. It gets the inputs, or the keys that it takes by name.

    Attributes:
        entrance: It gives those arguments the form that the model needs.
    """

    def __init__(
        self, model: Callable[..., Any], options: CallOptions, entrance: Entrance | None = None
    ) -> None:
        self.entrance = Entrance(model) if entrance is None else entrance
        self.model = model
        self.options = options
        self._network = options.network(model)
        self._parameter_names = _parameter_names(model)

    def __call__(self, batch: Any) -> Any:
        return self.apply(self._network, batch)

    @property
    def call_text(self) -> str:
        """What is called, in words."""
        if isinstance(self.model, TableModel):
            return self.model.call_text
        return self.options.forward_text

    def apply(self, network: Callable[..., Any], batch: Any) -> Any:
        """Call a network with the arguments that the model takes from the batch."""
        return self.arguments(batch).apply_through(self.entrance, network)

    def find_its_form(self, batch: Any, runtime: Runtime) -> None:
        """Try the model where nothing watches it, if it might need its arguments cast."""
        if len(self.entrance.forms_to_try(self.arguments(batch).parts)) > 1:
            with torch.no_grad(), runtime.precision():
                self(detached_copy(batch))

    def arguments(self, batch: Any) -> Arguments:
        """Return the arguments that the model takes from the batch."""
        fields = self._fields_by_name(batch)
        if fields is not None:
            taken = {name: fields[name] for name in self._parameter_names if name in fields}
            return Arguments(taken, named=True)
        if self.options.unpack is None:
            if is_graph(batch):
                return Arguments({0: batch}, named=False)
            if targets_in(batch) is not None or images_in(batch) == "":
                images = images_of(batch)
                if not isinstance(images, Tensor):
                    images = list(images)
                return Arguments({0: images}, named=False)
        pair = read_batch(batch, self.options.unpack)
        assert pair is not None
        return Arguments.of(pair[0])

    def takes_labels(self, batch: Any) -> bool:
        """Say whether the model gets the labels too, as Hugging Face's models do."""
        fields = self._fields_by_name(batch)
        if fields is None:
            return False
        # The first parameter is an input, whatever it is called.
        names = [name for name in self._parameter_names[1:] if name in TARGET_KEYS]
        return any(isinstance(fields.get(name), Tensor) for name in names)

    def _fields_by_name(self, batch: Any) -> Mapping[str, Any] | None:
        """Return the batch's fields, if the model's first parameters are named after them."""
        if self.options.unpack is not None or self.options.forward is not None:
            return None
        if isinstance(batch, Mapping) and any(name in batch for name in self._parameter_names[:2]):
            return batch
        takes_parts_of_a_graph = self._parameter_names[:1] in (["x"], ["edge_index"])
        if takes_parts_of_a_graph and is_graph(batch):
            return batch.to_dict()
        return None


def _parameter_names(model: Callable[..., Any]) -> list[str]:
    """Return the names in the model's signature without `**kwargs`, or none if it has none."""
    try:
        parameters = inspect.signature(getattr(model, "forward", model)).parameters.values()
    except (TypeError, ValueError):
        return []
    return [parameter.name for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD]


def plain_proposals(plain: PlainModel, batch: Any, runtime: Runtime) -> Iterator[Proposal]:
    """Yield the model's own call. A proof only settles how its padding and bytes are treated."""
    options = plain.options

    def clean_outputs(batch: Any) -> Any:
        with torch.no_grad(), runtime.precision():
            return plain(detached_copy(batch))

    if not options.on_strings and not leaves(plain.arguments(batch).parts):
        raise TypeError(ONLY_STRINGS)
    outputs = clean_outputs(batch)
    if is_a_detector(batch, options, returns_boxes=are_detections(outputs)):
        detector = detector_call(
            batch, whole_batch, options, clean_outputs, outputs, options.forward_text
        )
        # The measured call needs gradients, which `clean_outputs` does not give.
        score = detector.score
        yield Proposal(replace(detector, caller=lambda batch, rows: score.tensor(plain(batch))))
        return

    parts = row_parts(batch, batch)
    first = FirstBatch(batch, parts, whole_batch, options, understood=True)
    reaching = [name for name in first.names_of(plain.arguments(batch).parts) if name is not None]
    if options.unpack is not None and (None in first.usual_inputs or is_graph(batch)):
        yield Proposal(first.by_convention(plain.model))
        return
    target = first.target(TargetClues(reaching, outputs))
    pick = first.picker(outputs)
    measured = MeasuredCall(
        first.kind(reaching, target),
        lambda batch, rows: pick(plain(batch)),
        _score_for_text(options.score, target, parts) if are_strings(outputs) else options.score,
        description=(plain.call_text, options.targets_text(target)),
    )
    yield Proposal(measured, expected=pick(outputs))
    # Later checks name what fails the proof, such as rows that depend on each other.
    yield Proposal(measured)


def _score_for_text(score: Any, target: str | None, parts: dict[str, Tensor]) -> Any:
    """Return the score for outputs that are text. The user's own gets its targets as strings."""
    if score is None:
        return WordErrors()
    if isinstance(score, BuiltInScore) or target is None or target in parts:
        return score

    def score_on_strings(outputs: Any, targets: Any) -> Any:
        return score(outputs, decoded(targets) if are_code_points(targets) else targets)

    return score_on_strings


def guide_of(
    surrogate: Callable[..., Any], measured: MeasuredCall, options: CallOptions, runtime: Runtime
) -> Guide:
    """Return the surrogate's call, which gets a batch's inputs as a plain model would."""
    entrance = Entrance.of_a_surrogate(surrogate, [data_device_of(runtime)])
    plain = PlainModel(surrogate, replace(options, forward=None), entrance)

    def caller(batch: Any, rows: int) -> Any:
        if measured.on_inputs:
            return Arguments.of(batch).apply_through(entrance, surrogate)
        return plain(batch)

    return Guide(caller, module_of(surrogate))
