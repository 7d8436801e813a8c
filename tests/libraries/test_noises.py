"""The named noises against torchvision, and real pipelines under `Augmentation`."""

import random

import albumentations
import audiomentations
import numpy as np
import pytest
import torch
from scipy import stats
from torchvision.transforms import InterpolationMode, v2

import lightning_reliability as lr
from lightning_reliability.noise.base import bind

IMAGE = v2.GaussianBlur(5, 1.0)(
    torch.rand(1, 3, 24, 32, generator=torch.Generator().manual_seed(0))
)
CLIP = torch.sin(torch.arange(800.0) / 5)[None]


def at(noise, *shares):
    return bind(noise, IMAGE)(torch.special.ndtri(torch.tensor([[shares]]))).view(IMAGE.shape)


def test_the_same_images_as_torchvision():
    f = v2.functional
    moved = f.affine(IMAGE, 10, [2, -3], 1.1, 0, InterpolationMode.BILINEAR)
    torch.testing.assert_close(
        at(lr.Affine(20, (1 / 8, 1 / 4), (0.8, 1.2)), 0.75, 0.75, 0.25, 0.75),
        moved,
        atol=1e-4,
        rtol=0,
    )
    lit = f.adjust_saturation(f.adjust_contrast(f.adjust_brightness(IMAGE, 1.4), 0.8), 1.2)
    torch.testing.assert_close(
        at(lr.ColorJitter(0.8, 0.4, 0.4), 0.75, 0.25, 0.75), lit, atol=1e-4, rtol=0
    )
    torch.testing.assert_close(
        at(lr.Blur((1, 2)), 0.5), f.gaussian_blur(IMAGE, 13, 1.5), atol=1e-4, rtol=0
    )


def test_the_same_decibels_as_audiomentations():
    theirs = audiomentations.AddGaussianSNR(12, 12, p=1)
    theirs = np.stack([theirs(CLIP[0].numpy(), 8000) for _ in range(50)]) - CLIP.numpy()
    ours = bind(lr.GaussianSNR(12), CLIP)(torch.randn(1, 50, 800)) - CLIP
    assert ours.std().item() == pytest.approx(theirs.std(), rel=0.02)


VISION = v2.Compose([v2.RandomAffine(10), v2.ColorJitter(0.3, 0.3), v2.RandomErasing(0.2)])
ALBUM = albumentations.Compose(
    [albumentations.Rotate(10, p=1), albumentations.GaussNoise((0.01, 0.1), p=0.5)]
)
AUDIO = audiomentations.Compose(
    [audiomentations.AddGaussianNoise(0.01, 0.2, p=1), audiomentations.Gain(-3, 3)]
)
PIPELINES = {
    "torchvision": (VISION, VISION, IMAGE),
    "albumentations": (
        ALBUM,
        lambda x: torch.tensor(ALBUM(image=x.permute(1, 2, 0).numpy())["image"]).permute(2, 0, 1),
        IMAGE,
    ),
    "albumentations in a function": (lambda x: ALBUM(image=x[0].numpy())["image"][None],) * 2
    + (IMAGE[:, :1],),
    "audiomentations": (lambda x: AUDIO(x.numpy(), 8000),) * 2 + (CLIP,),
}


@pytest.mark.parametrize("name", PIPELINES)
def test_real_pipelines(name):
    transform, by_hand, x = PIPELINES[name]

    def distance(noisy):
        return (noisy - x).flatten(1).abs().mean(1)

    plain = distance(torch.stack([torch.as_tensor(by_hand(x[0].clone())) for _ in range(1500)]))
    limit = plain[:500].quantile(0.93)
    states = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    first, again = (
        lr.failure_probability(
            distance,
            x,
            noise=lr.Augmentation(transform),
            score=lambda d, _: d - limit,
            estimator=lr.Auto(max_calls=1000),
        )
        for _ in range(2)
    )
    assert (
        random.getstate(),
        np.random.get_state()[1].tolist(),
        torch.get_rng_state().tolist(),
    ) == states
    assert first.log10_p.equal(again.log10_p)
    theirs = stats.binomtest(int((plain[500:] >= limit).sum()), 1000).proportion_ci(0.999)
    assert theirs.low <= 10 ** first.log10_upper.item()
    assert 10 ** first.log10_lower.item() <= theirs.high
