"""The time and memory of an evaluation against its number of rows, each size in its own process."""

import logging
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import torch
from torch import nn

import lightning_reliability as lr

SIZES, BATCH = (30_000, 100_000, 300_000, 1_000_000), 1000
HEADER = (
    "| Rows | Calls | Seconds | Microseconds a row | Peak memory in MB |\n|--:|--:|--:|--:|--:|"
)


def row(size: int) -> str:
    """The rows are made as they are read, so that they take no memory themselves."""
    logging.disable(logging.INFO)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(256, 64), nn.ReLU(), nn.Linear(64, 10)).requires_grad_(False)
    inputs = (torch.randn(BATCH, 256) for _ in range(size // BATCH))
    batches, start = ((x, model(x).argmax(1)) for x in inputs), time.perf_counter()
    calls = lr.evaluate(model, batches, lr.Gaussian(0.05), progress_bar=False).figures()["calls"]
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    return f"| {size:,} | {calls:,.0f} | {seconds:.0f} | {1e6 * seconds / size:.0f} | {peak:,.0f} |"


if __name__ == "__main__":
    print(HEADER)
    for size in SIZES:
        with ProcessPoolExecutor(1) as process:
            print(process.submit(row, size).result(), flush=True)
