"""The default under sparse, few and mixed latents, beside plain sampling and AMS."""

from collections.abc import Iterator

import torch

import lightning_reliability as lr
from benchmarks import networks

POSE = lr.Affine(10, (0.06, 0.06))
# Each noise with the calls of one input.
KINDS = {
    "A pose": (POSE, 800),
    "A few impulses": (lr.Impulse(0.005), 3000),
    "A pose, then sensor noise": (
        lr.Compose([lr.Affine(5, (0.03, 0.03)), lr.Gaussian(0.1, (0, 1))]),
        3000,
    ),
}
HEADER = (
    "| Noise | log10 p | Calls | RMSE | Flagged | Plain sampling's RMSE | AMS's RMSE |\n"
    "|---|--:|--:|--:|--:|--:|--:|"
)
INPUTS, REPEATS, REFERENCE_CALLS = 6, 3, 40_000


def rows(network: str) -> Iterator[str]:
    case = networks.trained(network, 6, "cpu")[0]

    def run(
        noise: lr.Noise, chosen: torch.Tensor, estimator: lr.Estimator, seed: int
    ) -> lr.Estimate:
        x, y = case.x[chosen], case.y[chosen]
        return lr.failure_probability(case.model, x, y, noise=noise, estimator=estimator, seed=seed)

    for name, (noise, calls) in KINDS.items():
        rough = run(noise, torch.arange(32), lr.Auto(max_calls=calls // 2), 1000).log10_p
        chosen = ((rough < -1.5) & (rough > -8)).nonzero()[:INPUTS, 0]
        # A pose's reference is a plain count, and the others' a run of many times the calls.
        long = (lr.MonteCarlo if noise is POSE else lr.Auto)(max_calls=REFERENCE_CALLS)
        truth = run(noise, chosen, long, 1001).log10_p
        copies = chosen.repeat(REPEATS)
        ours = run(noise, copies, lr.Auto(max_calls=calls), 0)
        spent = int(ours.calls.double().mean())
        others = (
            lr.MonteCarlo(max_calls=spent),
            lr.AMS(num_particles=32, mcmc_steps=8, max_calls=spent),
        )
        results = [ours, *(run(noise, copies, each, 0) for each in others)]
        errors = [(x.log10_p - truth.repeat(REPEATS)).square().mean().sqrt() for x in results]
        flagged = sum(status == "unreliable" for status in ours.status) / len(ours)
        yield (
            f"| {name} | {truth.max():.1f} to {truth.min():.1f} | {spent:,} | {errors[0]:.2f} "
            f"| {flagged:.0%} | {errors[1]:.2f} | {errors[2]:.2f} |"
        )


if __name__ == "__main__":
    print(HEADER, *rows("CNN"), sep="\n")
