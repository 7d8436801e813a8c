"""Noise from any transform that draws its own random numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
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

# The bits of a latent with this many values make one draw's seed.
_SEED_LATENTS = 3


@dataclass
class AugmentedMap(NoiseMap):
    """The map of `Augmentation`. A latent only seeds the generators, so it fixes the result."""

    transform: Callable[..., Any]
    inputs: Tensor

    @property
    def dim(self) -> int:
        return _SEED_LATENTS

    @property
    def differentiable(self) -> bool:
        return False

    def __call__(self, u: Tensor) -> Tensor:
        generators = generators_within(self.transform)
        latents = u.detach().cpu().numpy()
        results = []
        with _generators_kept(generators):
            for clean, latents_of_input in zip(self.inputs.detach().cpu(), latents, strict=True):
                for latent in latents_of_input:
                    reseed(generators, int.from_bytes(latent.tobytes(), "little"))
                    results.append(self._transformed(clean.clone()))
        return torch.stack(results).view(*u.shape[:2], -1).to(u)

    def _transformed(self, clean: Tensor) -> Tensor:
        """Run the transform on one input, check what it returns, and flatten that."""
        if type(self.transform).__module__.startswith("albumentations"):
            noisy = _through_albumentations(self.transform, clean)
        else:
            noisy = self.transform(clean)
        if isinstance(noisy, np.ndarray):
            noisy = torch.from_numpy(noisy.copy())
        if not isinstance(noisy, Tensor) or noisy.shape != clean.shape:
            got = list(noisy.shape) if isinstance(noisy, Tensor) else type(noisy).__name__
            raise ValueError(
                f"The transform must return a tensor or an array shaped like its input, "
                f"{list(clean.shape)}, got {got}. It receives one input, without a batch axis."
            )
        return noisy.detach().as_subclass(Tensor).flatten()


@contextmanager
def _generators_kept(generators: list[Any]) -> Iterator[None]:
    """Restore `generators` and the global generators of the CPU on leaving."""
    with ExitStack() as stack:
        stack.enter_context(global_generators_kept(torch.device("cpu")))
        for generator in generators:
            rewind = rewinder(generator)
            if rewind is not None:
                stack.callback(rewind)
        yield


def _through_albumentations(pipeline: Callable[..., Any], clean: Tensor) -> Any:
    """Run an albumentations pipeline, which takes an array with its channels last."""
    has_channels_first = clean.ndim == 3 and not has_channels_last(clean[None])
    image = clean.movedim(0, -1) if has_channels_first else clean
    noisy = pipeline(image=image.contiguous().numpy())["image"]
    # A pipeline that ends by making a tensor has already moved the channels back.
    if has_channels_first and noisy.shape == image.shape:
        return np.moveaxis(noisy, -1, 0)
    return noisy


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
        if inputs.is_floating_point():
            inputs = inputs.to(working_dtype(inputs))
        return AugmentedMap(self.transform, inputs)
