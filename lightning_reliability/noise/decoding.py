"""`Sampling`: the noise is a language model's own choice of tokens.

The prompt stays as it is. What gets the noise is a row of *choices*, which says how the completion
comes about. Zeros stand for the likeliest token at each step, which is the model without noise.
Positive values are the seed of a sampled completion. Negative ones spell a completion out, as its
token ids counted down from -1, and are followed by zeros.
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import check_between, check_count, check_share
from lightning_reliability.noise.base import Noise, NoiseMap, NoiseTraits, configurable
from lightning_reliability.tensors.rows import running_sum

# This stands in the place of a token after the end of a completion.
NO_TOKEN = -1
_MEMBERS_OF_A_TOKENIZER = ("batch_decode", "convert_ids_to_tokens", "all_special_ids")


@dataclass
class SeedMap(NoiseMap):
    """The map of `Sampling`. It only makes a latent positive, so that it reads as a seed."""

    size: int

    @property
    def dim(self) -> int:
        return self.size

    @property
    def differentiable(self) -> bool:
        return False

    def __call__(self, u: Tensor) -> Tensor:
        return u.exp()


@configurable
@dataclass(frozen=True, eq=False)
class Sampling(Noise):
    """A language model samples a completion of each prompt. One call is one completion.

    The inputs are strings, or token ids with a mask. The model is a causal or encoder-decoder model
    from Hugging Face, or a module that holds one. The score gets the completions as strings,
    without their prompts and special tokens. Without noise, the model takes its likeliest tokens.

    A score of your own is also asked about unfinished completions, up to eight times for each.

    The arguments mean what they do in `generate`, but the model's `generation_config` gives only
    the end tokens. So there is no `top_k` unless it is given here, where `generate` takes 50.

    Args:
        tokenizer: The model's, from Hugging Face.
        max_new_tokens: The length of a completion that meets no end token.
        temperature: What the logits are divided by.
        top_k: Only so many of the likeliest tokens can come next.
        top_p: Only the fewest likeliest tokens that have this chance together can come next.
    """

    tokenizer: Any
    max_new_tokens: int = 32
    _: KW_ONLY
    temperature: float = 1.0
    top_k: int | None = None
    top_p: float | None = None

    _traits = NoiseTraits(padding="anything", integers="takes", scalable=False, on_prompts=True)

    def __post_init__(self) -> None:
        if not all(hasattr(self.tokenizer, name) for name in _MEMBERS_OF_A_TOKENIZER):
            raise TypeError(
                f"`tokenizer` must be from Hugging Face, got a {type(self.tokenizer).__name__}. "
                "Load it with `AutoTokenizer.from_pretrained`."
            )
        check_count("max_new_tokens", self.max_new_tokens)
        check_between("temperature", self.temperature)
        # As in `generate`, zero stands for no limit.
        check_count("top_k", self.top_k, least=0, optional=True)
        if self.top_p is not None:
            check_share("top_p", self.top_p)

    @property
    def _text(self) -> str:
        return (
            f"Sampling(max_new_tokens={self.max_new_tokens}, temperature={self.temperature:g}, "
            f"top_k={self.top_k}, top_p={self.top_p})"
        )

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        return SeedMap(inputs.shape[1])

    def sample(self, x: Any, generator: torch.Generator | None = None) -> Any:
        """Raise a `TypeError`, since this noise changes no input.

        Args:
            x: Is ignored.
            generator: Is ignored.

        Returns:
            Nothing.
        """
        raise TypeError(
            "`Sampling` leaves the prompts as they are, so it has no noisy copy of them. To get "
            "completions, call the model's `generate`."
        )


def decoded_logits(sampling: Sampling, logits: Tensor) -> Tensor:
    """Return `logits` [rows, vocabulary] after the temperature, and with -inf for cut tokens."""
    if sampling.temperature != 1:
        logits = logits / sampling.temperature
    if sampling.top_k and sampling.top_k < logits.shape[1]:
        least_kept = logits.topk(sampling.top_k).values[:, -1:]
        logits = logits.masked_fill(logits < least_kept, -math.inf)
    if sampling.top_p is not None and sampling.top_p < 1:
        rising, order = logits.sort()
        is_in_the_tail = running_sum(rising.softmax(1)) <= 1 - sampling.top_p
        is_in_the_tail[:, -1] = False
        is_cut = torch.empty_like(is_in_the_tail).scatter_(1, order, is_in_the_tail)
        logits = logits.masked_fill(is_cut, -math.inf)
    return logits


def without_choices(sampling: Sampling, rows: int, device: torch.device) -> Tensor:
    """Return the choices of so many `rows` without noise."""
    # There is a spare column, since a single value would give too few different seeds.
    return torch.zeros(rows, sampling.max_new_tokens + 1, dtype=torch.float32, device=device)


def spelled_out(tokens: Tensor) -> Tensor:
    """Return the choices that give these `tokens` [..., steps], with `NO_TOKEN` after their end."""
    return torch.nn.functional.pad(NO_TOKEN - tokens.float(), (0, 1))


def tokens_in(choices: Tensor) -> Tensor:
    """Return the tokens that `choices` spell out. This undoes `spelled_out`."""
    return (NO_TOKEN - choices[..., :-1]).long()
