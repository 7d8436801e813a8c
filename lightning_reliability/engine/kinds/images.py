"""Split and collate a detector's batches: images of any size, each with its own objects.

`batch_fields` reads such a batch one level deep. One field has the images, as a tensor or a list.
The targets are a list of dicts, or a list of boxes beside a list of labels.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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
from lightning_reliability.tensors.trees import map_leaves

# The field in which Hugging Face's detectors get a mask of the pixels that are no padding.
_PIXEL_MASK = "pixel_mask"


@dataclass(frozen=True)
class Images(InputKind):
    """A detector's inputs. Only an image's own pixels get noise.

    Its padding is put back for each call, since boxes may be shares of the padded size.
    """

    objects: ObjectFilter

    left_out_key = "images_without_objects"
    box_calls = BOX_CALLS

    def holds(self, batch: Any) -> bool:
        return self.read(batch) is not None and images_in(batch) == self.noisy

    def split(self, batch: Any, indices: Indices = unknown_indices) -> list[Example]:
        if not self.holds(batch):
            return []
        columns = batch_fields(batch)
        count = len(columns[str(self.noisy)])
        targets = targets_in(batch)
        if targets is not None and len(columns[targets]) != count:
            raise ValueError(f"The batch has {count} images but {len(columns[targets])} targets.")
        return [
            self._example(batch, targets, row, index) for row, index in enumerate(indices(count))
        ]

    def _example(self, batch: Any, targets: str | None, row: int, index: int | None) -> Example:
        """Take one row out of a batch, whose field `targets` has the labelled boxes."""
        columns = batch_fields(batch)
        images = columns.pop(str(self.noisy))
        items = {
            name: _with_tensors_changed(column[row], lambda tensor: host_tensor(tensor).clone())
            for name, column in columns.items()
            if _has_rows(column, len(images))
        }
        image = host_tensor(images[row])
        if _PIXEL_MASK in items:
            is_own_pixel = items[_PIXEL_MASK] != 0
            image = image[:, is_own_pixel.any(1)][:, :, is_own_pixel.any(0)]
        parts = {str(self.noisy): image}
        target = None
        if targets is not None:
            target = OBJECTS
            parts[OBJECTS] = _labelled_objects(batch, targets, row)
        return Example(content_id(*parts.values()), index, parts, target, items)

    def targets_of(self, batch: Any) -> Tensor | None:
        first_image = batch_fields(batch)[str(self.noisy)][0]
        return _padded_targets(self.split(batch), first_image.device)

    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        def image_and_mask_shapes(example: Example) -> tuple[Any, Any]:
            mask = example.items.get(_PIXEL_MASK)
            return example.parts[str(self.noisy)].shape, getattr(mask, "shape", None)

        return grouped(examples, image_and_mask_shapes)

    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        return ImageStack(self, examples, device)

    def scored_by(self, score: Any) -> InputKind:
        return replace(self, objects=replace(self.objects, score=score))

    def examples_that_count(self, examples: list[Example]) -> list[Example]:
        return self.objects.examples_that_count(examples)

    @contextmanager
    def offering(
        self, batch: Any, examples: list[Example], offer: Callable[[list[Example]], None]
    ) -> Iterator[None]:
        """Offer copies once the step has run, since its boxes say which images count."""
        copies = [example.converted(torch.clone) for example in examples]
        with self.objects.listening(batch) if copies else nullcontext():
            yield
        offer(copies)

    def boxes(
        self,
        examples: Sequence[Example],
        perturbed: Callable[[], PerturbedModel],
        estimate: Estimate,
        counter: CallCounter,
    ) -> Boxes:
        return self.objects.boxes(examples, perturbed(), estimate, counter)


class ImageStack(Stack):
    """A group of images of one size."""

    def __init__(self, kind: Images, examples: Sequence[Example], device: torch.device) -> None:
        name = str(kind.noisy)
        images = torch.stack([example.parts[name] for example in examples]).to(device)
        super().__init__(kind, examples, device, {name: images})
        self._images_name = name

    @property
    def targets(self) -> Tensor | None:
        return _padded_targets(self.examples, self.device)

    def collate(self, rows: Tensor, noisy: Tensor | None) -> Any:
        images = self.parts[self._images_name][rows.to(self.device)] if noisy is None else noisy
        items_by_row = [self.examples[row].items for row in rows.tolist()]
        if _PIXEL_MASK in items_by_row[0]:
            images = self._padded(images, [items[_PIXEL_MASK] for items in items_by_row])
        if not self._images_name:
            return _images_like(self.template, images)

        columns = batch_fields(self.template)
        for name, empty in columns.items():
            if name == self._images_name:
                columns[name] = _images_like(empty, images)
            elif name in items_by_row[0]:
                columns[name] = self._column_like(empty, [items[name] for items in items_by_row])
        return _with_fields(self.template, columns)

    def _padded(self, images: Tensor, masks: list[Tensor]) -> Tensor:
        """Put each image where its mask says, in zeros of the mask's size."""
        marked = torch.stack([mask != 0 for mask in masks]).to(self.device)[:, None]
        rectangle = marked.any(2, keepdim=True) & marked.any(3, keepdim=True)
        inside = rectangle.expand(-1, images.shape[1], -1, -1)
        return images.new_zeros(inside.shape).masked_scatter(inside, images)

    def _column_like(self, empty: Any, entries: list[Any]) -> Any:
        """Copy each row's entry to the device, and stack them if the loader's field is a tensor."""
        copies = [
            _with_tensors_changed(entry, lambda tensor: tensor.to(self.device, copy=True))
            for entry in entries
        ]
        return torch.stack(copies) if isinstance(empty, Tensor) else copies


def _images_like(empty: Any, images: Tensor) -> Any:
    """Return the images as a tensor, a list or a tuple, whichever the loader's field is."""
    return images if isinstance(empty, Tensor) else type(empty)(images)


def _padded_targets(examples: Sequence[Example], device: torch.device) -> Tensor | None:
    objects = [example.y for example in examples if example.y is not None]
    return padded_objects(objects).to(device) if objects else None


def _with_tensors_changed(tree: Any, change: Callable[[Tensor], Tensor]) -> Any:
    return map_leaves(tree, lambda _, leaf: change(leaf) if isinstance(leaf, Tensor) else leaf)


# The fields of a detector's batch


def batch_fields(batch: Any) -> dict[str, Any]:
    """Return a batch's fields by key or position. One that is the whole batch has the name ""."""
    if isinstance(batch, Mapping):
        return {str(key): column for key, column in batch.items()}
    if isinstance(batch, list | tuple) and not _are_images(batch):
        return {str(position): column for position, column in enumerate(batch)}
    return {"": batch}


def images_in(batch: Any) -> str | None:
    """Return the name of the first field that has images, if any does."""
    return next((name for name, column in batch_fields(batch).items() if _are_images(column)), None)


def targets_in(batch: Any) -> str | None:
    """Return the name of the field that has the labelled boxes, if any does."""
    for name, column in batch_fields(batch).items():
        if _are_target_dicts(column):
            return name
    lists = _box_and_label_lists(batch)
    return None if lists is None else lists.boxes


def without_images(batch: Any) -> Any:
    """Return the template of a batch, in which each field keeps its type and loses its rows."""
    columns = batch_fields(batch)
    count = len(columns[str(images_in(batch))])
    for name, column in columns.items():
        if _has_rows(column, count):
            columns[name] = copy.deepcopy(column[:0])
    return _with_fields(batch, columns)


def _with_fields(batch: Any, columns: dict[str, Any]) -> Any:
    """Return a batch of the same type as `batch`, with `columns` as its fields."""
    if "" in columns:
        return columns[""]
    if isinstance(batch, Mapping):
        filled = copy.copy(batch) if isinstance(batch, MutableMapping) else dict(batch)
        filled.update({key: columns[str(key)] for key in batch})
        return filled
    is_named_tuple = hasattr(type(batch), "_fields")
    if is_named_tuple:
        return type(batch)(*columns.values())
    return type(batch)(columns.values())


def _has_rows(column: Any, count: int) -> bool:
    has_length = isinstance(column, list | tuple) or getattr(column, "ndim", 0) > 0
    return has_length and len(column) == count


def _is_list_of(column: Any, entry_type: type) -> bool:
    """Return whether a field is a list or a tuple of that type alone, and is not empty."""
    if not isinstance(column, list | tuple) or not column:
        return False
    return all(isinstance(entry, entry_type) for entry in column)


def _are_images(column: Any) -> bool:
    if isinstance(column, Tensor):
        return column.ndim == 4
    return _is_list_of(column, Tensor) and all(image.ndim == 3 for image in column)


def _are_target_dicts(column: Any) -> bool:
    return _is_list_of(column, Mapping) and all("boxes" in target for target in column)


class _ObjectLists(NamedTuple):
    """The names of a list of each image's boxes, and of a list of their labels."""

    boxes: str
    labels: str


def _box_and_label_lists(batch: Any) -> _ObjectLists | None:
    """Find the targets of a batch that has its boxes and its labels as two lists of tensors."""
    if images_in(batch) is None:
        return None
    lists = {
        name: column for name, column in batch_fields(batch).items() if _is_list_of(column, Tensor)
    }
    for name, column in lists.items():
        if all(boxes.ndim == 2 and boxes.shape[1] == 4 for boxes in column):
            labels = _labels_beside(column, lists)
            if labels is not None:
                return _ObjectLists(name, labels)
    return None


def _labels_beside(boxes_by_image: Sequence[Tensor], lists: dict[str, Any]) -> str | None:
    """Return the name of a list that has an integer for each box, a telling name first."""
    shapes = [boxes.shape[:1] for boxes in boxes_by_image]
    candidates = [
        name
        for name, column in lists.items()
        if [labels.shape for labels in column] == shapes and not column[0].is_floating_point()
    ]
    for name in candidates:
        if "label" in name or "class" in name:
            return name
    return candidates[0] if candidates else None


def _labelled_objects(batch: Any, targets: str, row: int) -> Tensor:
    """Return one image's boxes with their classes, from the field `targets` of its batch."""
    columns = batch_fields(batch)
    if _are_target_dicts(columns[targets]):
        return objects_of(columns[targets][row])
    lists = _box_and_label_lists(batch)
    assert lists is not None
    return objects_of({"boxes": columns[targets][row], "labels": columns[lists.labels][row]})
