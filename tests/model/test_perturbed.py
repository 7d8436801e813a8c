"""Several input tensors, and noise inside the network."""

import pytest
import torch
from torch import nn

import lightning_reliability as lr
from known import assert_calibrated, log10_tail

X = torch.zeros(30, 16)
NOISE = lr.Gaussian(1.0)
GAINS = torch.ones(30, 1)


def gained(signal, gain, offset=4):
    return offset + (signal * gain).sum(1) / 4


@pytest.mark.parametrize(
    ("inputs", "perturb"),
    [
        ((X, GAINS), 0),
        ((X, GAINS.long()), None),
        ([X, GAINS.long(), 4], None),
        ({"gain": GAINS, "signal": X}, "signal"),
    ],
)
def test_tuples_and_dicts(inputs, perturb):
    assert_calibrated(
        lr.failure_probability(gained, inputs, noise=NOISE, perturb=perturb), log10_tail(4)
    )


@pytest.mark.parametrize("estimator", ["auto", lr.Auto(max_calls=260), "adv-is", "sorm"])
def test_the_other_tensors_travel_with_their_row(estimator):
    gains = torch.tensor([[2.0], [0.5], [1.0]])
    result = lr.failure_probability(
        gained, (X[:3], gains), noise=NOISE, perturb=0, estimator=estimator, batch_size=50
    )
    assert result.log10_p.tolist() == pytest.approx([log10_tail(b) for b in (2, 8, 4)], abs=1)


class Text(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.ModuleDict(
            {"embed": nn.Embedding.from_pretrained(torch.arange(4.0)[:, None] / 4)}
        )
        self.twice = nn.Identity()
        self.by_time = nn.Identity()

    def forward(self, ids, mask):
        vectors = self.by_time(self.twice(self.twice(self.encoder["embed"](ids))).transpose(0, 1))
        return 2 + (vectors[..., 0].T * mask).sum(1) / mask.sum(1).sqrt()


TOKENS = {
    "ids": torch.tensor([[0] * 16, [2] * 16] * 8),
    "mask": (torch.arange(16) < 9).repeat(16, 1),
}


def test_noise_on_embeddings():
    result = lr.failure_probability(Text(), TOKENS, noise=NOISE, perturb_at="encoder.embed")
    for first, beta in enumerate((2, 3.5)):
        assert result.log10_p[first::2].mean().item() == pytest.approx(log10_tail(beta), abs=0.1)
    assert result.counterexamples.shape == (16, 16, 1)
    assert (2 + result.counterexamples[:, :9].sum((1, 2)) / 3 <= 0).all()


@pytest.mark.parametrize(
    ("model", "inputs", "options", "message"),
    [
        (gained, {"signal": X, "gain": GAINS}, {}, r"\['signal', 'gain'\].*perturb="),
        (gained, (X, GAINS), {"perturb": 2}, r"names no input.*\[0, 1\]"),
        (gained, (X, GAINS[:3]), {}, "one row an input"),
        (gained, X, {"perturb_at": "layer"}, "needs the model to be a module"),
        (Text(), TOKENS, {}, "perturb_at="),
        (Text(), TOKENS, {"perturb_at": "embed"}, "encoder.embed"),
        (Text(), TOKENS, {"perturb_at": "twice"}, "calls 2 times"),
        (Text(), TOKENS, {"perturb_at": "by_time"}, "batch as its first"),
        (Text(), TOKENS, {"perturb": "ids", "perturb_at": "twice"}, "not both"),
    ],
)
def test_mistakes_are_named(model, inputs, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lr.failure_probability(model, inputs, noise=NOISE, **options)


def test_the_clean_passes_to_a_layer_keep_to_the_batch_size():
    model = nn.Sequential(nn.Linear(16, 4), nn.Linear(4, 3))
    sizes = []
    model.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    estimator = lr.MonteCarlo(num_samples=10)
    lr.failure_probability(model, X, noise=NOISE, estimator=estimator, perturb_at="0", batch_size=8)
    assert max(sizes) == 8
