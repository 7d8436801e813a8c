"""Print the tables of docs/benchmarks.md and draw its plot."""

import argparse
from pathlib import Path

from benchmarks import accuracy, networks, overhead, recipe


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--networks", nargs="+", choices=networks.NETWORKS, default=networks.NETWORKS
    )
    parser.add_argument(
        "--methods", nargs="+", choices=accuracy.SETTINGS, default=accuracy.SETTINGS
    )
    parser.add_argument("--inputs", type=int, default=6)
    parser.add_argument("--seeds", type=int, help="by default 3 for the MLP and 1 for the CNN")
    parser.add_argument("--epochs", type=int, default=8, help="at least 2")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    args = parser.parse_args()

    results, costs = {}, []
    for name in args.networks:
        whole = networks.trained(name, args.epochs)
        case = networks.spread_over_depths(whole, args.inputs)
        truth, disagreement = networks.reference(case)
        print(f"\n{name}: log10 p", *(f"{value:.1f}" for value in truth), end="; ")
        print(
            f"the two reference methods differ by at most {disagreement:.2f}\n\n{accuracy.HEADER}"
        )
        seeds, results[name] = args.seeds or (3 if name == "MLP" else 1), []
        for method in args.methods:
            for estimator in accuracy.SETTINGS[method]:
                results[name].append(accuracy.measure(case, truth, method, estimator, seeds))
                print(results[name][-1], flush=True)
        results[name].append(recipe.measure(case, truth, seeds))
        print(results[name][-1], flush=True)
        costs.append(overhead.monitor_cost(whole, args.epochs, 64))
    print("", overhead.HEADER, *costs, sep="\n")
    args.out.mkdir(parents=True, exist_ok=True)
    accuracy.plot(results, args.out / "benchmark.png")


if __name__ == "__main__":
    main()
