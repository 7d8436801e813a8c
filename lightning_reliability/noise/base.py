"""What every noise model is: a map from standard normal latents to noisy inputs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from lightning_reliability.errors import check_between
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import Rows
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import is_graph, leaves, mapped

T = TypeVar("T")
# Set while a noise is bound to the output of another, which may well leave its bounds.
_BETWEEN_NOISES = ContextVar("between_noises", default=False)
Parameter = float | Sequence[float] | Tensor
Pair = tuple[Parameter, Parameter]


class Block(NamedTuple):
    """A run of the latent that belongs to one noise. `sites` is that noise, if it is sparse."""

    size: int
    sites: Any = None


class NoiseMap(Rows, ABC):
    """A noise model bound to inputs: latents [inputs, samples, dim] to flat noisy inputs."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """The size of one latent."""

    @abstractmethod
    def __call__(self, u: Tensor) -> Tensor: ...

    @property
    def blocks(self) -> list[Block]:
        return [Block(self.dim)]

    @property
    def differentiable(self) -> bool:
        return True

    def plain(self, random: Randomness, *shape: int) -> tuple[NoiseMap, Tensor]:
        """A map and draws [*shape, dim] for it that give this noise, by the cheapest way."""
        return self, random.normal(*shape, self.dim)


@dataclass
class AffineMap(NoiseMap):
    """`center + scale * u`, clamped if there are bounds. Every tensor is [inputs, 1, dim]."""

    center: Tensor
    scale: Tensor
    low: Tensor | None = None
    high: Tensor | None = None

    @property
    def dim(self) -> int:
        return self.center.shape[-1]

    def __call__(self, u: Tensor) -> Tensor:
        x = torch.addcmul(self.center, self.scale, u)
        return x if self.low is None else x.clamp(self.low, self.high)


@dataclass(frozen=True)
class NoiseTraits:
    """What the rest of the package must know of a noise.

    Attributes:
        padding: What inputs of different lengths may be padded with to share a call, if anything.
        integers: Whether it "takes" integer tensors as they are, or "needs" them.
        scalable: Whether a multiple of it has a meaning.
        moves_pixels: Whether it does, so that masks and boxes no longer fit the image.
        opaque: Whether it draws its own random numbers, so that only plain sampling can follow it.
        on_edges: Whether it goes on the structure of graphs, and not on their features.
        on_images: Whether it changes all the channels of an image together.
    """

    padding: Literal["anything", "zeros"] | None = None
    integers: Literal["takes", "needs"] | None = None
    scalable: bool = True
    moves_pixels: bool = False
    opaque: bool = False
    on_edges: bool = False
    on_images: bool = False


ELEMENTWISE = NoiseTraits(padding="anything")


class Noise(ABC):
    """The base class of the noise models. For a new one, use `CustomNoise`."""

    @property
    def _traits(self) -> NoiseTraits:
        return NoiseTraits()

    @property
    def _is_zero(self) -> bool:
        """Whether it leaves every input as it is."""
        name, size = _size_of(self)
        return bool(name) and not as_tensor(name, size).any()

    @abstractmethod
    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        """The map around `inputs`, with the noise multiplied by `factor` [inputs, 1, 1]."""

    def _layout_doubt(self, inputs: Tensor) -> str | None:
        """Why an axis that it runs along may be another in these inputs than it assumes."""
        return None

    def _applied(self, batch: Any, name: str, draw: Callable[[Tensor], Tensor]) -> Any:
        """The batch with its tensor `name` made noisy. `draw` does that to what `_bind` takes."""
        return mapped(batch, lambda own, leaf: draw(leaf) if own == name else leaf)

    def sample(self, x: Any, generator: torch.Generator | None = None) -> Any:
        """One noisy copy of a batch, so that what is measured can also be the augmentation.

        Args:
            x: A tensor [rows, ...]. `Typos` also takes a tokenizer's dict or a list of strings,
                and `EdgeDrop` or a noise on nodes a batch of graphs. A noise on whole images takes
                three axes, of which the first or the last has 1 or 3 channels, for one image.
            generator: By default torch's own, which a loader seeds in each of its workers.

        Returns:
            The copy, with the device and the type of `x`.

        >>> from lightning_reliability import Uniform
        >>> bool((Uniform(0.1).sample(torch.zeros(8, 3)).abs() <= 0.1).all())
        True
        """
        if self._traits.on_images and _is_one_image(x):
            return self.sample(x[None], generator)[0]
        name = next((each for each in ("", "input_ids", "x") if each in leaves(x)), None)
        name = "" if are_strings(x) and self._traits.integers == "needs" else name
        if name is None and not is_graph(x):
            raise TypeError(f"`sample` needs a tensor [rows, ...], got a {type(x).__name__}.")
        return self._applied(x, name or "", lambda values: drawn(self, values, generator))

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
        return {f"x{each.factor:g}": each for each in (Multiple(self, x) for x in factors)}


@dataclass(frozen=True, eq=False)
class Multiple(Noise):
    """`factor` times as strong as `noise`."""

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

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        return self.noise._bind(inputs, factor * self.factor)

    def _applied(self, batch: Any, name: str, draw: Callable[[Tensor], Tensor]) -> Any:
        return self.noise._applied(batch, name, draw)


def bind(noise: Noise, inputs: Tensor, factor: Tensor | None = None) -> NoiseMap:
    """Bind `noise` to `inputs`, each optionally with its own multiple of the noise."""
    check_noise(noise)
    factor = torch.ones(len(inputs), device=inputs.device) if factor is None else factor
    return noise._bind(inputs, factor.to(inputs.device, working_dtype(inputs)).view(-1, 1, 1))


def layout_doubt(noise: Noise, inputs: Tensor) -> str | None:
    return noise._layout_doubt(inputs)


def applied(noise: Noise, batch: Any, name: str, draw: Callable[[Tensor], Tensor]) -> Any:
    return noise._applied(batch, name, draw)


def for_drawing(x: Tensor) -> Tensor:
    """The tensor where its noise can be drawn. MPS lacks float64 and the normal quantile."""
    return x.cpu() if x.device.type == "mps" else x


def latents_for(law: NoiseMap, x: Tensor, generator: torch.Generator | None) -> Tensor:
    """One for each row of `x`, which the `law` is bound to."""
    device = x.device if generator is None else generator.device
    u = torch.randn(len(x), 1, law.dim, generator=generator, device=device, dtype=working_dtype(x))
    return u.to(x.device)


def shaped_like(noisy: Tensor, x: Tensor) -> Tensor:
    """Flat noisy rows in the shape and the type of `x`. Integers are rounded, and saturate."""
    if not x.is_floating_point() and x.dtype != torch.bool:
        noisy = noisy.round().clamp(torch.iinfo(x.dtype).min, torch.iinfo(x.dtype).max)
    return noisy.reshape(x.shape).to(x.dtype)


def drawn(
    noise: Noise, x: Tensor, generator: torch.Generator | None, factor: Tensor | None = None
) -> Tensor:
    if not x.ndim:
        raise ValueError("Noise needs a batch [rows, ...]. For a single input use `x[None]`.")
    if not x.numel():
        return x.clone()
    clean = for_drawing(x)
    law = bind(noise, clean, factor)
    return shaped_like(law(latents_for(law, clean, generator)), clean).to(x.device)


def bind_after_another(noise: Noise, inputs: Tensor, factor: Tensor) -> NoiseMap:
    token = _BETWEEN_NOISES.set(True)
    try:
        return noise._bind(inputs, factor)
    finally:
        _BETWEEN_NOISES.reset(token)


def unscaled(noise: Noise) -> Noise:
    """The noise that this one is a multiple of, or else itself."""
    return unscaled(noise.noise) if isinstance(noise, Multiple) else noise


def traits_of(noise: Noise) -> NoiseTraits:
    return noise._traits


def _size_of(noise: Noise) -> tuple[str, Any]:
    """Its first argument, if that is one which a multiple multiplies."""
    name, size = next(iter(vars(noise).items()), ("", None))
    return (name, size) if name in ("std", "radius", "scale", "rate") else ("", None)


def level_text(noise: Multiple) -> str:
    """Such as `Gaussian(std=0.2)` for twice 0.1, where one number gives the size."""
    name, size = _size_of(noise.noise)
    if not isinstance(size, int | float):
        return noise_text(noise)
    return noise_text(noise.noise).replace(
        f"{name}={noise_text(size)}", f"{name}={size * noise.factor:.4g}", 1
    )


def is_zero(noise: Noise) -> bool:
    return noise._is_zero


def check_scalable(noise: Noise) -> None:
    if not noise._traits.scalable:
        raise ValueError(
            f"{noise_text(noise)} has no strength that could be multiplied. Give a dict of noises, "
            "one for each setting."
        )


def units(normalization: Pair | None, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation that the inputs were normalised with, as `flat` is."""
    if normalization is None:
        return inputs.new_zeros((), dtype=working_dtype(inputs)), inputs.new_ones(
            (), dtype=working_dtype(inputs)
        )
    mean, std = (spread("normalization", x, inputs, vector_is_channels=True) for x in normalization)
    return mean, std


def noise_text(noise: Any) -> str:
    """Like `repr`, without the defaults, and short whatever the arguments are."""
    if isinstance(noise, Multiple):
        return f"{noise.factor:g} times {noise_text(noise.noise)}"
    if isinstance(noise, Noise) and is_dataclass(noise):
        given = (f for f in fields(noise) if f.init and getattr(noise, f.name) is not f.default)
        values = (f"{each.name}={noise_text(getattr(noise, each.name))}" for each in given)
        return f"{type(noise).__name__}({', '.join(values)})"
    if isinstance(noise, list | tuple) and len(noise) <= 8:
        return f"[{', '.join(map(noise_text, noise))}]"
    if isinstance(noise, float):
        return f"{noise:.4g}"
    plain = isinstance(noise, int | str | None)
    return repr(noise) if plain else getattr(noise, "__name__", f"<{type(noise).__name__}>")


def check_noise(noise: Any) -> None:
    if not isinstance(noise, Noise):
        raise TypeError(
            f"`noise` must be a noise model such as Uniform(0.1) or Gaussian(0.1), got {noise!r}."
        )


def working_dtype(inputs: Tensor) -> torch.dtype:
    """Noise is drawn in single precision at least, and rounded only on entering the model."""
    return torch.promote_types(inputs.dtype, torch.float32)


def has_channels_last(images: Tensor) -> bool:
    """Whether a batch is [inputs, height, width, channels]. No image is four pixels wide."""
    return images.ndim == 4 and images.shape[3] <= 4 < min(images.shape[1:3])


def _is_one_image(x: Any) -> bool:
    """As a data set's `__getitem__` has it. A batch of three grey images looks the same."""
    return (
        isinstance(x, Tensor) and x.ndim == 3 and (len(x) in (1, 3) or has_channels_last(x[None]))
    )


def flat(inputs: Tensor) -> Tensor:
    """Inputs as [inputs, 1, size], in the working precision."""
    return inputs.reshape(len(inputs), 1, -1).to(working_dtype(inputs))


def as_tensor(name: str, value: Any) -> Tensor:
    try:
        if isinstance(value, Tensor):
            return value.detach().cpu().double()
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"`{name}` must be a number, a sequence of numbers or a tensor, got {value!r}."
        ) from error


def spread(name: str, value: Any, inputs: Tensor, *, vector_is_channels: bool = False) -> Tensor:
    """A parameter as [inputs, 1, size]."""
    tensor = as_tensor(name, value)
    if tensor.ndim == 1 and (isinstance(value, Sequence) or vector_is_channels):
        is_last = has_channels_last(inputs) and len(tensor) == inputs.shape[-1]
        tensor = tensor if is_last else tensor.view(-1, *[1] * (inputs.ndim - 2))
    try:
        tensor = tensor.to(inputs.device, working_dtype(inputs)).expand(inputs.shape)
    except RuntimeError as error:
        raise ValueError(
            f"`{name}` of shape {list(as_tensor(name, value).shape)} does not fit inputs of shape "
            f"{list(inputs.shape)}. Give a number, a list with one value a channel, or a tensor "
            "that broadcasts against the inputs, batch dimension included."
        ) from error
    return tensor.reshape(len(inputs), 1, -1)


def _pair(name: str, value: Any, meaning: str) -> tuple[Tensor, Tensor]:
    if not isinstance(value, Sequence) or len(value) != 2:
        raise ValueError(f"`{name}` must be a pair {meaning}, got {value!r}.")
    return as_tensor(name, value[0]), as_tensor(name, value[1])


def check_extent(name: str, scale: Any, bounds: Pair | None, normalization: Pair | None) -> None:
    """Refuse what is wrong whatever the inputs are."""
    values = as_tensor(name, scale)
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"`{name}` must be finite and not negative, got {scale!r}.")
    if bounds is not None:
        low, high = _pair("bounds", bounds, "(low, high)")
        comparable = low.shape == high.shape or 1 in (low.numel(), high.numel())
        if low.isnan().any() or high.isnan().any() or (comparable and (low > high).any()):
            raise ValueError(f"`bounds` must be (low, high) with low <= high, got {bounds!r}.")
    if normalization is not None:
        mean, std = _pair("normalization", normalization, "(mean, std)")
        if not (mean.isfinite().all() and (std.isfinite() & (std > 0)).all()):
            raise ValueError(
                f"`normalization` must be (mean, std), finite with std > 0, got {normalization!r}."
            )


def extent(
    name: str, scale: Parameter, bounds: Pair | None, normalization: Pair | None, inputs: Tensor
) -> AffineMap:
    """The inputs, the noise's scale and the bounds, all in the units that the model receives."""
    center, size = flat(inputs), spread(name, scale, inputs)
    mean, std = units(normalization, inputs)
    if bounds is None:
        return AffineMap(center, size / std)
    low, high = ((spread("bounds", end, inputs) - mean) / std for end in bounds)
    # Allow for rounding, and for a mean and std that were copied to four digits.
    relative = max(
        2 * torch.finfo(inputs.dtype if inputs.is_floating_point() else center.dtype).eps,
        1e-6 if normalization is None else 1e-3,
    )
    slack = relative * (center.abs() + (mean / std * torch.ones_like(center)).abs())
    if not _BETWEEN_NOISES.get() and ((center < low - slack) | (center > high + slack)).any():
        seen = center * std + mean
        remedy = (
            "If the data loader normalises them, pass `normalization=(mean, std)` to the noise."
            if normalization is None
            else "That is after undoing `normalization`; check its mean and std."
        )
        raise ValueError(
            f"The inputs run from {seen.min():.4g} to {seen.max():.4g}, outside `bounds` "
            f"{bounds}. The likely cause is normalisation. {remedy}"
        )
    return AffineMap(center.clamp(low, high), size / std, low, high)


def configurable(cls: type[T]) -> type[T]:
    """Let OmegaConf hold a noise, as it must for Hydra to pass several of them.

    It reads the class's annotations, and refuses unions of containers. Those of `__init__` stay.
    """
    cls.__annotations__ = dict.fromkeys(cls.__annotations__, Any)
    return cls
