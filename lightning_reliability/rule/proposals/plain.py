"""What is measured of a plain model: its own call, on the inputs that the batch holds for it."""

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
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.inputs import ONLY_STRINGS, Arguments
from lightning_reliability.model.modules import module_of
from lightning_reliability.rule.proposals.detector import detector_call, images_of, is_a_detector
from lightning_reliability.rule.proposals.first_batch import FirstBatch
from lightning_reliability.rule.proposals.proposal import Proposal
from lightning_reliability.scores.base import BuiltIn
from lightning_reliability.scores.boxes import are_detections
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.tensors.strings import are_codes, are_strings, decoded
from lightning_reliability.tensors.trees import copied, is_graph, leaves


class PlainModel:
    """A model as a function of a batch. It gets the inputs, or the keys that it takes by name."""

    def __init__(self, model: Callable[..., Any], options: CallOptions) -> None:
        self.model = model
        self.options = options
        self._network = options.network(model)
        try:
            signature = inspect.signature(getattr(model, "forward", model))
            self._names = [k for k, v in signature.parameters.items() if v.kind != v.VAR_KEYWORD]
        except (TypeError, ValueError):
            self._names = []

    def __call__(self, batch: Any) -> Any:
        return self.apply(self._network, batch)

    def apply(self, network: Callable[..., Any], batch: Any) -> Any:
        return self.arguments(batch).apply(network)

    def arguments(self, batch: Any) -> Arguments:
        if (named := self._by_name(batch)) is not None:
            return Arguments({name: named[name] for name in self._names if name in named}, True)
        if self.options.unpack is None and is_graph(batch):
            return Arguments({0: batch}, False)
        if self.options.unpack is None and (
            targets_in(batch) is not None or images_in(batch) == ""
        ):
            images = images_of(batch)
            return Arguments({0: images if isinstance(images, Tensor) else list(images)}, False)
        pair = read_batch(batch, self.options.unpack)
        assert pair is not None
        return Arguments.of(pair[0])

    def takes_labels(self, batch: Any) -> bool:
        """Whether it judges its outputs itself, as Hugging Face's models do."""
        named = self._by_name(batch) or {}
        return any(
            isinstance(named.get(key), Tensor)
            for key in self._names
            if key in TARGET_KEYS and key not in self._names[:1]
        )

    def _by_name(self, batch: Any) -> Mapping[str, Any] | None:
        """The batch's fields, if the model's first arguments are named after them."""
        if self.options.unpack is not None or self.options.forward is not None:
            return None
        if isinstance(batch, Mapping) and any(name in batch for name in self._names[:2]):
            return batch
        takes_parts = self._names[:1] in (["x"], ["edge_index"])
        return batch.to_dict() if takes_parts and is_graph(batch) else None


def plain_proposals(plain: PlainModel, batch: Any, runtime: Runtime) -> Iterator[Proposal]:
    """The model's own call. Only its padding and its bytes need a proof."""
    options = plain.options

    def on_batch(batch: Any) -> Any:
        with torch.no_grad(), runtime.precision():
            return plain(copied(batch))

    if not options.on_strings and not leaves(plain.arguments(batch).parts):
        raise TypeError(ONLY_STRINGS)
    outputs = on_batch(batch)
    if is_a_detector(batch, options, are_detections(outputs)):
        found = detector_call(batch, all_of, options, on_batch, outputs, options.forward_text)
        yield Proposal(replace(found, caller=lambda batch, rows: found.score.tensor(plain(batch))))
        return
    parts = row_parts(batch, batch)
    first = FirstBatch(batch, parts, all_of, options, understood=True)
    reaching = [name for name in first.names_of(plain.arguments(batch).parts) if name is not None]
    if options.unpack is not None and (None in first.usual_inputs or is_graph(batch)):
        yield Proposal(first.by_convention(plain.model))
        return
    target = first.target(reaching, outputs)
    pick = first.picker(outputs)
    measured = MeasuredCall(
        first.kind(reaching, target),
        lambda batch, rows: pick(plain(batch)),
        _for_text(options.score, target, parts) if are_strings(outputs) else options.score,
        (options.forward_text, options.targets_text(target)),
    )
    yield Proposal(measured, pick(outputs))
    # Later checks name what fails the proof, such as rows that depend on each other.
    yield Proposal(measured)


def _for_text(score: Any, target: str | None, parts: dict[str, Tensor]) -> Any:
    """A score of the user's own gets targets that are text as strings."""
    if score is None or isinstance(score, BuiltIn) or target is None or target in parts:
        return score or WordErrors()
    return lambda outputs, rows: score(outputs, decoded(rows) if are_codes(rows) else rows)


def guide_of(surrogate: Callable[..., Any], measured: MeasuredCall, options: CallOptions) -> Guide:
    """It gets the batch's inputs as a plain model would."""
    plain = PlainModel(surrogate, replace(options, forward=None))

    def caller(batch: Any, rows: int) -> Any:
        return Arguments.of(batch).apply(surrogate) if measured.on_inputs else plain(batch)

    return Guide(caller, module_of(surrogate))


def all_of(batch: Any) -> Any:
    """Selects all of a batch, where it has only one loader's part."""
    return batch
