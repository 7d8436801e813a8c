"""The language model as a function of the choices of `noise/decoding.py`."""

from __future__ import annotations

import math
import reprlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.model.inputs import Arguments
from lightning_reliability.model.language.decoder import Decoder, can_be_cached, start_decoder
from lightning_reliability.model.language.language_model import LanguageModel
from lightning_reliability.model.language.prompts import read_prompts, texts_of
from lightning_reliability.model.managed import ManagedModel
from lightning_reliability.model.perturbed import Model, PerturbedModel
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.noise.decoding import (
    NO_TOKEN,
    Sampling,
    decoded_logits,
    spelled_out,
    tokens_in,
    without_choices,
)
from lightning_reliability.scores.base import BuiltInScore, Score
from lightning_reliability.scores.words import NO_GRADIENT, WordErrors
from lightning_reliability.tensors.randomness import hash64
from lightning_reliability.tensors.rows import where_true
from lightning_reliability.tensors.strings import are_code_points, decoded

# If the lowest of so many scores is exactly zero, the score is likely a count without its limit.
_FEWEST_TO_SUSPECT = 8


class Prompted(NamedTuple):
    """A language model with the token ids of its prompts. A `ManagedModel` returns this."""

    language_model: LanguageModel
    prompts: list[Tensor]


class Completions(list[str]):
    """The text of each completion, with the `tokens` [rows, steps] that it was decoded from."""

    tokens: Tensor


@dataclass
class PerturbedChoices(PerturbedModel):
    """Completes prompts greedily, or by plain sampling, or as the choices spell them out."""

    language_model: LanguageModel
    prompts: list[Tensor]
    sampling: Sampling

    @classmethod
    def of(cls, model: Model, arguments: Arguments, sampling: Sampling) -> PerturbedChoices:
        """Find the language model and its prompts, and check that it can take them."""
        if isinstance(model, ManagedModel):
            language_model, prompts = arguments.apply(model)
        else:
            language_model = LanguageModel.inside(model)
            batch = arguments.parts if arguments.named else list(arguments.parts.values())
            has_an_encoder = language_model.has_an_encoder
            prompts = read_prompts(batch, sampling.tokenizer, has_an_encoder=has_an_encoder).ids
        language_model.check(prompts, sampling.max_new_tokens)
        return cls(model, arguments, None, language_model, prompts, sampling)

    @property
    def template(self) -> Tensor:
        return without_choices(self.sampling, len(self.prompts), self.language_model.device)

    @property
    def known_traits(self) -> ModelTraits:
        return ModelTraits(gradient_fault=NO_GRADIENT)

    @property
    def default_batch_size(self) -> int:
        longest = max(map(len, self.prompts)) + self.sampling.max_new_tokens
        return self.language_model.rows_that_fit(longest)

    def doubts(self) -> list[str]:
        doubts = []
        if left_out := self.language_model.settings_left_out(self.sampling):
            doubts.append(
                f"The model's `generation_config` sets {', '.join(left_out)}, which this "
                "`Sampling` does not. So the figures are for another decoding than `generate`'s."
            )
        with torch.no_grad():
            if not can_be_cached(self.language_model):
                doubts.append(
                    "With padding or its cache, the model fails or gives other logits than without."
                    " So each step reads the whole texts again, which is slow."
                )
        return doubts

    def warn_of_long_targets(self, targets: Tensor | None, score: Score | None) -> None:
        """Warn if a completion is too short for a target that it should repeat."""
        counts_word_errors = score is None or isinstance(score, WordErrors)
        if targets is None or not are_code_points(targets) or not counts_word_errors:
            return
        tokens = self.sampling.tokenizer(decoded(targets), add_special_tokens=False)["input_ids"]
        if max(map(len, tokens)) > self.sampling.max_new_tokens:
            warn(
                f"A target has more tokens than max_new_tokens={self.sampling.max_new_tokens}, so "
                "even the right answer is cut short and fails. Raise `max_new_tokens`."
            )

    def score_for(self, score: Score | None) -> Score | None:
        return score if score is None or isinstance(score, BuiltInScore) else _Judge(score)

    def __call__(self, x: Tensor, index: Tensor) -> Completions:
        tokens = tokens_in(x).cpu()
        open_rows = where_true(x[:, 0] >= 0).cpu()
        if len(open_rows):
            tokens[open_rows] = self._completed(x.cpu()[open_rows], index.cpu()[open_rows])
        return self.completions(tokens)

    def completions(self, tokens: Tensor) -> Completions:
        """Decode `tokens` [rows, steps]. That takes no call of the model."""
        rows = [[token for token in row if token != NO_TOKEN] for row in tokens.tolist()]
        completions = Completions(texts_of(rows, self.sampling.tokenizer))
        completions.tokens = tokens
        return completions

    def decoder(self, inputs: list[int]) -> Decoder:
        """Start a decoder with one row for each of these inputs."""
        return start_decoder(self.language_model, [self.prompts[row] for row in inputs])

    def kept_as(self, noisy: Tensor, outputs: Completions) -> Tensor:
        # Under another batch's rounding, the same seed may give another completion.
        return spelled_out(outputs.tokens).to(noisy).view_as(noisy)

    def counterexamples_for_the_user(
        self, x: Tensor, index: Tensor, found: Tensor
    ) -> list[str | None]:
        texts = iter(self.completions(tokens_in(x.cpu()[found])))
        return [next(texts) if is_found else None for is_found in found.tolist()]

    def _completed(self, choices: Tensor, index: Tensor) -> Tensor:
        """Return the tokens of the inputs `index`, whose `choices` are seeds or zeros."""
        steps = self.sampling.max_new_tokens
        end_tokens = torch.tensor(self.language_model.end_tokens, dtype=torch.long)
        seeds = hash64(*choices.numpy().view(np.uint32).T)
        is_greedy = choices[:, 0] == 0
        inputs, places = index.unique(return_inverse=True)
        decoder = self.decoder(inputs.tolist())

        tokens = torch.full((len(choices), steps), NO_TOKEN)
        # These rows have not ended yet, and `places` has the decoder's row for each of them.
        rows = torch.arange(len(choices))
        for step in range(steps):
            logits = decoded_logits(self.sampling, decoder.logits)
            if not step:
                logits = logits[places.to(logits.device)]
            chosen = _chosen_tokens(logits, hash64(seeds[rows.numpy()], step), is_greedy[rows])
            tokens[rows, step] = chosen
            going_on = where_true(~torch.isin(chosen, end_tokens))
            if step + 1 == steps or not len(going_on):
                break
            decoder.advance(places[going_on], chosen[going_on])
            rows = rows[going_on]
            places = torch.arange(len(rows))
        return tokens


def _chosen_tokens(logits: Tensor, seeds: np.ndarray, is_greedy: Tensor) -> Tensor:
    """Return each row's likeliest token if it `is_greedy`, and else one that its seed picks.

    Tokens race each other as in the Gumbel-max trick, so two like models mostly pick alike from one
    seed. Blocks of tokens race first, which takes far fewer random numbers.
    """
    if is_greedy.all():
        return logits.argmax(1).cpu()
    rows, vocabulary = logits.shape
    side = math.isqrt(vocabulary - 1) + 1
    chances = torch.nn.functional.pad(logits.softmax(1), (0, side**2 - vocabulary))
    blocks = chances.view(rows, side, side)
    times = _exponentials(seeds, 2 * side).to(logits.device)
    block = (blocks.sum(2) / times[:, :side]).argmax(1)
    in_the_block = blocks[torch.arange(rows, device=logits.device), block]
    sampled = (side * block + (in_the_block / times[:, side:]).argmax(1)).cpu()
    return torch.where(is_greedy, logits.argmax(1).cpu(), sampled) if is_greedy.any() else sampled


def _exponentials(seeds: np.ndarray, count: int) -> Tensor:
    """Return so many exponential draws for each seed. They resolve the tiny values, which win."""
    uniform = ((hash64(seeds[:, None], np.arange(count)) >> np.uint64(12)) + 0.5) / 2**52
    return torch.from_numpy(-np.log1p(-uniform)).float()


def _as_tensor(scores: list[Any] | np.ndarray) -> Tensor:
    try:
        return torch.as_tensor(scores)
    except (RuntimeError, TypeError, ValueError) as error:
        raise TypeError(
            "Your `score` must give a number, or True or False, for each completion. It gave "
            f"{reprlib.repr(scores)}."
        ) from error


@dataclass(frozen=True)
class _Judge:
    """A score of the user's own. It gets plain lists of strings, and may return a list or bools."""

    score: Score

    def __call__(self, completions: Any, targets: Any) -> Any:
        if are_code_points(targets):
            targets = decoded(targets)
        try:
            scores = self.score(list(completions), targets)
        except Exception as error:
            raise ValueError(
                f"Your `score` raised {error!r}. It is called as `score(completions, targets)`, "
                "also on completions that are unfinished or empty."
            ) from error
        if isinstance(scores, list | np.ndarray):
            scores = _as_tensor(scores)
        if not isinstance(scores, Tensor):
            return scores
        if scores.dtype == torch.bool:
            return scores.float() - 0.5
        if len(scores) >= _FEWEST_TO_SUSPECT and scores.min() == 0:
            warn(
                "Your `score` gives zero but nothing below it, so every completion fails. Return "
                "True or False, or subtract the limit, as in `count - 0.5`."
            )
        return scores
