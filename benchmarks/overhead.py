"""What the monitor adds to an epoch, and where its time goes."""

import tempfile
import time

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import lightning_reliability as lr
from benchmarks.networks import NETWORKS, Case
from examples.digits import Classifier, load_digits


class Stopwatch(nn.Module):
    """Times a model's forward and backward passes."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model, self.seconds = model, 0.0

    def forward(self, x: Tensor) -> Tensor:
        self.start()
        outputs = self.model(x)
        self.stop()
        if outputs.requires_grad:
            outputs.register_hook(self.start)
            x.register_hook(self.stop)
        return outputs

    def start(self, *_: Tensor) -> None:
        self.seconds -= time.perf_counter()

    def stop(self, *_: Tensor) -> None:
        self.seconds += time.perf_counter()


def share_inside_the_model(case: Case) -> float:
    timed, start = Stopwatch(case.model), time.perf_counter()
    lr.failure_probability(timed, case.x, case.y, noise=case.noise)
    return timed.seconds / (time.perf_counter() - start)


class Costs(lightning.Callback):
    """Each epoch's training time, the monitor's time and calls, and the calls of a cold start."""

    def __init__(
        self, monitor: lr.ReliabilityMonitor, noise: lr.Noise, digits: torch.utils.data.Dataset
    ) -> None:
        self.monitor, self.noise, self.digits = monitor, noise, digits
        self.rows: list[list[float]] = []

    def on_train_epoch_start(self, *_: object) -> None:
        self.start = time.perf_counter()

    def on_validation_start(self, *_: object) -> None:
        self.training = time.perf_counter() - self.start

    def on_validation_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule
    ) -> None:
        rows = [record.index for record in self.monitor.history.select(epoch=trainer.current_epoch)]
        cold = lr.failure_probability(module, *self.digits[rows], noise=self.noise).calls.sum()
        seconds, calls = (
            trainer.callback_metrics[f"reliability/{k}"] for k in ("seconds", "calls")
        )
        self.rows.append([self.training, float(seconds), float(calls), float(cold)])


def monitor_cost(case: Case, epochs: int, inputs: int) -> str:
    """A table row: means over the epochs after the first, which has nothing to start from."""
    torch.manual_seed(0)
    (train, test), monitor = load_digits(), lr.ReliabilityMonitor(case.noise, num_inputs=inputs)
    costs = Costs(monitor, case.noise, test)
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    with tempfile.TemporaryDirectory() as folder:
        trainer = lightning.Trainer(
            callbacks=[monitor, costs],
            max_epochs=epochs,
            accelerator="cpu",
            num_sanity_val_steps=0,
            default_root_dir=folder,
            **quiet,
        )
        module = Classifier(NETWORKS[case.name][0]())
        trainer.fit(module, DataLoader(train, 64, shuffle=True), DataLoader(test, 250))
    training, seconds, warm, cold = torch.tensor(costs.rows[1:]).mean(0).tolist()
    full_epoch = training * 60_000 / len(train)
    return (
        f"| {case.name} | {training:.2f} | {seconds:.2f} | {seconds / training:.0%} "
        f"| {seconds / full_epoch:.0%} | {warm / inputs:,.0f} | {cold / inputs:,.0f} "
        f"| {share_inside_the_model(case):.0%} |"
    )


HEADER = (
    "| Network | Epoch, s | Monitor, s | Share of that epoch | Of one of 60,000 digits "
    "| Calls, warm | Calls, cold | Time in the model |\n|---|--:|--:|--:|--:|--:|--:|--:|"
)
