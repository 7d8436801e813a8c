"""The names under which each noise is logged."""

from __future__ import annotations

import numbers
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from lightning_reliability.errors import check_choice
from lightning_reliability.noise.base import Noise, check_noise

T = TypeVar("T")


def check_name(what: str, name: Any) -> None:
    if not isinstance(name, str) or not name.strip("/ ") or not name.isprintable():
        raise ValueError(f"The {what} must be a non-empty line of text, got {name!r}.")


def name_noises(noise: Any) -> dict[str, Noise]:
    """Names to noises. Those in a list are named by kind and size, such as `uniform_0.1`."""
    if type(noise).__module__.startswith("omegaconf"):
        noise = sys.modules["omegaconf"].OmegaConf.to_object(noise)
    if isinstance(noise, Mapping):
        named = {str(name): each for name, each in noise.items()}
    else:
        noises = list(noise) if isinstance(noise, Sequence) else [noise]
        names = [_describe(each) for each in noises]
        named = {
            name if names.count(name) == 1 else f"{name}_{place}": each
            for place, (name, each) in enumerate(zip(names, noises, strict=True))
        }
    if not named:
        raise ValueError("`noise` is empty. Give at least one model, such as Uniform(0.1).")
    for name, each in named.items():
        check_name("name of a noise", name)
        check_noise(each)
    return named


def _describe(noise: Any) -> str:
    check_noise(noise)
    kind = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(noise).__name__).lower()
    size = next(iter(vars(noise).values()), None)
    return f"{kind}_{float(size):g}" if isinstance(size, numbers.Real) else kind


def of_noise(results: Mapping[str, T], noise: str | None) -> T:
    """A noise need not be named if it is the only one."""
    if noise is None and len(results) == 1:
        return next(iter(results.values()))
    check_choice("noise", noise, results)
    return results[str(noise)]
