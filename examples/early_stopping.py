"""Choose checkpoints on accuracy and on robustness, and compare them on held-out digits.

The network trains on noisy copies of few digits, so it first grows robust and then overfits.
"""

import argparse
import statistics
from pathlib import Path

import torch
from lightning import Trainer, seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, random_split

from digits import Classifier, load_digits, mlp
from lightning_reliability import ReliabilityMonitor, Uniform

CRITERIA = {
    "accuracy": "max",
    "reliability/mean_log10_p": "min",
    "reliability/population_mean_log10_p": "min",
}
RADIUS = 0.4
NOISE = Uniform(RADIUS, bounds=(0, 1), boundary="clip")
QUIET = {"devices": 1, "enable_progress_bar": False, "enable_model_summary": False}


class NoisyClassifier(Classifier):
    def training_step(self, batch: list[Tensor]) -> Tensor:
        x, y = batch
        noisy = x + RADIUS * (2 * torch.rand_like(x) - 1)
        return super().training_step([noisy.clamp(0, 1), y])


def judged(checkpoint: str, held_out: Dataset, inputs: int | None) -> list[float]:
    """Its epoch, and its figures on the held-out digits, each of which is estimated in full."""
    judge = ReliabilityMonitor(NOISE, num_inputs=inputs, survey=0)
    folder = Path(checkpoint).parent
    tester = Trainer(callbacks=[judge], logger=False, default_root_dir=folder, **QUIET)
    chosen = Classifier.load_from_checkpoint(checkpoint, network=mlp())
    (test,) = tester.test(chosen, DataLoader(held_out, 200), verbose=False)
    epoch = int(Path(checkpoint).name.split("-")[0].removeprefix("epoch="))
    keys = ("mean_log10_p", "reliable_fraction")
    return [epoch, test["accuracy"], *(test[f"test_reliability/{key}"] for key in keys)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", type=Path, help="a folder with the full set's IDX files")
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--test-inputs", type=int, help="by default all")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("runs/early_stopping"))
    args = parser.parse_args()

    digits, held_out = load_digits(args.mnist)
    results: dict[str, list[list[float]]] = {key: [] for key in CRITERIA}
    for seed in range(args.seeds):
        seed_everything(seed)
        train, validation, _ = random_split(digits, [500, 1000, len(digits) - 1500])
        savers = [ModelCheckpoint(monitor=key, mode=mode) for key, mode in CRITERIA.items()]
        callbacks = [ReliabilityMonitor(NOISE), *savers]
        trainer = Trainer(
            callbacks=callbacks, max_epochs=args.epochs, default_root_dir=args.out, **QUIET
        )
        loaders = DataLoader(train, 64, shuffle=True), DataLoader(validation, 200)
        trainer.fit(NoisyClassifier(mlp(), 3e-3), *loaders)
        for key, saver in zip(CRITERIA, savers, strict=True):
            results[key].append(judged(saver.best_model_path, held_out, args.test_inputs))

    print(f"{'chosen on':36} accuracy  mean log10 p  p < 1e-6  each seed's epoch and mean")
    for key, rows in results.items():
        _, accuracy, mean, reliable = map(statistics.mean, zip(*rows, strict=True))
        each = ", ".join(f"{row[0]}: {row[2]:.2f}" for row in rows)
        print(f"{key:36} {accuracy:8.1%} {mean:13.2f} {reliable:9.1%}  {each}")


if __name__ == "__main__":
    main()
