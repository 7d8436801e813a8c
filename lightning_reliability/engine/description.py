"""Say in a few lines what is measured."""

from __future__ import annotations

import inspect
import math
from contextlib import suppress
from typing import Any

from torch import nn

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import part_text
from lightning_reliability.engine.dry_run import DryRun
from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.engine.kinds.base import host_tensor
from lightning_reliability.engine.kinds.example import content_id
from lightning_reliability.model.modules import module_of
from lightning_reliability.noise.base import Noise, noise_text
from lightning_reliability.tensors.trees import leaves


def description(
    measured: MeasuredCall, noise: Noise, perturb_at: str | None, seen: DryRun
) -> dict[str, str]:
    """One sentence under each heading."""
    (call, targets), noisy = measured.description, measured.kind.under(noise).noisy
    place = f"the output of `{perturb_at}`" if noisy is None else part_text(noisy, "inputs")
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
        **({"Check": f"{measured.check.text}."} if measured.check else {}),
    }


def identity(model: Any, census: Census) -> dict[str, str]:
    """Enough to tell later which model and which data a report is about."""
    data = f"{len(census):,} rows, with the hash `{census.digest}`."
    if left_out := census.left_out.total():
        data += f" Another {left_out:,} have no label."
    if (module := module_of(model)) is None:
        name = getattr(model, "__qualname__", type(model).__name__).rpartition("<locals>.")[2]
        return {"Model": f"`{name}`, whose weights cannot be seen.", "Data": data}
    method = f".{model.__name__}" if inspect.ismethod(model) else ""
    weights = [x for x in module.parameters() if not nn.parameter.is_lazy(x)]
    text = (
        f"`{type(module).__name__}{method}`, with {sum(x.numel() for x in weights):,} parameters."
    )
    # No rank of a sharded model has all its weights.
    with suppress(Exception):
        if all(type(each) is nn.Parameter for each in weights):
            tensors = [
                x.dequantize() if x.is_quantized else x
                for x in leaves(module.state_dict()).values()
            ]
            text += f" Its weights have the hash `{content_id(*map(host_tensor, tensors))[1:]}`."
    return {"Model": text, "Data": data}


def as_text(descriptions: list[dict[str, str]]) -> str:
    """Of several noises. What they share stands once."""
    lines = {
        f"{heading + ':':9}{text}": None
        for heading in ("Call", "Noise", "Targets", "Failure", "Check")
        for each in descriptions
        if (text := each.get(heading))
    }
    return "\n".join(lines)
