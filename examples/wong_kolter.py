"""Section 6.4 of Webb et al. (2019): robustness during Wong and Kolter's robust training.

For the paper's schedule: --mnist FOLDER --plain-epochs 100 --robust-epochs 100 --ramp-epochs 50
"""

import argparse
import math
from pathlib import Path

import torch
from convex_adversarial import robust_loss
from convex_adversarial.dual_network import RobustBounds
from lightning import Callback, LightningModule, Trainer, seed_everything
from matplotlib import pyplot
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from digits import Classifier, load_digits
from lightning_reliability import ReliabilityMonitor, TemperedSMC, Uniform, failure_probability

NOISES = {f"radius {radius}": Uniform(radius, bounds=(0, 1)) for radius in (0.1, 0.2, 0.3)}
P_MIN = math.exp(-250)


def cnn() -> nn.Sequential:
    convolutions = [nn.Conv2d(1, 16, 4, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 4, 2, 1), nn.ReLU()]
    return nn.Sequential(
        *convolutions, nn.Flatten(), nn.Linear(32 * 7 * 7, 100), nn.ReLU(), nn.Linear(100, 10)
    )


class RobustClassifier(Classifier):
    """Epoch 0 is the last plain one. Then the robust loss, its radius rising from 0.01 to 0.1."""

    def __init__(self, network: nn.Module, ramp_epochs: int) -> None:
        super().__init__(network)
        self.ramp_epochs = ramp_epochs

    def training_step(self, batch: list[Tensor]) -> Tensor:
        if self.current_epoch == 0:
            return super().training_step(batch)
        radius = 0.01 + 0.09 * min(1, (self.current_epoch - 1) / max(self.ramp_epochs - 1, 1))
        return robust_loss(self.network, radius, *batch, proj=50, norm_type="l1_median")[0]


class Certificates(Callback):
    """Exact Wong-Kolter certificates at radius 0.1, for the inputs just estimated."""

    def __init__(self, monitor: ReliabilityMonitor, digits: TensorDataset) -> None:
        self.monitor, self.digits = monitor, digits
        self.shares: dict[int, float] = {}
        self.checked = 0

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        records = self.monitor.history.select(epoch=trainer.current_epoch, noise="radius 0.1")
        if not records:
            return
        bounds, certified = RobustBounds(pl_module.network, 0.1), []
        for record in records:
            x, y = (part.to(pl_module.device) for part in self.digits[[record.index]])
            certified.append(bool(bounds(x, y).argmax(1) == y))
            if certified[-1] and record.found:
                raise SystemExit(f"Input {record.index} is certified, yet has a counterexample.")
        self.shares[trainer.current_epoch] = sum(certified) / len(certified)
        self.checked += sum(certified)
        logged = trainer.callback_metrics
        print(
            f"epoch {trainer.current_epoch:3}  accuracy {logged['accuracy']:.1%}  certified "
            f"{self.shares[trainer.current_epoch]:4.0%}  mean log10 p",
            *(
                f"{logged[f'reliability/{name}/population_mean_log10_p']:7.1f} ± "
                f"{2 * logged[f'reliability/{name}/population_mean_stderr']:.1f}"
                for name in NOISES
            ),
            flush=True,
        )


def draw(monitor: ReliabilityMonitor, certified: dict[int, float], out: Path) -> None:
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
    monitor.history.plot_bands(left)
    right.plot(list(certified), list(certified.values()), "k--", label="certified at 0.1")
    monitor.history.plot_floor_fraction(right)
    figure.savefig(out / "wong_kolter_summary.png")
    figure, axes = pyplot.subplots(1, 3, figsize=(15, 4), sharey=True, layout="constrained")
    for name, ax in zip(NOISES, axes, strict=True):
        monitor.history.select(noise=name).plot_inputs(ax)
        ax.set_title(name)
    figure.savefig(out / "wong_kolter_inputs.png")


def second_opinion(
    monitor: ReliabilityMonitor,
    network: nn.Module,
    digits: TensorDataset,
    count: int,
    particles: int,
) -> None:
    """Re-estimate some of the last validation's deepest results by long tempered SMC runs."""
    last = monitor.history.select(epoch=monitor.history[-1].epoch, status="ok")
    deep = sorted((r for r in last if r.log10_p < -30), key=lambda record: -record.log10_p)
    for record in [deep[i] for i in torch.linspace(0, len(deep) - 1, min(count, len(deep))).long()]:
        smc = TemperedSMC(num_particles=particles, mcmc_steps=8)
        again = failure_probability(
            network,
            *digits[[record.index]],
            noise=NOISES[record.noise],
            estimator=smc,
            p_min=1e-130,
        )
        print(
            f"input {record.index:4}, {record.noise}: monitor {record.log10_p:.1f} "
            f"[{record.log10_lower:.1f}, {record.log10_upper:.1f}], SMC {again.log10_p[0]:.1f} "
            f"[{again.log10_lower[0]:.1f}, {again.log10_upper[0]:.1f}] {again.status[0]}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", type=Path, help="a folder with the full set's IDX files")
    parser.add_argument("--plain-epochs", type=int, default=20)
    parser.add_argument("--robust-epochs", type=int, default=29)
    parser.add_argument("--ramp-epochs", type=int, default=15)
    parser.add_argument("--every-n-epochs", type=int, default=2)
    parser.add_argument("--batches", type=int, help="training batches an epoch; by default all")
    parser.add_argument("--inputs", type=int, default=50)
    parser.add_argument("--survey", type=int, default=2048)
    parser.add_argument("--second-opinions", type=int, default=5)
    parser.add_argument("--particles", type=int, default=256, help="of a second opinion")
    parser.add_argument("--budget", type=int, help="in calls a validation; by default no limit")
    parser.add_argument("--out", type=Path, default=Path("runs/wong_kolter"))
    args = parser.parse_args()

    seed_everything(0)
    train, test = load_digits(args.mnist)
    network, batches = cnn(), DataLoader(train, 50, shuffle=True)
    common = {"devices": 1, "limit_train_batches": args.batches, "enable_progress_bar": False}
    plain = Trainer(max_epochs=args.plain_epochs - 1, barebones=True, limit_val_batches=0, **common)
    plain.fit(Classifier(network), batches)

    monitor = ReliabilityMonitor(
        NOISES,
        num_inputs=args.inputs,
        p_min=P_MIN,
        every_n_epochs=args.every_n_epochs,
        budget=args.budget,
        survey=args.survey,
    )
    certificates = Certificates(monitor, test)
    robust = Trainer(
        callbacks=[monitor, certificates],
        max_epochs=args.robust_epochs + 1,
        default_root_dir=args.out,
        **common,
    )
    robust.fit(RobustClassifier(network, args.ramp_epochs), batches, DataLoader(test, 250))

    print(f"None of {certificates.checked} certified results has a counterexample.")
    draw(monitor, certificates.shares, args.out)
    second_opinion(monitor, network, test, args.second_opinions, args.particles)
    print(f"The figures are in {args.out}.")


if __name__ == "__main__":
    main()
