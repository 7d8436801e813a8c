"""Learn what a noise does to given inputs by trying it on them, without any call of the model.

`layout_doubts` and `try_noise` look for what would mislead an estimate: axes in another order, a
transform that does not repeat, a clip, or pixels that leave their labels. `moments_of_moves` and
`chance_of_a_change` tell how the noise usually changes each value, to compare failures with.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.noise.augmentation import Augmentation
from lightning_reliability.noise.base import (
    Block,
    Noise,
    NoiseMap,
    bind,
    has_channels_last,
    layout_doubt,
    single_noises,
    working_dtype,
)
from lightning_reliability.noise.custom import CustomNoise
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.gaps import differs, gaps_as_zeros
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import even_slices

# A user's transform is tried on this many draws.
_DRAWS = 16
# This many of them are made again, to see whether a pipeline repeats.
_REPEATED_DRAWS = 4
# A clip is reported only if more than this share of an input's values lies outside [0, 1].
_LEAST_CLIPPED_SHARE = 0.05
# Two results that differ by less than this share of their size are the same.
_ROUNDING = 1e-5
# A mark has moved only if it lies further than this many pixels from where it was.
_LEAST_MOVE = 0.9
# In `moments_of_moves` every latent takes each of this many quantiles once, which is all but
# exact for a noise that moves each value by itself.
_QUANTILES = 64
# `moments_of_moves` holds at most about this many noisy values at once.
_MOST_VALUES = 2**22


class NoiseTrial(NamedTuple):
    """What a trial has shown of a noise that the user wrote.

    Attributes:
        doubts: The warnings for the user.
        repeats: Whether one latent always gives one result.
        unsound: Why no estimate under the noise can be trusted, if that is so.
        is_random: Whether only plain sampling can follow it, though it does not say so itself.
    """

    doubts: list[str]
    repeats: bool
    unsound: str | None = None
    is_random: bool = False


def layout_doubts(noise: Noise, inputs: Tensor) -> list[str]:
    """Return a warning for each part of `noise` that seems to misread the axes of `inputs`."""
    doubts = [layout_doubt(part, its_inputs) for part, its_inputs in single_noises(noise, inputs)]
    return [doubt for doubt in doubts if doubt]


def try_noise(noise: Noise, inputs: Tensor, localised: bool) -> list[NoiseTrial]:
    """Try each part of `noise` that the user wrote on the first of the inputs.

    Args:
        localised: Whether the score has targets that belong to places in the input.
    """
    trials = []
    for part, its_inputs in single_noises(noise, inputs):
        if isinstance(part, Augmentation):
            trials.append(_try_pipeline(part, its_inputs[0], localised))
        elif isinstance(part, CustomNoise):
            trials.append(_try_transform(part, its_inputs[:1]))
    return trials


def moments_of_moves(noise_map: NoiseMap, clean: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the standard deviation of each value's move away from `clean`.

    All three are [rows, 1, size]. Where a sparse noise is only one part, its jumps are left out.
    """
    u = _latin_hypercube(noise_map.dim).to(clean)
    if not isinstance(noise_map, SparseMap):
        for span, _ in _sparse_blocks(noise_map):
            u[:, span] = -normal.LATENT_LIMIT
    most_rows = max(1, _MOST_VALUES // _QUANTILES // clean.shape[-1])
    means = []
    stds = []
    for rows in even_slices(len(clean), most_rows):
        moves = noise_map.take(rows)(u.expand(len(clean[rows]), -1, -1)) - clean[rows]
        std, mean = torch.std_mean(gaps_as_zeros(moves), 1, correction=0, keepdim=True)
        means.append(mean)
        stds.append(std)
    return torch.cat(means), torch.cat(stds)


def chance_of_a_change(noise_map: SparseMap, clean: Tensor) -> Tensor:
    """Return the chance that each site comes to differ from `clean`, [rows, 1, sites].

    That may be less than the rate, because an option may be the value that is there already. Only
    a site with one or two options can have such an option, so its first and last are enough to try.
    """
    first_differs = differs(noise_map.changed(noise_map.options.clamp(max=1)), clean)
    last_differs = differs(noise_map.changed(noise_map.options), clean)
    return noise_map.rate * (first_differs.to(clean) + last_differs) / 2


def jumps_of(noise_map: NoiseMap, index: Tensor, u: Tensor, size: int) -> Tensor:
    """Mark the values [draws, size] that a sparse part of the noise changes.

    Args:
        index: The input of each of the latents `u` [draws, dim].
    """
    has_jumped = torch.zeros(len(u), size, dtype=torch.bool, device=u.device)
    for span, block in _sparse_blocks(noise_map):
        has_jumped[:, block.places] |= block.sites.take(index).choices(u[:, None, span])[:, 0] > 0
    return has_jumped


def chance_of_a_jump(noise_map: NoiseMap, clean: Tensor) -> Tensor:
    """Return the chance that `jumps_of` marks each value of `clean` [rows, 1, size]."""
    stays = torch.ones_like(clean)
    for _, block in _sparse_blocks(noise_map):
        stays[..., block.places] *= 1 - block.sites.rate
    return 1 - stays


def _sparse_blocks(noise_map: NoiseMap) -> list[tuple[slice, Block]]:
    return [(span, block) for span, block in noise_map.spans() if block.sites is not None]


def _latin_hypercube(dim: int) -> Tensor:
    """Return fixed latents [quantiles, dim], in which each column has mean 0 and variance 1."""
    quantiles = normal.quantile((torch.arange(_QUANTILES) + 0.5) / _QUANTILES)
    order = torch.rand(_QUANTILES, dim, generator=torch.Generator().manual_seed(0)).argsort(0)
    return (quantiles / quantiles.std(correction=0))[order]


def _try_transform(noise: CustomNoise, inputs: Tensor) -> NoiseTrial:
    """Check that the transform of a `CustomNoise` gives the same results twice."""
    noise_map = bind(noise, inputs)
    u = Randomness(0, inputs.device, working_dtype(inputs)).normal(1, _DRAWS, noise_map.dim)
    first = gaps_as_zeros(noise_map(u))
    second = gaps_as_zeros(noise_map(u))
    # Sums on a GPU may round differently from call to call.
    if (second - first).abs().max() <= _ROUNDING * first.abs().max():
        return NoiseTrial([], repeats=True)
    doubt = (
        "The transform of `CustomNoise` gave two results for one latent, so it draws random "
        "numbers of its own, which only plain sampling can follow. Compute all of the noise from "
        "`u`, or wrap the transform in `Augmentation`."
    )
    return NoiseTrial([doubt], repeats=False, is_random=True)


def _try_pipeline(noise: Augmentation, clean: Tensor, localised: bool) -> NoiseTrial:
    """Check on one input that an `Augmentation` repeats, and neither clips nor moves pixels."""
    clean = gaps_as_zeros(clean.detach().cpu())
    must_keep_places = localised and clean.ndim >= 2
    draws = _seeded_draws(noise, clean)
    doubts = []
    clip_doubt = _clip_doubt(clean, draws)
    if clip_doubt is not None:
        doubts.append(clip_doubt)
    if not _seeded_draws(noise, clean, _REPEATED_DRAWS).equal(draws[:_REPEATED_DRAWS]):
        consequence = "The figures hold, but will not repeat."
        if must_keep_places:
            # The test for moved pixels compares two images under the same seeds.
            consequence = (
                "The figures will not repeat. They hold only if it moves no pixels away from "
                "their masks or boxes, which could not be tested."
            )
        doubts.append(
            "The transform has its own generator, which cannot be seeded from outside, such as a "
            f"new `default_rng()` at each call. {consequence} Draw from a generator that it keeps, "
            "or from a global one."
        )
        return NoiseTrial(doubts, repeats=False)
    if must_keep_places and _moves_pixels(noise, clean):
        doubts.append(
            "The transform moves pixels, as a flip or a crop does, but the masks or boxes stay in "
            "place, so right answers count as failures. Leave its geometric steps out."
        )
        unsound = "the transform moves pixels away from their labels"
        return NoiseTrial(doubts, repeats=True, unsound=unsound)
    return NoiseTrial(doubts, repeats=True)


def _seeded_draws(noise: Augmentation, clean: Tensor, count: int = _DRAWS) -> Tensor:
    """Return noisy copies [count, *shape] of one input, from the same seeds at every call."""
    noise_map = bind(noise, clean[None])
    u = Randomness(0, clean.device, torch.float32).normal(1, _DRAWS, noise_map.dim)
    return noise_map(u[:, :count]).view(count, *clean.shape)


def _clip_doubt(clean: Tensor, draws: Tensor) -> str | None:
    """Return a warning if the draws were clipped to [0, 1], though `clean` lies outside that."""
    if not clean.is_floating_point():
        return None
    share_outside = ((clean < 0) | (clean > 1)).float().mean()
    # One draw is enough, since a clip may be only one of several steps that are chosen by chance.
    any_draw_is_inside = ((draws >= 0) & (draws <= 1)).flatten(1).all(1).any()
    if share_outside > _LEAST_CLIPPED_SHARE and any_draw_is_inside and draws.std() > 0:
        return (
            f"The transform clips values to [0, 1], but {share_outside:.0%} of an input's lie "
            "outside that, as normalised ones do. Undo the normalisation in the transform, and "
            "apply it again at its end."
        )
    return None


def _moves_pixels(noise: Augmentation, image: Tensor) -> bool:
    """Tell whether the pipeline moves a bright square on a flat image, in more than one draw."""
    channels_last = has_channels_last(image[None])
    unmarked = torch.full_like(image, (image.min() / 2 + image.max() / 2).item())
    marked = unmarked.clone()
    canvas = marked.movedim(-1, 0) if channels_last else marked
    height, width = canvas.shape[-2:]
    # The mark is small, and lies off the middle and the diagonals, where a flip would keep it.
    side = max(1, min(height, width) // 16)
    top = (height - 1) // 3
    left = (width - 1) // 4
    canvas[..., top : top + side, left : left + side] = image.max()

    # The same draws without the mark cancel all else that the pipeline does.
    trace = (_seeded_draws(noise, marked) - _seeded_draws(noise, unmarked)).abs()
    if channels_last:
        trace = trace.movedim(-1, 1)
    center_rows, center_columns = _centers(trace.reshape(_DRAWS, -1, height, width).sum(1))
    down = center_rows - top - (side - 1) / 2
    right = center_columns - left - (side - 1) / 2
    has_moved = down.hypot(right) > max(_LEAST_MOVE, side / 2)
    return bool(has_moved.sum() > 1)


def _centers(traces: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean row and column of the brightest pixels of each trace [draws, height, width].

    A blank trace is left out, since an erased patch may hide the mark.
    """
    height, width = traces.shape[1:]
    bright = (traces > traces.amax((1, 2), keepdim=True) / 2).float()
    bright = bright[bright.any(2).any(1)]
    counts = bright.sum((1, 2))
    rows = (bright.sum(2) * torch.arange(height)).sum(1) / counts
    columns = (bright.sum(1) * torch.arange(width)).sum(1) / counts
    return rows, columns
