"""Labels of tokens under typos that change the tokens."""

import math

import pytest
import torch
from scipy import stats
from torch import nn
from torch.nn import functional as F
from torchmetrics.classification import MulticlassAccuracy

import lightning_reliability as lr
from stepping import Bare
from texts import tokenizer

SENTENCES = ["good film and fun", "fun film, good and good film"]
RATE = 0.05


def longer(word):
    """Its first token stays."""
    return [word + "zz"]


def tagged(tokens):
    """A word's first token says whether the word is "good"."""
    batch = tokens(
        [x.replace(",", " ,").split() for x in SENTENCES],
        is_split_into_words=True,
        padding=True,
        return_tensors="pt",
        return_token_type_ids=False,
    )
    good = tokens(" good", add_special_tokens=False).input_ids[0]
    labels = (batch["input_ids"] == good).long()
    for row in range(len(labels)):
        words = batch.word_ids(row)
        labels[row, [at for at, x in enumerate(words) if x is None or x in words[:at]]] = -100
    return {**batch, "labels": labels}, good


class Tagger(nn.Module):
    def __init__(self, good):
        super().__init__()
        self.good = good

    def forward(self, input_ids, attention_mask):
        lead = (input_ids == self.good).float() - 0.5
        return torch.stack([0 * lead, lead, 0 * lead - 9], 2)


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("kind", ["wordpiece", "bpe"])
def test_each_word_keeps_its_label_on_its_first_token(kind, side):
    tokens = tokenizer(kind, side)
    batch, _ = tagged(tokens)
    noisy = lr.Typos(tokens, 1.0, longer).sample(batch)
    assert noisy["input_ids"].shape[1] > batch["input_ids"].shape[1]
    for row in range(2):
        before, after = (x["labels"][row] != -100 for x in (batch, noisy))
        assert noisy["labels"][row, after].equal(batch["labels"][row, before])
        assert noisy["input_ids"][row, after].equal(batch["input_ids"][row, before])


def breaks_good(word):
    return ["gxod"] if word == "good" else longer(word)


@pytest.mark.parametrize("side", ["right", "left"])
def test_only_typos_in_a_word_that_matters_fail(side):
    tokens = tokenizer(side=side)
    batch, good = tagged(tokens)
    labels = batch.pop("labels")
    noise = lr.Typos(tokens, RATE, breaks_good)
    for targets in (labels, None):
        score = lr.PixelError(0.01, class_dim=-1)
        found = lr.failure_probability(Tagger(good), batch, targets, noise=noise, score=score)
        assert (10**found.log10_p).tolist() == pytest.approx([RATE, 1 - (1 - RATE) ** 2], rel=0.1)


def test_a_word_that_is_cut_off_is_no_failure():
    tokens = tokenizer()
    batch, good = tagged(tokens)
    labels = batch.pop("labels")
    width = batch["input_ids"].shape[1]

    def fixed(input_ids, attention_mask):
        return Tagger(good)(input_ids.view(len(input_ids), width), attention_mask)

    noise = lr.Typos(tokens, RATE, longer)
    score = lr.PixelError(0.01)
    found = lr.failure_probability(fixed, batch, labels, noise=noise, score=score, p_min=1e-4)
    assert not found.found.any()


def test_a_step_and_its_metrics():
    tokens = tokenizer()
    batch, good = tagged(tokens)

    def step(self, batch):
        logits = self.tagger(batch["input_ids"], batch["attention_mask"])
        kept = batch["labels"] != -100
        self.log("loss", F.cross_entropy(logits[kept], batch["labels"][kept]))
        self.log("right", (logits.argmax(2) == batch["labels"])[kept].float().mean())

    class Tagging(Bare):
        def validation_step(self, batch):
            step(self, batch)
            return torch.zeros(())

    module = Tagging(None)
    data = [{key: x[1:].expand(100, -1) for key, x in batch.items()}] * 5
    module.tagger = Tagger(good)
    metrics = {"given": MulticlassAccuracy(3, average="micro", ignore_index=-100)}
    options = {"score": lr.PixelError(0.01), "metrics": metrics, "num_inputs": 1, "budget": 5000}
    result = lr.evaluate(module, data, lr.Typos(tokens, 0.3, breaks_good), **options)
    assert result.figures()["mean_log10_p"] == pytest.approx(math.log10(1 - 0.7**2), abs=0.1)
    # Two of the seven words can go wrong.
    error = 4 * stats.binom.std(1000, 0.3) / 3500
    for key in ("right", "given"):
        assert result.metrics()[key] == pytest.approx((1, 1 - 0.6 / 7), abs=error)
