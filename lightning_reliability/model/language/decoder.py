"""Take a batch of completions forward token by token, with the model's cache."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_reliability.model.language.language_model import LanguageModel
from lightning_reliability.model.memory import is_out_of_memory

# Releases of transformers, and kinds of model, give the cache these names.
_CACHE_NAMES = ("cache", "past_key_values", "cache_params")
# The trial of a model's cache has these prompts, and then steps with these parents and tokens.
_TRIAL_PROMPTS = ([5, 3, 4, 6], [4])
_TRIAL_STEPS = (([1, 0, 1], [3, 5, 6]), ([2, 1], [4, 3]))
# Its logits may be off by this share of their spread. Half precision stays well below that.
_LARGEST_DIFFERENCE = 0.1
# A logit so far below the highest is a mask, such as -inf or -1e9, and would swamp that spread.
_MASKED = 1000.0

_HAS_PASSED: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()


class Decoder(ABC):
    """Starts with one row for each prompt. At each step, rows may be dropped and may branch.

    Attributes:
        logits: Those of each row's next token, [rows, vocabulary] in single precision.
    """

    logits: Tensor

    @abstractmethod
    def advance(self, parents: Tensor, tokens: Tensor) -> None:
        """Make each new row the old row `parents[row]`, followed by `tokens[row]`."""


def start_decoder(model: LanguageModel, prompts: list[Tensor]) -> Decoder:
    """Return the faster decoder, unless it gives this model other logits than the plain one."""
    return (_CachedDecoder if can_be_cached(model) else _PlainDecoder)(model, prompts)


def can_be_cached(model: LanguageModel) -> bool:
    """Return whether padding and a reordered cache leave the logits as they are. It is tried once.

    Some kinds of model take those in ways of their own, and go wrong without an error.
    """
    if model.module not in _HAS_PASSED:
        expected = _trial_logits(_PlainDecoder, model)
        try:
            difference = _trial_logits(_CachedDecoder, model) - expected
        except Exception as error:
            if is_out_of_memory(error):
                raise
            _HAS_PASSED[model.module] = False
        else:
            _HAS_PASSED[model.module] = bool(
                difference.std() <= _LARGEST_DIFFERENCE * expected.std()
            )
    return _HAS_PASSED[model.module]


def _trial_logits(kind: type[_CachedDecoder | _PlainDecoder], model: LanguageModel) -> Tensor:
    """Return the logits after the trial, less each row's highest, and with masked ones at zero."""
    decoder = kind(model, [torch.tensor(ids) % model.vocabulary for ids in _TRIAL_PROMPTS])
    for parents, tokens in _TRIAL_STEPS:
        decoder.advance(torch.tensor(parents), torch.tensor(tokens) % model.vocabulary)
    logits = decoder.logits - decoder.logits.amax(1, keepdim=True)
    return logits.masked_fill(logits < -_MASKED, 0.0)


def _last_logits(outputs: Any) -> Tensor:
    logits: Tensor = outputs.logits[:, -1].to(torch.float32, copy=True)
    if not logits.amax(1).isfinite().all():
        raise ValueError(
            "The model gave logits that are NaN or infinite, from which nothing can be sampled. "
            "Check its weights, or run it in a higher precision."
        )
    return logits


class _PlainDecoder(Decoder):
    """Gives the model whole texts at every step, one prompt's at a time, so none is padded."""

    def __init__(self, model: LanguageModel, prompts: list[Tensor]) -> None:
        self._model = model
        self._prompts = prompts
        self._prompt_of_each_row = torch.arange(len(prompts))
        start = [model.decoder_start] if model.has_an_encoder else []
        self._tokens = torch.tensor(start, dtype=torch.long).expand(len(prompts), -1)
        self.logits = self._next_logits()

    def advance(self, parents: Tensor, tokens: Tensor) -> None:
        self._prompt_of_each_row = self._prompt_of_each_row[parents.cpu()]
        self._tokens = torch.cat([self._tokens[parents.cpu()], tokens.cpu()[:, None]], 1)
        self.logits = self._next_logits()

    def _next_logits(self) -> Tensor:
        model = self._model
        logits = []
        for prompt in self._prompt_of_each_row.unique().tolist():
            tokens = self._tokens[self._prompt_of_each_row == prompt].to(model.device)
            ids = self._prompts[prompt].to(model.device).expand(len(tokens), -1)
            if model.has_an_encoder:
                arguments = {"input_ids": ids.contiguous(), "decoder_input_ids": tokens}
            else:
                arguments = {"input_ids": torch.cat([ids, tokens], 1), **model.only_last_logits}
            outputs = model.module(**arguments, use_cache=False, return_dict=True)
            logits.append(_last_logits(outputs))
        places = self._prompt_of_each_row.argsort(stable=True).argsort()
        return torch.cat(logits)[places.to(model.device)]


class _CachedDecoder(Decoder):
    """Pads the prompts to one batch. Each goes through the model once, however often it branches.

    A model that returns no cache which can be reordered gets the whole texts at every step.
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
        return _last_logits(outputs)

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
        return arguments | self._model.only_last_logits
