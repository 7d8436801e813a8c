"""The set-ups of `frozen.py` that need no loader: each method, noise and score, and the shifts."""

from functools import partial

import torch
from torch import nn

import lightning_reliability as lr
import tuning_problems
from known import Chains, estimate, plane


def numbers_of(result):
    """Every number of an `Estimate`, but for its diagnostics, which are free to change."""
    found = {}
    for row, status in enumerate(result.status):
        for name in ("log10_p", "log10_lower", "log10_upper", "calls"):
            found[f"{row} {status.value} {name}"] = getattr(result, name)[row].item()
    found["counterexamples"] = result.counterexamples.double().nan_to_num().abs().sum().item()
    return found


def exact(problem, estimator, **options):
    score, dim, _, *noise = tuning_problems.EXACT[problem]()
    return numbers_of(estimate(score, dim, estimator, 2, *noise, **options))


def classifier():
    """A small convolutional network with a lead for class 0, and two images."""
    layers = [nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Flatten(), nn.Linear(144, 4)]
    network = nn.Sequential(*layers)
    network[-1].bias.data[0] += 0.45
    return network, torch.rand(2, 3, 8, 8), torch.zeros(2).long()


def on_images(noise, estimator=None, **options):
    estimator = estimator or lr.Auto(max_calls=1500)
    result = lr.failure_probability(*classifier(), noise=noise, estimator=estimator, **options)
    return numbers_of(result)


def scored(score, outputs, targets):
    model = nn.Sequential(nn.Linear(12, 24), nn.Unflatten(1, outputs))
    x, estimator = torch.randn(2, 12), lr.Auto(max_calls=2000)
    options = {"noise": lr.Gaussian(0.1), "score": score, "estimator": estimator}
    return numbers_of(lr.failure_probability(model, x, targets(model(x).detach()), **options))


def without_gradients():
    return numbers_of(estimate(lambda x: plane(4)(x).detach(), 12, runs=2))


def turned(noise):
    """The lowest row of a ramp fades as the image turns."""
    image = torch.linspace(0, 1, 8).view(1, 1, 8, 1).expand(1, 1, 8, 8)
    options = {"noise": noise, "score": lambda x, _: 0.72 - x[:, 0, 6, 2:6].mean(1)}
    return numbers_of(lr.failure_probability(lambda x: x, image, **options))


def few_gaps():
    noise = lr.Missing(0.001)
    return numbers_of(estimate(lambda x: 10.5 - x.sum(1), 12, runs=2, noise=noise, center=1.0))


def certified():
    x = torch.tensor([[7.0, 0.0], [2.0, 0.0]])
    options = {"p_critical": 1e-4, "num_particles": 8, "mcmc_steps": 20}
    result = lr.certify(
        lambda x: x, x, noise=lr.Gaussian(1.0), score=lambda y, _: -y[:, 0], **options
    )
    values = torch.cat([result.certified.double(), result.log10_p, result.calls.double()])
    return dict(enumerate(values.tolist()))


def critical_scales():
    result = lr.critical_scale(*classifier(), noise=lr.Gaussian(0.2))
    return dict(enumerate(torch.cat([result.scale, result.lower, result.upper]).tolist()))


def tilted(noise):
    sample = lr.tilted_sample(*classifier(), noise=noise)
    return dict(enumerate(sample.flatten(1).square().sum(1).tolist()))


FEW = {"num_particles": 48, "mcmc_steps": 4}
METHODS = {
    "ams": lr.AMS(num_particles=64, mcmc_steps=24),
    "ams, hurried": lr.AMS(**FEW),
    "ams, capped": lr.AMS(max_calls=3000),
    "last particle": lr.LastParticle(num_particles=8, mcmc_steps=4),
    "last particle, capped": lr.LastParticle(num_particles=8, mcmc_steps=4, max_calls=900),
    "smc by hmc": lr.TemperedSMC(**FEW),
    "smc by mala": lr.TemperedSMC(kernel="mala", **FEW),
    "smc by a random walk, capped": lr.TemperedSMC(kernel="random-walk", max_calls=3000),
    "adv-is": lr.AdversarialIS(num_samples=500, attack_steps=30),
    "adv-is by hlrf": lr.AdversarialIS(num_samples=500, attack="hlrf", attack_steps=10),
    "form": lr.FORM(attack="carlini-wagner", attack_steps=48),
    "sorm": lr.SORM(attack_steps=30),
    "fosm": lr.FOSM(),
    "lines": lr.LineSampling(num_lines=40, attack_steps=30),
    "cross-entropy": lr.CrossEntropyIS(num_samples=400),
    "pi-mais": lr.PIMAIS(num_chains=16, iterations=10),
    "monte carlo": lr.MonteCarlo(num_samples=500),
    "tilts": lr.AnnealedTilt(max_calls=3000),
    "chains": Chains(max_calls=800),
    "auto": lr.Auto(max_calls=3000),
}
HARD = ("convex", "kinks", "cliff", "saturated", "ripples", "cap", "sudden rival", "corner", "rp89")
NOISES = {
    "uniform": lr.Uniform(0.6, (0, 1)),
    "laplace": lr.Laplace(0.2),
    "ball": lr.UniformBall(5.0),
    "snr": lr.GaussianSNR(4.0),
    "speckle": lr.Speckle(0.5),
    "shot": lr.Shot(4.0),
    "rician": lr.Rician(0.3),
    "impulses": lr.Impulse(0.2),
    "rare impulses": lr.Impulse(0.0005),
    "gaps": lr.Missing(0.3),
    "a pose": lr.Affine(degrees=60),
    "an exposure": lr.ColorJitter(brightness=0.9, contrast=0.9),
    "blur and a sensor": lr.Compose([lr.Blur(1.0), lr.Gaussian(0.3)]),
    "an augmentation": lr.Augmentation(lambda x: x + torch.randn_like(x)),
}
SCORES = {
    "top 2": (lr.TopK(2), (24,), lambda y: y.argmax(1)),
    "several labels": (lr.MultiLabel(), (24,), lambda y: (y > 0).long()),
    "a tolerance": (lr.Tolerance(0.3), (24,), lambda y: y),
    "pixels": (lr.PixelError(0.3), (2, 3, 4), lambda y: y.argmax(1)),
    "dice": (lr.Dice(0.6), (2, 3, 4), lambda y: y.argmax(1)),
}
SETUPS = {
    **{f"{name}, near rivals": partial(exact, "near rivals", x) for name, x in METHODS.items()},
    **{
        f"{name}, at the floor": partial(exact, "plane", METHODS[name], p_min=1e-4)
        for name in ("ams", "last particle", "smc by hmc", "auto")
    },
    **{f"auto, {name}": partial(exact, name, lr.Auto(max_calls=1500)) for name in HARD},
    **{f"noise: {name}": partial(on_images, noise) for name, noise in NOISES.items()},
    **{f"score: {name}": partial(scored, *case) for name, case in SCORES.items()},
    "a chain on images": partial(on_images, lr.Gaussian(0.25), lr.Auto(max_calls=400)),
    "subset simulation": without_gradients,
    "a pose that can fail": partial(turned, lr.Affine(degrees=60)),
    "strata": few_gaps,
    "a certificate": certified,
    "scales of images": critical_scales,
    "a tilted sample": partial(tilted, lr.Gaussian(0.3)),
    "a tilted pose": partial(tilted, lr.Affine(degrees=60)),
}
