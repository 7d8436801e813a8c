"""Detectors' outputs and labelled objects as tensors, and the overlap of boxes.

Detections are [rows, boxes, 6]: four corners, the class, and the logit of the confidence. Objects
are [rows, objects, 5], without the confidence. A class of -1 marks an empty place.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

CLASS, LOGIT = 4, 5
# The most boxes of one image that count, as many as the usual detectors return.
MOST_BOXES = 300
FORMATS = "dicts of `boxes`, `scores` and `labels` in a list, or `logits` and `pred_boxes`"
_KEYS = {"boxes", "scores", "labels"}


def has_queries(outputs: Any) -> bool:
    """Whether they are as Hugging Face's, whose boxes are shares of the image's size."""
    return isinstance(outputs, Mapping) and {"logits", "pred_boxes"} <= outputs.keys()


def are_detections(outputs: Any) -> bool:
    if isinstance(outputs, list | tuple) and outputs:
        return all(isinstance(each, Mapping) and each.keys() >= _KEYS for each in outputs)
    return has_queries(outputs)


def has_background(outputs: Any) -> bool:
    """Whether the last logit means "no object", as under DETR's softmax. Most queries choose it."""
    if not has_queries(outputs):
        return False
    largest, chosen = outputs["logits"].max(-1)
    return bool(((chosen == outputs["logits"].shape[-1] - 1) & (largest > 0)).float().mean() > 0.25)


def detections(outputs: Any, background: bool) -> Tensor:
    if isinstance(outputs, Tensor) and outputs.shape[1:] == (MOST_BOXES, 6):
        return outputs
    if not are_detections(outputs):
        raise TypeError(f"A detector must return {FORMATS}, got a {type(outputs).__name__}.")
    if has_queries(outputs):
        return _filled(_from_queries(outputs["logits"].float(), outputs["pred_boxes"], background))
    return torch.cat([_filled(_from_list(each)[None]) for each in outputs])


def _from_list(found: Mapping[str, Tensor]) -> Tensor:
    logits = found["scores"].float().logit(1e-7)
    columns = [found["boxes"].float().reshape(-1, 4), found["labels"][:, None], logits[:, None]]
    return torch.cat(columns, 1)[logits.argsort(descending=True)[:MOST_BOXES]]


def _from_queries(logits: Tensor, boxes: Tensor, background: bool) -> Tensor:
    if background:
        best, label = logits[..., :-1].max(-1, keepdim=True)
        logits = best - logits.scatter(-1, label, -torch.inf).logsumexp(-1, keepdim=True)
    kept, place = logits.flatten(1).topk(min(MOST_BOXES, logits[0].numel()))
    query, rows = place // logits.shape[-1], torch.arange(len(logits), device=place.device)[:, None]
    labels = label[rows, query, 0] if background else place % logits.shape[-1]
    return torch.cat([corners(boxes.float())[rows, query], labels[..., None], kept[..., None]], -1)


def _filled(found: Tensor) -> Tensor:
    return pad(found, (0, 0, 0, MOST_BOXES - found.shape[1]), value=-1.0)


def corners(centered: Tensor) -> Tensor:
    center, size = centered.split(2, -1)
    return torch.cat([center - size / 2, center + size / 2], -1)


def objects_of(target: Mapping[str, Any]) -> Tensor:
    """One image's labels, as torchvision has them, or with `class_labels` as Hugging Face has."""
    centered = "class_labels" in target
    if (labels := target.get("class_labels" if centered else "labels")) is None:
        raise ValueError(f"A target has `boxes` but no `labels`. Its keys are {list(target)}.")
    boxes, labels = (torch.as_tensor(x).as_subclass(Tensor) for x in (target["boxes"], labels))
    boxes = boxes.reshape(0, 4) if not boxes.numel() else boxes
    if boxes.ndim != 2 or boxes.shape[1] != 4 or labels.shape != boxes.shape[:1]:
        raise ValueError(
            f"A target has `boxes` of shape {list(boxes.shape)} and labels of shape "
            f"{list(labels.shape)}. Give four numbers and one label for each box."
        )
    given, boxes = boxes, (corners(boxes) if centered else boxes).float()
    sound = boxes.isfinite().all(1) & (boxes[:, 2:] > boxes[:, :2]).all(1) & (labels >= 0)
    if not (sound := sound & (given <= 1.001).all(1) if centered else sound).all():
        form = (
            "its center, width and height as shares of the image"
            if centered
            else "its corners (x1, y1, x2, y2), with x2 > x1 and y2 > y1"
        )
        raise ValueError(
            f"The box {given[~sound][0].tolist()} with the label {labels[~sound][0].item()} is "
            f"malformed. Give {form}, and a label of 0 or more."
        )
    return torch.cat([boxes, labels[:, None]], 1).detach().cpu()


def padded_objects(objects: Sequence[Tensor]) -> Tensor:
    most = max(1, *map(len, objects))
    return torch.stack([pad(x, (0, 0, 0, most - len(x)), value=-1.0) for x in objects])


def overlaps(objects: Tensor, found: Tensor) -> Tensor:
    """The IoU [rows, objects, boxes]; zero between two classes, and for empty places."""
    first, second = objects[:, :, None], found[:, None]
    sides = first[..., 2:4].minimum(second[..., 2:4]) - first[..., :2].maximum(second[..., :2])
    shared = _area(sides.clamp(min=0))
    union = _area(first[..., 2:4] - first[..., :2]) + _area(second[..., 2:4] - second[..., :2])
    alike = (first[..., CLASS] == second[..., CLASS]) & (first[..., CLASS] >= 0)
    return (shared / (union - shared).clamp(min=1e-12)).masked_fill(~alike, 0)


def _area(sides: Tensor) -> Tensor:
    return sides[..., 0] * sides[..., 1]
