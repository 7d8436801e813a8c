"""`ReliabilityTraining` beside augmentation, consistency training and PGD, at equal cost."""

import argparse
import logging
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import lightning
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

import lightning_reliability as lr
from benchmarks.networks import cnn, resnet
from examples.digits import Classifier, load_digits, mlp
from lightning_reliability.noise.base import bind

CRITICAL, BETA = -6, 4.75  # log10 p, and its normal quantile.
STRENGTHS = (1, 1.5, 2, 3)
Loss = Callable[[nn.Module, Tensor, Tensor], Tensor]


def halved_resnet() -> nn.Module:
    """On 14 by 14 pixels, at a quarter of the cost."""
    return nn.Sequential(nn.AvgPool2d(2), resnet())


class Setting(NamedTuple):
    """`epochs` are those of two passes a row. AMS checks the first `checked` of the `inputs`."""

    network: Callable[[], nn.Module]
    noise: lr.Noise
    epochs: int
    inputs: int
    checked: int


SETTINGS = {
    "MLP, Gaussian": Setting(mlp, lr.Gaussian(0.25), 16, 500, 200),
    "MLP, pose": Setting(mlp, lr.Affine(degrees=20, translate=(0.1, 0.1)), 16, 200, 100),
    "CNN, shot": Setting(cnn, lr.Shot(2.0), 8, 200, 50),
    "ResNet, Gaussian": Setting(halved_resnet, lr.Gaussian(0.25), 6, 120, 40),
}


def plain(network: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return F.cross_entropy(network(x), y)


def augmented(noise: lr.Noise, network: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return plain(network, noise.sample(x), y)


def consistent(noise: lr.Noise, network: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    """Two noisy copies, pulled toward their mean with the weights of Jeong and Shin (2020)."""
    log_p = network(noise.sample(x.repeat(2, 1, 1, 1))).log_softmax(1).view(2, len(x), -1)
    mean = log_p.exp().mean(0).clamp(min=1e-20)
    apart, entropy = (mean * (mean.log() - log_p)).sum(2).mean(), -(mean * mean.log()).sum(1).mean()
    return F.nll_loss(log_p.flatten(0, 1), y.repeat(2)) + 5 * apart + 0.5 * entropy


def attacked(noise: lr.Noise, network: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    """Three steps of PGD in the noise's latent, within the distance that has the chance 1e-6."""
    law = bind(noise, x)
    u = torch.zeros(len(x), 1, law.dim)
    network.eval()
    for _ in range(3):
        loss = plain(network, law(u.requires_grad_()).view_as(x), y)
        step = F.normalize(torch.autograd.grad(loss, u)[0], dim=2)
        u = (u.detach() + 2 / 3 * BETA * step).renorm(2, 0, BETA)
    return plain(network.train(), law(u).view_as(x), y)


class Learner(Classifier):
    def __init__(self, network: nn.Module, loss: Loss) -> None:
        super().__init__(network)
        self.loss = loss

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.loss(self.network, *batch)

    def configure_optimizers(self) -> Any:
        optimizer, steps = super().configure_optimizers(), self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


class Trial(NamedTuple):
    network: nn.Module
    clean_error: float
    log10_p: Tensor


def share_above(log10_p: Tensor) -> float:
    return float((log10_p > CRITICAL).float().mean())


def compare(name: str, setting: Setting, seeds: int, data: Any, rivals: bool) -> None:
    (x, y), noise, epochs = data[1].tensors, setting.noise, setting.epochs

    def estimate(network: nn.Module, count: int, estimator: lr.Estimator) -> Tensor:
        options = {"noise": noise, "estimator": estimator, "p_min": 1e-8}
        return lr.failure_probability(network, x[:count], y[:count], **options).log10_p

    def trial(loss: Loss, epochs: int, seed: int, tilted: bool = False) -> Trial:
        torch.manual_seed(seed)
        network = setting.network()
        lightning.Trainer(
            callbacks=[lr.ReliabilityTraining(noise)] if tilted else [],
            max_epochs=epochs,
            limit_val_batches=0,
            accelerator="cpu",
            barebones=True,
        ).fit(Learner(network, loss), DataLoader(data[0], 50, shuffle=True))
        with torch.no_grad():
            clean = float((network.eval()(x).argmax(1) != y).float().mean())
        return Trial(network, clean, estimate(network, setting.inputs, lr.Auto(max_calls=400)))

    def others() -> dict[str, Callable[[int], Trial]]:
        """They get the strength that did best with the first seed."""
        noises = dict(zip(STRENGTHS, noise.sweep(*STRENGTHS).values(), strict=True))
        tried = {k: trial(partial(augmented, each), 2 * epochs, 0) for k, each in noises.items()}
        best = min(tried, key=lambda k: share_above(tried[k].log10_p))
        print(name, {k: f"{share_above(each.log10_p):.1%}" for k, each in tried.items()})
        return {
            "plain, at half the cost": partial(trial, plain, epochs),
            f"augmentation, {best} times the noise": lambda seed: (
                trial(partial(augmented, noises[best]), 2 * epochs, seed) if seed else tried[best]
            ),
            "consistency": partial(trial, partial(consistent, noises[best]), epochs),
            "PGD": partial(trial, partial(attacked, noise), epochs // 2),
        }

    methods = (others() if rivals else {}) | {"tilted": partial(trial, plain, epochs, tilted=True)}
    for method, run in methods.items():
        trials = [run(seed) for seed in range(seeds)]
        shares = torch.tensor([share_above(each.log10_p) for each in trials])
        clean, check = sum(each.clean_error for each in trials) / seeds, ""
        if method.startswith(("aug", "tilted")):
            by_ams = estimate(trials[0].network, setting.checked, lr.AMS(num_particles=32))
            own = trials[0].log10_p[: setting.checked]
            check = f"{share_above(by_ams):.0%} against {share_above(own):.0%}"
        spread = f"{shares.mean():.1%} ({shares.min():.0%} to {shares.max():.0%})"
        print(f"| {name} | {method} | {spread} | {clean:.1%} | {check} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--epochs", type=int, help="by default each setting's own")
    parser.add_argument("--inputs", type=int, help="the same")
    parser.add_argument("--rivals", action=argparse.BooleanOptionalAction, default=True)
    args, data = parser.parse_args(), load_digits()
    logging.disable(logging.INFO)
    print("| Network and noise | Training | Inputs above 1e-6 | Clean error | AMS |")
    for name in args.settings:
        setting = SETTINGS[name]
        inputs = args.inputs or setting.inputs
        sizes = args.epochs or setting.epochs, inputs, min(inputs, setting.checked)
        compare(
            name, Setting(setting.network, setting.noise, *sizes), args.seeds, data, args.rivals
        )


if __name__ == "__main__":
    main()
