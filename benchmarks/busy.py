"""The share of a default validation's time in which the device computes, by torch's profiler."""

import argparse
import time

import torch
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from benchmarks import networks, overhead


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of their union, since operations nest and streams overlap."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def busy_share(case: networks.Case) -> float:
    """The profiler slows the host, so the whole time is that of a run without it."""
    on_gpu = case.x.is_cuda
    with profile(activities=[ProfilerActivity.CUDA if on_gpu else ProfilerActivity.CPU]) as seen:
        overhead.monitor_cost(case, 1.0, timed=False)
    kind = DeviceType.CUDA if on_gpu else DeviceType.CPU
    spans = [(x.time_range.start, x.time_range.end) for x in seen.events() if x.device_type == kind]
    start = time.perf_counter()
    overhead.monitor_cost(case, 1.0, timed=False)
    return covered(spans) / 1e6 / (time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", default=networks.NETWORKS)
    parser.add_argument("--device", choices=("cpu", "cuda", "mps"), default="cpu")
    args = parser.parse_args()
    if args.device == "mps":
        print("torch's profiler does not see Apple's GPUs.")
        return
    print(f"torch {torch.__version__}\n\n| Network | Busy |\n|---|--:|")
    for name in args.networks:
        print(f"| {name} | {busy_share(networks.trained(name, 6, args.device)[0]):.0%} |")


if __name__ == "__main__":
    main()
