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
from lightning_reliability.engine.kinds.base import InputKind, host_tensor
from lightning_reliability.engine.kinds.example import content_id
from lightning_reliability.model.modules import module_of
from lightning_reliability.noise.base import Multiple, Noise, noise_text, unscaled
from lightning_reliability.noise.columns import Columns, Step, steps_of
from lightning_reliability.noise.on_frames import OnFrame
from lightning_reliability.tensors.trees import leaves

_HEADINGS = ("Call", "Noise", "Targets", "Failure", "Check")
# What stands under a heading starts at this column.
_INDENT = 9


def description(
    call: MeasuredCall, noise: Noise, perturb_at: str | None, dry_run: DryRun
) -> dict[str, str]:
    """Say what is measured under one noise, in a sentence or two under each heading."""
    call_text, targets_text = call.description
    rule = dry_run.rule if dry_run.rule else "not known yet"
    sentences = {
        "Call": f"{call_text}.",
        "Noise": _noise_text(call.kind.under(noise), noise, perturb_at, dry_run),
        "Targets": f"{targets_text}.",
        "Failure": f"{rule}.{_threshold_text(call, dry_run)}",
    }
    if call.check is not None:
        sentences["Check"] = f"{call.check.text}."
    return sentences


def _noise_text(kind: InputKind, noise: Noise, perturb_at: str | None, dry_run: DryRun) -> str:
    """Say which noise goes where. A table gets a line for each column."""
    base_noise = unscaled(noise)
    if isinstance(base_noise, OnFrame):
        if isinstance(noise, Multiple):
            return f"{noise.factor:g} times the following.\n{base_noise.description}"
        return base_noise.description
    if kind.joined:
        return "\n".join(map(_step_text, steps_of(noise)))
    place = f"the output of `{perturb_at}`"
    if kind.noisy is not None:
        place = part_text(kind.noisy, "inputs")
    # Columns have units of their own, so one size for all would mean nothing.
    size = "" if isinstance(base_noise, Columns) else _size_of_the_noise(dry_run)
    return f"{noise_text(noise)} on {place}.{size}"


def _step_text(step: Step) -> str:
    noise = step.noise if step.factor == 1 else Multiple(step.noise, step.factor)
    return f"{noise_text(noise)} on the batch's {step.key!r}."


def _threshold_text(call: MeasuredCall, dry_run: DryRun) -> str:
    """Say where outputs turn from a no into a yes, unless the rule itself says that."""
    if call.threshold is not None:
        return f" The threshold is the step's own, {call.threshold:g}."
    if dry_run.has_usual_threshold:
        return " The threshold is a probability of 0.5, which is a logit of 0."
    return ""


def _size_of_the_noise(dry_run: DryRun) -> str:
    """Compare the noise with the values that get it, if both were measured."""
    if not (math.isfinite(dry_run.noise_size) and dry_run.spread > 0):
        return ""
    share = dry_run.noise_size / dry_run.spread
    return (
        f" Its root mean square is {dry_run.noise_size:.2g}, or {share:.0%} of that tensor's "
        f"standard deviation, {dry_run.spread:.2g}."
    )


def as_text(descriptions: list[dict[str, str]]) -> str:
    """Join the descriptions of several noises into lines. A line that they share stands once."""
    lines = [
        f"{heading + ':':{_INDENT}}" + sentences[heading].replace("\n", "\n" + " " * _INDENT)
        for heading in _HEADINGS
        for sentences in descriptions
        if heading in sentences
    ]
    return "\n".join(dict.fromkeys(lines))


def model_and_data_text(model: Any, census: Census) -> dict[str, str]:
    """Say enough to tell later which model and which data a report is about."""
    data_text = f"{len(census):,} rows, with the hash `{census.digest}`."
    unlabelled = census.left_out.total()
    if unlabelled:
        data_text += f" Another {unlabelled:,} have no label."
    return {"Model": _model_text(model), "Data": data_text}


def _model_text(model: Any) -> str:
    module = module_of(model)
    if module is None:
        name = getattr(model, "__qualname__", type(model).__name__).rpartition("<locals>.")[2]
        return f"`{name}`, whose weights cannot be seen."

    name = type(module).__name__
    if inspect.ismethod(model):
        name += f".{model.__name__}"
    parameters = [weights for weights in module.parameters() if not nn.parameter.is_lazy(weights)]
    text = f"`{name}`, with {sum(weights.numel() for weights in parameters):,} parameters."
    # The parameters of a sharded model are of another class, and no rank has all their values.
    if all(type(weights) is nn.Parameter for weights in parameters):
        with suppress(Exception):
            text += f" Its weights have the hash `{_hash_of_the_state(module)}`."
    return text


def _hash_of_the_state(module: nn.Module) -> str:
    tensors = [
        host_tensor(tensor.dequantize() if tensor.is_quantized else tensor)
        for tensor in leaves(module.state_dict()).values()
    ]
    return content_id(*tensors).removeprefix("x")
