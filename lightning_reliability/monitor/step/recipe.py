"""How the step made a tensor from a network's outputs, so that it can be made from others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_reliability.tensors.trees import leaves, mapped


@dataclass(eq=False)
class Operation:
    """One torch call. The tensors of `arguments` at the paths of `made` came from outputs."""

    function: Callable[..., Any]
    arguments: tuple[Any, Any]
    made: dict[str, Recipe]

    @classmethod
    def of(
        cls, function: Callable[..., Any], arguments: tuple[Any, Any], made: dict[str, Recipe]
    ) -> Operation:
        """Without the values that can be made again, which may be as large as the outputs."""
        kept = mapped(arguments, lambda at, leaf: leaf.new_empty(0) if at in made else leaf)
        return cls(function, kept, made)

    def repeated(self, made: dict[str, Tensor]) -> Any:
        def given(at: str, leaf: Any) -> Any:
            leaf = made.get(at, leaf)
            # It may write to its first argument, and autograd refuses a tensor of inference mode.
            copied = isinstance(leaf, Tensor) and (at == "0.0" or leaf.is_inference())
            return leaf.clone() if copied else leaf

        args, kwargs = mapped(self.arguments, given)
        result = self.function(*args, **kwargs)
        return args[0] if result is None else result


@dataclass(eq=False)
class Recipe:
    """An output itself, or the tensor `name` of an operation's result.

    Attributes:
        general: Whether other inputs can be scored by it: it takes nothing from the batch, and
            makes no decision.
    """

    source: Tensor | Operation
    name: str = ""
    general: bool = True

    def before_argmax(self) -> Recipe | None:
        """The general recipe whose largest entry this tensor names, if there is one."""
        recipe = self
        while isinstance(step := recipe.source, Operation) and len(step.made) == 1:
            (recipe,) = step.made.values()
            if recipe.general:
                return (
                    recipe if getattr(step.function, "__name__", "") in ("argmax", "max") else None
                )
        return None

    def remade(self, output: Callable[[Tensor], Tensor]) -> Tensor:
        """With `output(each)` in place of each output."""
        results: dict[Operation, Any] = {}

        def make(recipe: Recipe) -> Tensor:
            step = recipe.source
            if isinstance(step, Tensor):
                return output(step)
            if step not in results:
                results[step] = step.repeated({at: make(each) for at, each in step.made.items()})
            return leaves(results[step])[recipe.name]

        return make(self)
