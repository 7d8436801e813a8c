"""What a comparison keeps beside the counts: the score of each draw, and each row's answer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.answers import Answer


class _DrawnScores(NamedTuple):
    """The scores [rows, rounds] of some rows in some rounds."""

    keys: np.ndarray
    rounds: range
    scores: np.ndarray


class DrawLog:
    """Collects what one rank has seen of one model under one noise.

    A draw takes four bytes, and a row's two answers a few hundred. Only a few answers are shown,
    but which is known only at the end. By then a streamed row's values are gone, and asking the
    model again for the others would take calls beyond the budget.
    """

    def __init__(self) -> None:
        self._blocks: list[_DrawnScores] = []
        self._answers: dict[int, tuple[Answer, Answer]] = {}

    def add_scores(self, keys: np.ndarray, rounds: range, scores: np.ndarray) -> None:
        limit = np.finfo(np.float32).max
        self._blocks.append(
            _DrawnScores(keys, rounds, scores.clip(-limit, limit).astype(np.float32))
        )

    def add_answers(
        self, keys: np.ndarray, given: Sequence[Answer], right: Sequence[Answer]
    ) -> None:
        self._answers.update(zip(keys.tolist(), zip(given, right, strict=True), strict=True))

    def scores(self, runtime: Runtime, keys: np.ndarray, rounds: int) -> np.ndarray:
        """Return the scores [keys, rounds] of all ranks, with NaN where a draw was not made.

        The `keys` must be sorted. Every rank must call it.
        """
        scores = np.full((len(keys), rounds), np.nan, dtype=np.float32)
        if not len(keys):
            return scores
        for blocks in runtime.gather(self._blocks):
            for block in blocks:
                rows = np.searchsorted(keys, block.keys).clip(max=len(keys) - 1)
                is_wanted = keys[rows] == block.keys
                columns = slice(block.rounds.start, block.rounds.stop)
                scores[rows[is_wanted], columns] = block.scores[is_wanted]
        return scores

    def answers(self, runtime: Runtime, keys: Sequence[int]) -> list[tuple[Answer, Answer]]:
        """Return the given and the right answer of each of these rows. Every rank must call it."""
        by_key: dict[int, tuple[Answer, Answer]] = {}
        on_this_rank = {key: self._answers[key] for key in keys if key in self._answers}
        for of_a_rank in runtime.gather(on_this_rank):
            by_key |= of_a_rank
        return [by_key.get(key, (None, None)) for key in keys]
