"""Our ADV-IS beside the published recipe: foolbox's FMN, then 10,000 shifted normals."""

import argparse
import math

import foolbox
import torch
from torch import Tensor, nn

from benchmarks.networks import Case, spread_over_depths, trained

SAMPLES = 10_000


class InLatentSpace(nn.Module):
    def __init__(self, case: Case, image: Tensor) -> None:
        super().__init__()
        self.model = case.model
        self.corners = (image - case.radius).clamp(0, 1), (image + case.radius).clamp(0, 1)

    def forward(self, u: Tensor) -> Tensor:
        return self.model(torch.lerp(*self.corners, torch.special.ndtr(u)))


def one_input(case: Case, image: Tensor, label: Tensor) -> float:
    network, origin = InLatentSpace(case, image).eval(), torch.zeros_like(image)[None]
    attacked = foolbox.PyTorchModel(network, bounds=(-100, 100), device=image.device)
    shift, terms = foolbox.attacks.L2FMNAttack().run(attacked, origin, label[None]), []
    with torch.no_grad():
        for noise in torch.randn(SAMPLES, *image.shape, device=image.device).split(250):
            log_weights = -(noise * shift).flatten(1).sum(1) - shift.square().sum() / 2
            terms.append(log_weights[network(shift + noise).argmax(1) != label])
    return max(-30, float(torch.cat(terms).logsumexp(0) - math.log(SAMPLES)) / math.log(10))


def row(method: str, values: Tensor, truth: Tensor, flagged: Tensor, no_hit: Tensor) -> str:
    error = (values - truth).abs()
    hit, silent = error[~no_hit].square().mean().sqrt(), (error > 1) & ~flagged
    return (
        f"| {method} | {error.median():.2f} | {error.square().mean().sqrt():.2f} | {hit:.2f} "
        f"| {int(no_hit.sum())} | {int(flagged.sum())} | {int(silent.sum())} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", default=["MLP", "CNN", "ResNet"])
    parser.add_argument("--inputs", type=int, default=32)
    args = parser.parse_args()
    print(
        "| Network | Method | Median error | RMSE | RMSE with a hit | No hit | Flagged | Silent |"
    )
    for name in args.networks:
        case = spread_over_depths(trained(name, 6, "cpu")[0], args.inputs)
        truth, ours = case.estimate("auto", seed=1001).log10_p, case.estimate("adv-is")
        flagged = torch.tensor([each == "unreliable" for each in ours.status])
        no_hit = torch.tensor([each == "no sample failed" for each in ours.reasons])
        print(f"| {name}", row('`"adv-is"`', ours.log10_p, truth, flagged, no_hit), flush=True)
        torch.manual_seed(0)
        theirs = torch.tensor([one_input(case, *x) for x in zip(case.x, case.y, strict=True)])
        # The recipe has no flags, and without a hit it gives zero, which counts as the floor.
        no_hit = theirs <= -30
        print(f"| {name}", row("Recipe", theirs, truth, no_hit & False, no_hit), flush=True)


if __name__ == "__main__":
    main()
