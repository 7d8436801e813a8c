"""Read each row's group from a batch, as `group_by` says."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from lightning_reliability.engine.inputs.batches import looked_up

GroupBy = str | int | Callable[[Any], Any] | None
# More would leave each too few inputs, and is the sign of a key that is no category.
MOST_GROUPS = 100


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
