"""`Typos`, with real tokenizers that are built here, against sums over every set of typos."""

import itertools
import math
from pathlib import Path

import lightning.pytorch as pl
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import lightning_reliability as lr
from known import assert_calibrated
from texts import TEXTS, Counting, tokenizer, two
from training import trainer


def exact(model, tokens, text, rate):
    words, total = text.replace(",", " ,").split(), 0.0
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
    model, batch = Counting(tokens), tokens(TEXTS, padding=True, return_tensors="pt")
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
    noise, truth = (
        lr.Typos(tokens, 0.02, two),
        {at: exact(Counting(tokens), tokens, x, 0.02) for at, x in enumerate(TEXTS)},
    )
    watcher = lr.ReliabilityMonitor(noise, save_counterexamples=True)
    trainer(watcher).validate(Task(), collated(tokens), verbose=False)
    for result in (watcher, lr.evaluate(Counting(tokens), collated(tokens), noise)):
        assert {r.index: r.log10_p for r in result.history} == pytest.approx(truth, abs=0.02)
        page = Path(result.report("report.html")).read_text(encoding="utf-8")
        assert "&lt; b &gt; <mark>goox</mark>" in page


def test_labels_that_belong_to_tokens_are_refused():
    tokens = tokenizer()
    batch = dict(tokens(TEXTS[:1], return_tensors="pt"))
    with pytest.raises(ValueError, match="line up.*perturb_at="):
        lr.ReliabilityMonitor(lr.Typos(tokens), score=lr.PixelError(0.1))
    with pytest.raises(ValueError, match="line up"):
        lr.failure_probability(
            Counting(tokens), batch, batch["input_ids"], noise=lr.Typos(tokens), score=max
        )
    with pytest.raises(TypeError, match="Hugging Face"):
        lr.Typos("bert-base-uncased")
