"""`Noise.sample` has the law that is measured."""

import pytest
import torch
from scipy import stats
from torch.utils.data import DataLoader

import lightning_reliability as lr
from graphs import Batch, rings
from texts import TEXTS, Counting, tokenizer, two

SHAPE = (1, 6, 6)
NOISES = [
    lr.Gaussian(0.2, bounds=(0, 1)),
    lr.Uniform(0.3),
    lr.Laplace(0.1),
    lr.UniformBall(1.0),
    lr.GaussianSNR(10),
    lr.Speckle(0.3),
    lr.Shot(10.0),
    lr.Rician(0.2),
    lr.Impulse(0.1),
    lr.Missing(0.2),
    lr.Affine(degrees=20),
    lr.ColorJitter(brightness=0.3),
    lr.Blur((0.5, 2)),
    lr.Compose([lr.Affine(degrees=10), lr.Impulse(0.1)]),
    lr.Gaussian(0.1).sweep(3)["x3"],
    lr.Augmentation(lambda x: x * torch.rand(())),
]


@pytest.mark.parametrize("noise", NOISES, ids=lambda noise: type(noise).__name__)
def test_samples_fail_as_often_as_is_measured(noise):
    x = torch.rand(1, *SHAPE)
    weights = torch.randn(36)
    kept = x.clone()

    def model(x):
        return x.flatten(1) @ weights

    level = model(noise.sample(x.expand(1500, *SHAPE))).quantile(0.8)
    options = {"estimator": lr.MonteCarlo(num_samples=1500), "score": lambda z, _: z - level}
    found = lr.failure_probability(model, x, noise=noise, **options)
    assert 10 ** found.log10_p.item() == pytest.approx(0.2, abs=0.055)  # Four standard errors.
    first, again = (noise.sample(x, torch.Generator().manual_seed(1)) for _ in range(2))
    assert first.equal(again)
    assert x.equal(kept)


def test_the_law_the_type_and_the_device(gpu):
    noisy = lr.Gaussian(2.0).sample(torch.zeros(3000, 1).to(gpu))
    assert noisy.device.type == gpu.type
    assert stats.kstest(noisy.cpu().flatten() / 2, "norm").pvalue > 1e-3


def test_bytes_saturate_and_categories_swap():
    noisy = lr.Gaussian(50.0).sample(torch.full((500, 4), 250, dtype=torch.uint8))
    assert (noisy.dtype, noisy.median()) == (torch.uint8, pytest.approx(250, abs=5))
    swapped = lr.CategorySwap(0.3, 4).sample(torch.zeros(2000, 2, dtype=torch.long))
    assert swapped.unique().tolist() == [0, 1, 2, 3]
    assert lr.Gaussian(1.0).sample(torch.zeros(2, 2).half()).dtype == torch.half


def noisy_rows(rows):
    return lr.Gaussian(1.0).sample(torch.stack(rows))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_each_worker_and_epoch_has_other_draws():
    data = DataLoader([torch.zeros(3)] * 4, 1, num_workers=2, collate_fn=noisy_rows)
    assert len(torch.cat([*data, *data]).unique()) == 24


def test_typos_rebuild_the_batch():
    tokens = tokenizer()
    batch = dict(tokens(TEXTS[:1] * 1000, return_tensors="pt"))
    lost = Counting(tokens)(**lr.Typos(tokens, 0.5, two).sample(batch)).argmax(1) == 0
    assert lost.float().mean() == pytest.approx(0.25**2, abs=0.03)


def test_both_directions_of_an_edge_drop_together():
    batch = Batch.from_data_list(rings() * 10)
    noisy = lr.EdgeDrop(0.3).sample(batch)
    assert noisy.is_undirected()
    assert len(noisy.edge_attr) == noisy.num_edges == pytest.approx(0.7 * 3200, abs=150)


@pytest.mark.parametrize(("x", "message"), [(None, "needs a tensor"), (torch.ones(()), "x.None")])
def test_what_is_no_batch(x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lr.Gaussian(1.0).sample(x)
