"""Completions under `Sampling` are those of `generate`, on any kind of model and batch."""

from collections import Counter

import pytest
import tokenizers
import torch
import transformers
from scipy import stats
from torch import nn

import lightning_reliability as lr
from language import (
    CONFIGURATIONS,
    PIECES,
    USUAL,
    Chain,
    every_completion,
    log10_chance,
    next_logits,
    piece_tokenizer,
    transformer,
    word_tokenizer,
)
from lightning_reliability.model.language.decoder import can_be_cached, start_decoder
from lightning_reliability.model.language.language_model import LanguageModel
from lightning_reliability.model.language.prompts import read_prompts

PROMPTS = ["c", "abc a bcc", "b ca"]
NOISE = lr.Sampling(piece_tokenizer(), 3)


@pytest.mark.parametrize("kind", CONFIGURATIONS)
@torch.no_grad()
def test_padded_rows_that_branch_in_the_cache_get_the_logits_of_their_whole_texts(kind):
    model = transformer(kind)
    prompts = piece_tokenizer()(PROMPTS)["input_ids"]
    language_model = LanguageModel.inside(model)
    assert can_be_cached(language_model) == (kind != "mamba")
    decoder = start_decoder(language_model, list(map(torch.tensor, prompts)))
    rows = [(prompt, []) for prompt in prompts]
    for parents in ([0, 1, 2], [2, 0, 0, 1], [3, 1, 0], [0, 1, 2], [1, 1]):
        tokens = torch.randint(1, len(PIECES), (len(parents),))
        decoder.advance(torch.tensor(parents), tokens)
        rows = [
            (rows[parent][0], [*rows[parent][1], token])
            for parent, token in zip(parents, tokens.tolist(), strict=True)
        ]
        expected = [next_logits(model, prompt, torch.tensor([new])) for prompt, new in rows]
        torch.testing.assert_close(decoder.logits, torch.cat(expected), atol=1e-3, rtol=0)


def generated(model, noise, prompt, count, **options):
    inputs = noise.tokenizer([prompt] * count, return_tensors="pt")
    tokens = model.generate(**inputs, max_new_tokens=noise.max_new_tokens, **options)
    if not model.config.is_encoder_decoder:
        tokens = tokens[:, inputs["input_ids"].shape[1] :]
    return noise.tokenizer.batch_decode(tokens, skip_special_tokens=True)


def sampled(model, noise, prompts, count):
    """Every completion that our plain draws give the score."""
    seen = []

    def never_fails(completions, targets):
        seen.extend(completions)
        return -torch.ones(len(completions))

    estimator = lr.MonteCarlo(num_samples=count)
    lr.failure_probability(model, prompts, noise=noise, score=never_fails, estimator=estimator)
    return seen


@pytest.mark.parametrize("kind", ["llama", "t5"])
@pytest.mark.parametrize(
    "decoding",
    [{}, {"temperature": 0.6}, {"top_k": 3}, {"temperature": 2.0, "top_k": 6, "top_p": 0.8}],
    ids=str,
)
def test_the_decoding_is_that_of_generate(kind, decoding):
    model = transformer(kind)
    model.generation_config.eos_token_id = [0, PIECES.index("ca")]
    noise = lr.Sampling(piece_tokenizer(), 3, **decoding)
    count = 3000
    options = {"do_sample": True, "top_k": 0, **decoding}
    theirs = Counter(generated(model, noise, PROMPTS[1], count, **options))
    ours = Counter(sampled(model, noise, PROMPTS[1:2], count)[-count:])

    common = [text for text, times in (ours + theirs).items() if times >= 20]
    table = [[counts[text] for text in common] for counts in (ours, theirs)]
    table = [[*row, count - sum(row) + 1] for row in table]
    assert len(common) >= 5
    assert stats.chi2_contingency(table).pvalue > 1e-4

    # The trees add up the same chances. They are grown only for a rare text.
    texts = {text.strip() for text in common} - {""}
    text = min(
        sorted(texts), key=lambda text: sum(theirs[other] for other in theirs if text in other)
    )
    hits = sum(times for other, times in theirs.items() if text in other)
    estimator = lr.Auto(max_calls=500)
    result = lr.failure_probability(
        model, PROMPTS[1:2], noise=noise, score=lr.Says(text), estimator=estimator
    )
    assert stats.binomtest(hits, count, 10 ** float(result.log10_p)).pvalue > 1e-4


@pytest.mark.parametrize("kind", ["gpt2", "bart"])
def test_without_noise_the_model_takes_its_likeliest_tokens(kind):
    model = transformer(kind)
    greedy = [generated(model, NOISE, prompt, 1, do_sample=False)[0] for prompt in PROMPTS]
    assert sampled(model, NOISE, PROMPTS, 1)[: len(PROMPTS)] == greedy


def padded(side):
    return dict(piece_tokenizer(padding_side=side)(PROMPTS, padding=True, return_tensors="pt"))


class Holder(nn.Module):
    def __init__(self, **models):
        super().__init__()
        self.parts = nn.ModuleDict(models)


@pytest.mark.parametrize(
    "inputs", [PROMPTS, padded("left"), padded("right"), tuple(padded("right").values())]
)
def test_prompts_as_strings_or_with_either_padding(inputs):
    model = transformer(sharpness=5)
    truth = [
        log10_chance(every_completion(model, prompt, NOISE), lambda text: "cabc" in text)
        for prompt in PROMPTS
    ]
    holder = Holder(language=model.train())
    result = lr.failure_probability(holder, inputs, noise=NOISE, score=lr.Says("cabc"))
    assert result.log10_p.tolist() == pytest.approx(truth, abs=0.02)
    assert model.training


def test_a_row_of_a_fine_tuning_batch_is_cut_where_its_labels_begin():
    tokenizer = word_tokenizer()
    batch = dict(tokenizer(["red green one two", "blue six"], padding=True, return_tensors="pt"))
    batch["labels"] = torch.tensor([[-100, -100, 6, 7], [-100, 8, -100, -100]])
    prompts = read_prompts(batch, tokenizer, has_an_encoder=False)
    assert [ids.tolist() for ids in prompts.ids] == [[1, 2], [3]]
    assert prompts.targets == ["one two", "six"]


def test_target_ids_that_are_as_long_as_their_prompts_are_no_labels():
    batch = {"input_ids": torch.tensor([[1, 2], [2, 3]]), "target": torch.tensor([[6, 7], [2, 8]])}
    prompts = read_prompts(batch, word_tokenizer(), has_an_encoder=False)
    assert [ids.tolist() for ids in prompts.ids] == [[1, 2], [2, 3]]
    assert prompts.targets == ["one two", "green six"]


@pytest.mark.parametrize("kind", ["gpt2", "t5"])
def test_no_pass_has_more_rows_than_a_batch_and_a_prompt_is_read_once(kind):
    model = transformer(kind, sharpness=5)
    assert can_be_cached(LanguageModel.inside(model))
    shapes = []
    model.get_output_embeddings().register_forward_hook(
        lambda module, inputs, logits: shapes.append(logits.shape[:2])
    )
    options = {"noise": NOISE, "score": lr.Says("cabc"), "estimator": lr.Auto(max_calls=200)}
    lr.failure_probability(model, PROMPTS, batch_size=20, **options)
    assert 10 < max(rows for rows, _ in shapes) <= 20
    assert {tokens for _, tokens in shapes} == {1}


def test_a_batch_shrinks_as_the_vocabulary_and_the_text_grow():
    def rows(vocabulary, tokens):
        config = transformers.GPT2Config(vocab_size=vocabulary)
        with torch.device("meta"):
            return LanguageModel.inside(transformers.GPT2LMHeadModel(config)).rows_that_fit(tokens)

    assert rows(50_000, 10) > rows(250_000, 10) > rows(250_000, 1000) > rows(250_000, 10**6) == 1


def test_what_generate_would_add_is_warned_of():
    model = transformer()
    model.generation_config.repetition_penalty = 1.2
    model.generation_config.update(do_sample=True, temperature=0.6, top_p=0.9)
    noise = lr.Sampling(NOISE.tokenizer, 3, temperature=0.8)
    with pytest.warns(lr.ReliabilityWarning, match="sets repetition_penalty, top_p, which"):
        lr.failure_probability(model, PROMPTS, noise=noise, score=lr.Says("a"))


def test_a_prompt_from_a_chat_template_begins_only_once():
    tokenizer = word_tokenizer(bos_token="turn")
    begin = tokenizers.processors.TemplateProcessing("turn $A", special_tokens=[("turn", 4)])
    tokenizer.backend_tokenizer.post_processor = begin
    prompts = read_prompts(["turn red", "red"], tokenizer, has_an_encoder=False)
    assert [ids.tolist() for ids in prompts.ids] == [[4, 1], [4, 1]]


def test_a_model_whose_cache_misleads_is_right_without_it():
    model = transformer("mamba", sharpness=5)
    truth = [
        log10_chance(every_completion(model, prompt, NOISE), lambda text: "cabc" in text)
        for prompt in PROMPTS
    ]
    with pytest.warns(lr.ReliabilityWarning, match="reads the whole texts again"):
        result = lr.failure_probability(model, PROMPTS, noise=NOISE, score=lr.Says("cabc"))
    assert result.log10_p.tolist() == pytest.approx(truth, abs=0.05)


@pytest.mark.parametrize("mask", [-torch.inf, -1e9])
@torch.no_grad()
def test_a_masked_token_does_not_hide_a_cache_that_misleads(mask):
    model = transformer("mamba", sharpness=5)
    model.lm_head.register_forward_hook(
        lambda module, inputs, logits: logits.index_fill(2, torch.tensor([1]), mask)
    )
    assert not can_be_cached(LanguageModel.inside(model))


def not_a_number():
    model = transformer()
    model.lm_head.weight.data.fill_(torch.nan)
    return model


REFUSED = {
    "holds no model that gives them": {"model": transformer().transformer},
    "which a function hides": {"model": lambda prompts: prompts},
    "Say which of the language models": {"model": Holder(one=Chain(USUAL), two=Chain(USUAL))},
    "NaN or infinite": {"model": not_a_number()},
    "Input 1 is too long for the model's context of 16": {"inputs": ["a", "b" * 15]},
    "too long for the model's context": {"noise": lr.Sampling(piece_tokenizer(), 17)},
    "Input 0 is empty": {"inputs": [""]},
    "a token beyond the model's 9": {"inputs": torch.tensor([[1, 9]])},
    "Give their `attention_mask`": {"inputs": padded("right")["input_ids"]},
    "needs prompts": {"inputs": torch.rand(2, 3)},
    "there are no targets": {"score": lr.Says()},
    "empty target": {"score": lr.Says(), "targets": ["a", "", "b"]},
    "TopK cannot score": {"score": lr.TopK(2)},
    "AMS moves a noise in small steps": {"estimator": "ams"},
    "Leave `perturb` and `perturb_at` out": {"perturb_at": "transformer.wte"},
    "Leave `surrogate` out": {"surrogate": transformer()},
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_served_is_refused_with_its_cause(message):
    usual = {"model": transformer(), "inputs": PROMPTS, "noise": NOISE, "score": lr.Says("a")}
    with pytest.raises((ValueError, TypeError), match=message):
        lr.failure_probability(**usual | REFUSED[message])


def test_the_longest_prompt_that_fits_is_taken():
    result = lr.failure_probability(transformer(), ["b" * 14], noise=NOISE, score=lr.Says("a"))
    assert result.status == ["ok"]


MISUSED = {
    "must be from Hugging Face": lambda: lr.Sampling("gpt2"),
    "max_new_tokens": lambda: lr.Sampling(NOISE.tokenizer, 0),
    "temperature": lambda: lr.Sampling(NOISE.tokenizer, temperature=0),
    "top_k": lambda: lr.Sampling(NOISE.tokenizer, top_k=-1),
    "top_p": lambda: lr.Sampling(NOISE.tokenizer, top_p=1.5),
    "none empty": lambda: lr.Says(["a", ""]),
    "cannot be composed": lambda: lr.Compose([NOISE, lr.Gaussian(1.0)]),
    "cannot go beside other noises": lambda: lr.Columns({"text": NOISE}),
    "no noisy copy": lambda: NOISE.sample(PROMPTS),
    "Sampling": lambda: NOISE.sweep(1, 2),
    "Tilted training": lambda: lr.ReliabilityTraining(NOISE),
    "of its own": lambda: lr.ReliabilityMonitor({"words": NOISE, "other": lr.Gaussian(1.0)}),
    "moves a noise in small steps": lambda: lr.certify(
        transformer(), PROMPTS, noise=NOISE, score=lr.Says("a"), p_critical=1e-6
    ),
}


@pytest.mark.parametrize("message", MISUSED)
def test_a_misuse_is_refused_at_once(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISUSED[message]()
