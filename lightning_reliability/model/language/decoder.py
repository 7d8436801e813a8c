"""Take a batch of completions forward token by token, with the model's cache."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_reliability.model.language.language_model import LanguageModel

# Releases of transformers, and kinds of model, give the cache these names.
_CACHE_NAMES = ("cache", "past_key_values", "cache_params")


class Decoder:
    """Starts with one row for each prompt. At each step, rows may be dropped and may branch.

    A prompt thus goes through the model once, however many completions it gets. A model whose cache
    cannot be reordered gets each row's whole text at every step.

    Attributes:
        logits: Those of each row's next token, [rows, vocabulary] in single precision.
    """

    def __init__(self, model: LanguageModel, prompts: list[Tensor]) -> None:
        self._model = model
        self._cache: dict[str, Any] = {}
        self._encoded: Any = None
        side = "right" if model.has_an_encoder else "left"
        self._tokens = pad_sequence(prompts, batch_first=True, padding_side=side).to(model.device)
        ones = [torch.ones_like(ids) for ids in prompts]
        self._mask = pad_sequence(ones, batch_first=True, padding_side=side).to(model.device)
        if model.has_an_encoder:
            encoder = model.module.get_encoder()
            self._encoded = encoder(
                input_ids=self._tokens, attention_mask=self._mask, return_dict=True
            )
            self._tokens = torch.full_like(self._tokens[:, :1], model.decoder_start)
        self.logits = self._next_logits()

    def advance(self, parents: Tensor, tokens: Tensor) -> None:
        """Make each new row the old row `parents[row]`, followed by `tokens[row]`."""
        parents = parents.to(self._tokens.device)
        tokens = tokens.to(self._tokens.device)[:, None]
        if not parents.equal(torch.arange(len(self._tokens), device=parents.device)):
            self._keep(parents)
        self._tokens = torch.cat([self._tokens, tokens], 1)
        if not self._model.has_an_encoder:
            self._mask = torch.cat([self._mask, torch.ones_like(tokens)], 1)
        self.logits = self._next_logits()

    def _keep(self, rows: Tensor) -> None:
        self._tokens = self._tokens[rows]
        self._mask = self._mask[rows]
        for cache in self._cache.values():
            cache.reorder_cache(rows)
        if self._encoded is not None:
            states = self._encoded.last_hidden_state[rows]
            self._encoded = type(self._encoded)(last_hidden_state=states)

    def _next_logits(self) -> Tensor:
        outputs = self._model.module(
            **self._arguments(), **self._cache, use_cache=True, return_dict=True
        )
        self._cache = {
            name: cache
            for name, cache in outputs.items()
            if name in _CACHE_NAMES and hasattr(cache, "reorder_cache")
        }
        logits: Tensor = outputs.logits[:, -1].to(torch.float32, copy=True)
        if not logits.amax(1).isfinite().all():
            raise ValueError(
                "The model gave logits that are NaN or infinite, from which nothing can be "
                "sampled. Check its weights, or run it in a higher precision."
            )
        return logits

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments for the tokens that are not in the cache yet."""
        new = slice(-1, None) if self._cache else slice(None)
        if self._model.has_an_encoder:
            return {
                "encoder_outputs": self._encoded,
                "attention_mask": self._mask,
                "decoder_input_ids": self._tokens[:, new],
            }
        arguments: dict[str, Any] = {
            "input_ids": self._tokens[:, new],
            "attention_mask": self._mask,
        }
        if self._model.takes("position_ids"):
            # Padding must not shift the positions.
            arguments["position_ids"] = (self._mask.cumsum(1) - 1).clamp(min=0)[:, new]
        if self._model.takes("logits_to_keep"):
            arguments["logits_to_keep"] = 1
        return arguments
