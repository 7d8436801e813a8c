"""The model as a function of the typos in its text."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.model.inputs import Arguments, Key
from lightning_reliability.model.managed import Judged, ManagedModel
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.perturbed import CallScheduler, Model, PerturbedModel
from lightning_reliability.noise.text import Typos, words_of
from lightning_reliability.noise.tokens import NOT_BY_WORD, Tokens
from lightning_reliability.noise.words import Words
from lightning_reliability.scores.base import BuiltIn, output_tensor
from lightning_reliability.tensors.trees import mapped


def perturbed_text(
    model: Model,
    arguments: Arguments,
    scheduler: CallScheduler | None,
    key: Key,
    typos: Typos,
    score: Any,
    targets: Tensor | None,
) -> PerturbedText:
    batch = model.clean_batch() if isinstance(model, ManagedModel) else (arguments.parts, str(key))
    words = words_of(typos, *batch)
    if not isinstance(words, Tokens):
        return PerturbedText(model, arguments, scheduler, words)
    ids = arguments.parts[key]
    by_token = isinstance(targets, Tensor) and targets.shape == ids.shape
    if targets is not None and by_token and targets.to(ids).equal(ids):
        raise ValueError(NOT_BY_WORD.format("targets that repeat the tokens"))
    if not getattr(score, "localised", by_token and not isinstance(score, BuiltIn | None)):
        return PerturbedText(model, arguments, scheduler, words)
    words.follow_words()
    return PerturbedTags(model, arguments, scheduler, words, getattr(score, "class_dim", None))


@dataclass
class PerturbedText(PerturbedModel):
    """Noise goes on the words of strings, or on those behind token ids."""

    words: Words

    @property
    def template(self) -> Tensor:
        return self.words.options

    def doubts(self) -> list[str]:
        return self.words.doubts()

    def __call__(self, x: Tensor, index: Tensor) -> Any:
        try:
            return self._on_typos(x, index)
        except (RuntimeError, IndexError, ValueError) as error:
            if self.words.fixed or not isinstance(self.words, Tokens) or is_out_of_memory(error):
                raise
        self.words.fixed = True
        return self._on_typos(x, index)

    def _on_typos(self, x: Tensor, index: Tensor) -> Any:
        return self._on_edited(lambda batch: self.words.edited(batch, index, x), index)

    def _on_edited(self, edit: Model, index: Tensor) -> Any:
        arguments = self.arguments.take(index)
        managed = isinstance(self.model, ManagedModel)
        parts = {**arguments.parts, "edit": edit} if managed else edit(arguments.parts)
        return self._scheduled(lambda: replace(arguments, parts=parts).apply(self.model), None)

    def shown(self, x: Tensor, index: Tensor, found: Tensor) -> list[str | None]:
        rows = zip(index.tolist(), x.tolist(), found.tolist(), strict=True)
        return [self.words.text(row, typos) if seen else None for row, typos, seen in rows]


@dataclass
class PerturbedTags(PerturbedText):
    """The model has outputs for each token. They come back in the places of the clean tokens.

    So the clean targets hold under any typo. A token that is lost, because its word has shrunk or
    was cut off, keeps its clean outputs.
    """

    words: Tokens
    class_dim: int | None
    _clean: dict[int, Tensor] = field(default_factory=dict)

    def _on_typos(self, x: Tensor, index: Tensor) -> Any:
        seen: list[Tensor] = []

        def edit(batch: Any) -> Any:
            batch, sources = self.words.rebuilt(batch, index, x)
            seen.append(sources)
            return batch

        result = self._on_edited(edit, index)
        outputs = result.outputs if isinstance(result, Judged) else result
        if (tensor := output_tensor(outputs)) is None:
            return result
        placed = self._placed(tensor, seen[-1], index.tolist())
        outputs = mapped(outputs, lambda _, leaf: placed if leaf is tensor else leaf)
        return result._replace(outputs=outputs) if isinstance(result, Judged) else outputs

    def remember(self, index: Tensor, outputs: Any) -> None:
        if (tensor := output_tensor(outputs)) is not None:
            by_token = tensor.detach().movedim(self._axis(tensor, self.words.width), 1)
            self._clean |= zip(index.tolist(), by_token, strict=True)

    def _axis(self, outputs: Tensor, tokens: int) -> int:
        if not (axes := [at for at in range(1, outputs.ndim) if outputs.shape[at] == tokens]):
            raise ValueError(NOT_BY_WORD.format(f"outputs of the shape {list(outputs.shape[1:])}"))
        return axes[-1] if self.class_dim == 1 else axes[0]

    def _placed(self, outputs: Tensor, sources: Tensor, rows: list[int]) -> Tensor:
        outputs = outputs.movedim(axis := self._axis(outputs, sources.shape[1]), 1)
        own = outputs[:, : self.words.width]
        placed = torch.stack([self._clean.get(*pair) for pair in zip(rows, own, strict=True)])
        row, token = (sources >= 0).nonzero().T
        placed[row, sources[row, token]] = outputs[row, token]
        return placed.movedim(1, axis)
