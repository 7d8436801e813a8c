"""The named noises: each law in its tails, what is refused, and every way to use them."""

import math
import random

import hydra
import numpy as np
import pytest
import torch
from jsonargparse import ArgumentParser
from omegaconf import OmegaConf
from scipy import ndimage, signal, stats
from torch.utils.data import DataLoader, TensorDataset

import lightning_reliability as lr
from known import log10_tail
from lightning_reliability.noise.base import bind
from lightning_reliability.noise.poisson import Poisson
from stepping import Net, rows_at

LN10 = math.log(10)
IMAGE = torch.rand(1, 3, 9, 12, generator=torch.Generator().manual_seed(0))


def draws(noise, x, count=4000, factor=1.0):
    bound = bind(noise, x, torch.full((len(x),), factor))
    return bound(torch.randn(len(x), count, bound.dim)).view(len(x), count, *x.shape[1:])


def at(noise, x, *shares):
    return bind(noise, x)(torch.special.ndtri(x.new_tensor([[shares]]))).view(x.shape)


@pytest.mark.parametrize("rate", [0.0, 1e-3, 0.3, 2.0, 4.1, 17.5, 400.0, 20_000.0, None])
def test_poissons_quantiles_in_both_tails(rate):
    z = torch.linspace(-15, 15, 30_001, dtype=torch.float64)
    if rate is None:
        rate = 10 ** np.random.default_rng(0).uniform(-12, 5, len(z))
    k = Poisson.of(torch.tensor(rate, dtype=torch.float64)).quantile(z).numpy()
    law = stats.poisson(rate)
    tail = stats.norm.sf(z.abs().numpy())
    upper = z.numpy() > 0
    assert np.where(upper, law.sf(k) <= tail * 1.0001, law.cdf(k) >= tail / 1.0001).all()
    assert np.where(upper, law.sf(k - 1) > tail / 1.0001, law.cdf(k - 1) < tail * 1.0001).all()


def white_beyond_black(lead, sites, rate):
    counts = np.arange(sites + 1)
    more = stats.binom.sf(np.ceil((counts + lead) / 2) - 1, counts, 0.5)
    return math.log10((stats.binom.pmf(counts, sites, rate) * more).sum())


WAVE = torch.cat([torch.tensor([3.0, -3.0]).repeat(8), torch.zeros(9)])
TAILS = {
    "snr": (lr.GaussianSNR(20), WAVE, lambda z: z.sum(1) / 4 - 1.5, log10_tail(5)),
    "speckle": (
        lr.Speckle(0.1),
        torch.full((16,), -2.0),
        lambda z: z.sum(1) / 4 + 7,
        log10_tail(5),
    ),
    "shot": (
        lr.Shot(5),
        torch.full((20,), 0.2),
        lambda z: 5 * z.sum(1) - 45.5,
        stats.poisson.logsf(45, 20) / LN10,
    ),
    "rician": (
        lr.Rician(0.5),
        torch.ones(16),
        lambda z: 4 * z.square().sum(1) - 190,
        stats.ncx2.logsf(190, 32, 64) / LN10,
    ),
    "impulse": (
        lr.Impulse(0.02),
        torch.full((100,), 0.5),
        lambda z: 2 * (z - 0.5).sum(1) - 6.5,
        white_beyond_black(7, 100, 0.02),
    ),
    "missing": (
        lr.Missing(0.05, -1.0),
        torch.zeros(40),
        lambda z: -z.sum(1) - 10.5,
        stats.binom.logsf(10, 40, 0.05) / LN10,
    ),
    "categories": (
        lr.CategorySwap(0.04, 5),
        torch.full((10,), 4),
        lambda z: (z == 1).sum(1) - 2.5,
        stats.binom.logsf(2, 10, 0.01) / LN10,
    ),
    "composed": (
        lr.Compose([lr.Gaussian(0.6), lr.Gaussian(0.8)]),
        torch.zeros(16),
        lambda z: z.sum(1) / 4 - 5,
        log10_tail(5),
    ),
    "missing, then noise": (
        lr.Compose([lr.Missing(0.01, 9.0), lr.Gaussian(0.1)]),
        torch.zeros(30),
        lambda z: z.sum(1) - 22.5,
        stats.binom.logsf(2, 30, 0.01) / LN10,
    ),
}


@pytest.mark.parametrize("name", TAILS)
def test_each_law_in_its_tail(name):
    noise, x, score, truth = TAILS[name]
    result = lr.failure_probability(
        lambda z: z.float(), x.expand(3, -1), noise=noise, score=lambda z, _: score(z)
    )
    assert result.log10_p.mean().item() == pytest.approx(truth, abs=0.2)
    assert set(result.status) == {"ok"}


@pytest.mark.parametrize(("color", "slope"), [("white", 0), ("pink", -3), ("brown", -6)])
def test_the_colours_of_audio_noise(color, slope):
    x = torch.cat([torch.randn(1, 512), torch.zeros(1, 0)], 1)
    noise = draws(lr.GaussianSNR(6, color), x, 2000)[0] - x
    assert noise.square().mean() / x.square().mean() == pytest.approx(10**-0.6, rel=0.05)
    power = signal.periodogram(noise.numpy())[1].mean(0)
    assert 10 * np.log10(power[64] / power[8]) / 3 == pytest.approx(slope, abs=0.3)


def test_padding_gets_no_noise():
    assert (draws(lr.GaussianSNR(0), WAVE[None], 5)[..., 16:] == 0).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda **o: lr.Speckle(0.3, (0, 1), **o),
        lambda **o: lr.Shot(20, 0.05, (0, 1), **o),
        lambda **o: lr.Rician(0.1, (0, 1), **o),
        lambda **o: lr.Impulse(0.2, **o),
        lambda **o: lr.Affine(20, (0.1, 0.2), (0.8, 1.1), **o),
        lambda **o: lr.ColorJitter(0.3, 0.3, 0.3, **o),
    ],
)
def test_normalisation_changes_only_the_units(make):
    mean = torch.tensor([0.4, 0.5, 0.6])
    std = torch.tensor([0.2, 0.3, 0.25])
    plain = bind(make(), IMAGE)
    scaled = bind(
        make(normalization=(mean, std)), (IMAGE - mean[:, None, None]) / std[:, None, None]
    )
    u = torch.randn(1, 5, plain.dim)
    back = scaled(u).view(5, 3, -1) * std[:, None] + mean[:, None]
    torch.testing.assert_close(back, plain(u).view(5, 3, -1), atol=1e-4, rtol=0)


def test_shot_noise_with_read_noise_and_its_multiple():
    noisy = draws(lr.Shot(50, 0.1), torch.full((1, 8), 0.5), factor=2.0)
    assert (noisy.mean().item(), noisy.var().item()) == pytest.approx((0.5, 4 * 0.02), rel=0.03)


def test_columns_have_their_own_rates_fills_and_categories():
    noisy = draws(lr.Missing([0, 0.5, 1], [7, 8, 9]), torch.zeros(1, 3))[0]
    assert noisy.mean(0).tolist() == pytest.approx([0, 4, 9], abs=0.3)
    swapped = draws(lr.CategorySwap(0.6, [0, 2, 4]), torch.tensor([[2.5, 1, 2]]))[0]
    assert swapped[:, 0].unique().tolist() == [2.5]
    assert (swapped[:, 2].long().bincount() / 4000).tolist() == pytest.approx(
        [0.2, 0.2, 0.4, 0.2], abs=0.03
    )


def test_images_against_scipy():
    x = IMAGE.double()
    blurred = ndimage.gaussian_filter(x.numpy(), (0, 0, 1.25, 1.25), mode="mirror")
    np.testing.assert_allclose(at(lr.Blur((0.5, 2)), x, 0.5), blurred, atol=1e-5)
    turned = ndimage.rotate(x.numpy(), -15, (3, 2), False, order=1, mode="grid-constant")
    np.testing.assert_allclose(at(lr.Affine(30), x, 0.75), turned, atol=1e-5)
    shifted = at(lr.Affine(translate=(1 / 3, 0)), x, 0.75)
    np.testing.assert_allclose(shifted[..., 2:], x[..., :-2], atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lr.GaussianSNR(10, "blue"), "'pink'"),
        (lambda: lr.GaussianSNR(math.nan), "db"),
        (lambda: lr.Shot(0), "positive"),
        (lambda: lr.Impulse(1.5), "probability"),
        (lambda: lr.Impulse(0.1, None), "two finite"),
        (lambda: lr.CategorySwap(0.1, 1), "2 or more"),
        (lambda: lr.Affine(), "changes nothing"),
        (lambda: lr.Affine(-5), "degrees"),
        (lambda: lr.Affine(translate=(2, 2)), "shares"),
        (lambda: lr.ColorJitter((2, 1)), "brightness"),
        (lambda: lr.Blur(-1), "sigma"),
        (lambda: lr.Compose([]), "one or more"),
        (lambda: lr.Compose([0.1]), "noise model"),
        (lambda: lr.Augmentation(3), "callable"),
        (lambda: lr.Augmentation(abs).sweep(1, 2), "no strength"),
        (lambda: lr.common_corruptions(6), "1 to 5"),
        (lambda: bind(lr.Shot(10), -IMAGE), "normalization="),
        (lambda: bind(lr.Blur(1), IMAGE.flatten(1)), "needs images"),
        (lambda: bind(lr.CategorySwap(0.1, 3), torch.tensor([[3]])), "none of the 3"),
        (lambda: draws(lr.Augmentation(lambda x: x[0]), IMAGE, 1), "shaped like its input"),
        (
            lambda: lr.ReliabilityMonitor(lr.Compose([lr.Affine(5)]), score=lr.Dice(0.9)),
            "moves the pixels",
        ),
        (
            lambda: lr.failure_probability(
                Net(), IMAGE, noise=lr.Augmentation(abs), estimator="ams"
            ),
            "own random",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


SETTINGS = {
    "GaussianSNR": {"db": 3, "color": "pink"},
    "Speckle": {"std": 0.5},
    "Shot": {"photons": 5, "bounds": [0, 1]},
    "Rician": {"std": 0.2},
    "Impulse": {"rate": 0.1},
    "Missing": {"rate": 0.2},
    "Affine": {"degrees": 30, "translate": [0.2, 0.2]},
    "ColorJitter": {"brightness": 0.5},
    "Blur": {"sigma": [0.1, 2.0]},
}


@pytest.mark.parametrize("name", [*SETTINGS, "Compose"])
def test_from_hydra_and_the_command_line(name):
    def built(name, wrap):
        given = SETTINGS.get(name) or {"noises": [built(x, wrap) for x in ("Affine", "Shot")]}
        return wrap(f"lightning_reliability.{name}", given)

    noise = built(name, lambda path, given: {"_target_": path, **given})
    config = {"_target_": "lightning_reliability.ReliabilityMonitor", "noise": {"a": noise}}
    by_hydra = hydra.utils.instantiate(OmegaConf.create(config))._settings.simulations["a"].noise
    parser = ArgumentParser()
    parser.add_argument("--noise", type=lr.Noise)
    given = parser.parse_object(
        {"noise": built(name, lambda p, x: {"class_path": p, "init_args": x})}
    )
    first, second = (bind(noise, IMAGE) for noise in (by_hydra, parser.instantiate(given).noise))
    u = torch.randn(1, 2, first.dim)
    assert first(u).equal(second(u))


@pytest.mark.parametrize("name", [*SETTINGS, "Compose", "Augmentation"])
def test_on_any_device(name, gpu):
    noise = {
        "Compose": lambda: lr.Compose([lr.Affine(30), lr.Gaussian(0.2)]),
        "Augmentation": lambda: lr.Augmentation(lambda x: x + torch.randn_like(x) / 4),
    }.get(name, lambda: getattr(lr, name)(**SETTINGS[name]))()
    moved = (draws(noise, IMAGE, 500) - IMAGE).flatten(2).abs().mean(2)
    limit = moved.quantile(0.8).item()
    result = lr.failure_probability(
        lambda x: (x - IMAGE.to(x.device)).flatten(1).abs().mean(1) - limit,
        IMAGE.to(gpu),
        noise=noise,
        score=lambda outputs, _: outputs,
        estimator=lr.Auto(max_calls=1000),
    )
    assert result.log10_p.item() == pytest.approx(math.log10(0.2), abs=0.35)


def test_the_critical_rate_of_missing_values():
    scale = lr.critical_scale(
        lambda x: x.sum(1) - 17.5, torch.ones(2, 20), noise=lr.Missing(0.1), p_critical=1e-3
    ).scale
    assert stats.binom.sf(2, 20, 0.1 * scale).tolist() == pytest.approx([1e-3] * 2, rel=0.5)


def test_an_augmentation_repeats_and_leaves_every_generator_alone():
    generator = np.random.default_rng(5)

    def transform(x):
        shift = np.random.randn() + random.gauss(0, 1) + generator.normal() + torch.randn(())
        return x + shift / 8

    def states():
        return (
            np.random.get_state()[1].tolist(),
            random.getstate(),
            generator.bit_generator.state,
            torch.get_rng_state().tolist(),
        )

    x, y = rows_at(torch.tensor([1.5, 9.0]))
    before = states()
    first, again = (
        lr.failure_probability(Net(), x, y, noise=lr.Augmentation(transform)) for _ in "ab"
    )
    assert states() == before
    assert first.log10_p.equal(again.log10_p)
    assert first.log10_p[0].item() == pytest.approx(log10_tail(1.5), abs=0.1)
    assert first.status == ["ok", "below_floor"]
    assert 10 ** first.log10_upper[1].item() == pytest.approx(3.7 / 3000, rel=0.02)


def test_categories_beside_numbers_in_a_survey():
    x, y = rows_at(torch.full((200,), 4.0))
    data = DataLoader(TensorDataset(x, torch.full((200, 6), 2), y), 50)
    result = lr.evaluate(
        lambda x, kinds: Net()(x - 0.6 * (kinds == 0).sum(1, keepdim=True)),
        data,
        lr.CategorySwap(0.02, 3),
        unpack=((0, 1), 2),
        num_inputs=16,
        budget=30_000,
    )
    lower, upper = (result.figures()[f"population_error_rate_{end}"] for end in ("lower", "upper"))
    assert lower < stats.binom.sf(1, 6, 0.01) < upper < 10 * lower
