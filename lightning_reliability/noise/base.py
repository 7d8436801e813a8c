"""What every noise model is, and what the rest of the package can do with one.

A `Noise` holds the user's settings. `bind` joins it to a batch of clean inputs x, which gives a
`NoiseMap`: a function from a standard normal vector u, the latent, to a noisy input. Estimators
see only that function. `parameters.py` has the settings that many noises share.
"""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.errors import check_between
from lightning_reliability.tensors.frames import is_frame, is_series
from lightning_reliability.tensors.gaps import gaps_as_zeros, has_gaps
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import Rows
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import is_graph, leaves, map_leaves

T = TypeVar("T")
# Some of the values of a flat input. A slice is cheaper wherever they follow each other.
Places = slice | list[int]
# A noise whose first argument has one of these names grows in proportion to that argument.
_SIZE_ARGUMENTS = ("std", "radius", "scale", "rate")
# `noise_text` spells out lists of at most this many values.
_LONGEST_LIST_SHOWN = 32
# This is set while a noise is bound to other values than the user's, which may leave its bounds.
_SKIPS_CHECKS = ContextVar("skips_checks", default=False)


class Block(NamedTuple):
    """A run of the latent that belongs to one noise.

    Attributes:
        size: The number of values in the run.
        sites: The noise's `SparseMap`, or None if the noise is not sparse.
        places: The values of the flat input that those sites stand for.
    """

    size: int
    sites: Any = None
    places: Places = slice(None)


class NoiseMap(Rows, ABC):
    """A noise model that is bound to inputs, as a function of standard normal latents."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of values in one latent."""

    @abstractmethod
    def __call__(self, u: Tensor) -> Tensor:
        """Map latents [inputs, samples, dim] to flat noisy inputs [inputs, samples, size]."""

    @property
    def blocks(self) -> list[Block]:
        """The runs into which the latent divides, one for each noise that is composed."""
        return [Block(self.dim)]

    def spans(self) -> Iterator[tuple[slice, Block]]:
        """Yield each block, after the run of the latent that it takes."""
        start = 0
        for block in self.blocks:
            yield slice(start, start + block.size), block
            start += block.size

    @property
    def has_a_sparse_part(self) -> bool:
        return any(block.sites is not None for block in self.blocks)

    @property
    def has_a_smooth_part(self) -> bool:
        return any(block.sites is None for block in self.blocks)

    @property
    def differentiable(self) -> bool:
        """Whether gradients flow from the noisy input back to the latent."""
        return True

    @property
    def has_gradients(self) -> bool:
        """Whether they flow to at least a part of the latent."""
        return self.differentiable

    def own_latents(self, u: Tensor) -> Tensor:
        """Return the latents of the noise's own map, where this one only lays them out anew."""
        return u

    def plain(self, random: Randomness, *shape: int) -> tuple[NoiseMap, Tensor]:
        """Return a map, and draws [*shape, dim] for it, that give this noise at the least cost.

        The draws need not be normal, so they serve plain sampling only.
        """
        return self, random.normal(*shape, self.dim)


@dataclass
class AffineMap(NoiseMap):
    """The map `center + scale * u`, clamped if it has bounds. Every tensor is [inputs, 1, dim]."""

    center: Tensor
    scale: Tensor
    low: Tensor | None = None
    high: Tensor | None = None

    @property
    def dim(self) -> int:
        return self.center.shape[-1]

    def __call__(self, u: Tensor) -> Tensor:
        noisy = torch.addcmul(self.center, self.scale, u)
        return noisy if self.low is None else noisy.clamp(self.low, self.high)

    def scaled(self, factor: Tensor) -> AffineMap:
        """Return the map with `factor` times the scale, and the same center and bounds."""
        return replace(self, scale=self.scale * factor)


@dataclass
class GappedMap(NoiseMap):
    """Another map, which was bound with zeros in the `gaps`. It puts NaN back in their places."""

    filled: NoiseMap
    gaps: Tensor

    @property
    def dim(self) -> int:
        return self.filled.dim

    @property
    def differentiable(self) -> bool:
        return self.filled.differentiable

    def __call__(self, u: Tensor) -> Tensor:
        return self.filled(u).masked_fill(self.gaps, math.nan)


@dataclass(frozen=True)
class NoiseTraits:
    """What the rest of the package must know of a noise.

    Attributes:
        padding: What inputs of different lengths may be padded with to share a call, if anything.
        integers: Whether it "takes" integer tensors as they are, or "needs" them.
        scalable: Whether a multiple of it has a meaning.
        moves_pixels: Whether it moves pixels, so that masks and boxes no longer fit the image.
        opaque: Whether it draws its own random numbers, so that only plain sampling can follow it.
        on_edges: Whether it goes on the structure of graphs, and not on their features.
        on_images: Whether it changes all the channels of an image together.
        on_columns: Whether it gives the columns of a table, or a batch's tensors, their own noises.
        on_prompts: Whether it is a language model's own sampling, which changes no input.
        keeps_gaps: Whether its own map leaves NaN as it is, and so needs no `GappedMap`.
        makes_gaps: Whether it turns values into NaN.
    """

    padding: Literal["anything", "zeros"] | None = None
    integers: Literal["takes", "needs"] | None = None
    scalable: bool = True
    moves_pixels: bool = False
    opaque: bool = False
    on_edges: bool = False
    on_images: bool = False
    on_columns: bool = False
    on_prompts: bool = False
    keeps_gaps: bool = False
    makes_gaps: bool = False

    @property
    def follows_its_latent(self) -> bool:
        """Whether like latents give like draws, so that an estimator can steer the noise."""
        return not (self.opaque or self.on_prompts)


# A noise that changes each value by itself has these traits: no padding can affect the rest.
ELEMENTWISE = NoiseTraits(padding="anything")


class Noise(ABC):
    """The base class of the noise models. For a new one, use `CustomNoise`."""

    # Users see only `sample` and `sweep`. The package reaches the other members through the
    # functions below, such as `bind` and `traits_of`.

    @property
    def _traits(self) -> NoiseTraits:
        return NoiseTraits()

    @property
    def _is_zero(self) -> bool:
        """Whether the noise leaves every input as it is."""
        name = size_argument(self)
        return name is not None and not as_tensor(name, getattr(self, name)).any()

    @property
    def _text(self) -> str | None:
        """What `noise_text` gives, for a noise that stands in for one of the user's."""
        return None

    def _parts(self, inputs: Tensor) -> Iterator[tuple[Noise, Tensor]]:
        """Yield the noises that this one is made of, if any, each with its part of `inputs`."""
        yield from ()

    @abstractmethod
    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        """Return the map around `inputs`, with the noise multiplied by `factor` [inputs, 1, 1]."""

    def _layout_doubt(self, inputs: Tensor) -> str | None:
        """Return a warning if the axes of `inputs` seem to differ from what the noise assumes."""
        return None

    def _applied(self, batch: Any, name: str, draw: Callable[[Tensor], Tensor]) -> Any:
        """Return the batch with noise on its part `name`.

        `draw` takes a tensor that `_bind` would take, and returns a noisy copy of it.
        """
        return map_leaves(batch, lambda path, leaf: draw(leaf) if path == name else leaf)

    def sample(self, x: Any, generator: torch.Generator | None = None) -> Any:
        """One noisy copy of a batch, so that what is measured can also be the augmentation.

        Args:
            x: A tensor [rows, ...] or a data frame. `Columns` also takes a dict of tensors,
                `Typos` a tokenizer's dict or a list of strings,
                and `EdgeDrop` or a noise on nodes a batch of graphs. A noise on whole images takes
                three axes, of which the first or the last has 1 or 3 channels, for one image.
            generator: By default torch's own, which a loader seeds in each of its workers.

        Returns:
            The copy, with the device and the type of `x`.

        >>> from lightning_reliability import Uniform
        >>> bool((Uniform(0.1).sample(torch.zeros(8, 3)).abs() <= 0.1).all())
        True
        """
        # These two modules are built on this one.
        from lightning_reliability.noise.columns import JoinedTensors, has_keys_of_a_batch
        from lightning_reliability.noise.on_frames import noisy_frame

        if is_frame(x):
            return noisy_frame(self, x, generator)
        if has_keys_of_a_batch(self):
            joined = JoinedTensors.of(self, x)
            return joined.into(x, noisy_copy(joined.noise, joined.values, generator))
        if self._traits.on_images and _is_one_image(x):
            return self.sample(x[None], generator)[0]
        name = _part_to_sample(self, x)
        return self._applied(x, name, lambda clean: noisy_copy(self, clean, generator))

    def sweep(self, *factors: float) -> dict[str, Noise]:
        """Multiples of this noise, which the report draws as one curve.

        Args:
            factors: Distinct positive numbers.

        Returns:
            Each multiple by its name.

        >>> from lightning_reliability import Gaussian
        >>> list(Gaussian(0.1).sweep(0.5, 1, 2))
        ['x0.5', 'x1', 'x2']
        """
        if not factors or len(set(factors)) < len(factors):
            raise ValueError(f"`sweep` needs distinct multiples, as in sweep(1, 2), got {factors}.")
        multiples = [Multiple(self, factor) for factor in factors]
        return {f"x{multiple.factor:g}": multiple for multiple in multiples}


@dataclass(frozen=True, eq=False)
class Multiple(Noise):
    """A noise that is `factor` times as strong as `noise`."""

    noise: Noise
    factor: float

    def __post_init__(self) -> None:
        check_between("factor", self.factor)
        check_scalable(self.noise)

    @property
    def _traits(self) -> NoiseTraits:
        return self.noise._traits

    @property
    def _is_zero(self) -> bool:
        return self.noise._is_zero

    def _parts(self, inputs: Tensor) -> Iterator[tuple[Noise, Tensor]]:
        yield self.noise, inputs

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        return self.noise._bind(inputs, factor * self.factor)

    def _applied(self, batch: Any, name: str, draw: Callable[[Tensor], Tensor]) -> Any:
        return self.noise._applied(batch, name, draw)


def configurable(cls: type[T]) -> type[T]:
    """Let OmegaConf hold a noise, as it must for Hydra to pass several of them.

    OmegaConf reads the class's annotations and refuses unions of containers, so they become `Any`.
    The annotations of `__init__` stay.
    """
    cls.__annotations__ = dict.fromkeys(cls.__annotations__, Any)
    return cls


def without_omegaconf(given: Any) -> Any:
    """Return a plain list or dict of noises in place of the container that Hydra passes."""
    if type(given).__module__.startswith("omegaconf"):
        return sys.modules["omegaconf"].OmegaConf.to_object(given)
    return given


# Asking about a noise


def check_noise(noise: Any) -> None:
    """Refuse anything but a `Noise`."""
    if not isinstance(noise, Noise):
        raise TypeError(
            f"`noise` must be a noise model such as Uniform(0.1) or Gaussian(0.1), got {noise!r}."
        )


def check_scalable(noise: Noise) -> None:
    """Refuse a noise of which a multiple has no meaning."""
    if not noise._traits.scalable:
        raise ValueError(
            f"{noise_text(noise)} has no strength that could be multiplied. Give a dict of noises, "
            "one for each setting."
        )


def traits_of(noise: Noise) -> NoiseTraits:
    return noise._traits


def is_zero(noise: Noise) -> bool:
    """Tell whether `noise` leaves every input as it is."""
    return noise._is_zero


def layout_doubt(noise: Noise, inputs: Tensor) -> str | None:
    """Return a warning if the axes of `inputs` seem to differ from what `noise` assumes."""
    return noise._layout_doubt(inputs)


def single_noises(noise: Noise, inputs: Tensor) -> list[tuple[Noise, Tensor]]:
    """Return the single noises that `noise` is made of, each with the inputs that it gets."""
    parts = list(noise._parts(inputs))
    if not parts:
        return [(noise, inputs)]
    return [single for part, its_inputs in parts for single in single_noises(part, its_inputs)]


def unscaled(noise: Noise) -> Noise:
    """Return the noise that `noise` is a multiple of, or else `noise` itself."""
    return unscaled(noise.noise) if isinstance(noise, Multiple) else noise


def noise_text(noise: Any) -> str:
    """Describe a noise, or one of its arguments, like `repr` but briefly and without defaults."""
    if isinstance(noise, Multiple):
        return f"{noise.factor:g} times {noise_text(noise.noise)}"
    if isinstance(noise, Noise) and noise._text is not None:
        return noise._text
    if isinstance(noise, Noise) and is_dataclass(noise):
        arguments = [
            f"{field.name}={noise_text(getattr(noise, field.name))}"
            for field in fields(noise)
            if field.init and not _is_default(getattr(noise, field.name), field.default)
        ]
        return f"{type(noise).__name__}({', '.join(arguments)})"
    if is_series(noise):
        return noise_text(noise.tolist())
    if isinstance(noise, Mapping):
        pairs = [f"{name!r}: {noise_text(part)}" for name, part in noise.items()]
        return f"{{{', '.join(pairs)}}}"
    if isinstance(noise, Tensor | np.ndarray):
        return _array_text(noise)
    if isinstance(noise, list | tuple):
        if len(noise) > _LONGEST_LIST_SHOWN and all(
            isinstance(part, int | float) for part in noise
        ):
            return _array_text(np.array(noise))
        return f"[{', '.join(map(noise_text, noise))}]"
    if isinstance(noise, float):
        return f"{noise:.4g}"
    if isinstance(noise, int | str | None):
        return repr(noise)
    return getattr(noise, "__name__", f"<{type(noise).__name__}>")


def _array_text(values: Tensor | np.ndarray) -> str:
    """Spell out an array's values, or of a large one its shape and its range."""
    if math.prod(values.shape) <= _LONGEST_LIST_SHOWN:
        return noise_text(values.squeeze().tolist())
    least = noise_text(values.min().item())
    most = noise_text(values.max().item())
    return f"{list(values.shape)} values from {least} to {most}"


def _is_default(value: Any, default: Any) -> bool:
    """Return whether an argument is its default, of which a pickled noise holds only a copy."""
    if isinstance(default, str | int | float | tuple):
        return type(value) is type(default) and repr(value) == repr(default)
    return value is default


def level_text(noise: Multiple) -> str:
    """Describe a multiple by the size that results, where one number gives the size.

    For example, twice `Gaussian(0.1)` reads `Gaussian(std=0.2)`.
    """
    if noise._traits.on_columns:
        return f"{noise.factor:g} times each column's noise"
    name = size_argument(noise.noise)
    size = None if name is None else getattr(noise.noise, name)
    if not isinstance(size, int | float):
        return noise_text(noise)
    given = f"{name}={noise_text(size)}"
    multiplied = f"{name}={size * noise.factor:.4g}"
    return noise_text(noise.noise).replace(given, multiplied, 1)


def size_argument(noise: Noise) -> str | None:
    """Return the name of the noise's first argument, if that argument is its size."""
    name = next(iter(vars(noise)), None)
    return name if name in _SIZE_ARGUMENTS else None


# Binding a noise to inputs, and drawing from it


def bind(noise: Noise, inputs: Tensor, factor: Tensor | None = None) -> NoiseMap:
    """Return the map of `noise` around `inputs`. `factor` [inputs] multiplies each one's noise."""
    check_noise(noise)
    if factor is None:
        factor = torch.ones(len(inputs), device=inputs.device)
    factor = factor.to(inputs.device, working_dtype(inputs)).view(-1, 1, 1)
    return bind_around_gaps(noise, inputs, factor)


def bind_around_gaps(noise: Noise, inputs: Tensor, factor: Tensor) -> NoiseMap:
    """Return what `_bind` does, as a map that leaves the gaps of `inputs` as they are."""
    if noise._traits.keeps_gaps or not has_gaps(inputs):
        return noise._bind(inputs, factor)
    if not skips_checks():
        noise._bind(inputs, factor)  # It checks the values, and a gap passes where a zero may not.
    with skipping_checks():
        filled = noise._bind(gaps_as_zeros(inputs), factor)
    return GappedMap(filled, flat(inputs).isnan())


@contextmanager
def skipping_checks() -> Iterator[None]:
    """Let noises be bound to values that lie outside their bounds."""
    token = _SKIPS_CHECKS.set(True)
    try:
        yield
    finally:
        _SKIPS_CHECKS.reset(token)


def skips_checks() -> bool:
    return _SKIPS_CHECKS.get()


def apply_to_batch(noise: Noise, batch: Any, name: str, draw: Callable[[Tensor], Tensor]) -> Any:
    """Return the batch with noise on its part `name`. `draw` makes a noisy copy of a tensor.

    For most noises that tensor is the part itself. For typos it stands for the words, and for
    `EdgeDrop` it is a mask of the edges.
    """
    return noise._applied(batch, name, draw)


def noisy_copy(
    noise: Noise, x: Tensor, generator: torch.Generator | None, factor: Tensor | None = None
) -> Tensor:
    """Return one noisy copy of the rows `x`, with their shape, type and device."""
    if x.ndim == 0:
        raise ValueError("Noise needs a batch [rows, ...]. For a single input use `x[None]`.")
    if x.numel() == 0:
        return x.clone()
    clean = on_drawing_device(x)
    noise_map = bind(noise, clean, factor)
    noisy = noise_map(draw_latents(noise_map, clean, generator))
    return shaped_like(noisy, clean).to(x.device)


def on_drawing_device(x: Tensor) -> Tensor:
    """Return `x` on a device that can draw its noise. MPS lacks float64 and the normal quantile."""
    return x.cpu() if x.device.type == "mps" else x


def draw_latents(noise_map: NoiseMap, x: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw latents [rows, 1, dim] for a map that is bound to the rows `x`."""
    device = x.device if generator is None else generator.device
    shape = (len(x), 1, noise_map.dim)
    u = torch.randn(shape, generator=generator, device=device, dtype=working_dtype(x))
    return u.to(x.device)


def shaped_like(noisy: Tensor, x: Tensor) -> Tensor:
    """Give flat noisy rows the shape and the type of `x`. Integers are rounded, and saturate."""
    if not x.is_floating_point() and x.dtype != torch.bool:
        limits = torch.iinfo(x.dtype)
        noisy = noisy.round().clamp(limits.min, limits.max)
    return noisy.reshape(x.shape).to(x.dtype)


def _part_to_sample(noise: Noise, batch: Any) -> str:
    """Return the name of the part of a batch that `sample` makes noisy. The whole batch is ""."""
    if are_strings(batch) and noise._traits.integers == "needs":
        return ""
    tensors = leaves(batch)
    for name in ("", "input_ids", "x"):
        if name in tensors:
            return name
    if is_graph(batch):
        return ""
    raise TypeError(f"`sample` needs a tensor [rows, ...], got a {type(batch).__name__}.")


# The shapes and types of inputs


def working_dtype(inputs: Tensor) -> torch.dtype:
    """Return the type in which noise on `inputs` is computed: single precision at least.

    The noisy inputs are rounded only as they enter the model.
    """
    return torch.promote_types(inputs.dtype, torch.float32)


def flat(inputs: Tensor) -> Tensor:
    """Return `inputs` as [inputs, 1, size], in the working precision."""
    return inputs.reshape(len(inputs), 1, -1).to(working_dtype(inputs))


def has_channels_last(images: Tensor) -> bool:
    """Tell whether a batch is [inputs, height, width, channels]. No image is four pixels wide."""
    return images.ndim == 4 and images.shape[3] <= 4 < min(images.shape[1:3])


def _is_one_image(x: Any) -> bool:
    """Tell whether `x` is an image without a batch axis, as a data set's `__getitem__` returns it.

    A batch of three grey images looks the same, and is taken for one image.
    """
    if not isinstance(x, Tensor) or x.ndim != 3:
        return False
    return len(x) in (1, 3) or has_channels_last(x[None])


def as_tensor(name: str, value: Any) -> Tensor:
    """Return the value of the argument `name` as a float64 tensor on the CPU."""
    try:
        if isinstance(value, Tensor):
            return value.detach().cpu().double()
        if is_series(value):
            value = value.tolist()
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"`{name}` must be a number, a sequence of numbers or a tensor, got {value!r}."
        ) from error
