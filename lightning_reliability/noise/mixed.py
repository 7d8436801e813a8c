"""The latent of a noise that has smooth parts and sparse ones, as a table's often has."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.noise.base import NoiseMap
from lightning_reliability.noise.sparse import latent_of
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import Rows


@dataclass(frozen=True)
class MixedLatent(Rows):
    """Where the smooth values and the sites lie in a latent. There may be no sites.

    Attributes:
        rate: The chance that each site changes, [inputs, 1, sites].
        options: The number of options of each site, in the same shape.
    """

    smooth_places: list[int]
    site_places: list[int]
    rate: Tensor
    options: Tensor

    @classmethod
    def of(cls, noise_map: NoiseMap, no_values: Tensor) -> MixedLatent:
        """Read the blocks of a map. `no_values` is an empty tensor [inputs, 1, 0] on its device."""
        smooth_places: list[int] = []
        site_places: list[int] = []
        for span, block in noise_map.spans():
            places = smooth_places if block.sites is None else site_places
            places += range(span.start, span.stop)
        sparse = [block.sites for block in noise_map.blocks if block.sites is not None]
        rate = torch.cat([no_values, *(sites.rate for sites in sparse)], -1)
        options = torch.cat([no_values, *(sites.options for sites in sparse)], -1)
        return cls(smooth_places, site_places, rate, options)

    def most_options(self) -> list[int]:
        """Return the most options that each site has for any input."""
        return self.options.amax((0, 1)).long().tolist()

    def latents(self, smooth: Tensor, choices: Tensor) -> Tensor:
        """Return whole latents with these `smooth` values, whose sites make these `choices`."""
        u = smooth.new_empty(*smooth.shape[:2], len(self.smooth_places) + len(self.site_places))
        u[..., self.smooth_places] = smooth
        u[..., self.site_places] = latent_of(choices.to(u), self.rate, self.options).to(u)
        return u


@dataclass
class LatentPerOption(NoiseMap):
    """The same noise with a latent for each option of a site.

    A site takes the option whose latent is highest, if that passes its threshold. In a `SparseMap`
    the options are slices of one tail, which are too thin for a search to find. Here each is a tail
    of its own, like any other way to fail.

    Attributes:
        widths: The number of latents of each site, which come after the smooth values.
        thresholds: What the highest of them must pass, [inputs, 1, sites].
    """

    own: NoiseMap
    mixed: MixedLatent
    widths: list[int]
    thresholds: Tensor

    @classmethod
    def of(cls, own: NoiseMap, mixed: MixedLatent) -> LatentPerOption:
        chance_of_each = -((-mixed.rate.double()).log1p() / mixed.options).expm1()
        thresholds = (-normal.quantile(chance_of_each)).masked_fill(mixed.rate == 0, torch.inf)
        return cls(own, mixed, mixed.most_options(), thresholds.to(mixed.rate))

    @property
    def dim(self) -> int:
        return len(self.mixed.smooth_places) + sum(self.widths)

    @property
    def differentiable(self) -> bool:
        return False

    def own_latents(self, u: Tensor) -> Tensor:
        smooth, *by_site = u.split([len(self.mixed.smooth_places), *self.widths], -1)
        choices = []
        for site, latents in enumerate(by_site):
            numbers = torch.arange(latents.shape[-1], device=u.device)
            exists = numbers < self.mixed.options[..., site, None]
            highest, option = latents.masked_fill(~exists, -torch.inf).max(-1)
            choices.append((option + 1).where(highest > self.thresholds[..., site], 0))
        return self.mixed.latents(smooth, torch.stack(choices, -1))

    def __call__(self, u: Tensor) -> Tensor:
        return self.own(self.own_latents(u))
