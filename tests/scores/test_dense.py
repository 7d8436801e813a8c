"""`PixelError` and `Dice`: failure is the exact count, and the estimates are right."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lightning_reliability as lr
from known import assert_never_confidently_wrong, trusted
from lightning_reliability.scores.by_element import AnyWrong, DiceByPixel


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


@pytest.mark.parametrize("shape", [(5, 6), (1, 5, 6), (3, 5, 6)])
@pytest.mark.parametrize("axis", [1, -2, -1])
def test_masks_with_an_ignored_border_or_channel(shape, axis):
    masks = (torch.rand(8, *shape) < 0.5).float()
    logits = 4 * (2 * masks - 1)
    if masks.shape[axis] > 1:
        masks.select(axis, 0).fill_(255)
    result = lr.failure_probability(
        lambda x: x,
        logits,
        masks,
        noise=lr.Gaussian(1.0),
        score=lr.PixelError(1e-9, 255),
        estimator=lr.Auto(max_calls=1500),
    )
    truth = math.log10((masks[0] != 255).sum() * stats.norm.sf(4))
    assert result.log10_p.mean().item() == pytest.approx(truth, abs=0.2)


def test_smoothed_masks_stand_for_their_largest_class():
    logits, labels, _ = random_case(0, 4)
    smoothed = 0.9 * torch.nn.functional.one_hot(labels, 4).movedim(-1, 1) + 0.1 / 4
    assert lr.PixelError(0.3)(logits, smoothed).equal(lr.PixelError(0.3)(logits, labels))


@given(st.integers(0, 1000), st.sampled_from([1, 2, 4]), st.sampled_from([1, 50]))
def test_a_column_for_each_element_is_the_same_failure(seed, classes, copies):
    logits, labels, _ = random_case(seed, classes)
    logits = logits.round().repeat(1, 1, copies, 1)
    labels = labels.repeat(1, copies, 1)
    labels[torch.arange(40) % 2 == 0, 1:] = 255
    labels[:, 0, 2:5] = 255
    score = lr.PixelError(1e-6, 255).laid_out(logits, labels)
    assert AnyWrong.like(score)(logits, labels).amax(1).equal(score(logits, labels))


@given(st.integers(0, 1000), st.booleans(), st.booleans(), st.floats(0.8, 1.0))
def test_dice_is_any_wrong_only_where_every_single_turn_fails(seed, exclusive, background, below):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(3, (1, 2, 3), generator=generator)
    masks = torch.nn.functional.one_hot(labels, 3).movedim(-1, 1).float()
    turns = torch.eye(18).view(18, 3, 2, 3)
    logits = masks + 2 * turns[masks.flatten() == 0] if exclusive else (masks - turns).abs() - 0.5
    score = lr.Dice(below, include_background=background, class_dim=1, exclusive=exclusive)
    all_fail = (score(logits, masks.expand_as(logits)) >= 0).all()
    stricter = replace(score, below=below - 1e-3)
    all_fail_clearly = (stricter(logits, masks.expand_as(logits)) >= 0).all()
    _, all_decide = score.lone_deciders(masks, masks)
    assert all_fail_clearly <= all_decide[0] <= all_fail
    noisy = masks - 0.5 + 0.3 * torch.randn(50, 3, 2, 3, generator=generator)
    by_pixel = DiceByPixel(**vars(score))(noisy, masks.expand_as(noisy))
    assert (by_pixel.amax(1) >= 0).equal(score(noisy, masks.expand_as(noisy)) >= 0)


def tagged_rows(lengths, classes, distance):
    """Return a model, inputs and padded tags. Each rival is `distance` deviations behind."""
    tags = torch.randint(classes, (len(lengths), int(lengths.max())))
    is_tag = torch.nn.functional.one_hot(tags, classes) > 0
    inputs = (torch.full(is_tag.shape, -distance), is_tag)
    padding = torch.arange(tags.shape[1]) >= lengths[:, None]
    return lambda x, is_tag: x.masked_fill(is_tag, 0), inputs, tags.masked_fill(padding, -100)


@pytest.mark.parametrize("probabilities", [False, True])
@pytest.mark.parametrize("score", [lr.PixelError(0.01, class_dim=-1), lr.Dice(1, class_dim=-1)])
def test_any_wrong_tag_in_padded_rows(score, probabilities):
    lengths = 4 + torch.arange(48) % 4
    tagger, inputs, tags = tagged_rows(lengths, classes=3, distance=5.0)
    result = lr.failure_probability(
        lambda *parts: tagger(*parts).softmax(2) if probabilities else tagger(*parts),
        inputs,
        tags,
        noise=lr.Gaussian(1.0),
        score=score,
        estimator=lr.Auto(max_calls=800),
    )
    truth = (2 * lengths * stats.norm.sf(5)).log10()
    assert_never_confidently_wrong(result, truth)
    assert (result.log10_p - truth).square().mean().sqrt() < 0.15


def test_rows_that_need_one_two_or_three_wrong_elements():
    needed = 1 + torch.arange(48) % 3
    lengths = 10 * needed
    distance = torch.tensor([6.5, 4.7, 4.0])[needed - 1]
    labels = torch.ones(48, 30).masked_fill(torch.arange(30) >= lengths[:, None], -100)
    result = lr.failure_probability(
        lambda x: x,
        distance[:, None].expand(48, 30),
        labels,
        noise=lr.Gaussian(1.0),
        score=lr.PixelError(0.1),
        estimator=lr.Auto(max_calls=1500),
    )
    truth = torch.tensor(stats.binom.sf(needed - 1, lengths, stats.norm.sf(distance))).log10()
    assert_never_confidently_wrong(result, truth)
    biases = (result.log10_p - truth).view(-1, 3).mean(0)
    assert biases[0].abs() < 0.1
    assert biases.abs().max() < 0.5


def test_dice_of_a_class_so_small_that_each_of_its_pixels_decides():
    masks = torch.zeros(30, 40)
    masks[:, :3] = 1
    result = lr.failure_probability(
        lambda x: x,
        5 * (2 * masks - 1),
        masks,
        noise=lr.Gaussian(1.0),
        score=lr.Dice(0.82),
        estimator=lr.Auto(max_calls=800),
    )
    truth = math.log10(3 * stats.norm.sf(5))
    assert_never_confidently_wrong(result, truth)
    assert result.log10_p.mean().item() == pytest.approx(truth, abs=0.25)


def test_any_wrong_tag_in_a_whole_set():
    x = torch.randn(60, 3, 16)
    result = lr.evaluate(
        lambda x: torch.stack([x.sum(2) / 4 + 4, 0 * x.sum(2)], 2),
        (x - x.mean(2, keepdim=True), torch.zeros(60, 3).long()),
        lr.Gaussian(1.0),
        score=lr.PixelError(0.01),
        num_inputs=16,
    )
    truth = math.log10(3 * stats.norm.sf(4))
    assert result.figures()["mean_log10_p"] == pytest.approx(truth, abs=0.1)
