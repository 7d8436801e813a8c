"""The error rate's accuracy against calls, beside plain sampling with the same calls."""

import logging
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_reliability as lr
from benchmarks.networks import trained

BUDGETS, SEEDS = (3000, 10_000, 50_000), 40
HEADER = (
    "| Failures | Error rate | Calls | Our error | Covered | Plain sampling's error |\n"
    "|---|--:|--:|--:|--:|--:|"
)


@torch.no_grad()
def plain_rates(model: nn.Module, x: Tensor, y: Tensor, std: float, rounds: int = 2000) -> Tensor:
    wrong = (model(x + std * torch.randn_like(x)).argmax(1) != y for _ in range(rounds))
    return sum(each.double() for each in wrong) / rounds


def rows() -> Iterator[str]:
    """Errors are root mean squares, as shares of the right value."""
    case = trained("MLP", 6, "cpu")[0]
    model, logits = case.model, case.model(case.x)
    lead = logits.topk(2).values.diff(dim=1)[:, 0].abs()
    safe = (logits.argmax(1) == case.y) & (lead > 2)
    for name, x, y, std in (
        ("Common", case.x, case.y, 0.3),
        ("Rare", case.x[safe], case.y[safe], 0.1),
    ):
        noise, data = lr.Gaussian(std), DataLoader(TensorDataset(x, y), 250)
        if name == "Common":
            p = plain_rates(model, x, y, std)
        else:
            p = 10 ** lr.failure_probability(model, x, y, noise=noise).log10_p
        right = float(p.mean())
        for budget in BUDGETS:
            runs = [
                lr.evaluate(
                    model, data, noise, budget=budget, seed=seed, progress_bar=False
                ).figures()
                for seed in range(SEEDS)
            ]
            ours = torch.tensor([run["population_error_rate"] for run in runs])
            covered = sum(
                run["population_error_rate_lower"] <= right <= run["population_error_rate_upper"]
                for run in runs
            )
            # That of plain sampling follows from each input's p, with no chance of its own.
            errors = (
                (ours - right).square().mean().sqrt() / right,
                ((p * (1 - p)).mean() / budget).sqrt() / right,
            )
            yield (
                f"| {name} | {right:.2g} | {budget:,} | {errors[0]:.1%} | {covered} of {SEEDS} "
                f"| {errors[1]:.1%} |"
            )


if __name__ == "__main__":
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", ".*panel shrinks")
    print(HEADER, *rows(), sep="\n")
