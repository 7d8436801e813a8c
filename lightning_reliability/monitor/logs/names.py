"""Keys that MLflow accepts."""

import re
import unicodedata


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
