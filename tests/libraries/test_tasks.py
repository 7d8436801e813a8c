"""Speech, tagging and search with pretrained models, each against a plain loop."""

import random
import re
import shutil
import subprocess

import pytest
import torch
import transformers
from scipy import signal
from scipy.io import wavfile
from torch import nn
from torchmetrics.classification import MulticlassAccuracy
from torchmetrics.functional.text import word_error_rate
from torchmetrics.retrieval import RetrievalHitRate
from torchmetrics.text import WordErrorRate

import lightning_reliability as lr
from lightning_reliability.noise.words import slips

pytestmark = pytest.mark.filterwarnings("ignore:A budget of")


def agree(ours, draws, copies):
    """Our mean of a draw for so many `copies` of each row, and the loop's [repeats, rows]."""
    draws = torch.tensor(draws).double()
    repeats, rows = draws.shape
    error = (draws.var(0).sum() * (1 / copies + 1 / repeats)).sqrt() / rows
    assert error > 0
    assert ours == pytest.approx(float(draws.mean()), abs=4 * float(error))


def misspelt(text, rate):
    def word(match):
        return random.choice(slips(match[0])) if random.random() < rate else match[0]

    return re.sub(r"[A-Za-z]+", word, text)


@pytest.fixture(autouse=True)
def seeded():
    random.seed(0)


def spoken(text):
    subprocess.run(["espeak-ng", "-v", "en-us", "-s", "150", "-w", "a.wav", text], check=True)
    rate, samples = wavfile.read("a.wav")
    return torch.tensor(signal.resample_poly(samples / 2**15, 16_000, rate)).float()[None]


@pytest.mark.skipif(not shutil.which("espeak-ng"), reason="no espeak-ng to speak")
def test_speech():
    name = "facebook/wav2vec2-base-960h"
    network = transformers.AutoModelForCTC.from_pretrained(name)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)

    @torch.no_grad()
    def transcribe(audio):
        logits = network(nn.functional.layer_norm(audio, audio.shape[1:])).logits
        return tokenizer.batch_decode(logits.argmax(-1))

    texts = [f"{a} {b}" for a in ("I SEE", "WE LIKE", "THEY HAVE") for b in ("THE HOUSE", "A DOG")]
    clips = [(spoken(text.lower()), [text]) for text in texts]
    options = {"metrics": {"wer": WordErrorRate()}, "budget": 250, "progress_bar": False}
    result = lr.evaluate(transcribe, clips * 4, lr.GaussianSNR(12), **options)

    def rates(db):
        noisy = [
            x + x.square().mean().sqrt() / 10 ** (db / 20) * torch.randn_like(x) for x, _ in clips
        ]
        return [
            float(word_error_rate(transcribe(x), [y])) for x, y in zip(noisy, texts, strict=True)
        ]

    draws = [rates(12) for _ in range(8)]
    assert result.metrics()["wer"].clean == pytest.approx(sum(rates(999)) / 6, abs=1e-6)
    agree(result.metrics()["wer"].noisy, draws, 4)
    assert result.metrics()["wer"].noisy > result.metrics()["wer"].clean


PEOPLE, PLACES = ["Angela Schmidt", "John Walker", "Maria Lopez"], ["Berlin", "Paris", "Kenya"]


def test_tagging():
    name = "dslim/bert-base-NER"
    model = transformers.AutoModelForTokenClassification.from_pretrained(name)
    tokenizer, tag = transformers.AutoTokenizer.from_pretrained(name), model.config.label2id
    sentences = [f"{a} will fly to {b} today".split() for a in PEOPLE for b in PLACES]
    tags = [tag[x] for x in ("B-PER", "I-PER", "O", "O", "O", "B-LOC", "O")]

    def batch_of(sentences):
        batch = tokenizer(sentences, is_split_into_words=True, padding=True, return_tensors="pt")
        words = [batch.word_ids(row) for row in range(len(sentences))]
        labels = [
            [-100 if x is None or x in own[:at] else tags[x] for at, x in enumerate(own)]
            for own in words
        ]
        return {**batch, "labels": torch.tensor(labels)}

    @torch.no_grad()
    def right(rate):
        batch = batch_of([[misspelt(word, rate) for word in each] for each in sentences])
        return ((model(**batch).logits.argmax(2) == batch["labels"]).sum(1) / len(tags)).tolist()

    metrics = {"right": MulticlassAccuracy(len(tag), average="micro", ignore_index=-100)}
    options = {
        "score": lr.PixelError(0.01),
        "metrics": metrics,
        "budget": 700,
        "progress_bar": False,
    }
    result = lr.evaluate(model, [batch_of(sentences)] * 15, lr.Typos(tokenizer, 0.3), **options)
    draws = [right(0.3) for _ in range(30)]
    assert result.metrics()["right"].clean == pytest.approx(sum(right(0)) / 9, abs=1e-6)
    agree(result.metrics()["right"].noisy, draws, 15)
    agree(result.figures()["population_error_rate"], [[x < 1 for x in row] for row in draws], 15)


TOPICS = {
    "bake bread": ["Knead the dough and let it rise.", "A loaf needs a hot oven."],
    "dog training": ["Teach your puppy to sit.", "Reward the hound when it obeys."],
    "stock prices": ["Shares fell sharply today.", "The market closed higher."],
    "rain forecast": ["Showers are expected tomorrow.", "Storms will reach the coast."],
    "guitar chords": ["Strum a C major on six strings.", "Learn to play rock songs."],
}


def test_search():
    name = "sentence-transformers/all-MiniLM-L6-v2"
    encoder = transformers.AutoModel.from_pretrained(name)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)

    @torch.no_grad()
    def encode(texts):
        batch = tokenizer(list(texts), padding=True, return_tensors="pt")
        summed = (encoder(**batch).last_hidden_state * batch["attention_mask"][..., None]).sum(1)
        return nn.functional.normalize(summed)

    documents = encode([text for each in TOPICS.values() for text in each])
    queries, relevant = list(TOPICS), torch.eye(5).repeat_interleave(2, 1)

    def search(texts):
        return encode(texts) @ documents.T

    options = {
        "metrics": {"hits": RetrievalHitRate(top_k=1)},
        "budget": 3000,
        "progress_bar": False,
    }
    data = queries * 60, relevant.repeat(60, 1)
    result = lr.evaluate(search, data, lr.Typos(rate=0.6), score=lr.TopK(1), **options)
    firsts = [search([misspelt(x, 0.6) for x in queries]).argmax(1) for _ in range(200)]
    draws = [(each // 2 == torch.arange(5)).tolist() for each in firsts]
    assert result.metrics()["hits"].clean == 1
    agree(result.metrics()["hits"].noisy, draws, 60)
    agree(1 - result.figures()["population_error_rate"], draws, 60)
