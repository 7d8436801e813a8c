"""Put estimated inputs together as the `Latest` that users get and the report draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.kinds.base import InputKind, grouped
from lightning_reliability.engine.kinds.example import TRANSCRIPT, Example
from lightning_reliability.engine.listing import Time
from lightning_reliability.engine.stages import Estimated
from lightning_reliability.estimate import Estimate
from lightning_reliability.noise.base import Noise, bind, flat, traits_of
from lightning_reliability.noise.columns import JoinedTensors, has_keys_of_a_batch
from lightning_reliability.noise.trial import moments_of_moves
from lightning_reliability.report.latest import Latest
from lightning_reliability.tensors.strings import decoded


def latest_of(
    examples: Sequence[Example],
    estimate: Estimate,
    estimated: Estimated,
    kinds: Mapping[int, InputKind],
    time: Time,
    weakest: Latest | None = None,
) -> Latest | None:
    """Return these examples with their estimate, or None if there are none.

    Args:
        kinds: The kind of input of each loader that this rank has had a batch of.
    """
    if not examples:
        return None
    kind = kinds.get(examples[0].source)
    names = list(examples[0].parts) if kind is None else kind.inputs
    are_loaders_alike = all(other.inputs == names for other in kinds.values())
    input_ids = [example.input_id for example in examples]

    texts = None
    sought = None
    noise_sizes = None
    if kind is not None and are_loaders_alike:
        texts = kind.texts(examples)
        sought = kind.sought_texts(examples, estimated.subject.run.settings.score)
        if (kind.noisy or kind.joined) and not kind.unaligned and not estimated.transcripts:
            subject = estimated.subject
            noise = subject.run.settings.simulations[subject.noise].noise
            noise_sizes = _noise_sizes(noise, examples, kind)
    boxes = None
    if estimated.boxes:
        boxes = [estimated.boxes.get(input_id, {}) for input_id in input_ids]
    transcripts = None
    if estimated.transcripts:
        transcripts = [estimated.transcripts.get(input_id) for input_id in input_ids]

    return Latest(
        inputs=_inputs(examples, names) if are_loaders_alike else _noisy_inputs(examples, kinds),
        targets=_targets(examples),
        estimate=estimate,
        input_ids=input_ids,
        perturbed=None if kind is None else list(kind.joined) or kind.noisy,
        moment=time,
        weakest=weakest,
        texts=texts,
        boxes=boxes,
        noise_sizes=noise_sizes,
        transcripts=transcripts,
        sought=sought,
    )


def _inputs(examples: Sequence[Example], names: Sequence[str]) -> Any:
    """Return the one input of the network, or a dict of several by name."""
    parts = {name: _stacked([example.parts[name] for example in examples]) for name in names}
    return parts if len(parts) > 1 else parts[names[0]]


def _noisy_inputs(examples: Sequence[Example], kinds: Mapping[int, InputKind]) -> Any:
    """Return the tensor that gets the noise, which is all that loaders of unlike batches share."""
    names = {loader: kind.noisy if kind.noisy else kind.inputs[0] for loader, kind in kinds.items()}
    return _stacked([example.parts[names[example.source]] for example in examples])


def _targets(examples: Sequence[Example]) -> Any:
    targets = [example.y for example in examples if example.y is not None]
    return decoded(targets) if examples[0].target == TRANSCRIPT else _stacked(targets)


def _stacked(rows: list[Tensor]) -> Tensor | list[Tensor] | None:
    """Stack rows of one shape. Rows of several shapes stay a list, and no rows give None."""
    if not rows:
        return None
    if len({row.shape for row in rows}) > 1:
        return rows
    return torch.stack(rows)


def _noise_sizes(noise: Noise, examples: Sequence[Example], kind: InputKind) -> list[Tensor] | None:
    """Return the root mean square of each value's noise, for tables and series.

    Images need none, since the report draws their failures.
    """
    names = list(kind.joined) if kind.joined else [str(kind.noisy)]
    first = [examples[0].parts[name] for name in names]
    are_numbers = bool(kind.joined) or first[0].is_floating_point()
    if any(part.ndim > 2 for part in first) or not are_numbers or traits_of(noise).opaque:
        return None
    by_key: dict[int, Tensor] = {}
    for group in grouped(
        examples, lambda example: tuple(example.parts[name].shape for name in names)
    ):
        parts = {name: torch.stack([example.parts[name] for example in group]) for name in names}
        try:
            sizes = _sizes_in(parts, noise)
        except Exception:  # The rows may be at fault, or the noise may be on another device.
            return None
        by_key |= {example.key: size for example, size in zip(group, sizes, strict=True)}
    return [by_key[example.key] for example in examples]


def _sizes_in(parts: dict[str, Tensor], noise: Noise) -> Tensor:
    """Return the size of the noise on each value of the one part, or of several side by side."""
    if has_keys_of_a_batch(noise):
        joined = JoinedTensors.of(noise, parts)
        inputs = joined.values
        noise = joined.noise
    else:
        (inputs,) = parts.values()
    mean, std = moments_of_moves(bind(noise, inputs), flat(inputs))
    return torch.hypot(mean, std).view(inputs.shape)
