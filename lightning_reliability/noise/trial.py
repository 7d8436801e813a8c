"""Try a noise before it is trusted: does it fit the layout, repeat itself, clip, or move pixels?"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.noise.augmentation import Augmentation
from lightning_reliability.noise.base import (
    Noise,
    NoiseMap,
    bind,
    has_channels_last,
    layout_doubt,
    unscaled,
    working_dtype,
)
from lightning_reliability.noise.compose import Compose
from lightning_reliability.noise.custom import CustomNoise
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import even_slices

_DRAWS = 16
# So many of an input's values must lie outside a range before their loss is no rounding.
_CLIPPED = 0.05
# Two results that differ by less than this share of their size are the same.
_ROUNDING = 1e-5
# Every latent takes each of so many quantiles once, which is all but exact for a noise that moves
# each value by itself. The second number is the most values at once.
_QUANTILES, _MOST_VALUES = 64, 2**22


class NoiseTrial(NamedTuple):
    """What a noise has shown.

    Attributes:
        repeats: Whether one latent always gives one result.
        unsound: Why no estimate under it can be trusted, if so.
        is_random: Whether only plain sampling can follow it, though it does not say so itself.
    """

    doubts: list[str]
    repeats: bool
    unsound: str | None = None
    is_random: bool = False


def parts_of_noise(noise: Noise) -> list[Noise]:
    """The single noises that it multiplies or composes, or else itself."""
    if isinstance(noise := unscaled(noise), Compose):
        return [each for part in noise.noises for each in parts_of_noise(part)]
    return [noise]


def layout_doubts(noise: Noise, inputs: Tensor) -> list[str]:
    return [doubt for part in parts_of_noise(noise) if (doubt := layout_doubt(part, inputs))]


def try_noise(noise: Noise, inputs: Tensor, localised: bool) -> list[NoiseTrial]:
    """A trial of each part that the user wrote.

    Args:
        localised: Whether the score has targets that belong to places in the input.
    """
    parts = parts_of_noise(noise)
    pipelines = [
        _try_pipeline(x, inputs[0], localised) for x in parts if isinstance(x, Augmentation)
    ]
    return pipelines + [_try_transform(x, inputs[:1]) for x in parts if isinstance(x, CustomNoise)]


def _try_transform(noise: CustomNoise, x: Tensor) -> NoiseTrial:
    law = bind(noise, x)
    u = Randomness(0, x.device, working_dtype(x)).normal(1, _DRAWS, law.dim)
    first = law(u)
    # Sums on a GPU may round differently from call to call.
    if (law(u) - first).abs().max() <= _ROUNDING * first.abs().max():
        return NoiseTrial([], True)
    doubt = (
        "The transform of `CustomNoise` gave two results for one latent, so it draws random "
        "numbers of its own, which only plain sampling can follow. Compute all of the noise from "
        "`u`, or wrap the transform in `Augmentation`."
    )
    return NoiseTrial([doubt], False, is_random=True)


def _try_pipeline(noise: Augmentation, x: Tensor, localised: bool) -> NoiseTrial:
    x = x.detach().cpu()

    def drawn(image: Tensor, draws: int = _DRAWS) -> Tensor:
        law = bind(noise, image[None])
        u = Randomness(0, x.device, torch.float32).normal(1, _DRAWS, law.dim)
        return law(u[:, :draws]).view(draws, *x.shape)

    results, doubts = drawn(x), []
    outside = ((x < 0) | (x > 1)).float().mean() if x.is_floating_point() else 0
    # A clip may be only one of several steps that are chosen by chance.
    if (
        outside > _CLIPPED
        and ((results >= 0) & (results <= 1)).flatten(1).all(1).any()
        and results.std() > 0
    ):
        doubts.append(
            f"The transform clips values to [0, 1], but {outside:.0%} of an input's lie outside "
            "that, as normalised ones do. Undo the normalisation in the transform, and apply it "
            "again at its end."
        )
    if not drawn(x, 4).equal(results[:4]):
        doubts.append(
            "The transform has its own generator, which cannot be seeded from outside, such as a "
            "new `default_rng()` at each call. The figures hold, but will not repeat. Draw from a "
            "generator that it keeps, or from a global one."
        )
        return NoiseTrial(doubts, False)
    if localised and x.ndim >= 2 and _moves_pixels(drawn, x):
        doubts.append(
            "The transform moves pixels, as a flip or a crop does, but the masks or boxes stay in "
            "place, so right answers count as failures. Leave its geometric steps out."
        )
        return NoiseTrial(doubts, True, "the transform moves pixels away from their labels")
    return NoiseTrial(doubts, True)


def _moves_pixels(drawn: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """A mark on a plain image must stay where it is. The same draws without it cancel the rest."""
    last = has_channels_last(x[None])
    plain = torch.full_like(x, (x.min() / 2 + x.max() / 2).item())
    marked = plain.clone()
    view = marked.movedim(-1, 0) if last else marked
    height, width = view.shape[-2:]
    size = max(1, min(height, width) // 16)
    top, left = (height - 1) // 3, (width - 1) // 4
    view[..., top : top + size, left : left + size] = x.max()
    change = (drawn(marked) - drawn(plain)).abs()
    change = (change.movedim(-1, 1) if last else change).reshape(_DRAWS, -1, height, width).sum(1)
    seen = (change > change.amax((1, 2), keepdim=True) / 2).float()
    seen = seen[seen.any(2).any(1)]  # An erased patch may hide the mark.
    rows, columns = (
        (seen.sum(axis) * torch.arange(length)).sum(1) / seen.sum((1, 2)) - start - (size - 1) / 2
        for axis, length, start in ((2, height, top), (1, width, left))
    )
    return bool((rows.hypot(columns) > max(0.9, size / 2)).sum() > 1)


def moments(law: NoiseMap, clean: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each move from `clean`, all three [rows, 1, size]."""
    quantiles = normal.quantile((torch.arange(_QUANTILES) + 0.5) / _QUANTILES)
    order = torch.rand(_QUANTILES, law.dim, generator=torch.Generator().manual_seed(0)).argsort(0)
    u, parts = (quantiles / quantiles.std(correction=0))[order].to(clean), []
    for rows in even_slices(len(clean), max(1, _MOST_VALUES // _QUANTILES // clean.shape[-1])):
        moves = law.take(rows)(u.expand(len(clean[rows]), -1, -1)) - clean[rows]
        parts.append(torch.std_mean(moves, 1, correction=0, keepdim=True))
    spread, mean = (torch.cat(each) for each in zip(*parts, strict=True))
    return mean, spread


def chance_of_a_change(law: SparseMap, clean: Tensor) -> Tensor:
    """An option may be the value that is there already. Where there are many, none is."""
    first, last = (law.changed(each) != clean for each in (law.options.clamp(max=1), law.options))
    return law.rate * (first.to(clean) + last) / 2
