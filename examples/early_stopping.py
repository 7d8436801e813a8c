"""Choose checkpoints on robustness, accuracy and loss, and compare them on held-out digits."""

import argparse
from pathlib import Path

from lightning import Trainer, seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, random_split

from digits import Classifier, load_digits, mlp
from lightning_reliability import ReliabilityMonitor, Uniform

CRITERIA = {"reliability/mean_log10_p": "min", "accuracy": "max", "loss": "min"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", type=Path, help="a folder with the full set's IDX files")
    parser.add_argument("--epochs", type=int, default=40)
    parser.add_argument("--test-inputs", type=int, help="by default all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/early_stopping"))
    args = parser.parse_args()

    seed_everything(args.seed)
    digits, held_out = load_digits(args.mnist)
    train, validation = random_split(digits, [0.85, 0.15])
    noise, model = Uniform(0.15, bounds=(0, 1)), Classifier(mlp())
    savers = [ModelCheckpoint(monitor=key, mode=mode) for key, mode in CRITERIA.items()]
    common = {"devices": 1, "default_root_dir": args.out, "enable_progress_bar": False}

    monitor = ReliabilityMonitor(noise, num_inputs=128)
    trainer = Trainer(callbacks=[monitor, *savers], max_epochs=args.epochs, **common)
    trainer.fit(model, DataLoader(train, 64, shuffle=True), DataLoader(validation, 200))

    rows = ["chosen on                 epoch  accuracy  mean log10 p  p < 1e-6  error under noise"]
    for saver in savers:
        judge = ReliabilityMonitor(noise, num_inputs=args.test_inputs)
        tester = Trainer(callbacks=[judge], logger=False, enable_checkpointing=False, **common)
        chosen = Classifier.load_from_checkpoint(saver.best_model_path, network=mlp())
        (test,) = tester.test(chosen, DataLoader(held_out, 200), verbose=False)
        epoch = Path(saver.best_model_path).name.split("-")[0].removeprefix("epoch=")
        rows.append(
            f"{saver.monitor:25} {epoch:>5} {test['accuracy']:9.1%}"
            f" {test['test_reliability/mean_log10_p']:13.2f}"
            f" {test['test_reliability/reliable_fraction']:9.1%}"
            f" {test['test_reliability/error_rate']:18.1%}"
        )
    print(*rows, sep="\n")


if __name__ == "__main__":
    main()
