"""Coarse outputs tie often, and each tie must go as the user's own decision takes it."""

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from evaluating import batches, evaluated
from lightning_reliability.scores.classes import Misclassification
from stepping import Bare, Net, rows_at


def coarse(*shape):
    return torch.randint(-1, 2, shape).float()


@pytest.mark.parametrize("classes", [2, 3, 10, 200])
def test_the_first_of_equal_classes_wins(classes):
    logits = coarse(2000, classes)
    labels = torch.randint(classes, (2000,))
    labels[::2] = logits.argmax(1)[::2]
    fails = Misclassification()(logits, labels).amax(1) >= 0
    assert fails.equal(logits.argmax(1) != labels)


@pytest.mark.parametrize(("classes", "k"), [(3, 1), (5, 2), (10, 5), (400, 3)])
def test_top_k_takes_ties_as_torch_does(classes, k):
    logits = coarse(2000, classes)
    labels = torch.randint(classes, (2000,))
    first = logits.topk(k).indices
    labels[::2] = first[::2, -1]
    assert (lr.TopK(k)(logits, labels).amax(1) < 0).equal((first == labels[:, None]).any(1))

    relevant = torch.rand(2000, classes) < 0.3
    relevant[:, 0] = True
    several = lr.TopK(k).laid_out(logits, relevant.long())
    assert (several(logits, relevant).amax(1) < 0).equal(relevant.gather(1, first).any(1))


def test_an_output_at_its_threshold_is_a_no():
    logits = coarse(2000, 2)
    labels = torch.randint(2, (2000, 2))
    assert (lr.MultiLabel()(logits, labels) >= 0).equal((logits > 0) != labels)
    fails = Misclassification()(logits[:, :1], labels[:, 0])[:, 0] >= 0
    assert fails.equal((logits[:, 0] > 0) != labels[:, 0])


@pytest.mark.parametrize("channels", [1, 3])
def test_pixels(channels):
    logits = coarse(500, channels, 2, 5)
    labels = torch.randint(max(channels, 2), (500, 2, 5))
    predicted = logits.argmax(1) if channels > 1 else (logits[:, 0] > 0).long()
    wrong = (predicted != labels).sum((1, 2))
    assert (lr.PixelError(0.55)(logits, labels) >= 0).equal(wrong >= 6)


@pytest.mark.parametrize(("label", "z"), [(0, 3.5), (1, 2.5)])
def test_a_rounded_model_has_the_error_rate_of_its_argmax(label, z):
    x, y = rows_at(torch.full((40,), 3.0 - 6 * label))
    found = lr.failure_probability(
        lambda x: Net()(x).round(), x, y + label, noise=lr.Gaussian(1.0), estimator="ams"
    )
    assert (10**found.log10_p).mean() == pytest.approx(stats.norm.sf(z), rel=0.2)


@pytest.mark.parametrize(("says_yes", "z"), [(torch.gt, 1.5), (torch.ge, 0.5)])
def test_a_steps_own_threshold_takes_its_ties(says_yes, z):
    class Rounded(Net):
        def forward(self, x):
            return -super().forward(x)[:, 0].round()

    def step(self, batch):
        self.log("right", (says_yes(self.net(batch[0]), 0) == batch[1]).float().mean())

    module = Bare(step)
    module.net = Rounded()
    figures = evaluated(batches(*rows_at(torch.ones(2000))), module).figures()
    assert figures["population_error_rate"] == pytest.approx(stats.norm.sf(z), abs=0.03)
