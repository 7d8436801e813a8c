"""Follow how much of some texts a completion has spelled, whatever tokens it uses."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.methods.completions.spelling import Pieces, Spelling

# In this state the completion ends in no part of any text.
NOTHING = 0
# This is the same before the first token, which may be spelled otherwise than later.
START = 1
# A text has been said. No token leads out of this state.
SAID = 2
# From this state on, each stands for a beginning of a text in which the completion ends.
FIRST_UNDER_WAY = 3
# A matcher keeps at most so many bytes of its table. What it drops is worked out again if needed.
_MOST_BYTES_KEPT = 2**24


class Matcher:
    """The table from a state and a token to the next state.

    It is the automaton of Aho and Corasick over bytes, run over every token. A row of the table is
    as long as the vocabulary, so only those are made that are asked for.

    Attributes:
        bytes_left: For each state, the fewest bytes that would complete a text.
    """

    def __init__(self, texts: Sequence[str], spelling: Spelling) -> None:
        self._spelling = spelling
        self._after_a_byte, self.bytes_left = _automaton([text.encode() for text in texts])
        every_token = np.arange(len(spelling.is_skipped))
        self._from_nothing = self._run(NOTHING, spelling.later, every_token)
        self._rows: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.bytes_left)

    def finds_a_text(self, tokens: Sequence[int]) -> bool:
        """Return whether a completion of these `tokens` holds one of the texts."""
        state = START
        for token in tokens:
            if not self._spelling.is_skipped[token]:
                pieces = self._spelling.first if state == START else self._spelling.later
                (state,) = self._run(
                    NOTHING if state == START else state, pieces, np.array([token])
                )
        return bool(state == SAID)

    def next_states(self, states: Tensor, vocabulary: int) -> Tensor:
        """Return the state after each token from each of the `states`, as [states, vocabulary]."""
        # A model may have more tokens than its tokenizer. Those add nothing to a text.
        table = np.repeat(states.cpu().numpy()[:, None], vocabulary, axis=1)
        for row, state in zip(table, states.tolist(), strict=True):
            known = self._row(state)[:vocabulary]
            row[: len(known)] = known
        return torch.from_numpy(table).to(states.device)

    def _row(self, state: int) -> np.ndarray:
        row = self._rows.pop(state, None)
        if row is None:
            row = self._new_row(state)
        if len(self._rows) * row.nbytes > _MOST_BYTES_KEPT:
            del self._rows[next(iter(self._rows))]  # This one was used longest ago.
        self._rows[state] = row
        return row

    def _new_row(self, state: int) -> np.ndarray:
        spelling = self._spelling
        if state == START:
            row = self._run(NOTHING, spelling.first, np.arange(len(spelling.is_skipped)))
        else:
            # Only a token whose first byte goes on with a text can end otherwise than from nothing.
            pieces = spelling.later
            goes_on = self._after_a_byte[state] != self._after_a_byte[NOTHING]
            tokens = np.flatnonzero(goes_on[pieces.data[pieces.starts]])
            row = self._from_nothing.copy()
            row[tokens] = self._run(state, pieces, tokens)
        row[spelling.is_skipped] = state
        return row

    def _run(self, state: int, pieces: Pieces, tokens: np.ndarray) -> np.ndarray:
        """Return the state to which each of the `tokens` leads from `state`."""
        states = np.full(len(tokens), state, dtype=np.int32)
        starts = pieces.starts[tokens]
        lengths = pieces.lengths[tokens]
        unfinished = np.arange(len(tokens))
        for place in range(lengths.max(initial=0)):
            unfinished = unfinished[lengths[unfinished] > place]
            next_bytes = pieces.data[starts[unfinished] + place]
            states[unfinished] = self._after_a_byte[states[unfinished], next_bytes]
        return states


def _automaton(texts: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
    """Return the next state after each byte, [states, 256], and each state's `bytes_left`."""
    longer, bytes_left = _trie(texts)
    after_a_byte = np.full((len(longer), 256), NOTHING, dtype=np.int32)
    after_a_byte[SAID] = SAID
    # A state falls back on the longest of its endings that begins a text too.
    pending = deque([(NOTHING, NOTHING)])
    while pending:
        state, fallback = pending.popleft()
        after_a_byte[state] = after_a_byte[fallback]
        for byte, next_state in longer[state].items():
            next_fallback = int(after_a_byte[state, byte])
            if not bytes_left[next_state] or next_fallback == SAID:
                after_a_byte[state, byte] = SAID
            else:
                after_a_byte[state, byte] = next_state
                pending.append((next_state, next_fallback))
    return after_a_byte, np.array(bytes_left)


def _trie(texts: list[bytes]) -> tuple[list[dict[int, int]], list[int]]:
    """Return the beginnings that are one byte longer than each, and what each lacks of a text."""
    longer: list[dict[int, int]] = [{} for _ in range(FIRST_UNDER_WAY)]
    bytes_left = [0] * FIRST_UNDER_WAY
    for text in texts:
        state = NOTHING
        for length, byte in enumerate(text, start=1):
            if byte not in longer[state]:
                longer[state][byte] = len(longer)
                longer.append({})
                bytes_left.append(len(text))
            state = longer[state][byte]
            bytes_left[state] = min(bytes_left[state], len(text) - length)
    return longer, bytes_left
