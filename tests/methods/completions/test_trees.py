"""The choice of a tree's branches, and the table that follows a text through tokens."""

import itertools

import pytest
import tokenizers
import torch
from hypothesis import given
from hypothesis import strategies as st

from language import END, PIECES, piece_tokenizer, wrapped
from lightning_reliability.methods.completions.matcher import SAID, START, Matcher
from lightning_reliability.methods.completions.spelling import spelling_of
from lightning_reliability.methods.completions.trees import choose

PRIORITIES = st.lists(st.sampled_from([0, 1e-200, 1e-9, 0.1, 1, 3, 1e6]), min_size=1, max_size=9)


@given(PRIORITIES, st.integers(1, 6))
def test_each_place_is_chosen_as_often_as_its_chance_says_and_never_twice(priorities, count):
    draws = 4000
    priorities = torch.tensor(priorities, dtype=torch.float64)
    offsets = (torch.arange(draws, dtype=torch.float64)[:, None] + 0.5) / draws
    places, chances = choose(priorities.repeat(draws, 1), count, offsets)

    is_filled = chances > 0
    assert (is_filled.sum(1) == min(count, (priorities > 0).sum())).all()
    times = torch.zeros(draws, len(priorities)).scatter_add_(1, places, is_filled.float())
    assert times.max() <= 1
    assert times.mean(0)[places[is_filled]].tolist() == pytest.approx(
        chances[is_filled].tolist(), abs=2 / draws
    )


def matches(matcher, tokens, vocabulary):
    state = torch.tensor([START])
    for token in tokens:
        state = matcher.next_states(state, vocabulary)[:, token]
    return int(state) == SAID


def assert_matches_as_the_tokenizer_decodes(tokenizer, texts, tokens, length):
    matcher = Matcher(texts, spelling_of(tokenizer))
    sequences = [list(sequence) for sequence in itertools.product(tokens, repeat=length)]
    decoded = tokenizer.batch_decode(sequences, skip_special_tokens=True)
    expected = [any(text in completion for text in texts) for completion in decoded]
    assert [matches(matcher, sequence, len(tokenizer)) for sequence in sequences] == expected
    return sum(expected)


@given(st.lists(st.text("abc ", min_size=1, max_size=5), min_size=1, max_size=3))
def test_texts_that_overlap_are_followed_through_any_tokens(texts):
    assert_matches_as_the_tokenizer_decodes(piece_tokenizer(), texts, range(len(PIECES)), 3)


def byte_level():
    alphabet = sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet())
    vocabulary = {piece: token for token, piece in enumerate([END, *alphabet, "Ġa", "aÃ"])}
    core = tokenizers.Tokenizer(tokenizers.models.BPE(vocabulary, []))
    core.decoder = tokenizers.decoders.ByteLevel()
    return wrapped(core), [END, "a", "Ġ", "Ġa", "Ã", "©", "aÃ"]


def sentence_piece():
    pieces = [END, "a", "▁", "▁a", "<0xC3>", "<0xA9>", "é"]
    core = tokenizers.Tokenizer(tokenizers.models.Unigram([(piece, -1.0) for piece in pieces]))
    steps = tokenizers.decoders
    core.decoder = steps.Sequence(
        [steps.Replace("▁", " "), steps.ByteFallback(), steps.Fuse(), steps.Strip(" ", 1)]
    )
    return wrapped(core), pieces


def word_piece():
    pieces = [END, "a", "##a", "é", "##é"]
    vocabulary = {piece: token for token, piece in enumerate(pieces)}
    core = tokenizers.Tokenizer(tokenizers.models.WordPiece(vocabulary, unk_token=END))
    core.decoder = tokenizers.decoders.WordPiece(cleanup=False)
    return wrapped(core), pieces


@pytest.mark.parametrize("kind", [byte_level, sentence_piece, word_piece])
@pytest.mark.parametrize("text", ["aé", " a", "a a"])
def test_spaces_and_characters_that_span_tokens(kind, text):
    tokenizer, pieces = kind()
    tokens = tokenizer.convert_tokens_to_ids(pieces)
    assert assert_matches_as_the_tokenizer_decodes(tokenizer, [text], tokens, 3) > 0
