"""Problems on which a tuned number can show its worth. Each gives its estimates and the truth."""

import functools
import math

import torch
from torch import nn

import lightning_reliability as lr
import limit_states
from known import Chains, bent, estimate, log10_cap, log10_tail, plane, zigzag


def _sudden_rival(x):
    return torch.stack([x[:, 0] + 3 * (x[:, 0] - 6).relu() - 10, x[:, 1] - 8.6], 1)


def _cliff(x):
    return (8 * plane(6)(x)).tanh() + plane(0)(x) / 200 - 0.03


def _ripples(beta, frequency=7, dim=300):
    """Return a sum of `dim` sines. With even phases it is all but normal."""
    phases = torch.arange(dim) * 2 * math.pi / dim
    spread = math.sqrt(dim * (1 - math.exp(-(frequency**2))) / 2)
    return lambda x: (frequency * x + phases).sin().sum(1) / spread - beta, dim, log10_tail(beta)


def _warped(score, dim, truth):
    return lambda x: (score(x) / 25).expm1(), dim, truth


# Each is a score, its dimension, log10 p, and a noise if that is not the standard normal.
EXACT = {
    "plane": lambda: (plane(6), 20, log10_tail(6)),
    "far below the floor": lambda: (plane(25), 20, -30.0),
    "convex": lambda: bent(10, 0.03),
    "rough and growing": lambda: _warped(*zigzag(3.5, 120)),
    "sudden rival": lambda: (_sudden_rival, 20, log10_tail(7)),
    "twenty regions": lambda: (
        lambda x: x[:, :10].abs().amax(1) - 5,
        20,
        log10_tail(5) + math.log10(20),
    ),
    "corner": lambda: (lambda x: x[:, :3].amin(1) - 2.5, 20, 3 * log10_tail(2.5)),
    "kinks": lambda: zigzag(7, 120),
    "near rivals": lambda: (lambda x: x[:, :3] - 4, 20, log10_tail(4) + math.log10(3)),
    "three rivals": lambda: (lambda x: x[:, :3] - 8, 20, log10_tail(8) + math.log10(3)),
    "two regions among rivals": lambda: (
        lambda x: torch.cat([x[:, :1].abs() - 4.5, x[:, 1:6] - 12], 1),
        20,
        log10_tail(4.5) + math.log10(2),
    ),
    "one rival thrice": lambda: (
        lambda x: plane(8)(x)[:, None] * torch.arange(1.0, 4),
        20,
        log10_tail(8),
    ),
    "high cap": lambda: (lambda x: x[:, 0] - 0.925, 60, log10_cap(60, 0.925), lr.UniformBall(1.0)),
    "ripples": lambda: _ripples(2.7),
    "far ripples": lambda: _ripples(7, 1.5),
    "cap": lambda: (lambda x: x[:, 0] - 0.85, 60, log10_cap(60, 0.85), lr.UniformBall(1.0)),
    "mostly detached": lambda: (lambda x: x[:, 0].detach() + 0.05 * x[:, 1] - 5, 20, log10_tail(5)),
    "saturated": lambda: (lambda x: (plane(7)(x) / 3).tanh(), 20, log10_tail(7)),
    "cliff": lambda: (_cliff, 60, log10_tail(6)),
    "rp89": lambda: (limit_states.score("rp89"), 2, limit_states.log10_p("rp89")),
}
METHODS = {"chain": Chains, "tilts": lr.AnnealedTilt, "auto": lr.Auto}


@functools.cache
def _exact(name):
    return EXACT[name]()


@functools.cache
def _saturating_network():
    """Return a trained classifier, some of its inputs, a noise, and log10 p by a long run."""
    torch.manual_seed(0)
    features = 220
    classes = 5
    noise = lr.Gaussian(0.3)
    layers = []
    for size in (features, 32):
        layers += [nn.Linear(size, 32), nn.LayerNorm(32), nn.GELU()]
    layers.append(nn.Linear(32, classes))
    model = nn.Sequential(*layers)
    y = torch.arange(600) % classes
    x = (torch.rand(600, features) + 1.5 * torch.rand(classes, features)[y]) / 2.5
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(40):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    x = x[:25]
    y = y[:25]
    patient = lr.AnnealedTilt(tolerance=0.07)
    truth = lr.failure_probability(model.eval(), x, y, noise=noise, estimator=patient).log10_p
    return model, x, y, noise, truth


def run(name, method, calls, runs=100):
    """Return independent runs on one problem, and its log10 p."""
    estimator = METHODS[method](max_calls=calls)
    if name == "saturating network":
        model, x, y, noise, truth = _saturating_network()
        rows = torch.arange(runs) % len(x)
        options = {"noise": noise, "estimator": estimator, "batch_size": 4096}
        return lr.failure_probability(model, x[rows], y[rows], **options), truth[rows]
    score, dim, truth, *noise = _exact(name)
    return estimate(score, dim, estimator, runs, *noise, batch_size=4096), truth


def figures(result, truth):
    """Return the figures of some runs, each of which is better when smaller.

    A flagged run counts only toward the share that is flagged, and toward the calls.
    """
    kept = torch.tensor([status != "unreliable" for status in result.status])
    error = result.log10_p - truth
    missed = kept & ((result.log10_lower > truth) | (result.log10_upper < truth))
    values = {
        "error": error[kept].square().mean().sqrt(),
        "bias": error[kept].mean().abs(),
        "width": (result.log10_upper - result.log10_p)[kept].mean(),
        "missed": missed.double().mean(),
        "wrong": (missed & (error.abs() > 1)).double().mean(),
        "flagged": (~kept).double().mean(),
        "calls": result.calls.double().mean(),
    }
    return {name: float(value.nan_to_num()) for name, value in values.items()}
