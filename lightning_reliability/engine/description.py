"""Say in a few lines what is measured."""

from __future__ import annotations

import math

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.dry_run import DryRun
from lightning_reliability.noise.base import Noise, noise_text


def description(
    measured: MeasuredCall, noise: Noise, perturb_at: str | None, seen: DryRun
) -> dict[str, str]:
    """One sentence under each heading."""
    (call, targets), noisy = measured.description, measured.kind.under(noise).noisy
    place = f"the output of `{perturb_at}`" if noisy is None else f"the batch's {noisy!r}"
    place = "the inputs" if noisy == "" else place
    size = ""
    if math.isfinite(seen.noise_size) and seen.spread > 0:
        share = seen.noise_size / seen.spread
        size = (
            f" Its root mean square is {seen.noise_size:.2g}, or {share:.0%} of that tensor's "
            f"standard deviation, {seen.spread:.2g}."
        )
    return {
        "Call": f"{call}.",
        "Noise": f"{noise_text(noise)} on {place}.{size}",
        "Targets": f"{targets}.",
        "Failure": f"{seen.rule or 'not known yet'}.",
    }


def as_text(descriptions: list[dict[str, str]]) -> str:
    """Of several noises. What they share stands once."""
    lines = {
        f"{heading + ':':9}{text}": None
        for heading in ("Call", "Noise", "Targets", "Failure")
        for each in descriptions
        if (text := each.get(heading))
    }
    return "\n".join(lines)
