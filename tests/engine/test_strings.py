"""Inputs, outputs and targets that are strings, against binomial tails."""

import base64
import io
import math
import pickle
import re
import wave

import pytest
import torch
from scipy import stats
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader
from torchmetrics.text import WordErrorRate

import lightning_reliability as lr
from evaluating import UNIT, evaluated, text_of
from lightning_reliability.report import latest
from stepping import Bare, rows_at
from training import trainer

WORDS = ["one", "two", "three", "four"]
SAID = " ".join(WORDS)
MISHEARD = stats.norm.sf(1.5)
TYPOS = lr.Typos(rate=0.02, variants=lambda word: [word + "q"])
# Each has six words, and three typos make the model fail.
SENTENCES = [f"{'a' * count} cat sat, on my mat" for count in range(1, 9)]
THREE_TYPOS = stats.binom.logsf(2, 6, 0.02) / math.log(10)


class Listener(nn.Module):
    """Each of the first four samples can turn its word."""

    def forward(self, audio):
        heard = (audio[:, :4] < 1.5).tolist()
        return [
            " ".join(w if ok else "<um>" for w, ok in zip(WORDS, x, strict=True)) for x in heard
        ]


def clips(count=300, samples=8):
    audio = torch.randn(count, samples) / 10
    audio[:, :4] = 0
    return audio, [SAID] * count


def test_word_errors_count_edits_against_the_limit():
    outputs = ["a b c", "a c", "x a b c d", "", "a", ""]
    targets = ["a b c"] * 4 + ["", ""]
    assert (lr.WordErrors()(outputs, targets) + 0.5).tolist() == [0, 1, 2, 3, 1, 0]
    assert (lr.WordErrors(1 / 3)(outputs, targets) >= 0).tolist() == [0, 0, 1, 1, 1, 0]
    with pytest.raises(ValueError, match="such as 0.2"):
        lr.WordErrors(-1)


@pytest.mark.parametrize("form", ["pair", "items", "dict", "unpack", "prediction"])
def test_a_transcriber_needs_only_the_noise(form):
    audio, texts = clips()
    rows = [{"audio": x, "path": "a.wav", "text": y} for x, y in zip(audio, texts, strict=True)]
    data, options = {
        "pair": ((audio, texts), {}),
        "items": (list(zip(audio, texts, strict=True)), {}),
        "dict": (DataLoader(rows, 50), {}),
        "unpack": (DataLoader(rows, 50), {"unpack": lambda b: (2 * b["audio"] / 2, b["text"])}),
        "prediction": (audio, {"reference": "prediction"}),
    }[form]
    metrics = {"wer": WordErrorRate()}
    result = evaluated(data, Listener(), metrics=metrics, num_inputs=1, budget=5000, **options)
    assert result.figures()["population_error_rate"] == pytest.approx(
        1 - (1 - MISHEARD) ** 4, abs=0.04
    )
    assert result.metrics()["wer"] == pytest.approx((0, MISHEARD), abs=0.03)
    assert "a word is wrong" in result.describe()


def test_the_function_takes_strings_as_targets():
    audio, texts = clips(20)
    options = {"noise": UNIT, "score": lr.WordErrors(0.25), "estimator": lr.Auto(max_calls=2000)}
    found = lr.failure_probability(Listener(), audio, texts, **options)
    assert (10**found.log10_p).mean() == pytest.approx(stats.binom.sf(1, 4, MISHEARD), rel=0.25)


def test_a_failure_that_no_draw_shows_is_estimated():
    options = {"noise": lr.Gaussian(0.25), "estimator": lr.Auto(max_calls=1000)}
    found = lr.failure_probability(Listener(), *clips(10), **options)
    truth = math.log10(4 * stats.norm.sf(6))
    assert (found.log10_upper > truth).all()
    assert float(found.log10_p.median()) == pytest.approx(truth, abs=0.2)


def test_one_clip_with_two_transcripts_is_two_inputs():
    data = torch.zeros(2, 8), [SAID, "something else, and longer than that"]
    result = evaluated(data, Listener(), budget=7000)
    assert result.figures()["clean_error_rate"] == 0.5
    assert sorted(result.latest().targets) == sorted(data[1])


def test_clips_of_different_lengths_share_a_batch():
    def masked(audio, mask):
        return Listener()(audio * mask)

    lengths = torch.randint(5, 9, (200,))
    mask = (torch.arange(8) < lengths[:, None]).long()
    audio, texts = clips(200)
    data = {"audio": audio * mask, "mask": mask, "text": texts}
    result = evaluated(data, masked, num_inputs=1, budget=4000)
    assert result.figures()["population_error_rate"] == pytest.approx(0.24, abs=0.05)


def by_metric(self, batch):
    self.wer.update(self.listener(batch[0]), batch[1])
    self.log("wer", self.wer)


def decodes_and_normalises(self, batch):
    heard = Listener().forward(self.layer(batch[0]))
    self.log("wer", self.wer([x.upper() for x in heard], target=[x.upper() for x in batch[1]]))


def counts_itself(self, batch):
    heard = self.listener(batch[0])
    self.log("wer", sum(x.count("<um>") for x in heard) / 4 / len(heard))


@pytest.mark.parametrize("step", [by_metric, decodes_and_normalises, counts_itself])
def test_a_step_that_judges_text(step):
    module = Bare(step)
    module.listener = Listener()
    module.layer = nn.Identity()
    module.wer = WordErrorRate()
    result = evaluated(clips(), module, num_inputs=1, budget=5000)
    assert result.figures()["population_error_rate"] == pytest.approx(0.24, abs=0.04)
    assert result.metrics()["wer"] == pytest.approx((0, MISHEARD), abs=0.03)


def test_a_step_whose_text_comes_from_forward():
    module = Bare(lambda self, batch: self.log("level", self.flatten(batch[0]).mean()))
    options = {"forward": lambda module, x: Listener()(x), "num_inputs": 1, "budget": 5000}
    result = evaluated(clips(), module, **options)
    assert result.figures()["population_error_rate"] == pytest.approx(0.24, abs=0.04)


@pytest.mark.parametrize("reference", ["label", "prediction"])
def test_file_names_and_a_shared_name_are_no_targets(reference):
    module = Bare(lambda self, batch: self.log("level", self.net(batch[0]).mean()))
    x, y = rows_at(torch.full((20,), 3.0))
    data = [(x, ["a.png"] * 20, *[y] * (reference == "label"), "task")]
    result = evaluated(data, module, forward="net", reference=reference, estimator="fosm")
    assert result.figures()["mean_log10_p"] == pytest.approx(math.log10(stats.norm.sf(3)), abs=0.01)


def test_outputs_that_are_not_decoded_are_named():
    with pytest.raises(TypeError, match="list of strings.*forward="):
        evaluated(clips(), nn.Identity(), score=lr.WordErrors(), reference="prediction")
    with pytest.raises(ValueError, match="Only outputs that are text"):
        evaluated(clips(), nn.Identity(), metrics={"wer": WordErrorRate()})


def test_the_report_has_both_transcripts_and_both_clips():
    result = evaluated(clips(6, 2000), Listener(), num_inputs=1, budget=5000)
    result = pickle.loads(pickle.dumps(result))
    page = result.report("report.html", sample_rate=8000).read_text("utf-8")
    assert "<mark>&lt;um&gt;</mark>" in page
    assert f"Without noise: {SAID}" in text_of("report.html").replace("  ", " ")
    weakest = result.latest().weakest
    assert Listener()(weakest.estimate.counterexamples[:1]) == [weakest.transcripts[0][1]]
    played = []
    for data in re.findall(r"audio/wav;base64,([^\"]+)", page)[:2]:
        with wave.open(io.BytesIO(base64.b64decode(data))) as file:
            assert file.getframerate() == 8000
            played.append(torch.frombuffer(bytearray(file.readframes(9999)), dtype=torch.int16))
    held = torch.stack(weakest.pair(0))
    assert torch.allclose(torch.stack(played) / 32_767, held / held.abs().max(), atol=1e-4)
    latest.save("kept.pt", {"noise": result.latest()})
    assert latest.load("kept.pt", 10)["noise"].transcripts == result.latest().transcripts


def read(texts):
    lead = 2.5 - torch.tensor([float(text.count("q")) for text in texts])
    return torch.stack([lead, 0 * lead], 1)


@pytest.mark.parametrize("form", ["pair", "dict", "items", "named", "bare"])
def test_typos_on_strings(form):
    labels = torch.zeros(8, dtype=torch.long)
    data, options = {
        "pair": ((SENTENCES, labels), {}),
        "dict": ({"text": SENTENCES, "id": list("stuvwxyz"), "label": labels}, {}),
        "items": ([{"text": sentence, "label": 0} for sentence in SENTENCES], {}),
        "named": ({"review": SENTENCES, "stars": labels}, {"unpack": ("review", "stars")}),
        "bare": (SENTENCES, {"reference": "prediction"}),
    }[form]
    result = evaluated(data, read, TYPOS, budget=6000, **options)
    assert result.figures()["mean_log10_p"] == pytest.approx(THREE_TYPOS, abs=0.1)
    found = result.latest()
    assert [x.replace("q", "") for x in found.estimate.counterexamples] == found.texts
    assert "q</mark>" in result.report("report.html").read_text("utf-8")


def test_the_functions_take_strings():
    found = lr.failure_probability(read, SENTENCES[:2], noise=TYPOS)
    assert found.log10_p.tolist() == pytest.approx([THREE_TYPOS] * 2, abs=0.1)
    pairs = {"premise": SENTENCES[:2], "claim": ["q q", "q q"]}

    def both(premise, claim):
        return read([x + y for x, y in zip(premise, claim, strict=True)])

    found = lr.failure_probability(both, pairs, noise=TYPOS, perturb="premise")
    assert found.log10_p.tolist() == pytest.approx([math.log10(1 - 0.98**6)] * 2, abs=0.1)
    assert lr.Typos(rate=1, variants=TYPOS.variants).sample(("a b!",)) == ("aq bq!",)
    assert "".join(lr.tilted_sample(read, SENTENCES * 9, noise=TYPOS)).count("q") > 72


class Tokenising(nn.Module):
    def forward(self, ids):
        lead = 2.5 - (ids == ord("q")).sum(1)
        return torch.stack([lead, 0 * lead], 1)


def ids_of(texts):
    return nn.utils.rnn.pad_sequence([torch.tensor([*map(ord, x)]) for x in texts], True)


def test_a_step_that_tokenises():
    def step(self, batch):
        self.log("loss", F.cross_entropy(self.reader(ids_of(batch["text"])), batch["label"]))

    module = Bare(step)
    monitor = lr.ReliabilityMonitor(TYPOS, num_inputs=4)
    module.reader = Tokenising()
    data = DataLoader([{"text": x, "label": 0} for x in SENTENCES], 4)
    (logged,) = trainer(monitor).validate(module, data, verbose=False)
    assert logged["reliability/mean_log10_p"] == pytest.approx(THREE_TYPOS, abs=0.1)


def test_strings_that_the_network_never_reads_are_refused():
    def step(self, batch):
        self.log("loss", F.cross_entropy(self.reader(batch["ids"]), batch["label"]))

    module = Bare(step)
    module.reader = Tokenising()
    data = {"text": SENTENCES, "ids": ids_of(SENTENCES), "label": torch.zeros(8).long()}
    for model in (module, Tokenising()):
        with pytest.raises(ValueError, match="would not change.*tokenizer"):
            evaluated(data, model, TYPOS)
    with pytest.raises(ValueError, match="list of strings.*tokenizer"):
        evaluated((data["ids"], data["label"]), Tokenising(), TYPOS)
    with pytest.raises(TypeError, match=r"only noise for those is `Typos\(\)`"):
        evaluated((SENTENCES, data["label"]), read, UNIT)


def test_text_in_and_text_out():
    result = evaluated((SENTENCES, SENTENCES), list, TYPOS, score=lr.WordErrors(2 / 6), budget=6000)
    assert result.figures()["mean_log10_p"] == pytest.approx(THREE_TYPOS, abs=0.1)
    found = result.latest()
    assert found.transcripts == list(zip(found.texts, found.estimate.counterexamples, strict=True))


def test_strings_whose_outputs_are_on_a_device(gpu):
    labels = torch.zeros(2, dtype=torch.long)
    found = lr.failure_probability(lambda x: read(x).to(gpu), SENTENCES[:2], labels, noise=TYPOS)
    assert found.log10_p.tolist() == pytest.approx([THREE_TYPOS] * 2, abs=0.1)


def test_variants_may_come_from_a_generator():
    noise = lr.Typos(rate=1, variants=lambda word: (word + letter for letter in "q"))
    assert noise.sample(("a b!",)) == ("aq bq!",)
