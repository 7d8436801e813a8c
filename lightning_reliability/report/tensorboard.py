"""What TensorBoard gets beyond the scalars: bands, a histogram and the weakest inputs."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from lightning_reliability.estimate import QUARTILES, Estimate
from lightning_reliability.tensors.rows import where_true

_WEAKEST = 8
# TensorBoard smooths what it enlarges, so small images are sent at least this tall.
_TILE = 84
_laid_out: weakref.WeakSet[Any] = weakref.WeakSet()


def writers(loggers: Iterable[Any]) -> list[Any]:
    """The summary writers among the loggers, recognised by what they can do."""
    experiments = (getattr(logger, "experiment", None) for logger in loggers)
    return [each for each in experiments if hasattr(type(each), "add_custom_scalars")]


def add_layout(writer: Any, bands: dict[str, bool]) -> None:
    """Margin charts for the stems of all monitors at once, since only one layout survives a run."""
    if writer in _laid_out:
        return
    charts = {}
    for stem, with_scales in bands.items():
        for figure in ("log10_p", "critical_scale")[: 1 + with_scales]:
            tags = [f"{stem}/{name}_{figure}" for name in QUARTILES]
            charts[f"{stem}: {figure}, median and quartiles"] = ["Margin", tags]
    writer.add_custom_scalars({"Reliability": charts})
    _laid_out.add(writer)


def add_details(
    writer: Any, stem: str, estimate: Estimate, inputs: Sequence[Tensor], step: int
) -> None:
    writer.add_histogram(f"{stem}/log10_p", estimate.log10_p, step, bins=30)
    if _as_image(inputs[0]) is None:
        return
    order = estimate.log10_p.argsort(descending=True, stable=True)
    rows = order[where_true(estimate.found[order])][:_WEAKEST].tolist()
    if rows:
        clean = torch.stack([inputs[row] for row in rows])
        writer.add_image(f"{stem}/weakest", _sheet(clean, estimate.counterexamples[rows]), step)


def _as_image(x: Tensor) -> Tensor | None:
    """One input as [channels, height, width], if it is an image."""
    x = x[None] if x.ndim == 2 else x
    if x.ndim == 3 and x.shape[0] not in (1, 3):
        x = x.permute(2, 0, 1)
    return x.float() if x.ndim == 3 and x.shape[0] in (1, 3) and min(x.shape[1:]) >= 4 else None


def _sheet(clean: Tensor, failing: Tensor) -> Tensor:
    """A column an input, the weakest first: the input, its counterexample, and their difference."""
    images = torch.stack([_as_image(x) for x in (*clean, *failing)]).unflatten(0, (2, -1))  # type: ignore[misc]
    difference = images[1] - images[0]
    low, high = images.min(), images.max()
    largest = difference.abs().amax((1, 2, 3), keepdim=True).clamp(min=1e-12)
    tiles = [*((images - low) / (high - low).clamp(min=1e-12)), 0.5 + difference / largest / 2]
    zoom = math.ceil(_TILE / images.shape[-2])
    framed = [pad(interpolate(row, scale_factor=zoom), (2, 2, 2, 2), value=1.0) for row in tiles]
    return torch.cat([torch.cat(list(row), 2) for row in framed], 1)
