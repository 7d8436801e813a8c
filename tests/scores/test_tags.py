"""A model that returns a label for each token or pixel fails exactly when its logits would."""

import math

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from known import covered

TAGS = (torch.arange(60) % 3).view(6, 10)


def tagger(x):
    return x.round().clamp(0, 2).long()


@pytest.mark.parametrize("classes", [2, 3, 5])
@pytest.mark.parametrize(
    "score",
    [
        lr.PixelError(0.3, 255),
        lr.Dice(0.713, 255, exclusive=True),
        lr.Dice(0.713, 255, include_background=False),
    ],
)
def test_labels_fail_as_their_logits_do(score, classes):
    labels = torch.randint(classes, (200, 4, 6))
    hot = torch.nn.functional.one_hot(labels, classes).movedim(-1, 1)
    logits = torch.randn(hot.shape) + 3 * torch.rand(200, 1, 1, 1) * hot
    labels[:, 0, :2] = 255
    assert (score(logits.argmax(1), labels) >= 0).equal(score(logits, labels) >= 0)


def test_a_mask_of_whole_numbers_is_judged_on_its_foreground():
    masks = (torch.rand(2, 200, 3, 3) < 0.2).long()
    score = lr.Dice(0.413)
    assert (score(masks[0], masks[1]) >= 0).equal(score(masks[0] - 0.5, masks[1]) >= 0)


@pytest.mark.parametrize("targets", [TAGS, None])
@pytest.mark.parametrize("score", [lr.PixelError(1e-9), lr.Dice(0.99)])
def test_the_chance_of_any_wrong_tag(score, targets):
    result = lr.failure_probability(
        tagger,
        TAGS.float(),
        targets,
        noise=lr.Gaussian(0.2),
        score=score,
        estimator=lr.Auto(max_calls=1000),
    )
    chances = stats.norm.sf(2.5) * (1 + (TAGS == 1).double())
    truth = (1 - (1 - chances).prod(1)).log() / math.log(10)
    assert covered(result, truth).sum() >= 4
    assert (result.log10_p - truth).abs().max() < 0.4


def test_errors_say_which_score_to_pass():
    with pytest.raises(ValueError, match="PixelError"):
        lr.failure_probability(tagger, TAGS.float(), TAGS, noise=lr.Gaussian(0.2))
    with pytest.raises(ValueError, match="any wrong"):
        lr.PixelError(0)
