"""Find the Hugging Face model inside the user's, and tell what it takes and how it ends a text."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from lightning_reliability.errors import RowsError, SetupError
from lightning_reliability.model.modules import any_is_sharded, device_of, module_of
from lightning_reliability.noise.decoding import Sampling

# `generate` would apply these settings of a `generation_config`, unless they have these values.
_NEUTRAL_SETTINGS = {
    "repetition_penalty": 1,
    "no_repeat_ngram_size": 0,
    "min_length": 0,
    "min_new_tokens": 0,
    "min_p": 0,
    "typical_p": 1,
    "epsilon_cutoff": 0,
    "eta_cutoff": 0,
    "bad_words_ids": [],
    "suppress_tokens": [],
    "begin_suppress_tokens": [],
    "sequence_bias": {},
    "stop_strings": [],
    "forced_bos_token_id": None,
    "forced_eos_token_id": None,
}
# The same holds for these, unless `Sampling` is given its own.
_NEUTRAL_ARGUMENTS = {"temperature": 1, "top_k": 0, "top_p": 1}
# A batch of completions may hold about so many bytes. More gain no speed on a CPU.
_BYTES_ON_CPU = 2**29
_BYTES_ON_ACCELERATOR = 2**32
# The estimator holds about six numbers of double precision for each token that may come next.
_BYTES_A_NEXT_TOKEN = 48
# A layer's cache has a key and a value for each token, and a copy of both while rows are reordered.
_CACHED_VECTORS = 4
# However small the model is, a batch has no more rows than this.
_MOST_ROWS = 4096


@dataclass(frozen=True)
class LanguageModel:
    """A module that gives the logits of the next token.

    Attributes:
        path: Its dotted name inside the user's module; empty if it is that module.
    """

    module: Any
    path: str

    @classmethod
    def inside(cls, model: Any, path: Any = None) -> LanguageModel:
        """Return the one language model in `model`, or that at the `path` which the user gave."""
        module = module_of(model)
        if module is None or (path is not None and not isinstance(path, str)):
            raise SetupError(
                "`Sampling` needs the logits of each step, which a function hides. Give the "
                "Hugging Face model or a module that holds it. `forward` can only be its name."
            )
        found = dict(_language_models(module))
        if any_is_sharded(module.modules()) or _has_a_sharding_wrapper(module):
            raise SetupError(
                "`Sampling` cannot run a sharded model, whose ranks must make the same passes. "
                "Train with DDP, or give `evaluate` a whole checkpoint."
            )
        if not found:
            raise SetupError(
                f"`Sampling` needs the logits of the next token, and {type(module).__name__} holds "
                "no model that gives them. Load one with `AutoModelForCausalLM` or "
                "`AutoModelForSeq2SeqLM`."
            )
        if path is None and len(found) == 1:
            (path,) = found
        if path not in found:
            raise SetupError(
                f"Say which of the language models {list(found)} samples, as in "
                f"`forward={next(iter(found))!r}`, or give that model by itself."
            )
        return cls(found[path], path)

    @property
    def device(self) -> torch.device:
        return device_of(self.module)

    @property
    def has_an_encoder(self) -> bool:
        return bool(self.module.config.is_encoder_decoder)

    @cached_property
    def bare(self) -> Any:
        """The Hugging Face model itself, without any wrapper that compiles it or adds adapters."""
        layers = (layer for layer in self.module.modules() if hasattr(type(layer), "generate"))
        return next(
            (layer for layer in layers if hasattr(type(layer), "can_generate")), self.module
        )

    def takes(self, argument: str) -> bool:
        """Return whether `forward` names this argument."""
        return argument in self._arguments

    @property
    def only_last_logits(self) -> dict[str, Any]:
        """The argument that spares a causal model the logits of earlier places, if it has one."""
        return {"logits_to_keep": 1} if self.takes("logits_to_keep") else {}

    @cached_property
    def _arguments(self) -> frozenset[str]:
        return frozenset(inspect.signature(self.bare.forward).parameters)

    @property
    def vocabulary(self) -> int:
        """How many logits a step has."""
        head = self.module.get_output_embeddings()
        return int(getattr(head, "out_features", None) or self._config.vocab_size)

    @property
    def end_tokens(self) -> list[int]:
        """The tokens after which `generate` stops."""
        tokens = self.module.generation_config.eos_token_id
        tokens = [] if tokens is None else torch.as_tensor(tokens).flatten().tolist()
        # A small model often keeps the end token of the large one that its class was made for.
        return [token for token in tokens if 0 <= token < self.vocabulary]

    @property
    def decoder_start(self) -> int:
        """The token from which the decoder of an encoder-decoder model starts."""
        settings = self.module.generation_config
        for token in (settings.decoder_start_token_id, settings.bos_token_id):
            if token is not None:
                return int(token)
        raise SetupError("The model's `generation_config` needs a `decoder_start_token_id`.")

    def settings_left_out(self, sampling: Sampling) -> list[str]:
        """Return what `generate` would take from the `generation_config`, and `sampling` lacks."""
        settings = self.module.generation_config
        unused = dict(_NEUTRAL_SETTINGS)
        if settings.do_sample:
            for name, neutral in _NEUTRAL_ARGUMENTS.items():
                if getattr(sampling, name) in (None, neutral):
                    unused[name] = neutral
        return [
            name
            for name, neutral in unused.items()
            if getattr(settings, name, None) not in (None, neutral)
        ]

    def check(self, prompts: list[Tensor], new_tokens: int) -> None:
        """Refuse the prompts that the model cannot take. On a GPU they would end the process."""
        vocabulary = self.module.get_input_embeddings().weight.shape[0]
        _refuse([not len(ids) for ids in prompts], "is empty, so there is nothing to complete.")
        _refuse(
            [bool(ids.min() < 0 or ids.max() >= vocabulary) for ids in prompts],
            f"has a token beyond the model's {vocabulary:,}. Give the model's own tokenizer.",
        )
        context = getattr(self._config, "max_position_embeddings", None)
        if context is None or context <= 0:
            return
        if new_tokens > context:
            raise SetupError(
                f"`max_new_tokens={new_tokens}` is too long for the model's context of {context:,} "
                "tokens. Lower it."
            )
        # The last new token never goes through the model.
        room = context if self.has_an_encoder else context - new_tokens + 1
        _refuse(
            [len(ids) > room for ids in prompts],
            f"is too long for the model's context of {context:,} tokens, which leaves {room:,} for "
            f"a prompt at max_new_tokens={new_tokens}. Shorten it, or lower `max_new_tokens`.",
        )

    def rows_that_fit(self, tokens: int) -> int:
        """Return how many completions of so many `tokens`, with their prompts, make one batch."""
        config = self._config
        embeddings = self.module.get_input_embeddings().weight
        vocabulary, width = embeddings.shape
        layers = getattr(config, "num_hidden_layers", 1)
        width = getattr(config, "hidden_size", width)
        bytes_a_token = _CACHED_VECTORS * layers * width * embeddings.element_size()
        if not self.has_an_encoder and not self.only_last_logits:
            bytes_a_token += vocabulary * torch.float32.itemsize
        bytes_a_row = tokens * bytes_a_token + vocabulary * _BYTES_A_NEXT_TOKEN
        room = _BYTES_ON_CPU if self.device.type == "cpu" else _BYTES_ON_ACCELERATOR
        return int(min(max(room // bytes_a_row, 1), _MOST_ROWS))

    @property
    def _config(self) -> Any:
        """The configuration of the part that handles text. Some models also take images."""
        config = self.module.config
        return getattr(config, "text_config", None) or config


def _language_models(module: nn.Module, path: str = "") -> Iterator[tuple[str, nn.Module]]:
    """Yield the outermost modules that can generate, with their dotted names."""
    settings = getattr(module, "generation_config", None)
    takes_tokens = getattr(module, "main_input_name", None) == "input_ids"
    if settings is not None and takes_tokens and hasattr(module, "generate"):
        yield path, module
        return
    for name, child in module.named_children():
        yield from _language_models(child, f"{path}.{name}" if path else name)


def _has_a_sharding_wrapper(module: nn.Module) -> bool:
    return any(hasattr(weights, "_fsdp_flattened") for weights in module.parameters())


def _refuse(is_at_fault: list[bool], problem: str) -> None:
    if any(is_at_fault):
        raise RowsError.of(torch.tensor(is_at_fault), problem)
