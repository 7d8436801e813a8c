"""Watch a model's robustness on real MNIST digits, write a report, and train a better one."""

import argparse
from pathlib import Path

from lightning import Callback, LightningModule, Trainer, seed_everything
from lightning.pytorch.callbacks import EarlyStopping
from torch.utils.data import DataLoader

from digits import Classifier, load_digits, mlp
from lightning_reliability import (
    Affine,
    Compose,
    ReliabilityMonitor,
    ReliabilityTraining,
    Shot,
    Uniform,
    compare,
    evaluate,
)


class PrintFigures(Callback):
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        logged = {k.removeprefix("reliability/"): v for k, v in trainer.callback_metrics.items()}
        line = (
            "epoch {epoch:2}  accuracy {accuracy:.1%}  "
            "wrong under noise {population_error_rate:.1%}  "
            "mean log10 p "
            "{population_mean_log10_p:6.2f} ± {mean_margin:.2f}  "
            "below 1e-6 {population_reliable_fraction_lower:3.0%} to "
            "{population_reliable_fraction_upper:3.0%}  {seconds:.1f} s"
        )
        if "population_change" in logged:
            line += "  change {population_change:+.2f} ± {change_margin:.2f}"
        # Two standard errors make a 95% interval.
        margins = {
            "mean_margin": 2 * logged["population_mean_stderr"],
            "change_margin": 2 * logged.get("population_change_stderr", 0),
        }
        print(line.format(epoch=trainer.current_epoch, **logged, **margins))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", type=Path, help="a folder with the full set's IDX files")
    parser.add_argument("--epochs", type=int, default=40)
    parser.add_argument("--out", type=Path, default=Path("runs/demo"))
    args = parser.parse_args()

    seed_everything(0)
    train, validation = load_digits(args.mnist)
    noise, shuffled = Uniform(0.2, bounds=(0, 1)), DataLoader(train, 64, shuffle=True)
    monitor = ReliabilityMonitor(noise, save_counterexamples=True)
    trainer = Trainer(
        callbacks=[
            monitor,
            EarlyStopping("reliability/population_mean_log10_p", mode="min", patience=8),
            PrintFigures(),
        ],
        max_epochs=args.epochs,
        devices=1,
        default_root_dir=args.out,
        enable_progress_bar=False,
    )
    model, batches = Classifier(mlp()), DataLoader(validation, 250)
    trainer.fit(model, shuffled, batches)

    # What a scanner does: the page lies askew, and the light is dim.
    askew = Affine(degrees=8, translate=(0.04, 0.04))
    scanner = {"askew": askew, "askew and dim": Compose([askew, Shot(20, bounds=(0, 1))])}
    print(evaluate(model, batches, scanner, budget=280_000, progress_bar=False))
    print(f"Curves: .venv/bin/tensorboard --logdir {args.out}")
    print(f"Report: {monitor.report(Path(trainer.log_dir or args.out) / 'report.html')}")

    print("Training once more, for as many epochs, with ReliabilityTraining.")
    mended = Classifier(mlp())
    Trainer(
        callbacks=[ReliabilityTraining(noise)],
        max_epochs=trainer.current_epoch,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(mended, shuffled, batches)
    print(compare(model, mended, batches, noise, progress_bar=False))


if __name__ == "__main__":
    main()
