"""A pretrained speech model, against plain sampling."""

import shutil
import subprocess

import pytest
import torch
import transformers
from scipy import signal, stats
from scipy.io import wavfile

import lightning_reliability as lr

NAME, WORDS = "facebook/wav2vec2-base-960h", ["YES", "NO", "STOP", "GO"]


class KeywordSpotter(torch.nn.Module):
    """Each word's logit is its log likelihood under wav2vec 2.0."""

    def __init__(self):
        super().__init__()
        self.net = transformers.AutoModelForCTC.from_pretrained(NAME)
        letters = transformers.AutoTokenizer.from_pretrained(NAME)
        self.words = [torch.tensor(letters(f"{word}|").input_ids) for word in WORDS]

    def forward(self, clips):
        clips = torch.nn.functional.layer_norm(clips, clips.shape[1:])
        frames = self.net(clips).logits.log_softmax(-1).transpose(0, 1)
        count, lengths = len(clips), [len(frames)] * len(clips)
        losses = [
            torch.nn.functional.ctc_loss(
                frames, word.repeat(count, 1), lengths, [len(word)] * count, reduction="none"
            )
            for word in self.words
        ]
        return -torch.stack(losses, 1)


def spoken(word):
    subprocess.run(["espeak-ng", "-v", "en-us", "-w", "word.wav", word.lower()], check=True)
    rate, samples = wavfile.read("word.wav")
    return torch.tensor(signal.resample_poly(samples / 2**15, 16_000, rate)[:7200]).float()[None]


@pytest.mark.skipif(not shutil.which("espeak-ng"), reason="no espeak-ng to speak the word")
def test_keywords_under_white_noise():
    model, x, y = KeywordSpotter().eval(), spoken("STOP"), torch.tensor([WORDS.index("STOP")])

    @torch.no_grad()
    def failures(db, draws):
        noisy = x + x.square().mean().sqrt() / 10 ** (db / 20) * torch.randn(draws, x.shape[1])
        return int(sum((model(part).argmax(1) != y).sum() for part in noisy.split(20)))

    db = next(each for each in range(18, 40, 2) if failures(each, 20) <= 1)
    result = lr.failure_probability(
        model, x, y, noise=lr.GaussianSNR(db), estimator=lr.Auto(max_calls=600)
    )
    plain = stats.binomtest(failures(db, 400), 400).proportion_ci(0.999)
    assert result.status == ["ok"]
    assert plain.low <= 10 ** result.log10_upper[0]
    assert 10 ** result.log10_lower[0] <= plain.high
