"""Print the tables of docs/benchmarks.md and draw its plot."""

import argparse
import platform
from pathlib import Path

import torch

from benchmarks import accuracy, networks, overhead


def machine(device: str) -> str:
    name = torch.cuda.get_device_name() if device == "cuda" else platform.machine()
    return f"{device} ({name}), torch {torch.__version__}, {torch.get_num_threads()} thread(s)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--networks", nargs="+", choices=networks.NETWORKS, default=networks.NETWORKS
    )
    parser.add_argument("--methods", nargs="+", choices=accuracy.METHODS, default=accuracy.METHODS)
    parser.add_argument("--inputs", type=int, default=6)
    parser.add_argument("--seeds", type=int, help="by default 3 for the MLP and 1 for the others")
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--device", choices=("cpu", "cuda", "mps"), default="cpu")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    args = parser.parse_args()

    args.out.mkdir(parents=True, exist_ok=True)
    lines, results, costs = [], {}, []

    def show(*texts: object) -> None:
        lines.extend(map(str, texts))
        print(*texts, sep="\n", flush=True)
        (args.out / "tables.md").write_text("\n".join(lines) + "\n")

    show(machine(args.device))
    for name in args.networks:
        whole, epoch_seconds = networks.trained(name, args.epochs, args.device)
        case = networks.spread_over_depths(whole, args.inputs)
        truth, disagreement = networks.reference(case)
        depths = " ".join(f"{value:.1f}" for value in truth)
        show("", f"{name}: log10 p {depths}; the references differ by at most {disagreement:.2f}")
        show("", accuracy.HEADER)
        seeds, results[name] = args.seeds or (3 if name == "MLP" else 1), []
        for method in args.methods:
            results[name].append(
                accuracy.measure(case, truth, method, accuracy.METHODS[method], seeds)
            )
            show(results[name][-1])
        costs.append(overhead.monitor_cost(whole, epoch_seconds))
    show("", overhead.HEADER, *costs)
    show("", f"Tensor operations in a step of the chain: {overhead.operations_a_chain_step():.0f}")
    accuracy.plot(results, args.out / "benchmark.png")


if __name__ == "__main__":
    main()
