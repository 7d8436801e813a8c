"""A noise names its own troubles: an axis that may be the wrong one, or numbers of its own."""

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from stepping import Net, rows_at

IMAGE_NOISES = [
    lr.Affine(degrees=40),
    lr.ColorJitter(brightness=0.5),
    lr.Blur((0.2, 2.0)),
    lr.Compose([lr.Affine(degrees=40), lr.Blur(1.0)]).sweep(2)["x2"],
]


@pytest.mark.parametrize("noise", IMAGE_NOISES)
@pytest.mark.parametrize("channels", [0, -1])
def test_the_channels_of_one_image_change_together(noise, channels):
    grey = torch.rand(1, 16, 12).repeat(3, 1, 1)
    noisy = noise.sample(grey.movedim(0, channels)).movedim(channels, 0)
    assert torch.allclose(noisy[0], noisy[2])
    assert not torch.allclose(noisy, grey)


def test_a_batch_of_grey_images_still_gets_a_draw_each():
    noisy = lr.Affine(degrees=40).sample(torch.rand(1, 16, 12).repeat(8, 1, 1))
    assert not torch.allclose(noisy[0], noisy[1])


def estimated(x, noise):
    def model(x):
        return torch.stack([x.flatten(1).mean(1) + 9, 0 * x.flatten(1).mean(1)], 1)

    return lr.failure_probability(model, x, noise=noise, estimator=lr.MonteCarlo(max_calls=100))


@pytest.mark.parametrize(
    ("noise", "right", "wrong"),
    [
        (lr.GaussianSNR(10, "pink"), (2, 200), (200, 2)),
        (lr.Compose([lr.GaussianSNR(10, "brown"), lr.Gaussian(0.1)]), (6, 50), (50, 6)),
        (lr.Affine(degrees=10), (13, 24, 24), (24, 24, 13)),
        (lr.Blur(1.0), (1, 40, 8), (16, 16, 6)),
    ],
)
def test_a_doubtful_layout_is_named(noise, right, wrong):
    estimated(torch.rand(2, *right), noise)
    with pytest.warns(lr.ReliabilityWarning, match="layout"):
        estimated(torch.rand(2, *wrong), noise)


def test_white_noise_minds_the_layout_only_beside_padding():
    clips = torch.rand(2, 200, 2)
    estimated(clips, lr.GaussianSNR(10))
    clips[1, 150:] = 0
    with pytest.warns(lr.ReliabilityWarning, match="layout"):
        estimated(clips, lr.GaussianSNR(10))


def test_a_size_for_each_channel_follows_channels_that_are_last():
    noisy = lr.Gaussian([0.0, 1.0, 3.0]).sample(torch.zeros(50, 8, 8, 3))
    assert noisy.std((0, 1, 2)).tolist() == pytest.approx([0, 1, 3], rel=0.1)


@pytest.mark.parametrize("composed", [False, True])
def test_a_transform_that_draws_numbers_of_its_own_is_named_and_not_the_model(composed):
    noise = lr.CustomNoise(lambda u, x: x + 0.6 * u + 0.8 * torch.randn_like(x))
    noise = lr.Compose([noise, lr.Gaussian(1e-3)]) if composed else noise
    with pytest.warns(lr.ReliabilityWarning) as caught:
        found = lr.failure_probability(Net(), *rows_at(torch.full((8,), 2.0)), noise=noise)
    assert all("numbers of its own" in str(warning.message) for warning in caught)
    assert (10**found.log10_p).mean() == pytest.approx(stats.norm.sf(2), rel=0.2)
