"""Carry an origin through one torch function.

Most functions only mix the origins of their arguments. Four kinds say more, and this line has
them all:

    predicted = logits.float().softmax(1)[is_valid].argmax(1)

`float` reshapes or casts, `softmax` squashes logits, the mask selects rows, and `argmax` decides.
A decision keeps the margins that it was made from, since those have a gradient and it has none.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.rule.watching.origin import Decision, Logits, Operand, Origin, combined
from lightning_reliability.scores.base import TIE, finite_log

# These keep their first argument's values, in order. They only borrow from any other argument.
RESHAPES = frozenset(
    [
        "view",
        "reshape",
        "flatten",
        "ravel",
        "unflatten",
        "squeeze",
        "unsqueeze",
        "contiguous",
        "view_as",
        "reshape_as",
        "clone",
        "detach",
        "__get__",
        "cpu",
        "cuda",
        "to",
        "type",
        "type_as",
        "float",
        "double",
        "long",
        "int",
        "bool",
        "as_tensor",
        "as_subclass",
    ]
)
_SQUASHINGS = frozenset(("softmax", "log_softmax", "sigmoid", "log_sigmoid", "expit"))
# These choose a class. The sign is 1 if the largest value wins, and -1 if the smallest does.
_ARGMAX_SIGNS = {"argmax": 1, "max": 1, "topk": 1, "argmin": -1, "min": -1}
# These compare with a threshold. The sign is 1 if a value above it means yes, and -1 if no.
_COMPARISON_SIGNS = {"gt": 1, "ge": 1, "greater": 1, "lt": -1, "le": -1, "less": -1}


class Operation(NamedTuple):
    """One call of a torch function, with the function's `__name__`."""

    name: str
    function: Callable[..., Any]
    args: Any
    kwargs: Any

    @property
    def bare_name(self) -> str:
        """The name without outer underscores, so that `__gt__`, `gt_` and `gt` are all "gt"."""
        return self.name.strip("_")

    def axis(self, position: int = 1) -> int | None:
        """Return the one axis that it works along, which is named or stands at `position`."""
        axis = self.args[position] if len(self.args) > position else None
        axis = self.kwargs.get("dim", self.kwargs.get("axis", axis))
        if type(axis) is not int:
            return None
        return axis % max(self.args[0].ndim, 1)


def origin_of(operation: Operation, known: list[Operand]) -> Origin:
    """Return the origin of the operation's result. Its `known` arguments come from the batch."""
    tensor, origin = known[0]
    is_first_argument = bool(operation.args) and operation.args[0] is tensor
    if operation.name in RESHAPES:
        return origin if is_first_argument else combined(known)
    if operation.name in _SQUASHINGS and is_first_argument:
        return _squashed(operation, known[0])
    if _selects_by_a_mask(operation):
        return _selected(operation.args[1], known, is_first_argument)
    if origin.decision is not None and len(known) == 1:
        return replace(combined(known), decision=_recoded(origin.decision, operation, tensor))
    if is_first_argument and _could_decide(known):
        return replace(combined(known), decision=_decision(operation, origin))
    return combined(known)


def _squashed(operation: Operation, logits: Operand) -> Origin:
    """Return the origin of a softmax or a sigmoid, or of the log of one."""
    axis = operation.axis() if "softmax" in operation.name else None
    # It decides as its logits do, so it stays `unchanged`. Only their values are ever used.
    return replace(
        logits.origin, logits=Logits(logits.tensor, axis), squashed="log" not in operation.name
    )


# Selections


def _selects_by_a_mask(operation: Operation) -> bool:
    if operation.name != "__getitem__":
        return False
    index = operation.args[1]
    return isinstance(index, Tensor) and index.dtype == torch.bool


def _selected(mask: Tensor, known: list[Operand], is_first_argument: bool) -> Origin:
    """Return the origin of `tensor[mask]`."""
    tensor, origin = known[0]
    mixed = combined(known)
    decision = None
    if origin.decision is not None:
        decision = _selected_decision(origin.decision, mask, tensor)
    # A flag that picks whole rows is no input of those rows.
    picks_rows = mask.ndim == 1 and is_first_argument
    parts = origin.parts if picks_rows else mixed.parts
    return replace(mixed, parts=parts, selection=mask, source=origin.source, decision=decision)


def _selected_decision(decision: Decision, mask: Tensor, predictions: Tensor) -> Decision | None:
    """Return the part of a decision that `predictions[mask]` keeps, if the shapes show it."""
    if predictions.numel() != decision.num_predictions or predictions.shape != mask.shape:
        return None
    mask = mask.to(decision.margins.device)
    if decision.axis is None:
        margins = decision.margins.reshape(mask.shape)[mask]
        axis = None
    else:
        margins = decision.margins.movedim(decision.axis, -1).reshape(*mask.shape, -1)[mask]
        axis = 1
    origin = replace(decision.origin, selection=mask, unchanged=False)
    return replace(decision, margins=margins, axis=axis, origin=origin)


# Decisions


def _could_decide(known: list[Operand]) -> bool:
    """Say whether the first operand holds real numbers, and no other holds a module's output."""
    tensor = known[0].tensor
    if not tensor.is_floating_point() or tensor.ndim == 0:
        return False
    return not any(other.origin.outputs for other in known[1:])


def _decision(operation: Operation, origin: Origin) -> Decision | None:
    """Return the decision that the operation makes on its first argument, if it makes one."""
    name = operation.bare_name
    values = operation.args[0]
    if name in _ARGMAX_SIGNS:
        return _argmax_decision(operation, origin)
    if name in _COMPARISON_SIGNS:
        return _comparison_decision(operation, origin)
    if name == "round" and origin.logits is not None:
        return thresholded(values, 0.5, origin)
    if name == "sign":
        decision = thresholded(values, 0, origin)
        return replace(decision, codes=2.0 * decision.codes - 1)
    return None


def _argmax_decision(operation: Operation, origin: Origin) -> Decision | None:
    """Return the choice of a class, or None if there is no axis with several classes."""
    name = operation.bare_name
    values = operation.args[0]
    if name == "topk":
        axis = operation.axis(position=2)
        if axis is None:
            axis = values.ndim - 1
    else:
        axis = operation.axis()
    if axis is None or values.shape[axis] < 2:
        return None

    # Probabilities rank the classes as their logits do, and logits have no flat ends.
    logits = origin.logits if origin.squashed else None
    if logits is not None and logits.axis in (axis, None) and logits.values.shape == values.shape:
        values = logits.values
    codes = torch.arange(values.shape[axis], device=values.device)
    if _ARGMAX_SIGNS[name] < 0 or operation.kwargs.get("largest") is False:
        return Decision(name, -values, axis, replace(origin, unchanged=False), codes)
    return Decision(name, values, axis, origin, codes)


def _comparison_decision(operation: Operation, origin: Origin) -> Decision | None:
    """Return the decision of a comparison such as `values > threshold`."""
    name = operation.bare_name
    args = operation.args
    threshold = args[1] if len(args) > 1 else operation.kwargs.get("other")
    if threshold is None:
        return None
    decision = thresholded(args[0], threshold, origin, sign=_COMPARISON_SIGNS[name])
    if name not in ("ge", "le"):
        return decision
    # A margin of zero is a no, so the network's own output cannot stand in for this one.
    changed = replace(decision.origin, unchanged=False)
    return replace(decision, margins=decision.margins + 2 * TIE, origin=changed)


def thresholded(
    values: Tensor, threshold: Any, origin: Origin, *, sign: int = 1, are_logits: bool = False
) -> Decision:
    """Return the decision that says yes where the values exceed the threshold.

    Args:
        sign: With -1, it says yes where they are below the threshold.
        are_logits: Whether the threshold applies to the sigmoid of the values.
    """
    level = torch.as_tensor(threshold, device=values.device).float()
    are_probabilities = are_logits or bool(((values >= 0) & (values <= 1)).all())
    usual_level = 0.5 if are_probabilities else 0.0
    is_usual = bool((level == usual_level).all())

    margins, neutral_level = _margins(values, level, origin, are_logits)
    unchanged = False
    if origin.unchanged and sign > 0 and neutral_level is not None:
        unchanged = bool((level == neutral_level).all())
    return Decision(
        name=f"threshold of {level.flatten()[0]:g}",
        margins=sign * margins,
        axis=None,
        origin=replace(origin, unchanged=unchanged),
        codes=torch.arange(2, device=values.device) > 0,
        threshold=None if is_usual else float(level.flatten()[0]),
    )


def _margins(
    values: Tensor, level: Tensor, origin: Origin, are_logits: bool
) -> tuple[Tensor, float | None]:
    """Return how far the values lie above the level, and the neutral level if there is one.

    At the neutral level, the margins are the very outputs that the values came from.
    """
    level_is_a_probability = are_logits or bool(((level > 0) & (level < 1)).all())
    if not level_is_a_probability:
        return values.float() - level, 0.0
    # Logits rise as probabilities do, but have no flat ends.
    if origin.squashed and origin.logits is not None and origin.logits.axis is None:
        return origin.logits.values.reshape(values.shape).float() - _logit(level), 0.5
    if are_logits:
        return values.float() - _logit(level), 0.5
    return _logit(values) - _logit(level), None


def _logit(p: Tensor) -> Tensor:
    """Return a logit that keeps rising outside [0, 1], in case `p` is no probability."""
    p = p.float()
    return finite_log(p) - finite_log(1 - p, torch.finfo(p.dtype).eps / 4)


def _recoded(decision: Decision, operation: Operation, predictions: Tensor) -> Decision | None:
    """Apply an operation on the predictions, such as `+ 1`, to the decision's class codes as well.

    An operation that mixes entries or merges classes ends the decision, and gives None.
    """
    with suppress(Exception):
        codes = decision.codes.to(predictions.dtype, copy=True)
        args = [codes if argument is predictions else argument for argument in operation.args]
        codes = operation.function(*args, **operation.kwargs)
        if codes.shape == decision.codes.shape and len(codes.unique()) == len(codes):
            return replace(decision, codes=codes)
    return None
