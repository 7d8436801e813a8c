"""`PixelError` and `Dice`: failure is the exact count, and the estimates are right."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lightning_reliability as lr
from known import assert_never_confidently_wrong, trusted


def random_case(seed, classes):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(max(classes, 2), (40, 5, 6), generator=generator)
    hot = torch.nn.functional.one_hot(labels, max(classes, 2)).movedim(-1, 1).float()
    hot = hot if classes > 1 else 2 * hot[:, 1:] - 1
    logits = (
        torch.randn(hot.shape, generator=generator)
        + 3 * torch.rand(40, 1, 1, 1, generator=generator) * hot
    )
    labels[:, 0, : seed % 6] = 255
    return logits, labels, logits.argmax(1) if classes > 1 else (logits[:, 0] > 0).long()


@given(st.integers(0, 1000), st.sampled_from([1, 2, 4]), st.integers(1, 100))
def test_pixel_error_fails_exactly_by_the_count(seed, classes, percent):
    logits, labels, predicted = random_case(seed, classes)
    counted = labels != 255
    fails = 100 * ((predicted != labels) & counted).sum((1, 2)) >= percent * counted.sum((1, 2))
    assert (lr.PixelError(percent / 100, 255)(logits.requires_grad_(), labels) >= 0).equal(fails)


@given(st.integers(0, 1000), st.sampled_from([1, 2, 4]), st.floats(0.311, 0.989))
def test_dice_fails_exactly_by_the_hard_score(seed, classes, below):
    logits, labels, predicted = random_case(seed, classes)
    fails = lr.Dice(below, 255)(logits, labels) >= 0
    for row, failed in enumerate(fails):
        truth, guess = (classes[row][labels[row] != 255] for classes in (labels, predicted))
        present = truth.unique().tolist() if classes > 1 else [1]
        scores = [
            2 * ((truth == c) & (guess == c)).sum() / ((truth == c).sum() + (guess == c).sum())
            for c in present
        ]
        mean = float(sum(scores) / len(scores))
        assert failed == (mean < below) or mean == pytest.approx(below, abs=1e-6)


def test_tokens_have_their_classes_last():
    logits = torch.randn(50, 7, 3)
    labels = torch.randint(3, (50, 7))
    labels[:, 5:] = -100
    wrong = (logits.argmax(2) != labels)[:, :5].sum(1)
    assert (lr.PixelError(0.6)(logits, labels) >= 0).equal(wrong >= 3)


def independent_pixels(pixels, wrong, runs, estimator):
    result = lr.failure_probability(
        lambda x: 2 + x,
        torch.zeros(runs, pixels),
        torch.ones(runs, pixels),
        noise=lr.Gaussian(1.0),
        score=lr.PixelError(wrong / pixels),
        estimator=estimator,
    )
    return result, stats.binom.logsf(wrong - 1, pixels, stats.norm.sf(2)) / math.log(10)


@pytest.mark.parametrize(("pixels", "wrong"), [(90, 13), (600, 30), (600, 40)])
def test_independent_pixels_in_800_calls(pixels, wrong):
    result, truth = independent_pixels(pixels, wrong, 30, lr.Auto(max_calls=800))
    assert_never_confidently_wrong(result, truth)
    assert trusted(result).double().mean() >= 0.9
    assert result.log10_p.mean().item() == pytest.approx(truth, abs=0.5)


def test_few_pixels_without_a_limit():
    result, truth = independent_pixels(30, 6, 8, "auto")
    assert result.log10_p.mean().item() == pytest.approx(truth, abs=0.15)


@pytest.mark.parametrize(
    ("outputs", "labels", "message"),
    [
        ((3, 4, 4), torch.full((2, 4, 4), 255), "ignore_index=255"),
        ((3, 4, 4), torch.zeros(2, 8, 8), "Resize"),
        ((3, 4, 4), torch.full((2, 4, 4), -100), "no labelled pixel"),
        ((4, 4), torch.zeros(2, 4), "class_dim"),
    ],
)
def test_mistakes_are_named(outputs, labels, message):
    with pytest.raises(ValueError, match=message):
        lr.failure_probability(
            lambda x: x,
            torch.zeros(2, *outputs),
            labels,
            noise=lr.Gaussian(1.0),
            score=lr.Dice(0.5),
        )


def dice_by_channel(predicted, masks):
    both = (predicted & masks).flatten(2).sum(2)
    sizes = masks.flatten(2).sum(2)
    scores = 2 * both / (sizes + predicted.flatten(2).sum(2))
    return scores.masked_fill(sizes == 0, math.nan).nanmean(1)


@given(st.integers(0, 1000), st.booleans(), st.booleans(), st.floats(0.311, 0.989))
def test_masks_with_a_channel_for_each_class(seed, exclusive, background, below):
    logits, labels, predicted = random_case(seed - seed % 6, 4)
    masks, predicted = (
        torch.nn.functional.one_hot(x, 4).movedim(-1, 1) > 0 for x in (labels, predicted)
    )
    if not exclusive:
        masks[:, 0] |= masks[:, 1]
        predicted = logits > 0
    kept = slice(0 if background else 1, None)
    dice = dice_by_channel(predicted[:, kept], masks[:, kept])
    fails = lr.Dice(below, include_background=background)(logits, masks.float()) >= 0
    assert ((fails == (dice < below)) | ((dice - below).abs() < 1e-6)).all()
    wrong = (predicted != masks).any(1) if exclusive else predicted != masks
    assert (lr.PixelError(0.25)(logits, masks) >= 0).equal(
        wrong.flatten(1).double().mean(1) >= 0.25
    )
