"""Tensors inside nested tuples, lists, mappings and plain objects, each named by its path."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

from torch import Tensor

from lightning_reliability.tensors.strings import are_strings


def is_graph(tree: Any) -> bool:
    """Whether it is PyTorch Geometric's, which need not be installed."""
    return hasattr(type(tree), "__cat_dim__")


def _children(tree: Any) -> dict[Any, Any]:
    if is_graph(tree):
        return dict(tree.to_dict())
    if isinstance(tree, Mapping):
        return dict(tree.items())
    if isinstance(tree, tuple | list):
        return dict(zip(getattr(tree, "_fields", range(len(tree))), tree, strict=True))
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        return {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
    # Such as a batch class of the user's own, but not a module.
    attributes = {} if callable(tree) else getattr(tree, "__dict__", {})
    return dict(attributes) if any(isinstance(x, Tensor) for x in attributes.values()) else {}


def _joined(path: str, key: Any) -> str:
    return f"{path}.{key}" if path else str(key)


def leaves(tree: Any, path: str = "") -> dict[str, Tensor]:
    """Names read `image` or `0.mask`. A tensor that is the whole tree has the empty name."""
    if isinstance(tree, Tensor):
        return {path: tree}
    parts = (leaves(child, _joined(path, key)) for key, child in _children(tree).items())
    return {name: leaf for part in parts for name, leaf in part.items()}


def operands(args: Any, kwargs: Mapping[str, Any]) -> list[Tensor]:
    """The tensors among a torch function's arguments. It is faster than `leaves`."""
    found = []
    for each in (*args, *kwargs.values()):
        if isinstance(each, Tensor):
            found.append(each)
        elif isinstance(each, list | tuple):
            found += operands(each, {})
    return found


def mapped(tree: Any, change: Callable[[str, Any], Any], path: str = "") -> Any:
    """A copy with `change(name, value)` for each tensor, and for each part that holds none."""
    if isinstance(tree, Tensor) or not (
        leaves(tree)
        or type(tree) is dict
        or (not path and any(map(are_strings, _children(tree).values())))
    ):
        return change(path, tree)
    children = {
        key: mapped(child, change, _joined(path, key)) for key, child in _children(tree).items()
    }
    if isinstance(tree, tuple | list):
        values = children.values()
        return type(tree)(*values) if hasattr(tree, "_fields") else type(tree)(values)
    if isinstance(tree, Mapping) and not isinstance(tree, MutableMapping):
        return children
    made = copy.copy(tree)
    for key, child in children.items():
        if isinstance(made, MutableMapping) or is_graph(made):
            made[key] = child
        else:
            object.__setattr__(made, key, child)
    return made


def strings_in(tree: Any) -> dict[str, Any]:
    """Its lists of strings, by the names that `mapped` gives them."""
    found: dict[str, Any] = {}
    mapped(tree, found.setdefault)
    return {name: each for name, each in found.items() if are_strings(each)}


def parts_of(tree: Any) -> dict[str, Any]:
    """Its tensors, and then its lists of strings."""
    return leaves(tree) | strings_in(tree)


def same(first: Any, second: Any) -> bool:
    ours, theirs = leaves(first), leaves(second)
    return ours.keys() == theirs.keys() and all(equal(ours[name], theirs[name]) for name in ours)


def equal(first: Tensor, second: Tensor) -> bool:
    if (first.dtype, first.shape, first.device) != (second.dtype, second.shape, second.device):
        return False
    return bool(((first == second) | (first.isnan() & second.isnan())).all())


def cloned(tree: Any) -> Any:
    """Unlike `copied`, it keeps the gradients' way back."""
    return mapped(tree, lambda _, leaf: leaf.clone() if isinstance(leaf, Tensor) else leaf)


def copied(tree: Any) -> Any:
    return mapped(tree, lambda _, leaf: leaf.detach().clone() if isinstance(leaf, Tensor) else leaf)
