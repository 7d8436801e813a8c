"""Problems with exact answers, and the statistics that judge an estimator on them."""

import math
from dataclasses import dataclass

import torch
from scipy import integrate, optimize, special, stats
from torch.overrides import TorchFunctionMode

import lightning_reliability as lr
from lightning_reliability.estimators.escalation import CHAINS, escalate
from lightning_reliability.methods.gradient_free.subset import subset_simulation


@dataclass(frozen=True, kw_only=True)
class Chains(lr.Estimator):
    """The pulled chain, whatever the default would choose."""

    def _latents_held(self, problem):
        return 1

    def _run(self, problem):
        return escalate(problem, [CHAINS])


@dataclass(frozen=True, kw_only=True)
class Splitting(Chains):
    """Subset simulation, whatever the default would choose."""

    _draws_plainly = True

    def _run(self, problem):
        return subset_simulation(problem)


def log10_tail(beta):
    return float(special.log_ndtr(-beta)) / math.log(10)


def log10_cap(dim, height):
    """Return log10 of the share of the unit ball whose first coordinate is above `height`."""
    return stats.beta.logsf((1 + height) / 2, (dim + 1) / 2, (dim + 1) / 2) / math.log(10)


def plane(beta):
    return lambda x: x.sum(1) / math.sqrt(x.shape[1]) - beta


def estimate(score, dim, estimator="auto", runs=1, noise=None, center=0.0, **options):
    """Estimate `runs` copies of one input, each an independent run with draws of its own."""
    return lr.failure_probability(
        lambda x: x,
        torch.full((runs, dim), center),
        noise=noise or lr.Gaussian(1.0),
        score=lambda outputs, _: score(outputs),
        estimator=estimator,
        **options,
    )


def log10_sum_tail(values, log_masses, dim, threshold):
    """Return log10 P(sum of `dim` draws >= threshold) for a law on a grid, by convolution."""
    log_masses = log_masses - log_masses.logsumexp(0)

    def excess(theta):
        return float(((log_masses + theta * values).softmax(0) * values).sum()) - threshold / dim

    theta = optimize.brentq(excess, 0, 1e3)
    tilted = log_masses + theta * values
    size = dim * (len(values) - 1) + 1
    step = float(values[1] - values[0])
    law = torch.fft.irfft(torch.fft.rfft(tilted.softmax(0), 2 * size) ** dim)[:size].clamp(min=0)
    over = dim * values[0] + step * torch.arange(size, dtype=torch.float64) - threshold
    share = (over / step + 0.5).clamp(0, 1)
    tail = (law * share * (-theta * over.clamp(min=-step)).exp()).sum().log()
    return float(dim * tilted.logsumexp(0) - theta * threshold + tail) / math.log(10)


def on_grid(law, low, high, clip):
    """Return a SciPy law as masses on a grid in [low, high], with the rest clipped or cut off."""
    values = torch.linspace(low, high, 1001, dtype=torch.float64)
    outer = torch.tensor([-math.inf, math.inf] if clip else [low, high], dtype=torch.float64)
    edges = torch.cat([outer[:1], (values[1:] + values[:-1]) / 2, outer[1:]])
    return values, torch.from_numpy(law.cdf(edges.numpy())).diff().log()


def trusted(result):
    return torch.tensor([status != "unreliable" for status in result.status])


def covered(result, truth):
    return (result.log10_lower <= truth) & (truth <= result.log10_upper)


# With fewer runs, intervals half as wide as they should be would often pass.
FEWEST_RUNS = 25


def assert_covers(result, truth):
    """Assert that the unflagged 95% intervals miss rarely, and claim errors of the right size.

    False alarms: under 1 in 1,000 for true 95% intervals, and about 1 in 100 for ones that cover
    only 90%. Power: intervals of half the right width fail 9 times in 10 at 30 runs, and nearly
    always at 100. `project/test_known.py` measures both.
    """
    kept = trusted(result)
    runs = int(kept.sum())
    hits = int((covered(result, truth) & kept).sum())
    assert hits >= stats.binom.ppf(0.01, runs, 0.9), f"{hits} of {runs} cover"
    errors = truth - result.log10_p
    reach = torch.where(errors > 0, result.log10_upper, result.log10_lower) - result.log10_p
    # One wild run is the count's to judge.
    z = (1.96 * errors / reach)[kept].nan_to_num(0.0).clamp(-3.5, 3.5)
    limit = (1.96 / 1.645) ** 2 * stats.chi2.ppf(0.997, runs)
    assert z.square().sum() <= limit, f"errors are {z.square().mean().sqrt():.2f} times the claimed"


def assert_calibrated(result, truth):
    """Assert few flags, intervals that cover, and a bias small beside the error of one run.

    The bias may be a third of one run's standard deviation, beyond three standard errors.
    """
    kept = trusted(result)
    assert len(result) >= FEWEST_RUNS
    assert kept.double().mean() >= 0.9, set(result.reasons)
    errors = (result.log10_p - truth)[kept]
    assert errors.mean().abs() <= errors.std() * (1 / 3 + 3 / math.sqrt(len(errors))) + 1e-3
    assert_covers(result, truth)


def assert_never_confidently_wrong(result, truth, misses=0):
    """Assert that half of the runs answer, their intervals cover, and none misses by a decade."""
    kept = trusted(result)
    assert len(result) >= FEWEST_RUNS
    assert kept.double().mean() >= 0.5, set(result.reasons)
    far = kept & ~covered(result, truth) & ((result.log10_p - truth).abs() > 1)
    assert far.sum() <= misses, result
    assert_covers(result, truth)


def assert_all_flagged(result, truth):
    """Assert that no run answers, and that the bound that each keeps is above the truth."""
    assert not trusted(result).any(), result
    assert (result.log10_upper >= truth).all(), result


def small_network(features=20, classes=4):
    return torch.nn.Sequential(
        torch.nn.Linear(features, 32), torch.nn.ReLU(), torch.nn.Linear(32, classes)
    )


def bent(beta, curvature):
    """Return a score whose boundary curves, its dimension, and its exact log10 p."""
    dim = 40

    def density(q):
        return stats.chi2.pdf(q, dim - 1) * stats.norm.sf(beta - curvature * q)

    p = integrate.quad(density, 0, 400, points=[20, 40, 80, 160], epsabs=0)[0]
    return lambda x: x[:, 0] - beta + curvature * x[:, 1:].square().sum(1), dim, math.log10(p)


def zigzag(beta, dim=300):
    """Return a score as rough as a deep ReLU network, its dimension, and its exact log10 p.

    It is a sum with a kink in each coordinate at every unit.
    """

    def term(x):
        return x + (x % 2 - 1).abs()

    u = torch.linspace(-9, 9, 400_001, dtype=torch.float64)
    weights = (-u * u / 2).softmax(0)
    values = term(u)
    grid = torch.linspace(-10, 11, 2101, dtype=torch.float64)
    masses = torch.zeros_like(grid).index_add_(0, ((values + 10) * 100).round().long(), weights)
    mean = weights @ values
    threshold = float(dim * mean + beta * (dim * weights @ (values - mean) ** 2).sqrt())
    truth = log10_sum_tail(grid, masses.log(), dim, threshold)
    return lambda x: term(x).sum(1) - threshold, dim, truth


class Synchronisations(TorchFunctionMode):
    """Counts the operations that make the host wait for a device."""

    WAITS = frozenset(
        ("item", "tolist", "nonzero", "__bool__", "__int__", "__float__", "cpu", "numpy")
    )
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += getattr(function, "__name__", "") in self.WAITS
        return function(*args, **(kwargs or {}))


class Metered(torch.nn.Module):
    """A model that counts one call a row, and one more for its backward pass."""

    def __init__(self, model):
        super().__init__()
        self.model = model
        self.calls = 0
        self.sizes = []

    def forward(self, x):
        self.calls += len(x)
        self.sizes.append(len(x))
        outputs = self.model(x)
        if outputs.requires_grad:
            outputs.register_hook(self.count_backward)
        return outputs

    def count_backward(self, gradient):
        self.calls += len(gradient)


def assert_agrees_with_plain_sampling(history, failures, draws=3000):
    """Assert that each record's interval overlaps that of a plain count.

    `failures(index, draws)` says of each noisy copy of an input whether it fails.
    """
    informative = 0
    for record in history:
        with torch.no_grad():
            hits = int(failures(record.index, draws).sum())
        plain = stats.binomtest(hits, draws).proportion_ci(0.999)
        # The stated interval is 95%, and this test looks at dozens of them.
        slack = (record.log10_upper - record.log10_p) / 2
        assert plain.low <= 10 ** (record.log10_upper + slack), (record, hits)
        assert 10 ** (record.log10_lower - slack) <= plain.high, (record, hits)
        informative += 5 <= hits <= draws / 2
    assert informative
