"""Any transform that draws its own random numbers."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.noise.base import (
    Noise,
    NoiseMap,
    NoiseTraits,
    configurable,
    has_channels_last,
    working_dtype,
)
from lightning_reliability.tensors.generators import (
    generators_within,
    global_generators_kept,
    reseed,
    rewinder,
)

# The bits of so many latents make one draw's seed.
_SEED_LATENTS = 3


@dataclass
class AugmentedMap(NoiseMap):
    """A latent only seeds the generators, so that one latent always gives one result."""

    transform: Callable[[Tensor], Any]
    inputs: Tensor

    @property
    def dim(self) -> int:
        return _SEED_LATENTS

    @property
    def differentiable(self) -> bool:
        return False

    def __call__(self, u: Tensor) -> Tensor:
        generators, latents = generators_within(self.transform), u.detach().cpu().numpy()
        with ExitStack() as stack:
            stack.enter_context(global_generators_kept(torch.device("cpu")))
            for rewind in filter(None, map(rewinder, generators)):
                stack.callback(rewind)
            results = []
            for x, own in zip(self.inputs.detach().cpu(), latents, strict=True):
                for latent in own:
                    reseed(generators, int.from_bytes(latent.tobytes(), "little"))
                    results.append(self._applied(x.clone()))
        return torch.stack(results).view(*u.shape[:2], -1).to(u)

    def _applied(self, x: Tensor) -> Tensor:
        if type(self.transform).__module__.startswith("albumentations"):
            first = x.ndim == 3 and not has_channels_last(x[None])
            image = x.movedim(0, -1) if first else x
            result = self.transform(image=image.contiguous().numpy())["image"]  # type: ignore[call-arg]
            result = np.moveaxis(result, -1, 0) if result.shape == image.shape and first else result
        else:
            result = self.transform(x)
        if isinstance(result, np.ndarray):
            result = torch.from_numpy(result.copy())
        if not isinstance(result, Tensor) or result.shape != x.shape:
            got = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"The transform must return a tensor or an array shaped like its input, "
                f"{list(x.shape)}, got {got}. It receives one input, without a batch axis."
            )
        return result.detach().as_subclass(Tensor).flatten()


@configurable
@dataclass(frozen=True, eq=False)
class Augmentation(Noise):
    """The law of `transform`, which takes one input on the CPU and draws its own random numbers.

    Only plain sampling can follow it. Where no draw fails, the result is `below_floor`, at the
    bound that the draws support. An albumentations pipeline is given each image channels last.

    Args:
        transform: A function of one input, such as a torchvision, MONAI or albumentations pipeline.
    """

    transform: Callable[[Tensor], Any]

    _traits = NoiseTraits(integers="takes", scalable=False, opaque=True)

    def __post_init__(self) -> None:
        if not callable(self.transform):
            raise TypeError(f"`transform` must be callable on one input, got {self.transform!r}.")

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        wide = inputs.to(working_dtype(inputs)) if inputs.is_floating_point() else inputs
        return AugmentedMap(self.transform, wide)
