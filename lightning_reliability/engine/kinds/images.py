"""Split and collate a detector's batches: images of any size, each with its own objects."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.kinds.base import (
    Boxes,
    Indices,
    InputKind,
    Stack,
    grouped,
    host_tensor,
    unknown_indices,
)
from lightning_reliability.engine.kinds.example import OBJECTS, Example, content_id
from lightning_reliability.engine.kinds.objects import BOX_CALLS, ObjectFilter
from lightning_reliability.estimate import Estimate
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.scores.boxes import objects_of, padded_objects
from lightning_reliability.tensors.trees import mapped

MASK = "pixel_mask"


def _are_images(part: Any) -> bool:
    if isinstance(part, Tensor):
        return part.ndim == 4
    listed = isinstance(part, list | tuple) and len(part) > 0
    return listed and all(isinstance(each, Tensor) and each.ndim == 3 for each in part)


def _are_targets(part: Any) -> bool:
    listed = isinstance(part, list | tuple) and len(part) > 0
    return listed and all(isinstance(each, Mapping) and "boxes" in each for each in part)


def fields(batch: Any) -> dict[str, Any]:
    """By key or position. Images that are the whole batch have the empty name."""
    if isinstance(batch, Mapping):
        return {str(key): each for key, each in batch.items()}
    if isinstance(batch, list | tuple) and not _are_images(batch):
        return {str(at): each for at, each in enumerate(batch)}
    return {"": batch}


def images_in(batch: Any) -> str | None:
    return next((name for name, each in fields(batch).items() if _are_images(each)), None)


def targets_in(batch: Any) -> str | None:
    found = (name for name, each in fields(batch).items() if _are_targets(each))
    return next(found, None) or next(iter(_lists_of_objects(batch)), None)


def _lists_of_objects(batch: Any) -> tuple[str, ...]:
    """The names of a list of each image's boxes and of one of their labels, if there are both."""
    lists = {
        name: each
        for name, each in fields(batch).items()
        if isinstance(each, list | tuple) and each and all(isinstance(x, Tensor) for x in each)
    }
    for name, boxes in lists.items() if images_in(batch) is not None else ():
        if all(x.ndim == 2 and x.shape[1] == 4 for x in boxes):
            shapes = [x.shape[:1] for x in boxes]
            labels = [
                key
                for key, own in lists.items()
                if [x.shape for x in own] == shapes and not own[0].is_floating_point()
            ]
            if labels:
                return name, next(
                    (key for key in labels if "label" in key or "class" in key), labels[0]
                )
    return ()


def _objects(batch: Any, name: str, row: int) -> Tensor:
    own = fields(batch)
    if _are_targets(own[name]):
        return objects_of(own[name][row])
    return objects_of({"boxes": own[name][row], "labels": own[_lists_of_objects(batch)[1]][row]})


def _refilled(template: Any, values: dict[str, Any]) -> Any:
    if "" in values:
        return values[""]
    if isinstance(template, Mapping):
        made = copy.copy(template) if isinstance(template, MutableMapping) else dict(template)
        made.update({key: values[str(key)] for key in template})
        return made
    kind = type(template)
    return kind(*values.values()) if hasattr(kind, "_fields") else kind(values.values())


def without_images(batch: Any) -> Any:
    """A template: each field keeps its type, and loses its rows."""
    own = fields(batch)
    count = len(own[str(images_in(batch))])
    return _refilled(
        batch, {name: copy.deepcopy(x[:0]) if _by_row(x, count) else x for name, x in own.items()}
    )


def _by_row(part: Any, count: int) -> bool:
    return (isinstance(part, list | tuple) or getattr(part, "ndim", 0) > 0) and len(part) == count


def _moved(tree: Any, move: Callable[[Tensor], Tensor]) -> Any:
    return mapped(tree, lambda _, leaf: move(leaf) if isinstance(leaf, Tensor) else leaf)


@dataclass(frozen=True)
class Images(InputKind):
    """Only an image's own pixels get noise. Its padding stays: boxes may be shares of that."""

    objects: ObjectFilter

    left_out_key, box_calls = "images_without_objects", BOX_CALLS

    def holds(self, batch: Any) -> bool:
        return self.read(batch) is not None and images_in(batch) == self.noisy

    def split(self, batch: Any, indices: Indices = unknown_indices) -> list[Example]:
        if not self.holds(batch):
            return []
        own, name, targets, examples = fields(batch), str(self.noisy), targets_in(batch), []
        count = len(own[name])
        if targets is not None and len(own[targets]) != count:
            raise ValueError(f"The batch has {count} images but {len(own[targets])} targets.")
        for row, index in enumerate(indices(count)):
            items = {
                key: _moved(each[row], lambda x: host_tensor(x).clone())
                for key, each in own.items()
                if key != name and _by_row(each, count)
            }
            parts = {name: host_tensor(own[name][row])}
            if MASK in items:
                rows, columns = (items[MASK] != 0).any(1), (items[MASK] != 0).any(0)
                parts[name] = parts[name][:, rows][:, :, columns]
            if targets is not None:
                parts[OBJECTS] = _objects(batch, targets, row)
            target = None if targets is None else OBJECTS
            examples.append(Example(content_id(*parts.values()), index, parts, target, items))
        return examples

    def targets_of(self, batch: Any) -> Tensor | None:
        objects = [each.y for each in self.split(batch) if each.y is not None]
        device = fields(batch)[str(self.noisy)][0].device
        return padded_objects(objects).to(device) if objects else None

    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        def sizes(each: Example) -> tuple[Any, ...]:
            return each.parts[str(self.noisy)].shape, getattr(each.items.get(MASK), "shape", None)

        return grouped(examples, sizes)

    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        return ImageStack(self, examples, device)

    def scored_by(self, score: Any) -> InputKind:
        return replace(self, objects=replace(self.objects, score=score))

    def kept(self, examples: list[Example]) -> list[Example]:
        return self.objects.kept(examples)

    @contextmanager
    def offering(
        self, batch: Any, examples: list[Example], offer: Callable[[list[Example]], None]
    ) -> Iterator[None]:
        examples = [each.converted(torch.clone) for each in examples]
        with self.objects.listening(batch) if examples else nullcontext():
            yield
        offer(examples)

    def boxes(
        self,
        examples: Sequence[Example],
        perturbed: Callable[[], PerturbedModel],
        estimate: Estimate,
        counter: CallCounter,
    ) -> Boxes:
        return self.objects.boxes(examples, perturbed(), estimate, counter)


class ImageStack(Stack):
    def __init__(self, kind: Images, examples: Sequence[Example], device: torch.device) -> None:
        self._name = name = str(kind.noisy)
        images = torch.stack([each.parts[name] for each in examples]).to(device)
        super().__init__(kind, examples, device, {name: images})

    @property
    def targets(self) -> Tensor | None:
        objects = [each.y for each in self.examples if each.y is not None]
        return padded_objects(objects).to(self.device) if objects else None

    def collate(self, rows: Tensor, noisy: Tensor | None) -> Any:
        images = self.parts[self._name][rows.to(self.device)] if noisy is None else noisy
        chosen, values = [self.examples[row].items for row in rows.tolist()], dict[str, Any]()
        template = self.template
        if MASK in chosen[0]:
            inside = torch.stack([each[MASK] != 0 for each in chosen]).to(self.device)[:, None]
            inside = (inside.any(2, keepdim=True) & inside.any(3, keepdim=True)).expand(
                -1, images.shape[1], -1, -1
            )
            images = images.new_zeros(inside.shape).masked_scatter(inside, images)
        for name, empty in (fields(template) if self._name else {"": template}).items():
            if name == self._name:
                values[name] = images if isinstance(empty, Tensor) else type(empty)(images)
            elif name in chosen[0]:
                own = [
                    _moved(each[name], lambda x: x.to(self.device, copy=True)) for each in chosen
                ]
                values[name] = torch.stack(own) if isinstance(empty, Tensor) else own
            else:
                values[name] = empty
        return _refilled(template, values)
