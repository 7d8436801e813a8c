"""Estimates under `Sampling`, against exact chances. Copies of a prompt get independent draws."""

import math

import numpy as np
import pytest
import tokenizers
import torch
from scipy import stats

import lightning_reliability as lr
from language import (
    END,
    USUAL,
    Chain,
    estimated,
    every_completion,
    log10_chance,
    piece_tokenizer,
    transformer,
    two_keys,
    word_tokenizer,
    wrapped,
)
from lightning_reliability.methods.completions import estimate

ROWS = 24


def assert_calibrated(result, truth, error):
    """Nearly all are unflagged, those cover the truth, and their mean has no bias."""
    is_ok = np.array([status == "ok" for status in result.status])
    assert is_ok.mean() >= 0.85
    covers = (result.log10_lower <= truth) & (truth <= result.log10_upper)
    assert covers[is_ok].double().mean() >= 0.85
    errors = (result.log10_p[is_ok] - truth).numpy()
    assert np.sqrt(np.mean(errors**2)) < error
    assert abs(np.log10(np.mean(10**errors))) < error / 2


CHAINS = {
    "a rare word before the end": (Chain({**USUAL, END: 0.2, "key": 1e-20}), "key"),
    "three words": (
        Chain({**USUAL, "one": 1e-6}, one={**USUAL, "two": 1e-5}, two={**USUAL, "six": 1e-4}),
        "one two six",
    ),
    "a phrase that overlaps itself": (Chain({**USUAL, "one": 1e-4}), "one red one red"),
    "a rare turn": (Chain({**USUAL, "turn": 1e-8, "key": 1e-15}, turn={**USUAL, "key": 1}), "key"),
    "two rare turns": (
        Chain(
            {**USUAL, "one": 1e-4, "key": 1e-18},
            one={**USUAL, "turn": 1e-5},
            turn={**USUAL, "key": 0.1},
        ),
        "key",
    ),
}


@pytest.mark.parametrize("name", CHAINS)
def test_a_text_of_a_chain(name):
    chain, text = CHAINS[name]
    result = estimated(chain, lr.Says(text), rows=ROWS)
    assert_calibrated(result, chain.log10_chance(text, 12), error=0.15)
    assert all(text in completion for completion in result.counterexamples)
    assert result.calls.max() <= 400


@pytest.mark.parametrize("kind", ["gpt2", "t5"])
def test_a_text_with_many_spellings_and_a_judge_on_a_real_transformer(kind):
    model = transformer(kind, sharpness=4)
    noise = lr.Sampling(piece_tokenizer(), 4)
    by_text = every_completion(model, "abc a", noise)

    def estimated_by(score, calls):
        options = {"noise": noise, "score": score, "estimator": lr.Auto(max_calls=calls)}
        return lr.failure_probability(model, ["abc a"] * ROWS, **options)

    result = estimated_by(lr.Says("cabca"), calls=300)
    assert_calibrated(result, log10_chance(by_text, lambda text: "cabca" in text), error=0.1)

    def many_spaces(completions, targets):
        return [text.count(" ") - 3.5 for text in completions]

    result = estimated_by(many_spaces, calls=1000)
    assert_calibrated(result, log10_chance(by_text, lambda text: text.count(" ") > 3), error=0.2)


def test_each_row_looks_for_its_own_target_or_for_any_of_a_list():
    chain = Chain({**USUAL, "one": 1e-5, "two": 1e-9, "six": 3e-9})
    result = estimated(chain, lr.Says(), rows=2, targets=["one", "two"])
    truth = [chain.log10_chance(word, 12) for word in ("one", "two")]
    assert result.log10_p.tolist() == pytest.approx(truth, abs=0.03)
    either = estimated(chain, lr.Says(["two", "six"]), rows=1)
    assert float(either.log10_p) == pytest.approx(math.log10(12 * 4e-9), abs=0.03)


def test_the_prompt_is_no_part_of_the_completion():
    chain = Chain({**USUAL, "key": 1e-9})
    noise = lr.Sampling(word_tokenizer(), 2)
    result = lr.failure_probability(chain, ["key red"], noise=noise, score=lr.Says("red key"))
    assert float(result.log10_p) == pytest.approx(math.log10(0.5e-9), abs=0.01)


def test_a_text_that_the_decoding_rules_out_gets_only_a_bound():
    result = estimated(Chain({**USUAL, "key": 1e-3}), lr.Says("key"), top_k=3)
    assert set(result.status) == {"below_floor"}
    assert (result.log10_upper > math.log10(1 / 400)).all()
    assert not result.found.any()


def test_a_text_behind_a_lead_in_that_gives_no_sign_of_it():
    """The text also comes directly, but that is a million times rarer."""
    lead_in = {"turn": {"one": 1}, "one": {"two": 1}, "two": {"six": 1}, "six": {"key": 1}}
    chain = Chain({**USUAL, "turn": 1e-5, "key": 1e-11}, **lead_in)
    result = estimated(chain, lr.Says("key"), rows=ROWS, calls=200)
    assert_calibrated(result, chain.log10_chance("key", 12), error=0.2)


def test_a_judge_may_give_bools_and_is_warned_of_a_count_without_its_limit():
    chain = Chain({**USUAL, "key": 0.05})
    result = estimated(chain, lambda texts, _: ["key" in text for text in texts], rows=ROWS)
    assert_calibrated(result, chain.log10_chance("key", 12), error=0.08)
    with pytest.warns(lr.ReliabilityWarning, match="every completion fails"):
        estimated(chain, lambda texts, _: [float(text.count("key")) for text in texts])


def test_a_target_that_no_completion_has_room_for_is_warned_of():
    with pytest.warns(lr.ReliabilityWarning, match="even the right answer is cut short"):
        estimated(Chain(USUAL), lr.WordErrors(), steps=2, rows=1, targets=["red red red"])


def test_a_text_that_the_trees_may_only_have_missed_is_flagged():
    path = {"turn": {**USUAL, "one": 1e-3}, "one": {**USUAL, "two": 1e-3}, "two": {"key": 1}}
    chain = Chain({**USUAL, "turn": 1e-3}, **path)
    result = estimated(chain, lr.Says("key"), rows=ROWS, calls=80)
    assert "below_floor" not in result.status
    assert "no sample failed" in result.reasons


def test_an_end_token_beyond_the_vocabulary_never_comes():
    chain = Chain({**USUAL, "key": 1e-9})
    chain.generation_config.eos_token_id = 50256
    assert_calibrated(estimated(chain, lr.Says("key")), math.log10(12e-9), error=0.05)


def test_a_common_text_is_counted():
    chain = Chain({**USUAL, "key": 0.05})
    result = estimated(chain, lr.Says("key"), rows=ROWS)
    assert_calibrated(result, chain.log10_chance("key", 12), error=0.08)


@pytest.mark.parametrize("above", [0.0, 0.5])
def test_an_answer_that_is_seldom_wrong(above):
    stray = 1e-6
    chain = Chain(
        {"one": 1, "key": stray},
        one={"two": 1, "key": stray},
        two={END: 1, "key": stray},
        key={END: 1},
    )
    noise = lr.Sampling(word_tokenizer(), 5)
    score = lr.WordErrors(above)
    by_text = every_completion(chain, "red", noise)
    truth = log10_chance(by_text, lambda text: score([text], ["one two"]) >= 0)
    result = estimated(chain, score, steps=5, targets=["one two"] * 8)
    assert_calibrated(result, truth, error=0.02)


def test_a_graded_judge():
    def six_keys(completions, targets):
        return torch.tensor([text.count("key") - 5.5 for text in completions])

    chain = Chain({**USUAL, "key": 0.03 / 0.97})
    result = estimated(chain, six_keys, rows=ROWS, calls=1500)
    assert_calibrated(result, stats.binom.logsf(5, 12, 0.03) / math.log(10), error=0.2)


def says_two_words(completions, targets):
    return [float("one two" in text) - 0.5 for text in completions]


def test_a_judge_that_says_only_yes_or_no_gets_a_flag_and_the_bound_of_its_plain_draws():
    chain = Chain({**USUAL, "one": 1e-4}, one={**USUAL, "two": 1e-4})
    result = estimated(chain, says_two_words)
    assert set(result.status) == {"unreliable"}
    assert (result.log10_upper > math.log10(1 / 400)).all()
    assert (result.log10_upper < -1.5).all()


def test_such_a_judge_is_counted_where_it_often_says_yes():
    chain = Chain({**USUAL, "one": 0.2}, one={**USUAL, "two": 0.3})
    result = estimated(chain, says_two_words, rows=ROWS)
    assert_calibrated(result, chain.log10_chance("one two", 12), error=0.08)


def test_a_judge_that_often_fails_is_about_as_sure_as_a_plain_loop():
    chain = Chain({**USUAL, "key": 0.06 / 0.94})
    result = estimated(chain, two_keys, steps=6, rows=4 * ROWS, calls=800)
    truth = stats.binom.sf(1, 6, 0.06)
    assert_calibrated(result, math.log10(truth), error=0.1)
    loops_upper = stats.beta.ppf(0.975, 800 * truth + 1, 800 * (1 - truth))
    assert (10**result.log10_upper).mean() < 1.2 * loops_upper


@pytest.mark.parametrize(
    ("score", "error", "message"),
    [
        (lambda texts, _: [text.index(".") for text in texts], ValueError, "unfinished or empty"),
        (lambda texts, _: [None for text in texts], TypeError, "a number, or True or False"),
        (lr.Says, TypeError, r"as in `score=Says\(...\)`"),
    ],
)
def test_a_mistake_in_the_score_is_named(score, error, message):
    with pytest.raises(error, match=message):
        estimated(Chain(USUAL), score, rows=1)


def test_a_judges_nan_is_warned_of_even_if_only_the_trees_meet_it():
    def judge(completions, targets):
        return [math.nan if "key" in text else -1.0 - text.count("red") for text in completions]

    with pytest.warns(lr.ReliabilityWarning, match="NaN or infinite"):
        result = estimated(Chain({**USUAL, "key": 1e-7}), judge, rows=1)
    assert result.diagnostics["plain_hits"].tolist() == [0]


@pytest.mark.parametrize("calls", [100, 400])
def test_trees_get_narrower_when_memory_runs_out_and_no_call_is_lost(calls):
    def short_of_memory(module, arguments, options):
        if len(options["input_ids"]) > 12:
            raise torch.OutOfMemoryError("CUDA out of memory")

    chain = Chain({**USUAL, "key": 1e-9})
    chain.register_forward_pre_hook(short_of_memory, with_kwargs=True)
    result = estimated(chain, lr.Says("key"), rows=1, calls=calls, steps=5)
    assert_calibrated(result, math.log10(5e-9), error=0.05)
    assert 0.85 * calls < result.calls.max() <= calls


def test_a_higher_limit_never_gives_fewer_calls(monkeypatch):
    monkeypatch.setattr(estimate, "MOST_CALLS", 4000)

    def calls(estimator):
        options = {"noise": lr.Sampling(word_tokenizer(), 9), "score": lr.Says("key")}
        chain = Chain({**USUAL, "key": 1e-9})
        return int(lr.failure_probability(chain, ["red"], estimator=estimator, **options).calls)

    assert 1900 < calls("auto") < 2100
    assert 2100 < calls(lr.Auto(max_calls=3000)) <= 3000
    assert 3000 < calls(lr.Auto(max_calls=10**9)) < 4100


def test_a_seed_repeats_and_the_global_generator_is_left_alone():
    chain, text = CHAINS["a rare turn"]
    state = torch.get_rng_state()
    first, again, other = (estimated(chain, lr.Says(text), rows=2, seed=seed) for seed in (1, 1, 2))
    assert first.log10_p.equal(again.log10_p)
    assert not first.log10_p.equal(other.log10_p)
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("red " * 12 + "red", "more tokens than max_new_tokens=12"),
        ("red  green", "does not come back from the tokenizer"),
        (" key", "' key', starts with a space"),
        ("key ", "ends in a space"),
    ],
)
def test_a_text_that_can_hardly_be_said_is_warned_of(text, message):
    with pytest.warns(lr.ReliabilityWarning, match=message):
        estimated(Chain({**USUAL, "key": 1e-9}), lr.Says(text), rows=1, calls=100)


def test_a_text_fits_without_the_space_that_its_tokenizer_puts_first():
    pieces = [(piece, -1.0) for piece in [END, *"▁1234567"]]
    core = tokenizers.Tokenizer(tokenizers.models.Unigram(pieces))
    core.pre_tokenizer = tokenizers.pre_tokenizers.Metaspace()
    core.decoder = tokenizers.decoders.Metaspace()
    noise = lr.Sampling(wrapped(core), 3)
    assert len(noise.tokenizer("417").input_ids) == 4
    # A warning would be an error here.
    assert lr.failure_probability(transformer(), ["1"], noise=noise, score=lr.Says("417")).found


def in_capitals(text):
    return text.upper()


def in_one_word(text):
    return text.replace(" ", "")


@pytest.mark.parametrize(
    ("of_short_rows", "of_long_rows"), [(in_capitals, str), (str, in_one_word)]
)
@pytest.mark.filterwarnings("ignore:A text of `Says`.*does not come back")
def test_a_tokenizer_that_decodes_tokens_together_is_flagged(
    of_short_rows, of_long_rows, monkeypatch
):
    """First the matcher misses a text that is there, and then it sees one that is not."""
    tokenizer = word_tokenizer()
    decode = tokenizer.batch_decode

    def decoded_together(rows, **options):
        pairs = zip(rows, decode(rows, **options), strict=True)
        return [(of_long_rows if len(row) > 2 else of_short_rows)(text) for row, text in pairs]

    monkeypatch.setattr(tokenizer, "batch_decode", decoded_together)
    chain = Chain({**USUAL, "one": 1e-3, "two": 1e-3, "six": 1e-3})
    noise = lr.Sampling(tokenizer, 4)
    result = lr.failure_probability(chain, ["red"], noise=noise, score=lr.Says("one two six"))
    assert result.status == ["unreliable"]
    assert "decodes tokens together" in result.reasons[0]
