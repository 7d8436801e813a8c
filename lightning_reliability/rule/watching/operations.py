"""Carry an origin through one torch operation: reshapes, squashings, selections and decisions."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.rule.watching.origin import Decision, Logits, Origin, combined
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
# For an argmax: the sign of the margins. For a threshold: the sign of the side that says yes.
_ARGMAXES = {"argmax": 1, "max": 1, "topk": 1, "argmin": -1, "min": -1}
_THRESHOLDS = {"gt": 1, "ge": 1, "greater": 1, "lt": -1, "le": -1, "less": -1}


def _axis(args: Any, kwargs: Any, position: int = 1) -> int | None:
    axis = kwargs.get("dim", kwargs.get("axis", args[position] if len(args) > position else None))
    return axis % max(args[0].ndim, 1) if type(axis) is int else None


def origin_of(
    name: str, func: Callable[..., Any], args: Any, kwargs: Any, known: list[tuple[Tensor, Origin]]
) -> Origin:
    """That of the result of `func`, whose `known` arguments come from the batch."""
    (tensor, first), plain = known[0], combined(known)
    leads = bool(args) and args[0] is tensor
    if name in RESHAPES:
        return first if leads else plain
    if name in _SQUASHINGS and leads:
        axis = _axis(args, kwargs) if "softmax" in name else None
        # It decides as its logits do, so it stays `unchanged`. Only their values are ever used.
        return replace(first, logits=Logits(tensor, axis), squashed="log" not in name)
    if name == "__getitem__" and isinstance(args[1], Tensor) and args[1].dtype == torch.bool:
        picked = first.decision and _picked(first.decision, args[1], tensor)
        # A flag that picks whole rows is no input of theirs.
        parts = first.parts if args[1].ndim == 1 and leads else plain.parts
        return replace(plain, parts=parts, selection=args[1], source=first.source, decision=picked)
    if first.decision is not None and len(known) == 1:
        return replace(plain, decision=_recoded(first.decision, func, args, kwargs, tensor))
    if (
        leads
        and tensor.is_floating_point()
        and tensor.ndim
        and not any(o.outputs for _, o in known[1:])
    ):
        return replace(plain, decision=_decision(name.strip("_"), args, kwargs, first))
    return plain


def _decision(name: str, args: Any, kwargs: Any, origin: Origin) -> Decision | None:
    values = args[0]
    logits = origin.logits if origin.squashed else None
    if name in _ARGMAXES:
        axis = _axis(args, kwargs, 1 + (name == "topk"))
        axis = values.ndim - 1 if axis is None and name == "topk" else axis
        if axis is None or values.shape[axis] < 2:
            return None
        if (
            logits is not None
            and logits.axis in (axis, None)
            and logits.values.shape == values.shape
        ):
            values = logits.values
        flipped = _ARGMAXES[name] < 0 or kwargs.get("largest") is False
        origin = replace(origin, unchanged=origin.unchanged and not flipped)
        codes = torch.arange(values.shape[axis], device=values.device)
        return Decision(name, -values if flipped else values, axis, origin, codes)
    threshold = 0.5 if name == "round" else 0 if name == "sign" else None
    if name in _THRESHOLDS:
        threshold = args[1] if len(args) > 1 else kwargs.get("other")
    if threshold is None or (name == "round" and origin.logits is None):
        return None
    decision = thresholded(values, threshold, origin, _THRESHOLDS.get(name, 1))
    if name in ("ge", "le"):
        # A margin of zero is a no, so the network's own output cannot stand in for this one.
        changed = replace(decision.origin, unchanged=False)
        return replace(decision, margins=decision.margins + 2 * TIE, origin=changed)
    return replace(decision, codes=2.0 * decision.codes - 1) if name == "sign" else decision


def thresholded(
    values: Tensor, threshold: Any, origin: Origin, sign: int, are_logits: bool = False
) -> Decision:
    """Yes where `sign` times the excess of the values, or of their sigmoid, is positive."""
    level = torch.as_tensor(threshold, device=values.device).float()
    margins, neutral = values.float() - level, 0.0
    are_probabilities = are_logits or bool(((values >= 0) & (values <= 1)).all())
    is_usual = bool((level == (0.5 if are_probabilities else 0.0)).all())
    if are_logits or bool(((level > 0) & (level < 1)).all()):
        # Rising like the values, but without the flat ends of a probability.
        if origin.squashed and origin.logits is not None and origin.logits.axis is None:
            values, are_logits = origin.logits.values.reshape(values.shape), True
        margins = (values.float() if are_logits else _logit(values)) - _logit(level)
        neutral = 0.5 if are_logits else -1.0
    unchanged = origin.unchanged and sign > 0 and bool((level == neutral).all())
    return Decision(
        f"threshold of {level.flatten()[0]:g}",
        sign * margins,
        None,
        replace(origin, unchanged=unchanged),
        torch.arange(2, device=values.device) > 0,
        None if is_usual else float(level.flatten()[0]),
    )


def _logit(p: Tensor) -> Tensor:
    """It keeps rising outside [0, 1], in case the values are no probabilities."""
    p = p.float()
    return finite_log(p) - finite_log(1 - p, torch.finfo(p.dtype).eps / 4)


def _picked(decision: Decision, mask: Tensor, decided: Tensor) -> Decision | None:
    """The decisions that `decided[mask]` keeps."""
    if decided.numel() != decision.count or decided.shape != mask.shape:
        return None
    margins, mask = decision.margins, mask.to(decision.margins.device)
    if decision.axis is None:
        margins, axis = margins.reshape(mask.shape)[mask], None
    else:
        margins, axis = margins.movedim(decision.axis, -1).reshape(*mask.shape, -1)[mask], 1
    origin = replace(decision.origin, selection=mask, unchanged=False)
    return replace(decision, margins=margins, axis=axis, origin=origin)


def _recoded(
    decision: Decision, func: Callable[..., Any], args: Any, kwargs: Any, tensor: Tensor
) -> Decision | None:
    """Apply an operation to the class codes as well. One that mixes entries ends the decision."""
    with suppress(Exception):
        codes = decision.codes.to(tensor.dtype, copy=True)
        codes = func(*(codes if each is tensor else each for each in args), **kwargs)
        if codes.shape == decision.codes.shape and len(codes.unique()) == len(codes):
            return replace(decision, codes=codes)
    return None
