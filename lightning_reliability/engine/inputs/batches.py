"""Read a loader's batch: its inputs and targets, its rows, and each row's label and group."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from lightning_reliability.engine.kinds.base import stacked_part
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.images import batch_fields, images_in, targets_in
from lightning_reliability.errors import warn
from lightning_reliability.model.inputs import TEXT_KEYS
from lightning_reliability.scores.base import BuiltInScore, has_target
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import is_graph, leaves, parts_of, strings_in

# A function that gives a batch's inputs and targets, or their keys or positions.
Unpack = Callable[[Any], Any] | tuple[Any, ...]
# A function that gives the group of each row of a batch, or the key or position of those groups.
GroupBy = str | int | Callable[[Any], Any] | None

# Without `unpack`, the inputs and the targets of a dict are under the first of these that it has.
INPUT_KEYS = ("x", "input", "inputs", "image", "images", "img", "pixel_values", "features", "data")
_AUDIO_KEYS = ("audio", "waveform", "input_values", "input_features")
TARGET_KEYS = ("y", "target", "targets", "label", "labels")
# These are targets only where the step does not give them to its network.
_MASK_KEYS = ("mask", "masks", "seg", "segmentation")
_REMEDY = "Pass `unpack=lambda batch: (inputs, targets)`."
# More groups would leave each too few inputs, and are the sign of a key that is no category.
MOST_GROUPS = 100
# An error quotes so many characters of what `group_by` gave.
_MOST_QUOTED = 80


# Inputs and targets


def checked_unpack(unpack: Any) -> Unpack | None:
    """Check the user's `unpack`, and return it with its lists of keys as tuples."""
    if unpack is None or callable(unpack):
        return unpack
    if isinstance(unpack, str) or not isinstance(unpack, Sequence) or len(unpack) not in (1, 2):
        raise TypeError(
            "`unpack` must be a function, or the batch's keys or positions as in "
            f"`unpack=('image', 'mask')`, got {unpack!r}."
        )
    return tuple(key if isinstance(key, str | int | None) else tuple(key) for key in unpack)


def read_batch(batch: Any, unpack: Unpack | None) -> tuple[Any, Any] | None:
    """Return the inputs and targets that `unpack` or convention gives, or None for no batch."""
    if batch is None:
        return None
    if callable(unpack):
        batch = unpack(batch)
        if batch is None:
            return None
    elif unpack is not None:
        batch = [_looked_up(batch, key) for key in unpack]

    if is_graph(batch):
        return batch, leaves(batch).get("y")
    if targets_in(batch) is not None:
        raise TypeError("A detector's batch is read as it is. Leave `unpack` out.")
    inputs, targets = _by_convention(batch)
    _check_inputs_and_targets(inputs, targets)
    return inputs, targets


def _looked_up(batch: Any, key: Any, argument: str = "unpack") -> Any:
    """Return the part of a batch that a key, position or attribute names, or a tuple of them does.

    Args:
        argument: The user's argument that gave the key, which an error names.
    """
    if key is None:
        return None
    if isinstance(key, tuple):
        parts = {inner_key: _looked_up(batch, inner_key) for inner_key in key}
        return parts if isinstance(batch, Mapping) else tuple(parts.values())
    is_an_attribute = isinstance(key, str) and not isinstance(batch, Mapping)
    try:
        return getattr(batch, key) if is_an_attribute else batch[key]
    except (LookupError, AttributeError, TypeError):
        raise ValueError(
            f"`{argument}` names {key!r}, which the batch lacks. Its tensors are "
            f"{list(leaves(batch))}."
        ) from None


def _by_convention(batch: Any) -> tuple[Any, Any]:
    """Return the inputs and targets under a dict's usual keys, or a sequence's first two items."""
    if isinstance(batch, Mapping):
        return _by_usual_keys(batch)
    if not isinstance(batch, Sequence) or not len(batch) or are_strings(batch):
        return batch, None
    if len(batch) == 1:
        return batch[0], None
    return batch[0], batch[1]


def _by_usual_keys(batch: Mapping[Any, Any]) -> tuple[Any, Any]:
    inputs = _under_first_key(batch, (*INPUT_KEYS, *_AUDIO_KEYS))
    targets = _under_first_key(batch, (*TARGET_KEYS, *_MASK_KEYS))
    if inputs is not None:
        return inputs, targets
    # Strings are taken for the inputs only where no tensor could be.
    if not any(tensor.ndim > 1 for tensor in leaves(batch).values() if tensor is not targets):
        for key in TEXT_KEYS:
            if are_strings(batch.get(key)):
                return batch[key], targets
    raise ValueError(
        f"The batch has the keys {list(batch)}, and none of {list(INPUT_KEYS)}. {_REMEDY}"
    )


def _under_first_key(batch: Mapping[Any, Any], keys: Sequence[str]) -> Any:
    return next((batch[key] for key in keys if key in batch), None)


def _check_inputs_and_targets(inputs: Any, targets: Any) -> None:
    """Raise an error unless both are tensors or strings, with the same number of rows."""
    first_input = next(iter(parts_of(inputs).values()), None)
    if first_input is None:
        raise _not_a_tensor("inputs", inputs)
    if targets is None:
        return
    if not isinstance(targets, Tensor) and not are_strings(targets):
        raise _not_a_tensor("targets", targets)
    if _shape(targets)[:1] != _shape(first_input)[:1]:
        raise ValueError(
            f"The batch has inputs {_shape(first_input)} but targets {_shape(targets)}, not one "
            f"row an input. {_REMEDY}"
        )


def _not_a_tensor(role: str, part: Any) -> TypeError:
    return TypeError(f"The batch's {role} are a {type(part).__name__}, not a tensor. {_REMEDY}")


def _shape(part: Any) -> list[int]:
    return list(part.shape) if isinstance(part, Tensor) else [len(part)]


# Rows


def row_tensor_names(batch: Any, part: Any) -> list[str]:
    """Return the names in `batch` of the tensors of its `part` that have one row an input.

    The commonest length among those tensors is taken for the number of rows.
    """
    if is_graph(part):
        return list(leaves(batch))
    images = None if targets_in(part) is None else images_in(part)
    if images is not None:
        # One is enough, since the detector is known by its outputs.
        return list(leaves(batch_fields(part)[images], images))[:1]
    tensors = [tensor for tensor in leaves(part).values() if tensor.ndim]
    if not tensors:
        return []
    ((row_count, _),) = Counter(map(len, tensors)).most_common(1)
    with_rows = {id(tensor) for tensor in tensors if len(tensor) == row_count}
    return [name for name, tensor in leaves(batch).items() if id(tensor) in with_rows]


def row_parts(batch: Any, part: Any) -> dict[str, Tensor]:
    """Return the tensors that `row_tensor_names` names, by those names."""
    names = row_tensor_names(batch, part)
    return {name: tensor for name, tensor in leaves(batch).items() if name in names}


def count_rows(batch: Any, parts: Mapping[str, Tensor] | None = None) -> int:
    """Return the number of inputs in a batch.

    Args:
        parts: Its tensors that have one row an input, if they are known. Otherwise its images are
            counted, or else its first tensor's rows, or else its first list of strings.
    """
    if is_graph(batch):
        return int(getattr(batch, "num_graphs", 1))
    if parts:
        return len(next(iter(parts.values())))
    targets = targets_in(batch)
    if targets is not None:
        return len(batch_fields(batch)[targets])
    first_length = next((len(tensor) for tensor in leaves(batch).values() if tensor.ndim), 0)
    if first_length:
        return first_length
    return next(map(len, strings_in(batch).values()), 0)


# Labels


def rows_have_labels(
    examples: list[Example], score: Any, raw: bool, ignored: int | None
) -> list[bool]:
    """Return whether each example of one batch has a label to be judged by.

    Args:
        raw: Whether the targets are judged as the batch holds them. If not, the step may make a
            label of a negative or missing one, so only the mark of an unlabelled row counts.
        ignored: The label that the step leaves out, if there is one.
    """
    target = examples[0].target if examples else None
    if target is None:
        return [True] * len(examples)
    if score is None:
        score = Misclassification()
    targets = stacked_part(examples, target)
    flat = targets.reshape(len(targets), -1)

    is_present = has_target(targets)
    if raw and ignored is not None:
        is_present &= (flat != ignored).any(1)
    if raw and not getattr(score, "skips_missing", False):
        is_present &= ~flat.isnan().any(1)
    has_label = is_present
    if raw and isinstance(score, BuiltInScore):
        has_label = is_present & score.labelled(targets)
    if getattr(score, "classifies", False):
        # A fraction is no class at all. Its row stays, so that the score raises the error.
        has_label = has_label | (is_present & (flat != flat.long()).any(1))
        if (is_present & ~has_label & (flat < 0).any(1)).any():
            warn("Rows with a negative label are taken to be unlabelled, and are left out.")
    return has_label.tolist()


# Groups


def check_group_by(group_by: Any) -> None:
    is_a_key = isinstance(group_by, str | int) and not isinstance(group_by, bool)
    if not (group_by is None or is_a_key or callable(group_by)):
        raise TypeError(
            f"`group_by` must be a key or position of the batch, or a function, got {group_by!r}."
        )


def groups_of(batch: Any, group_by: Any, count: int) -> list[str | float]:
    """Return the group of each of a batch's `count` rows. A single value stands for them all."""
    given = group_by(batch) if callable(group_by) else _looked_up(batch, group_by, "group_by")
    if hasattr(given, "squeeze"):
        given = given.squeeze().tolist()
    groups = _one_group_a_row(given, count)
    if groups is None:
        raise ValueError(
            f"`group_by` must give a number or a string for each of the batch's {count} rows, but "
            f"gave {repr(given)[:_MOST_QUOTED]}."
        )
    # NaN is not equal to itself, so each would make a group of its own.
    return [
        "NaN" if isinstance(group, float) and not math.isfinite(group) else group
        for group in groups
    ]


def _one_group_a_row(given: Any, count: int) -> list[str | float] | None:
    """Return what `group_by` gave as `count` numbers or strings, or None if it is not that."""
    if isinstance(given, str | int | float):
        given = [given] * count
    if not isinstance(given, list | tuple) or len(given) != count:
        return None
    groups = [group.item() if hasattr(group, "item") else group for group in given]
    return groups if all(isinstance(group, str | int | float) for group in groups) else None


def check_group_count(count: int) -> None:
    """Raise an error if `group_by` has given too many distinct groups."""
    if count > MOST_GROUPS:
        raise ValueError(
            f"`group_by` gives more than {MOST_GROUPS} groups. Pass a function that merges them, "
            "as in `lambda batch: batch['age'] // 10`."
        )
