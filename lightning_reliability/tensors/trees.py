"""Walk, copy and compare trees: tensors inside nested tuples, lists, mappings and plain objects.

A tensor in a tree is a leaf. Its name is its path, such as `image` or `0.mask`, and a tensor that
is the whole tree has the empty name.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

from torch import Tensor

from lightning_reliability.tensors.strings import are_strings


def is_graph(tree: Any) -> bool:
    """Tell whether `tree` is a graph of PyTorch Geometric, which need not be installed."""
    return hasattr(type(tree), "__cat_dim__")


def _children(tree: Any) -> dict[Any, Any]:
    """Return what `tree` holds directly, by key, position or attribute."""
    if is_graph(tree):
        return dict(tree.to_dict())
    if isinstance(tree, Mapping):
        return dict(tree.items())
    if isinstance(tree, tuple | list):
        keys = getattr(tree, "_fields", range(len(tree)))
        return dict(zip(keys, tree, strict=True))
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        return {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
    # Any other object that holds a tensor may be the user's own batch class, unless it is a module.
    if callable(tree):
        return {}
    attributes = getattr(tree, "__dict__", {})
    if any(isinstance(attribute, Tensor) for attribute in attributes.values()):
        return dict(attributes)
    return {}


def _child_path(path: str, key: Any) -> str:
    return f"{path}.{key}" if path else str(key)


def leaves(tree: Any, path: str = "") -> dict[str, Tensor]:
    """Return the tensors of `tree` by their names."""
    if isinstance(tree, Tensor):
        return {path: tree}
    tensors = {}
    for key, child in _children(tree).items():
        tensors.update(leaves(child, _child_path(path, key)))
    return tensors


def operands(args: Any, kwargs: Mapping[str, Any]) -> list[Tensor]:
    """Return the tensors among a torch function's arguments. It is faster than `leaves`."""
    tensors = []
    for argument in (*args, *kwargs.values()):
        if isinstance(argument, Tensor):
            tensors.append(argument)
        elif isinstance(argument, list | tuple):
            tensors += operands(argument, {})
    return tensors


def map_leaves(tree: Any, change: Callable[[str, Any], Any], path: str = "") -> Any:
    """Return a copy of `tree` in which each tensor is replaced by `change(name, tensor)`.

    A part that holds no tensor, such as a list of strings, also goes through `change`, as a whole.
    """
    if isinstance(tree, Tensor) or not _is_branch(tree, is_root=not path):
        return change(path, tree)
    children = {
        key: map_leaves(child, change, _child_path(path, key))
        for key, child in _children(tree).items()
    }
    return _with_children(tree, children)


def _is_branch(tree: Any, *, is_root: bool) -> bool:
    """Tell whether `map_leaves` goes through the children of `tree`, or takes it as a whole."""
    if type(tree) is dict or leaves(tree):
        return True
    return is_root and any(map(are_strings, _children(tree).values()))


def _with_children(tree: Any, children: dict[Any, Any]) -> Any:
    """Return a copy of `tree` that holds these children. A read-only mapping becomes a dict."""
    if isinstance(tree, tuple | list):
        if hasattr(tree, "_fields"):
            return type(tree)(*children.values())
        return type(tree)(children.values())
    if isinstance(tree, Mapping) and not isinstance(tree, MutableMapping):
        return children
    new_tree = copy.copy(tree)
    for key, child in children.items():
        if isinstance(new_tree, MutableMapping) or is_graph(new_tree):
            new_tree[key] = child
        else:
            # Unlike `setattr`, this also works on a frozen dataclass.
            object.__setattr__(new_tree, key, child)
    return new_tree


def strings_in(tree: Any) -> dict[str, Any]:
    """Return the lists of strings in `tree`, by the names that `map_leaves` gives them."""
    parts: dict[str, Any] = {}
    # `setdefault` notes each part under its name, and hands it back unchanged.
    map_leaves(tree, parts.setdefault)
    return {name: part for name, part in parts.items() if are_strings(part)}


def parts_of(tree: Any) -> dict[str, Any]:
    """Return the tensors of `tree`, and then its lists of strings, by their names."""
    return leaves(tree) | strings_in(tree)


def trees_equal(first: Any, second: Any) -> bool:
    """Tell whether two trees hold equal tensors under the same names."""
    first_leaves = leaves(first)
    second_leaves = leaves(second)
    if first_leaves.keys() != second_leaves.keys():
        return False
    return all(tensors_equal(leaf, second_leaves[name]) for name, leaf in first_leaves.items())


def tensors_equal(first: Tensor, second: Tensor) -> bool:
    """Tell whether two tensors agree in type, shape, device and values. NaN equals NaN."""
    if (first.dtype, first.shape, first.device) != (second.dtype, second.shape, second.device):
        return False
    return bool(((first == second) | (first.isnan() & second.isnan())).all())


def cloned(tree: Any) -> Any:
    """Return a copy of `tree` with clones of its tensors, through which gradients flow back."""
    return map_leaves(tree, lambda _, leaf: leaf.clone() if isinstance(leaf, Tensor) else leaf)


def detached_copy(tree: Any) -> Any:
    """Return a copy of `tree` with detached clones of its tensors."""
    return map_leaves(
        tree, lambda _, leaf: leaf.detach().clone() if isinstance(leaf, Tensor) else leaf
    )
