"""`Sampling` on pretrained models, against their own chances."""

import math

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer

import lightning_reliability as lr


def test_a_character_whose_bytes_lie_in_two_tokens():
    name = "distilbert/distilgpt2"
    model, tokenizer = (
        AutoModelForCausalLM.from_pretrained(name),
        AutoTokenizer.from_pretrained(name),
    )
    prompt, text = "The weather is", "☃"
    # Its three bytes take two tokens, with or without a space before them.
    spellings = [tokenizer(start + text)["input_ids"] for start in ("", " ")]
    assert [len(tokens) for tokens in spellings] == [2, 2]
    ids = torch.tensor([tokenizer(prompt)["input_ids"] + tokens for tokens in spellings])
    with torch.no_grad():
        log_chances = model(ids).logits[:, -3:-1].log_softmax(2).gather(2, ids[:, -2:, None])
    truth = float(log_chances.sum((1, 2)).logsumexp(0)) / math.log(10)

    noise = lr.Sampling(tokenizer, max_new_tokens=2)
    options = {"noise": noise, "score": lr.Says(text), "estimator": lr.Auto(max_calls=200)}
    result = lr.failure_probability(model, [prompt], **options)
    assert float(result.log10_p) == pytest.approx(truth, abs=0.02)
    assert result.counterexamples[0].strip() == text


def test_an_answer_of_an_encoder_decoder_model_that_is_seldom_wrong():
    name = "google-t5/t5-small"
    model, tokenizer = (
        AutoModelForSeq2SeqLM.from_pretrained(name),
        AutoTokenizer.from_pretrained(name),
    )
    prompt, answer = "translate English to German: The house is small.", "Das Haus ist klein."
    temperature = 0.3
    labels = tokenizer([answer], return_tensors="pt").input_ids
    with torch.no_grad():
        logits = model(**tokenizer([prompt], return_tensors="pt"), labels=labels).logits.double()
    log_right = (logits / temperature).log_softmax(2).gather(2, labels[..., None]).sum()
    truth = math.log10(-math.expm1(log_right))
    assert truth < -2

    noise = lr.Sampling(tokenizer, max_new_tokens=8, temperature=temperature)
    options = {"noise": noise, "score": lr.WordErrors(), "estimator": lr.Auto(max_calls=300)}
    result = lr.failure_probability(model, [prompt], [answer], **options)
    assert result.status == ["ok"]
    assert float(result.log10_p) == pytest.approx(truth, abs=0.05)
