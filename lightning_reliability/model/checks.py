"""Refuse settings and data that could never be estimated."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import RowsError, check_between, check_count
from lightning_reliability.model.context import Pass
from lightning_reliability.model.managed import without_targets
from lightning_reliability.noise.base import Noise, noise_text, traits_of
from lightning_reliability.scores.base import BuiltInScore
from lightning_reliability.scores.words import TextScore
from lightning_reliability.tensors.gaps import has_gaps
from lightning_reliability.tensors.trees import leaves


def check_settings(score: Any, p_min: float, batch_size: int | None, seed: int) -> None:
    """Refuse bad values of the settings that every simulation has."""
    if score is not None and not callable(score):
        raise TypeError(f"`score` must be a function of (outputs, targets), got {score!r}.")
    if isinstance(score, type) and issubclass(score, BuiltInScore):
        raise TypeError(f"`score` is a class. Call it, as in `score={score.__name__}(...)`.")
    check_between("p_min", p_min, 0, 1)
    check_count("batch_size", batch_size, optional=True)
    check_count("seed", seed, 0)


def check_place(perturb: Any, perturb_at: Any) -> None:
    """Refuse a bad way to say where the noise goes."""
    is_key = isinstance(perturb, str | int) and not isinstance(perturb, bool)
    if perturb is not None and not is_key:
        raise TypeError(f"`perturb` must be a key or a position of the inputs, got {perturb!r}.")
    if perturb_at is not None and not isinstance(perturb_at, str):
        raise TypeError(f"`perturb_at` must be a layer's dotted name, got {perturb_at!r}.")
    if perturb is not None and perturb_at is not None:
        raise ValueError("The noise goes in one place. Pass `perturb` or `perturb_at`, not both.")


def check_can_get_noise(inputs: Tensor, name: str = "`inputs`", integers: bool = False) -> None:
    """Refuse a tensor that cannot get noise.

    Args:
        name: What the message calls it.
        integers: Whether the noise takes integers too.
    """
    if not inputs.is_floating_point() and not integers:
        raise TypeError(
            f"{name} is {inputs.dtype}, but noise needs floating point. Convert it, for example "
            "with `inputs.float() / 255`. For categories use `CategorySwap`. For tokens "
            "use `Typos`, or name their embedding layer in `perturb_at=`."
        )
    if inputs.ndim < 2 or 0 in inputs.shape[1:]:
        raise ValueError(
            f"{name} must be a batch [inputs, features...], got shape {list(inputs.shape)}. "
            "For a single input use `inputs[None]`; for a single feature, `inputs[:, None]`."
        )
    # The sum is many times faster, and only a gap or its overflow needs the second look.
    if not inputs.sum().isfinite() and inputs.isinf().any():
        problem = "holds infinite values. Remove or impute them."
        raise RowsError.of(inputs.isinf().flatten(1).any(1), problem)


def check_gaps_are_accepted(inputs: Tensor, passes: Sequence[Pass]) -> None:
    """Refuse the inputs that have gaps, and whose outputs without noise are not finite."""
    if not has_gaps(inputs):
        return
    is_broken = torch.zeros(len(inputs), dtype=torch.bool, device=inputs.device)
    for rows, outputs in passes:
        for tensor in leaves(without_targets(outputs)).values():
            if tensor.is_floating_point() and tensor.shape[:1] == rows.shape:
                # An output of -inf is only a masked class.
                is_sound = (tensor < math.inf).reshape(len(rows), -1).all(1)
                is_broken[rows] |= ~is_sound.to(inputs.device)
    is_at_fault = is_broken & inputs.isnan().flatten(1).any(1)
    if is_at_fault.any():
        problem = "holds NaN, and so do the model's outputs for it. Remove or impute those values."
        raise RowsError.of(is_at_fault, problem)


def check_targets(targets: Any, count: int, score: Any) -> None:
    """Refuse targets that lack a row for each of `count` inputs, or hold NaN that counts."""
    if targets is None:
        return
    if not isinstance(targets, Tensor):
        raise TypeError(
            f"`targets` must be a tensor, got a {type(targets).__name__}. Use `torch.as_tensor`, "
            "or for text a list of strings."
        )
    if targets.shape[:1] != (count,):
        raise ValueError(
            f"`targets` needs one row an input, but has shape {list(targets.shape)} for "
            f"{count} inputs."
        )
    missing = targets.isnan()
    if getattr(score, "skips_missing", False) and count:
        missing = missing.reshape(count, -1).all(1)
    if missing.any():
        raise ValueError("`targets` holds NaN. Remove those inputs.")


def check_noise_suits_score(noise: Noise, score: Any) -> None:
    """Refuse a noise and a score that do not go together."""
    is_of_tensors = isinstance(score, BuiltInScore) and not isinstance(score, TextScore)
    if traits_of(noise).on_prompts and is_of_tensors:
        raise ValueError(
            f"Under `Sampling` the outputs are completions, which {type(score).__name__} cannot "
            "score. Use `Says`, `WordErrors` or a function of the completions and the targets."
        )
    if traits_of(noise).moves_pixels and getattr(score, "localised", False):
        raise ValueError(
            f"{noise_text(noise)} moves the pixels, but the masks or boxes that "
            f"{type(score).__name__} compares with would stay in place, so a right answer would "
            "count as a failure. Use a noise that leaves pixels where they are."
        )
