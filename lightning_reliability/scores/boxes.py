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

# The class and the logit are in these columns, after the corners (x1, y1, x2, y2).
CLASS = 4
LOGIT = 5
# At most this many boxes of one image count, which is as many as the usual detectors return.
MOST_BOXES = 300
FORMATS = "dicts of `boxes`, `scores` and `labels` in a list, or `logits` and `pred_boxes`"
_TORCHVISION_KEYS = {"boxes", "scores", "labels"}
# The last logit stands for "no object" if more than this share of the queries chooses it.
_LEAST_BACKGROUND_SHARE = 0.25
# A share of the image's size can be this large through rounding.
_LARGEST_SHARE = 1.001


def has_queries(outputs: Any) -> bool:
    """Tell whether the outputs are in Hugging Face's format, with logits and a box for each query.

    Such a box is a centre and a size, both as shares of the image's size.
    """
    return isinstance(outputs, Mapping) and {"logits", "pred_boxes"} <= outputs.keys()


def are_detections(outputs: Any) -> bool:
    """Tell whether the outputs are a detector's, in torchvision's format or in Hugging Face's."""
    if isinstance(outputs, list | tuple) and outputs:
        return all(
            isinstance(image, Mapping) and image.keys() >= _TORCHVISION_KEYS for image in outputs
        )
    return has_queries(outputs)


def has_background(outputs: Any) -> bool:
    """Tell whether the last logit of each query means "no object", as under DETR's softmax.

    It shows in that many queries choose that logit.
    """
    if not has_queries(outputs):
        return False
    largest, chosen = outputs["logits"].max(-1)
    chooses_last = (chosen == outputs["logits"].shape[-1] - 1) & (largest > 0)
    return bool(chooses_last.float().mean() > _LEAST_BACKGROUND_SHARE)


def detections(outputs: Any, background: bool) -> Tensor:
    """Return a detector's outputs as detections, the most confident first.

    Args:
        outputs: The outputs in either format, or an earlier result of this function.
        background: Whether the last logit of each query means "no object".
    """
    if isinstance(outputs, Tensor) and outputs.shape[1:] == (MOST_BOXES, LOGIT + 1):
        return outputs
    if not are_detections(outputs):
        raise TypeError(f"A detector must return {FORMATS}, got a {type(outputs).__name__}.")
    if has_queries(outputs):
        boxes = _from_queries(outputs["logits"].float(), outputs["pred_boxes"], background)
        return _padded(boxes, MOST_BOXES)
    return torch.stack([_padded(_from_torchvision(image), MOST_BOXES) for image in outputs])


def _from_torchvision(image: Mapping[str, Tensor]) -> Tensor:
    """Return the detections [boxes, 6] in the dict of one image."""
    logits = image["scores"].float().logit(eps=1e-7)
    columns = [image["boxes"].float().reshape(-1, 4), image["labels"][:, None], logits[:, None]]
    return torch.cat(columns, 1)[logits.argsort(descending=True)[:MOST_BOXES]]


def _from_queries(logits: Tensor, boxes: Tensor, background: bool) -> Tensor:
    """Return the detections in logits [rows, queries, classes] and boxes [rows, queries, 4].

    With a background, the logits share a softmax and a query detects only its best class. Without
    one, each logit has its own sigmoid, and each pair of a query and a class is a detection.
    """
    if background:
        best, best_class = logits[..., :-1].max(-1, keepdim=True)
        # A softmax probability's logit is the class's own, less the logsumexp of all the others.
        logits = best - logits.scatter(-1, best_class, -torch.inf).logsumexp(-1, keepdim=True)
    top_logits, top_pairs = logits.flatten(1).topk(min(MOST_BOXES, logits[0].numel()))
    rows = torch.arange(len(logits), device=top_pairs.device)[:, None]
    queries = top_pairs // logits.shape[-1]
    classes = best_class[rows, queries, 0] if background else top_pairs % logits.shape[-1]
    top_boxes = _corners(boxes.float())[rows, queries]
    return torch.cat([top_boxes, classes[..., None], top_logits[..., None]], -1)


def _corners(centered: Tensor) -> Tensor:
    """Convert boxes from (centre x, centre y, width, height) to (x1, y1, x2, y2)."""
    center, size = centered.split(2, -1)
    return torch.cat([center - size / 2, center + size / 2], -1)


def _padded(boxes: Tensor, count: int) -> Tensor:
    """Fill boxes [..., boxes, columns] up to `count` with empty places."""
    return pad(boxes, (0, 0, 0, count - boxes.shape[-2]), value=-1.0)


def objects_of(target: Mapping[str, Any]) -> Tensor:
    """Return the objects [objects, 5] in one image's target, and refuse malformed ones.

    A target with `class_labels` is Hugging Face's, whose boxes are centres and sizes. Any other is
    torchvision's, with `labels` and corners.
    """
    is_centered = "class_labels" in target
    labels = target.get("class_labels" if is_centered else "labels")
    if labels is None:
        raise ValueError(f"A target has `boxes` but no `labels`. Its keys are {list(target)}.")
    given_boxes = torch.as_tensor(target["boxes"]).as_subclass(Tensor)
    labels = torch.as_tensor(labels).as_subclass(Tensor)
    if given_boxes.numel() == 0:
        given_boxes = given_boxes.reshape(0, 4)
    if given_boxes.ndim != 2 or given_boxes.shape[1] != 4 or labels.shape != given_boxes.shape[:1]:
        raise ValueError(
            f"A target has `boxes` of shape {list(given_boxes.shape)} and labels of shape "
            f"{list(labels.shape)}. Give four numbers and one label for each box."
        )
    boxes = _checked_corners(given_boxes, labels, is_centered=is_centered)
    return torch.cat([boxes, labels[:, None]], 1).detach().cpu()


def _checked_corners(given_boxes: Tensor, labels: Tensor, *, is_centered: bool) -> Tensor:
    """Return the corners of a target's boxes, and refuse a box or a label that is malformed."""
    boxes = (_corners(given_boxes) if is_centered else given_boxes).float()
    is_sound = boxes.isfinite().all(1) & (boxes[:, 2:] > boxes[:, :2]).all(1) & (labels >= 0)
    if is_centered:
        is_sound &= (given_boxes <= _LARGEST_SHARE).all(1)
        form = "its center, width and height as shares of the image"
    else:
        form = "its corners (x1, y1, x2, y2), with x2 > x1 and y2 > y1"
    if not is_sound.all():
        box = given_boxes[~is_sound][0].tolist()
        label = labels[~is_sound][0].item()
        raise ValueError(
            f"The box {box} with the label {label} is malformed. Give {form}, and a label of 0 or "
            "more."
        )
    return boxes


def padded_objects(objects: Sequence[Tensor]) -> Tensor:
    """Stack the objects of several images, filled up to one length with empty places."""
    most = max(1, *map(len, objects))
    return torch.stack([_padded(objects_of_image, most) for objects_of_image in objects])


def overlaps(objects: Tensor, boxes: Tensor) -> Tensor:
    """Return the intersection over union (IoU) of each object and box, [rows, objects, boxes].

    It is zero between two classes, and for empty places.
    """
    objects = objects[:, :, None]
    boxes = boxes[:, None]
    shared_ends = objects[..., 2:4].minimum(boxes[..., 2:4])
    shared_starts = objects[..., :2].maximum(boxes[..., :2])
    intersection = _area((shared_ends - shared_starts).clamp(min=0))
    object_area = _area(objects[..., 2:4] - objects[..., :2])
    box_area = _area(boxes[..., 2:4] - boxes[..., :2])
    union = object_area + box_area - intersection
    same_class = (objects[..., CLASS] == boxes[..., CLASS]) & (objects[..., CLASS] >= 0)
    return (intersection / union.clamp(min=1e-12)).masked_fill(~same_class, 0)


def _area(sides: Tensor) -> Tensor:
    return sides[..., 0] * sides[..., 1]
