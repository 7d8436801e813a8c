"""The names under which each noise is logged."""

from __future__ import annotations

import numbers
import re
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from lightning_reliability.noise.base import Noise, check_noise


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


def for_mlflow(stems: dict[str, str]) -> dict[str, str]:
    """Lightning strips letters such as σ from its keys, and MLflow refuses what is then empty.

    Where that would fail or merge two noises, the letters are spelt out.
    """

    def stripped(stem: str) -> str:
        return re.sub(r"[^a-zA-Z0-9_/. -]", "", stem)

    def spelt(letter: str) -> str:
        return stripped(letter) or unicodedata.name(letter, "_").rpartition(" ")[2].lower()

    def safe(stem: str) -> str:
        lone = sum(stripped(each) == stripped(stem) for each in stems.values()) == 1
        if lone and all(part.strip(".") for part in stripped(stem).split("/")):
            return stem
        return "/".join(part for part in "".join(map(spelt, stem)).split("/") if part.strip("."))

    return {name: safe(stem) for name, stem in stems.items()}
