"""The model as a function of the typos in its text."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.model.inputs import Arguments, Key
from lightning_reliability.model.managed import Judged, ManagedModel, without_targets
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.perturbed import CallScheduler, Model, PerturbedModel
from lightning_reliability.noise.text import Typos, words_of
from lightning_reliability.noise.tokens import NO_LONGER_LINED_UP, Tokens
from lightning_reliability.noise.words import Words
from lightning_reliability.scores.base import output_tensor
from lightning_reliability.tensors.trees import map_leaves


def perturbed_text(
    model: Model,
    arguments: Arguments,
    scheduler: CallScheduler | None,
    key: Key,
    typos: Typos,
    score: Any,
    targets: Tensor | None,
) -> PerturbedText:
    """Return the model with typos on the strings or the token ids of the argument `key`."""
    if isinstance(model, ManagedModel):
        batch, name = model.clean_batch()
        words = words_of(typos, batch, name)
    else:
        words = words_of(typos, arguments.parts, str(key))
    if isinstance(words, Tokens) and _is_scored_by_token(arguments.parts[key], score, targets):
        words.follow_words()
        return PerturbedTags(model, arguments, scheduler, words, getattr(score, "class_dim", None))
    return PerturbedText(model, arguments, scheduler, words)


def _is_scored_by_token(ids: Tensor, score: Any, targets: Tensor | None) -> bool:
    """Return whether each token has an output that is scored. Refuse the tokens as targets."""
    has_a_target_a_token = False
    if isinstance(targets, Tensor) and targets.shape == ids.shape:
        if targets.to(ids).equal(ids):
            raise ValueError(NO_LONGER_LINED_UP.format("targets that repeat the tokens"))
        has_a_target_a_token = True
    if hasattr(score, "localised"):
        return bool(score.localised)
    # A score of the user's own does not say, so the shape of its targets decides.
    return score is not None and has_a_target_a_token


@dataclass
class PerturbedText(PerturbedModel):
    """The model with noise on the words of strings, or on those behind token ids."""

    words: Words

    @property
    def template(self) -> Tensor:
        return self.words.options

    def doubts(self) -> list[str]:
        return self.words.doubts()

    def __call__(self, x: Tensor, index: Tensor) -> Any:
        try:
            return self._with_typos(x, index)
        except (RuntimeError, IndexError, ValueError) as error:
            may_have_grown = isinstance(self.words, Tokens) and not self.words.has_fixed_width
            if not may_have_grown or is_out_of_memory(error):
                raise
        # Typos make more tokens, and the model may take only the width that its batch had.
        self.words.keep_width()
        return self._with_typos(x, index)

    def counterexamples_for_the_user(
        self, x: Tensor, index: Tensor, found: Tensor
    ) -> list[str | None]:
        rows = zip(index.tolist(), x.tolist(), found.tolist(), strict=True)
        return [self.words.text(row, typos) if is_found else None for row, typos, is_found in rows]

    def _with_typos(self, typos: Tensor, index: Tensor) -> Any:
        """Return the model's result for the inputs `index` with the `typos` [rows, words]."""
        return self._with_edit(lambda batch: self.words.edited(batch, index, typos), index, None)


@dataclass
class PerturbedTags(PerturbedText):
    """A model with outputs for each token, which come back in the places of the clean tokens.

    So the clean targets hold under any typo. A token that is lost, because its word has shrunk or
    was cut off, keeps its clean outputs.

    Attributes:
        class_dim: The axis of the classes, if the score says.
    """

    words: Tokens
    class_dim: int | None
    _clean_outputs: dict[int, Tensor] = field(default_factory=dict)

    def remember(self, index: Tensor, outputs: Any) -> None:
        tensor = output_tensor(outputs)
        if tensor is not None:
            by_token = tensor.detach().movedim(self._token_axis(tensor, self.words.width), 1)
            self._clean_outputs |= zip(index.tolist(), by_token, strict=True)

    def _with_typos(self, typos: Tensor, index: Tensor) -> Any:
        sources_by_edit: list[Tensor] = []

        def edit(batch: Any) -> Any:
            batch, sources = self.words.rebuilt(batch, index, typos)
            sources_by_edit.append(sources)
            return batch

        result = self._with_edit(edit, index, None)
        outputs = without_targets(result)
        tensor = output_tensor(outputs)
        if tensor is None:
            return result
        aligned = self._in_clean_places(tensor, sources_by_edit[-1], index.tolist())
        outputs = map_leaves(outputs, lambda _, leaf: aligned if leaf is tensor else leaf)
        return result._replace(outputs=outputs) if isinstance(result, Judged) else outputs

    def _token_axis(self, outputs: Tensor, tokens: int) -> int:
        """Return the axis of the outputs that runs over so many `tokens`."""
        axes = [axis for axis in range(1, outputs.ndim) if outputs.shape[axis] == tokens]
        if not axes:
            raise ValueError(
                NO_LONGER_LINED_UP.format(f"outputs of the shape {list(outputs.shape[1:])}")
            )
        return axes[-1] if self.class_dim == 1 else axes[0]

    def _in_clean_places(self, outputs: Tensor, sources: Tensor, rows: list[int]) -> Tensor:
        """Move each token's outputs to the place of the clean token that it stands for.

        Args:
            sources: That place for each token, [rows, tokens]; negative where there is none.
        """
        axis = self._token_axis(outputs, sources.shape[1])
        outputs = outputs.movedim(axis, 1)
        # Before an input's clean outputs are known, these are the ones.
        fallbacks = zip(rows, outputs[:, : self.words.width], strict=True)
        aligned = torch.stack([self._clean_outputs.get(row, new) for row, new in fallbacks])
        row, token = (sources >= 0).nonzero().T
        aligned[row, sources[row, token]] = outputs[row, token]
        return aligned.movedim(1, axis)
