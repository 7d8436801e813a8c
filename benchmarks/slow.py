"""A slow model's time under `evaluate`, beside a plain loop that makes as many draws."""

import argparse
import contextlib
import itertools
import logging
import time
import warnings
from collections.abc import Iterator
from typing import Any

import torch
import transformers
from lightning.pytorch.utilities.rank_zero import rank_zero_module
from torch import Tensor, nn
from torchmetrics.text import WordErrorRate

import lightning_reliability as lr

Batches = list[tuple[Tensor, list[str]]]
NOISE, SAMPLES = lr.GaussianSNR(20), 8000
DRAWS = [0]


class Transcriber(nn.Module):
    """wav2vec 2.0's base network. Its time does not depend on its weights, so it is untrained."""

    def __init__(self) -> None:
        super().__init__()
        self.network = transformers.Wav2Vec2ForCTC(transformers.Wav2Vec2Config())

    def forward(self, audio: Tensor) -> list[str]:
        DRAWS[0] += int(audio[:, 0].count_nonzero())  # A clean clip begins with a zero.
        return [" ".join(map(str, x[::8])) for x in self.network(audio).logits.argmax(2).tolist()]


@torch.no_grad()
def clips(model: nn.Module, count: int, uneven: bool) -> Batches:
    sizes = [(1, SAMPLES + at) for at in range(count)] if uneven else [(8, SAMPLES)] * (count // 8)
    audio = [torch.randn(size).index_fill(1, torch.tensor(0), 0) for size in sizes]
    return [(x, model(x)) for x in audio]


@torch.no_grad()
def loop(model: nn.Module, data: Batches, draws: int) -> None:
    metric = WordErrorRate()
    for x, texts in data:
        metric.update(model(x), texts)
    for x, texts in itertools.cycle(data):
        if draws <= 0:
            return
        metric.update(model(NOISE.sample(x)), texts)
        draws -= len(x)


@contextlib.contextmanager
def until_the_first_answer() -> Iterator[None]:
    """As a user who presses Ctrl-C on reading it."""

    class Reader(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if "The rest takes" in record.getMessage():
                raise KeyboardInterrupt

    logger, reader = logging.getLogger(rank_zero_module.log.name), Reader()
    logger.addHandler(reader)
    with contextlib.suppress(KeyboardInterrupt):
        yield
    logger.removeHandler(reader)


def row(name: str, model: nn.Module, data: Batches, noise: Any, **options: Any) -> str:
    start, DRAWS[0] = time.process_time(), 0
    with contextlib.nullcontext() if options else until_the_first_answer():
        metrics = {"wer": WordErrorRate()}
        lr.evaluate(model, data, noise, metrics=metrics, progress_bar=False, **options)
    ours, rows = time.process_time() - start, sum(len(x) for x, _ in data)
    # The draws of the set-up's checks go into no figure, so the loop need not make them.
    draws = DRAWS[0] if options else rows * (len(noise) if isinstance(noise, dict) else 1)
    loop(model, data, draws)
    theirs = time.process_time() - start - ours
    return f"| {name} | {draws:,} | {ours:.0f} | {theirs:.0f} | {ours / theirs:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clips", type=int, default=200)
    count, model = parser.parse_args().clips, Transcriber().eval()
    warnings.simplefilter("ignore", lr.ReliabilityWarning)
    even, uneven = clips(model, count, False), clips(model, count, True)
    print("| Job | Draws | Our seconds | The loop's | Ratio |")
    print(row("The first answer", model, even, NOISE))
    print(row("The same, each clip of another length", model, uneven, NOISE))
    print(row("The same, for a sweep of three", model, even, NOISE.sweep(1, 2, 4)))
    print(row("A whole evaluation", model, even, NOISE, budget=max(5 * count, 250)))


if __name__ == "__main__":
    main()
