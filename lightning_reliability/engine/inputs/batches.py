"""Read inputs, targets and groups from a batch."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from lightning_reliability.engine.kinds.base import stacked_part
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.images import fields, images_in, targets_in
from lightning_reliability.errors import warn
from lightning_reliability.model.inputs import TEXT_KEYS
from lightning_reliability.scores.base import BuiltIn, has_target
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import is_graph, leaves, parts_of, strings_in

Unpack = Callable[[Any], Any] | tuple[Any, ...]

_INPUT_KEYS = ("x", "input", "inputs", "image", "images", "img", "pixel_values", "features", "data")
_AUDIO_KEYS = ("audio", "waveform", "input_values", "input_features")
TARGET_KEYS = ("y", "target", "targets", "label", "labels")
# These are targets only where the step does not give them to its network.
_MASK_KEYS = ("mask", "masks", "seg", "segmentation")
_REMEDY = "Pass `unpack=lambda batch: (inputs, targets)`."
GroupBy = str | int | Callable[[Any], Any] | None
# More would leave each too few inputs, and is the sign of a key that is no category.
MOST_GROUPS = 100


def checked_unpack(unpack: Any) -> Unpack | None:
    """A function, or the keys or positions of the inputs and of the targets."""
    if unpack is None or callable(unpack):
        return unpack
    if isinstance(unpack, str) or not isinstance(unpack, Sequence) or len(unpack) not in (1, 2):
        raise TypeError(
            "`unpack` must be a function, or the batch's keys or positions as in "
            f"`unpack=('image', 'mask')`, got {unpack!r}."
        )
    return tuple(each if isinstance(each, str | int | None) else tuple(each) for each in unpack)


def looked_up(batch: Any, key: Any, argument: str = "unpack") -> Any:
    if key is None:
        return None
    if isinstance(key, tuple):
        parts = {each: looked_up(batch, each) for each in key}
        return parts if isinstance(batch, Mapping) else tuple(parts.values())
    try:
        by_name = isinstance(key, str) and not isinstance(batch, Mapping)
        return getattr(batch, key) if by_name else batch[key]
    except (LookupError, AttributeError, TypeError):
        raise ValueError(
            f"`{argument}` names {key!r}, which the batch lacks. Its tensors are "
            f"{list(leaves(batch))}."
        ) from None


def read_batch(batch: Any, unpack: Unpack | None) -> tuple[Any, Any] | None:
    """The inputs and targets that `unpack` or convention gives; None where there is nothing."""
    if batch is not None and unpack is not None:
        batch = unpack(batch) if callable(unpack) else [looked_up(batch, key) for key in unpack]
    if batch is None:
        return None
    if is_graph(batch):
        return batch, leaves(batch).get("y")
    if targets_in(batch) is not None:
        raise TypeError("A detector's batch is read as it is. Leave `unpack` out.")
    if isinstance(batch, Mapping):
        inputs, targets = (
            next((batch[key] for key in keys if key in batch), None)
            for keys in ((*_INPUT_KEYS, *_AUDIO_KEYS), (*TARGET_KEYS, *_MASK_KEYS))
        )
        if inputs is None and not any(
            x.ndim > 1 for x in leaves(batch).values() if x is not targets
        ):
            inputs = next((batch[key] for key in TEXT_KEYS if are_strings(batch.get(key))), None)
        if inputs is None:
            raise ValueError(
                f"The batch has the keys {list(batch)}, and none of {list(_INPUT_KEYS)}. {_REMEDY}"
            )
    elif isinstance(batch, Sequence) and len(batch) and not are_strings(batch):
        inputs, targets = batch[0], batch[1] if len(batch) > 1 else None
    else:
        inputs, targets = batch, None
    first = next(iter(parts_of(inputs).values()), None)
    for name, value, fine in (
        ("inputs", inputs, first is not None),
        ("targets", targets, isinstance(targets, Tensor | None) or are_strings(targets)),
    ):
        if not fine:
            raise TypeError(
                f"The batch's {name} are a {type(value).__name__}, not a tensor. {_REMEDY}"
            )
    if first is not None and targets is not None and _shape(targets)[:1] != _shape(first)[:1]:
        raise ValueError(
            f"The batch has inputs {_shape(first)} but targets {_shape(targets)}, not one "
            f"row an input. {_REMEDY}"
        )
    return inputs, targets


def _shape(part: Any) -> list[int]:
    return list(part.shape) if isinstance(part, Tensor) else [len(part)]


def row_tensors(batch: Any, part: Any) -> list[str]:
    """The names in `batch` of the tensors of `part` that have one row an input."""
    if is_graph(part):
        return list(leaves(batch))
    if targets_in(part) is not None and (images := images_in(part)) is not None:
        # One is enough, since the detector is known by its outputs.
        return list(leaves(fields(part)[images], images))[:1]
    own = [each for each in leaves(part).values() if each.ndim]
    lengths = Counter(len(each) for each in own).most_common(1)
    rows = {id(each) for each in own if len(each) == lengths[0][0]}
    return [name for name, each in leaves(batch).items() if id(each) in rows]


def row_parts(batch: Any, part: Any) -> dict[str, Tensor]:
    """The tensors that `row_tensors` names."""
    names = row_tensors(batch, part)
    return {name: each for name, each in leaves(batch).items() if name in names}


def count_rows(batch: Any) -> int:
    """The graphs or images of a training batch, or else the length of its first tensor."""
    if is_graph(batch):
        return getattr(batch, "num_graphs", 1)
    if (targets := targets_in(batch)) is not None:
        return len(fields(batch)[targets])
    lengths = (len(each) for each in leaves(batch).values() if each.ndim)
    return next(lengths, 0) or next(map(len, strings_in(batch).values()), 0)


def rows_of(batch: Any, parts: dict[str, Tensor]) -> int:
    """The rows of a batch whose tensors with one row an input are `parts`."""
    if is_graph(batch):
        return int(getattr(batch, "num_graphs", 1))
    return len(next(iter(parts.values()))) if parts else count_rows(batch)


def labelled(examples: list[Example], score: Any, raw: bool, ignored: int | None) -> list[bool]:
    """Which have a target. If it is not `raw`, the step may make a label of a negative one."""
    if not examples or (target := examples[0].target) is None:
        return [True] * len(examples)
    score = Misclassification() if score is None else score
    targets = stacked_part(examples, target)
    rows, present = targets.reshape(len(targets), -1), has_target(targets)
    if raw and ignored is not None:
        present &= (rows != ignored).any(1)
    if raw and not getattr(score, "skips_missing", False):
        present &= ~rows.isnan().any(1)
    kept = present & score.labelled(targets) if raw and isinstance(score, BuiltIn) else present
    if getattr(score, "classifies", False):
        # A fraction is no label at all, which the score will say.
        kept = kept | (present & (rows != rows.long()).any(1))
        if (present & ~kept & (rows < 0).any(1)).any():
            warn("Rows with a negative label are taken to be unlabelled, and are left out.")
    return kept.tolist()


def check_group_by(group_by: Any) -> None:
    if isinstance(group_by, bool) or not (
        isinstance(group_by, str | int | None) or callable(group_by)
    ):
        raise TypeError(
            f"`group_by` must be a key or position of the batch, or a function, got {group_by!r}."
        )


def groups_of(batch: Any, group_by: Any, count: int) -> list[str | float]:
    found = group_by(batch) if callable(group_by) else looked_up(batch, group_by, "group_by")
    found = found.squeeze().tolist() if hasattr(found, "squeeze") else found
    groups = [found] * count if isinstance(found, str | int | float) else found
    if isinstance(groups, list | tuple) and len(groups) == count:
        groups = [each.item() if hasattr(each, "item") else each for each in groups]
        if all(isinstance(each, str | int | float) for each in groups):
            return ["NaN" if isinstance(x, float) and not math.isfinite(x) else x for x in groups]
    raise ValueError(
        f"`group_by` must give a number or a string for each of the batch's {count} rows, but gave "
        f"{repr(found)[:80]}."
    )


def capped(groups: list[Any], seen: dict[Any, None]) -> list[Any]:
    """Add the groups to those `seen`. It is an error if they become too many."""
    seen.update(dict.fromkeys(groups))
    if len(seen) > MOST_GROUPS:
        raise ValueError(
            f"`group_by` gives more than {MOST_GROUPS} groups. Pass a function that merges them, "
            "as in `lambda batch: batch['age'] // 10`."
        )
    return groups
