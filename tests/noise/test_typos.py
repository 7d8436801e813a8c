"""`Typos`, with real tokenizers that are built here, against sums over every set of typos."""

import itertools
import math
import tracemalloc
from pathlib import Path

import lightning.pytorch as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader

import lightning_reliability as lr
from known import assert_calibrated
from lightning_reliability.noise.words import slips
from texts import TEXTS, Counting, tokenizer, two
from training import trainer


def exact(model, tokens, text, rate):
    words = text.replace(",", " ,").split()
    total = 0.0
    options = [
        [(w, 1 - rate * bool(two(w))), *((v, rate / 2) for v in two(w))]
        if w.isalpha()
        else [(w, 1)]
        for w in words
    ]
    for chosen in itertools.product(*options):
        typed = " ".join(word for word, _ in chosen).replace(" ,", ",")
        total += math.prod(p for _, p in chosen) * (
            model(**tokens(typed, return_tensors="pt")).argmax() == 0
        )
    return math.log10(total)


@pytest.mark.parametrize(("kind", "side"), [("wordpiece", "right"), ("bpe", "left")])
def test_against_every_set_of_typos(kind, side):
    tokens = tokenizer(kind, side)
    model = Counting(tokens)
    batch = tokens(TEXTS, padding=True, return_tensors="pt")
    result = lr.failure_probability(
        model,
        dict(batch),
        torch.ones(3),
        noise=lr.Typos(tokens, 0.02, two),
        estimator=lr.Auto(max_calls=800),
    )
    assert result.log10_p.tolist() == pytest.approx(
        [exact(model, tokens, x, 0.02) for x in TEXTS], abs=0.02
    )
    for text in result.counterexamples:
        assert model(**tokens(text, return_tensors="pt")).argmax() == 0


@pytest.mark.parametrize(("rate", "calls"), [(0.03, 500), (0.25, 2000)])
def test_bias_and_coverage_with_more_typos_than_calls(rate, calls):
    tokens = tokenizer()
    batch = tokens(["film good and fun"] * 40, ["and good cast too"] * 40, return_tensors="pt")
    noise = lr.Typos(
        tokens, rate, lambda word: [a + b + word[2:] for a in "xyzqwv" for b in "xyzqwvjk"]
    )
    result = lr.failure_probability(
        Counting(tokens),
        dict(batch),
        torch.ones(40),
        noise=noise,
        estimator=lr.Auto(max_calls=calls),
    )
    assert_calibrated(result, 2 * math.log10(rate))
    assert result.counterexamples[0].count("\n") == 1


def collated(tokens):
    def collate(rows):
        return {
            **tokens(rows, padding=True, return_tensors="pt"),
            "labels": torch.ones(len(rows)).long(),
        }

    return DataLoader(TEXTS, 2, collate_fn=collate)


def test_in_the_monitor_and_in_evaluate_with_the_words_marked():
    class Task(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Counting(tokens)

        def validation_step(self, batch):
            labels = batch.pop("labels")
            nn.functional.cross_entropy(self.model(**batch), labels)

    tokens = tokenizer()
    noise = lr.Typos(tokens, 0.02, two)
    truth = {at: exact(Counting(tokens), tokens, x, 0.02) for at, x in enumerate(TEXTS)}
    watcher = lr.ReliabilityMonitor(noise, save_counterexamples=True)
    trainer(watcher).validate(Task(), collated(tokens), verbose=False)
    for result in (watcher, lr.evaluate(Counting(tokens), collated(tokens), noise)):
        assert {r.index: r.log10_p for r in result.history} == pytest.approx(truth, abs=0.02)
        page = Path(result.report("report.html")).read_text(encoding="utf-8")
        assert "&lt; b &gt; <mark>goox</mark>" in page


def test_labels_that_cannot_follow_a_word_are_refused():
    tokens = tokenizer()
    batch = dict(tokens(TEXTS[:1], return_tensors="pt"))
    for more in ({"labels": batch["input_ids"]}, {"start_positions": torch.tensor([1])}):
        with pytest.raises(ValueError, match="line up.*perturb_at="):
            lr.Typos(tokens).sample(batch | more)
    with pytest.raises(ValueError, match="line up"):
        lr.failure_probability(
            Counting(tokens), batch, batch["input_ids"], noise=lr.Typos(tokens), score=max
        )
    with pytest.raises(TypeError, match="Hugging Face"):
        lr.Typos("bert-base-uncased")


def _lengths(tokens, batch):
    def model(input_ids, lengths):
        assert ((input_ids != 0).sum(1) == lengths).all()
        return Counting(tokens)(input_ids, (input_ids != 0).long(), 0 * input_ids)

    return model, {"input_ids": batch["input_ids"], "lengths": batch["attention_mask"].sum(1)}


def _two_texts(tokens, batch):
    def model(query_ids, query_mask, input_ids, attention_mask):
        assert ((query_ids != 0) == query_mask.bool()).all()
        return Counting(tokens)(input_ids, attention_mask, 0 * input_ids)

    ids = batch["input_ids"]
    mask = batch["attention_mask"]
    query = {"query_ids": ids.roll(1, 0), "query_mask": mask.roll(1, 0)}
    return model, {**query, "input_ids": ids, "attention_mask": mask}


def _fixed_width(tokens, batch):
    def model(**given):
        given["input_ids"].float() @ torch.ones(batch["input_ids"].shape[1])
        return Counting(tokens)(**given)

    return model, dict(batch)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("form", [_lengths, _two_texts, _fixed_width])
def test_the_rest_of_the_batch_follows_its_text(form, side):
    tokens = tokenizer(side=side)
    batch = tokens(TEXTS, padding="max_length", max_length=40, return_tensors="pt")
    tokens.padding_side = "right"  # The batch tells the side, and not the tokenizer.
    model, inputs = form(tokens, batch)
    result = lr.failure_probability(
        model,
        inputs,
        torch.ones(3),
        noise=lr.Typos(tokens, 0.02, two),
        perturb="input_ids",
        estimator=lr.Auto(max_calls=800),
    )
    truth = [exact(Counting(tokens), tokens, text, 0.02) for text in TEXTS]
    assert result.log10_p.tolist() == pytest.approx(truth, abs=0.02)


def test_a_tokenizer_that_does_not_give_the_batch_back_is_named():
    tokens = tokenizer()
    spelt = torch.tensor(
        tokens.convert_tokens_to_ids(["[CLS]", "f", "##u", "##n", "good", "[SEP]"])
    )
    ids = spelt.repeat(4, 1)
    batch = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
    with pytest.warns(lr.ReliabilityWarning, match="tokenizer that the loader uses"):
        lr.evaluate(
            Counting(tokens),
            [{**batch, "labels": torch.ones(4).long()}],
            lr.Typos(tokens, 0.02, two),
        )


@pytest.mark.parametrize("typos", [lr.Typos(), lr.Typos().sweep(2)["x2"]])
def test_neither_typos_nor_a_multiple_of_them_can_be_composed(typos):
    with pytest.raises(ValueError, match="Typos cannot be composed"):
        lr.Compose([typos, lr.Missing(0.01)])


@given(st.text("aAsSé", min_size=1, max_size=6))
def test_each_slip_comes_once(word):
    neighbours = {"a": "qwsz", "s": "weadzx", "A": "QWSZ", "S": "WEADZX", "é": ""}
    expected = set()
    for at, letter in enumerate(word):
        for typed in ("", 2 * letter, *neighbours[letter]):
            expected.add(word[:at] + typed + word[at + 1 :])
        expected.add(word[:at] + word[at + 1 : at + 2] + letter + word[at + 2 :])
    assert sorted(slips(word)) == sorted(expected - {word, ""})


@pytest.mark.parametrize("on_ids", [False, True])
def test_memory_grows_with_a_word_and_no_faster(on_ids):
    tokens = tokenizer("bpe")

    def peak_bytes(letters):
        batch = ["film" * (letters // 4)]
        if on_ids:
            batch = dict(tokens([batch], is_split_into_words=True, return_tensors="pt"))
            batch["labels"] = torch.arange(batch["input_ids"].numel())[None] % 2
        tracemalloc.start()
        try:
            lr.Typos(tokens if on_ids else None, 1.0).sample(batch)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(2000) < 6 * peak_bytes(500)
