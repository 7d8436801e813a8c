"""The texts behind token ids, and the tokens that they give once they are misspelt.

The ids of each row are decoded into pieces. A piece with a typo is tokenised again, and each of its
new tokens is traced to a clean one. `token_layout.py` then rebuilds the batch around them.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate, groupby
from typing import Any, NamedTuple

from torch import Tensor

from lightning_reliability.noise.token_layout import Token, TokenLayout
from lightning_reliability.noise.words import WORD, Parts, Variants, Words
from lightning_reliability.tensors.trees import leaves

NO_LONGER_LINED_UP = (
    "Typos change the number of tokens, and {} would no longer line up with them. Put the noise "
    "on the embeddings instead, with `perturb_at=`."
)
# Tokens that end within a character decode to a text that ends in this.
_PART_OF_A_CHARACTER = "\N{REPLACEMENT CHARACTER}"


class _Piece(NamedTuple):
    """A run of a clean row's tokens, which are either all special or all text.

    Attributes:
        positions: Where its tokens lie in the row.
        ids: The ids of its tokens.
        parts: The parts of its text. A run of special tokens has none.
    """

    positions: list[int]
    ids: list[int]
    parts: Parts


class _Encoding(NamedTuple):
    """The tokens of one piece of text.

    Attributes:
        ids: The ids of the tokens.
        part_numbers: The part in which each token ends. It is empty unless words are followed.
    """

    ids: list[int]
    part_numbers: list[int]


class Tokens(Words):
    """The texts behind the token ids `name` of a batch, which can be rewritten with typos.

    Attributes:
        width: The number of tokens in a row of the clean batch, padding included.
        kept: Which of those tokens are no padding, [rows, tokens].
        by_word: Whether each token is followed to its word, as labels of tokens need.
    """

    def __init__(self, tokenizer: Any, variants: Variants, batch: Any, name: str) -> None:
        tensors = leaves(batch)
        _check_batch(tensors, name)
        self._tokenizer = tokenizer
        self._special_ids = _special_ids(tokenizer)
        self._layout = TokenLayout.of(tensors, name, tokenizer)
        self.width = self._layout.ids.shape[1]
        self.kept = self._layout.kept
        self._pieces = list(map(self._pieces_of, self._layout.ids.tolist(), self.kept.tolist()))
        super().__init__([[piece.parts for piece in row] for row in self._pieces], variants, name)
        self.options = self.options.to(tensors[name].device)
        self.by_word = False
        self._part_numbers_by_row: dict[int, list[list[int]]] = {}
        self._prepare_for_labels()

    def _pieces_of(self, ids: list[int], kept: list[bool]) -> list[_Piece]:
        """Cut one row, without its padding, into runs of special tokens and runs of text."""
        unpadded = [position for position, is_kept in enumerate(kept) if is_kept]
        pieces = []
        runs = groupby(unpadded, lambda position: ids[position] in self._special_ids)
        for is_special, run in runs:
            positions = list(run)
            run_ids = [ids[position] for position in positions]
            text = self._tokenizer.decode(run_ids, clean_up_tokenization_spaces=False)
            pieces.append(_Piece(positions, run_ids, [] if is_special else WORD.split(text)))
        return pieces

    def _prepare_for_labels(self) -> None:
        """Follow words if the batch labels its tokens, and refuse labels that cannot follow."""
        for key, labels in self._layout.labels.items():
            if self._layout.repeats_the_tokens(labels):
                raise ValueError(NO_LONGER_LINED_UP.format(f"`{key}`, which repeats the tokens,"))
            if getattr(self._tokenizer, "is_fast", False) or self._varies_within_a_text(labels):
                self.follow_words()

    def follow_words(self) -> None:
        """From here on, trace each new token to a clean token of the same word."""
        if not getattr(self._tokenizer, "is_fast", False):
            raise ValueError(NO_LONGER_LINED_UP.format("without a fast tokenizer their labels"))
        self.by_word = True

    # What cannot be rebuilt

    @property
    def varying_parts(self) -> list[str]:
        """The names of the tensors that differ from token to token, and cannot be rebuilt."""
        return [
            key
            for key, tensor in self._layout.aligned.items()
            if key not in (self._name, *self._layout.labels)
            and not key.endswith("position_ids")
            and self._varies_within_a_text(tensor)
        ]

    def _varies_within_a_text(self, tensor: Tensor) -> bool:
        """Tell whether an aligned tensor differs from token to token within any piece of text."""
        for row, pieces in enumerate(self._pieces):
            for piece in pieces:
                if not piece.parts:
                    continue
                entries = tensor[row, piece.positions]
                if not (entries == entries[0]).all():
                    return True
        return False

    def doubts(self) -> list[str]:
        doubts = []
        if not self._most_texts_give_their_ids_back():
            doubts.append(
                "The tokenizer does not give the batch's token ids back from their own text, so a "
                "typo changes more than its word. Give `Typos` the tokenizer that the loader uses."
            )
        lost = self.varying_parts
        if lost:
            doubts.append(
                f"The batch's {lost} differ from token to token, so they cannot be rebuilt for a "
                "text with typos. Compute them inside the model, or use `perturb_at=`."
            )
        return doubts

    def _most_texts_give_their_ids_back(self) -> bool:
        """Tell whether at least half of the pieces of text keep their ids when tokenised again."""
        pieces = [piece for row in self._pieces for piece in row if piece.parts]
        new_ids = self._ids_of(["".join(piece.parts) for piece in pieces])
        differing = sum(ids != piece.ids for ids, piece in zip(new_ids, pieces, strict=True))
        return differing <= len(pieces) / 2

    # Writing typos

    def text(self, row: int, typos: Sequence[float] = ()) -> str:
        """Return the text of one row, with these typos. Each sentence of a pair has a line."""
        lines = ["".join(parts).strip() for parts in self._misspelt(row, typos)]
        return "\n".join(line for line in lines if line)

    def edited(self, batch: Any, index: Tensor, typos: Tensor) -> Any:
        new_batch, _ = self.rebuilt(batch, index, typos)
        return new_batch

    def rebuilt(self, batch: Any, index: Tensor, typos: Tensor) -> tuple[Any, Tensor]:
        """Write `typos` [rows, words] into `batch`, which holds the rows `index`.

        Returns:
            The new batch, and for each of its tokens the position of its own clean token, or -1.
        """
        rows = index.tolist()
        new_texts = list(map(self._misspelt, rows, typos.tolist()))
        return self._with_texts(batch, rows, new_texts)

    def rows_that_can_swap(self) -> tuple[list[int], list[int]]:
        """Return rows, and for each another one with the same special tokens around its text."""
        rows_by_frame = defaultdict(list)
        for row, pieces in enumerate(self._pieces):
            frame = tuple(None if piece.parts else tuple(piece.ids) for piece in pieces)
            rows_by_frame[frame].append(row)
        rows = []
        others = []
        for group in rows_by_frame.values():
            if len(group) > 1:
                rows += group
                others += [*group[1:], group[0]]
        return rows, others

    def with_texts_of(self, batch: Any, rows: list[int], others: list[int]) -> Any:
        """Return `batch`, which holds `rows`, as if typos had given them the texts of `others`."""
        new_texts = [self._clean_pieces[other] for other in others]
        new_batch, _ = self._with_texts(batch, rows, new_texts)
        return new_batch

    def _with_texts(
        self, batch: Any, rows: list[int], new_texts: list[list[Parts]]
    ) -> tuple[Any, Tensor]:
        """Give each row of `batch` the pieces of its new text. The result is as in `rebuilt`."""
        changed_pieces = [
            parts
            for row, new_pieces in zip(rows, new_texts, strict=True)
            for parts, clean_parts in zip(new_pieces, self._clean_pieces[row], strict=True)
            if parts != clean_parts
        ]
        # The tokenizer is called once for all rows, which then take their encodings in turn.
        encodings = iter(self._encodings(changed_pieces))
        batch_width = leaves(batch)[self._name].shape[1]
        most_tokens = batch_width if self.has_fixed_width else self._tokenizer.model_max_length
        sequences = [
            self._tokens_of_row(row, new_pieces, encodings, most_tokens)
            for row, new_pieces in zip(rows, new_texts, strict=True)
        ]
        return self._layout.rebuilt(batch, rows, sequences, least_width=batch_width)

    def _tokens_of_row(
        self, row: int, new_pieces: list[Parts], encodings: Iterator[_Encoding], most_tokens: int
    ) -> list[Token]:
        """Return the tokens of one row's new text. Each changed piece takes the next encoding.

        A piece that grows is cut short where the row would pass `most_tokens`.
        """
        pieces = self._pieces[row]
        room = most_tokens - sum(len(piece.ids) for piece in pieces)
        tokens: list[Token] = []
        for number, (piece, new_parts) in enumerate(zip(pieces, new_pieces, strict=True)):
            if new_parts == piece.parts:
                tokens += map(Token, piece.ids, piece.positions)
                continue
            ids, part_numbers = next(encodings)
            ids = ids[: len(piece.ids) + max(room, 0)]
            room -= len(ids) - len(piece.ids)
            if self.by_word:
                clean_part_numbers = self._clean_part_numbers(row)[number]
                tokens += _traced_by_word(ids, part_numbers, piece.positions, clean_part_numbers)
            else:
                tokens += [Token(token_id, piece.positions[0]) for token_id in ids]
        return tokens

    # Tokenising

    def _ids_of(self, texts: list[str]) -> list[list[int]]:
        if not texts:
            return []
        return self._tokenizer(texts, add_special_tokens=False)["input_ids"]

    def _encodings(self, pieces: list[Parts]) -> list[_Encoding]:
        """Tokenise each piece. Under `by_word`, also find the part in which each token ends."""
        texts = ["".join(parts) for parts in pieces]
        if not self.by_word or not texts:
            return [_Encoding(ids, []) for ids in self._ids_of(texts)]
        encoded = self._tokenizer(texts, add_special_tokens=False, return_offsets_mapping=True)
        all_ids = encoded["input_ids"]
        all_spans = encoded["offset_mapping"]
        return [
            _Encoding(ids, _part_numbers(parts, token_ends=[end for _, end in spans]))
            for parts, ids, spans in zip(pieces, all_ids, all_spans, strict=True)
        ]

    def _clean_part_numbers(self, row: int) -> list[list[int]]:
        """Return, for each piece of a clean row, the part in which each of its tokens ends."""
        if row not in self._part_numbers_by_row:
            self._part_numbers_by_row[row] = list(map(self._part_numbers_of, self._pieces[row]))
        return self._part_numbers_by_row[row]

    def _part_numbers_of(self, piece: _Piece) -> list[int]:
        (encoding,) = self._encodings([piece.parts])
        if encoding.ids == piece.ids or not piece.parts:
            return encoding.part_numbers
        # Its own text gives other tokens, as when it was split into words first.
        return _part_numbers(piece.parts, token_ends=self._decoded_ends(piece.ids))

    def _decoded_ends(self, ids: list[int]) -> list[int]:
        """Return the length of the text of all the tokens up to each.

        What a token adds to the text depends on the character before it, so it is decoded behind
        that one's tokens. Decoding all that come before would take quadratic time.
        """
        decode = partial(self._tokenizer.decode, clean_up_tokenization_spaces=False)
        ends = []
        context: list[int] = []
        pending: list[int] = []
        length = 0
        for token_id in ids:
            pending.append(token_id)
            text = decode(context + pending)
            ends.append(length + len(text) - len(decode(context)))
            if not text.endswith(_PART_OF_A_CHARACTER):
                context = pending
                pending = []
                length = ends[-1]
        return ends


def _check_batch(tensors: dict[str, Tensor], name: str) -> None:
    """Refuse a batch whose tensor `name` is not token ids, or whose targets are positions."""
    ids = tensors[name]
    if ids.is_floating_point() or ids.ndim != 2:
        raise ValueError(
            f"Typos needs token ids [inputs, tokens], got {ids.dtype} of shape "
            f"{list(ids.shape)}. Name them with `perturb=`."
        )
    if any(key.endswith("start_positions") for key in tensors):
        raise ValueError(NO_LONGER_LINED_UP.format("the places of answers"))


def _special_ids(tokenizer: Any) -> set[int]:
    # `all_special_ids` lacks those that `add_tokens` added, such as a chat template's.
    added_tokens = getattr(tokenizer, "added_tokens_decoder", {})
    added_ids = [token_id for token_id, token in added_tokens.items() if token.special]
    return {*tokenizer.all_special_ids, *added_ids}


def _part_numbers(parts: Parts, token_ends: list[int]) -> list[int]:
    """Return the number of the part in which each token ends. The ends count characters."""
    part_ends = list(accumulate(map(len, parts)))
    return [bisect_left(part_ends, end) for end in token_ends]


def _traced_by_word(
    ids: list[int],
    part_numbers: list[int],
    clean_positions: list[int],
    clean_part_numbers: list[int],
) -> Iterator[Token]:
    """Yield the new tokens of a piece. A word's tokens take its clean ones as sources, in turn.

    A token that finds none left is added, and borrows the source of the token before it.
    """
    unused_positions: dict[int, deque[int]] = defaultdict(deque)
    for position, part_number in zip(clean_positions, clean_part_numbers, strict=True):
        unused_positions[part_number].append(position)
    source = clean_positions[0]
    for token_id, part_number in zip(ids, part_numbers, strict=False):
        is_added = not unused_positions[part_number]
        if not is_added:
            source = unused_positions[part_number].popleft()
        yield Token(token_id, source, is_added)
