"""The error rate, the reliable share and the median, against exact values over many sets."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.utils.data import DataLoader, TensorDataset

import lightning_reliability as lr
from lightning_reliability.engine.figures import allocation
from lightning_reliability.engine.figures.sample import Sample, columns_of
from lightning_reliability.engine.figures.set_figures import Part
from lightning_reliability.sampling.sketch import Sketch
from stepping import Net, rows_at

SIZE, PANEL, REPEATS = 1000, 64, 120
# Each input's distance from failure, in standard deviations of the noise.
SETS = {
    "common": lambda random: random.normal(3, 2, SIZE),
    "in between": lambda random: 2.3 + 3 * random.random(SIZE),
    "rare": lambda random: 4 + 4 * random.random(SIZE),
    "a weak 1%": lambda random: np.where(random.random(SIZE) < 0.01, 3, 6 + random.random(SIZE)),
}


def simulated(z, useful, random, surveyed=SIZE):
    """The steps of a validation, with draws and estimates that come from the true p."""
    p, draws = stats.norm.sf(z), random.normal(z[:surveyed, None], 1, (surveyed, 3))
    guess = stats.norm.logsf(draws.mean(1) if useful else random.normal(5, 1, surveyed)) / math.log(
        10
    )
    hits = (draws <= 0).sum(1)
    sample = Sample.of(
        columns_of([Sketch(*row, 3) for row in zip(guess, -z, hits, strict=False)]),
        np.arange(surveyed),
    )

    def estimate(rows):
        values = torch.tensor(np.log10(p[rows]) + random.normal(0, 0.05, len(rows))).clamp(-30, 0)
        ok, none = [lr.Status.OK] * len(rows), torch.zeros(len(rows))
        ends = values - 0.1, (values + 0.1).clamp(max=0)
        sample.add(rows, lr.Estimate(values, *ends, ok, [""] * len(rows), none, none, none, 1e-30))

    estimate(list(range(PANEL)))
    if allocation.failures_are_common(sample):
        more = allocation.more_draws(sample, allocation.spreads(sample), 8000, 1)
        assert (more + (more > 0)).sum() <= 8000
        sample.hits += random.binomial(more, p[:surveyed])
        sample.draws += more
    estimate(allocation.more_estimates(sample, 28, np.zeros(surveyed), sample.estimated))
    return Part(sample, sample, np.zeros(surveyed, dtype=bool), SIZE).figures(1e-6)


def assert_covers(results, key, truths):
    covered = sum(
        r[f"{key}_lower"] <= x <= r[f"{key}_upper"] for r, x in zip(results, truths, strict=True)
    )
    assert covered >= stats.binom.ppf(0.001, len(results), 0.95), f"{covered} of {len(results)}"


@pytest.mark.parametrize(("useful", "surveyed"), [(True, SIZE), (False, SIZE), (True, 300)])
@pytest.mark.parametrize("name", SETS)
def test_bias_and_coverage(name, useful, surveyed):
    random = np.random.default_rng(0)
    sets = [SETS[name](random) for _ in range(REPEATS)]
    results = [simulated(z, useful, random, surveyed) for z in sets]
    rates = [stats.norm.sf(z).mean() for z in sets]
    shares = [(stats.norm.sf(z) <= 1e-6).mean() for z in sets]
    assert_covers(results, "population_error_rate", rates)
    assert_covers(results, "population_reliable_fraction", shares)
    errors = np.array([r["population_error_rate"] for r in results]) - rates
    assert abs(errors.mean()) <= errors.std() * (0.25 + 4 / math.sqrt(REPEATS))
    medians = [np.median(stats.norm.logsf(z)) / math.log(10) for z in sets]
    errors = np.array([r["population_median_log10_p"] for r in results]) - medians
    assert abs(errors.mean()) <= errors.std() * (0.25 + 4 / math.sqrt(REPEATS))
    if useful and surveyed == SIZE:
        ratios = np.array([r["population_error_rate"] for r in results]) / rates
        assert np.quantile(np.abs(np.log(ratios)), 0.9) < math.log(1.5)


def opaque(x):
    return torch.from_numpy(Net()(x).detach().numpy())


@pytest.mark.filterwarnings("ignore:.*panel shrinks", "ignore:.*no input gradient")
@pytest.mark.parametrize(("model", "budget"), [(Net(), 3000), (Net(), 20_000), (opaque, 6000)])
def test_real_runs_cover_at_any_budget(model, budget):
    results, rates = [], []
    for seed in range(8):
        z = 2.5 + 1.5 * torch.randn(600)
        data = DataLoader(TensorDataset(*rows_at(z)), 200)
        result = lr.evaluate(
            model, data, lr.Gaussian(1.0), budget=budget, seed=seed, progress_bar=False
        )
        results.append(result.figures())
        rates.append(stats.norm.sf(z).mean())
        assert results[-1]["calls"] <= budget
    assert_covers(results, "population_error_rate", rates)
    assert all(r["population_error_rate_upper"] < 0.14 for r in results)


@pytest.mark.parametrize(
    "estimator", ["adv-is", "line-sampling", lr.Auto(max_calls=400), "annealed-tilt"]
)
def test_a_flagged_input_keeps_the_bound_of_its_draws(estimator):
    def flat(x):
        return 5.0 * (x.sum(1) < 30) - 1 + 0 * x[:, 0]

    result = lr.failure_probability(
        flat, torch.zeros(3, 16), noise=lr.Gaussian(1.0), estimator=estimator
    )
    assert set(result.status) == {"unreliable"}
    bound = 1 - 0.025 ** (1 / result.diagnostics["plain_draws"])
    assert result.log10_upper.tolist() == pytest.approx(bound.log10().tolist())
    assert (result.log10_p < -1).all()
