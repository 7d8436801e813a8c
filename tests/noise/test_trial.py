"""Pipelines are tried before they are trusted, and images may have their channels last."""

import numpy as np
import pytest
import torch

import lightning_reliability as lr
from evaluating import evaluated, objection
from lightning_reliability.noise.base import bind

IMAGES = torch.rand(12, 3, 16, 16, generator=torch.Generator().manual_seed(0))
MASKS = (IMAGES[:, 0] > 0.5).long()


def segments(x):
    return torch.stack([0.5 - x[:, 0], x[:, 0] - 0.5], 1)


def classifies(x):
    return torch.stack([x.mean((1, 2, 3)) + 2, 0 * x[:, 0, 0, 0]], 1)


def segmented(transform):
    noise = lr.Augmentation(transform)
    score = lr.PixelError(0.2)
    return evaluated((IMAGES, MASKS), segments, noise, score=score, budget=1500)


def classified(images, transform):
    data = images, torch.zeros(12).long()
    return evaluated(data, classifies, lr.Augmentation(transform), budget=1500)


@pytest.mark.parametrize(
    "move", [lambda x: x.flip(-1) if torch.rand(()) < 0.5 else x, lambda x: x.roll(2, -2)]
)
def test_a_pipeline_that_moves_pixels_from_their_masks_passes_no_gate(move):
    with pytest.warns(lr.ReliabilityWarning, match="moves pixels"):
        result = segmented(move)
    assert objection(result, min_reliable_fraction=0.01)
    assert classified(IMAGES, move).figures()["population_error_rate"] < 0.01


def test_a_pipeline_that_cannot_be_seeded_is_not_said_to_leave_pixels_in_place():
    with pytest.warns(lr.ReliabilityWarning, match="only if it moves no pixels"):
        segmented(lambda x: x.flip(-1) + np.random.default_rng().normal(0, 0.01))


def test_a_pipeline_that_leaves_them_in_place_raises_no_alarm():
    result = segmented(lambda x: (x + 0.01 * torch.randn_like(x)).clamp(0, 1))
    assert result.figures()["population_error_rate"] < 0.01


def test_a_clip_of_normalised_inputs_is_named():
    with pytest.warns(lr.ReliabilityWarning, match=r"clips values to \[0, 1\]"):
        classified(4 * IMAGES - 2, lambda x: (x + 0.01 * torch.randn_like(x)).clamp(0, 1))


def test_a_generator_of_its_own_is_not_blamed_on_dropout():
    with pytest.warns(lr.ReliabilityWarning, match="its own generator") as caught:
        classified(IMAGES, lambda x: x + np.random.default_rng().normal(0, 0.1))
    assert not any("dropout" in str(warning.message).lower() for warning in caught)


@pytest.mark.parametrize("noise", [lr.Affine(20, (0.1, 0.2)), lr.Blur((1, 2)), lr.ColorJitter(0.4)])
def test_channels_last_images_get_the_same_noise(noise):
    first = bind(noise, IMAGES)
    last = bind(noise, IMAGES.movedim(1, -1).contiguous())
    u = torch.randn(12, 1, first.dim)
    torch.testing.assert_close(last(u).view(12, 16, 16, 3).movedim(-1, 1), first(u).view_as(IMAGES))
