"""The package's warning and errors, and the checks of plain settings."""

from __future__ import annotations

import difflib
import math
import numbers
import warnings
from collections.abc import Collection
from typing import Any

from torch import Tensor

# An error lists no more of the known names than this.
_MOST_NAMES_LISTED = 20


class ReliabilityWarning(UserWarning):
    """Something that bears on how far the estimates can be trusted."""


class SetupError(ValueError):
    """The arguments hold a mistake, which is not to be blamed on the input that showed it."""


class RowsError(ValueError):
    """Some inputs of a batch are at fault, and it is known which. The message names the first.

    Attributes:
        rows: Their places in the batch.
    """

    rows: list[int]

    @classmethod
    def of(cls, is_at_fault: Tensor, problem: str) -> RowsError:
        """Return the error of the marked inputs. The `problem` follows the first one's name."""
        rows = is_at_fault.nonzero()[:, 0].tolist()
        error = cls(f"Input {rows[0]} {problem}")
        error.rows = rows
        return error


class SkippedRowError(ValueError):
    """The step leaves a row out on purpose. Such a row has no label, and is not at fault."""

    def __init__(self, message: str = "the step skips this row") -> None:
        super().__init__(message)


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning`, located at the caller of the function that warns."""
    warnings.warn(message, ReliabilityWarning, stacklevel=3)


def nearest_name_text(name: Any, known: Collection[Any]) -> str:
    """Suggest the known name that is most like an unknown one, or else list them."""
    by_text = {str(other).lower(): other for other in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_text, n=1)
    if nearest:
        return f"Did you mean {by_text[nearest[0]]!r}?"
    listed = ", ".join(map(repr, list(known)[:_MOST_NAMES_LISTED]))
    return f"Use one of {listed}{' and so on' if len(known) > _MOST_NAMES_LISTED else ''}."


def check_count(name: str, value: Any, least: int = 1, *, optional: bool = False) -> None:
    """Refuse anything but an integer of at least `least`, or None if the setting is `optional`."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, got {value!r}.")


def check_between(name: str, value: Any, low: float = 0, high: float = math.inf) -> None:
    """Refuse anything but a number strictly between `low` and `high`."""
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise ValueError(f"`{name}` must lie strictly between {low} and {high}, got {value!r}.")


def check_share(name: str, value: Any) -> None:
    """Refuse anything but a number above 0 and at most 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise ValueError(f"`{name}` must be above 0 and at most 1, got {value!r}.")


def check_choice(name: str, value: Any, known: Collection[str]) -> None:
    """Refuse anything but one of the `known` strings."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"Unknown {name} {value!r}. Use one of: {', '.join(map(repr, known))}.")
