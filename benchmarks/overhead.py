"""What the monitor adds to an epoch, and where its time goes."""

import tempfile
import time
from collections.abc import Callable
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

import lightning_reliability as lr
from benchmarks.networks import Case
from examples.digits import Classifier

TRAINING_DIGITS, FULL_SET = 4000, 60_000
HEADER = (
    "| Network | Calls | Passes | Seconds | Share of an epoch of 60,000 digits | Time in the model "
    "| Mean log10 p | Standard error | Flagged |\n|---|--:|--:|--:|--:|--:|--:|--:|--:|"
)


class Stopwatch(nn.Module):
    """Times a model's forward and backward passes."""

    def __init__(self, model: nn.Module, waits: bool) -> None:
        super().__init__()
        self.model, self.waits, self.seconds = model, waits, 0.0
        self.passes = 0

    def forward(self, x: Tensor) -> Tensor:
        self.passes += 1
        self.start()
        outputs = self.model(x)
        self.stop()
        if outputs.requires_grad:
            outputs.register_hook(self.start)
            x.register_hook(self.stop)
        return outputs

    def now(self) -> float:
        if self.waits:
            torch.accelerator.synchronize()
        return time.perf_counter()

    def start(self, *_: Tensor) -> None:
        self.seconds -= self.now()

    def stop(self, *_: Tensor) -> None:
        self.seconds += self.now()


class Trained(Classifier):
    """Runs one validation of `fit`, on weights that stay as they are."""

    def training_step(self, batch: list[Tensor]) -> None:
        return None

    def on_validation_batch_end(self, *_: object) -> None:
        if not self.trainer.fit_loop.epoch_loop.val_loop.batch_progress.is_last_batch:
            self.network.seconds, self.network.passes = 0.0, 0


def monitor_cost(case: Case, epoch_seconds: float, timed: bool = True) -> str:
    """A table row: one validation of a default monitor, on all the held-out digits."""
    watch = Stopwatch(case.model, waits=timed and not case.x.is_cpu)
    data = DataLoader(TensorDataset(case.x.cpu(), case.y.cpu()), 50)
    with tempfile.TemporaryDirectory() as folder:
        trainer = lightning.Trainer(
            callbacks=[lr.ReliabilityMonitor(case.noise)],
            max_epochs=1,
            limit_train_batches=1,
            accelerator=case.x.device.type,
            devices=1,
            default_root_dir=folder,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(Trained(watch), data, data)
    logged = {k.removeprefix("reliability/"): float(v) for k, v in trainer.callback_metrics.items()}
    seconds, full_epoch = logged["seconds"], epoch_seconds * FULL_SET / TRAINING_DIGITS
    return (
        f"| {case.name} | {logged['calls']:,.0f} | {watch.passes} "
        f"| {seconds:.2g} | {seconds / full_epoch:.0%} "
        f"| {watch.seconds / seconds:.0%} | {logged['population_mean_log10_p']:.1f} "
        f"| {logged['population_mean_stderr']:.2f} | {logged['unreliable_fraction']:.0%} |"
    )


class Operations(TorchDispatchMode):
    """Counts the tensor operations that compute something; views are free."""

    count = 0

    def __torch_dispatch__(
        self, func: Callable, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def operations_a_chain_step() -> float:
    """The median count between two calls of a two-operation model, which a GPU pays as launches."""
    marks, weights = [], torch.randn(300, 10)

    def model(x: Tensor) -> Tensor:
        marks.append(operations.count)
        return x @ weights

    with Operations() as operations:
        # So few calls leave no method but the chain.
        lr.failure_probability(
            model, 3 * torch.randn(8, 300), noise=lr.Uniform(0.3), estimator=lr.Auto(max_calls=340)
        )
    return float(torch.tensor(marks).diff().median()) - 2
