"""Draw one digit under each noise, for the guide."""

import argparse
from pathlib import Path

from matplotlib import pyplot

import lightning_reliability as lr
from digits import load_digits

NOISES = {
    "Gaussian": lr.Gaussian(0.15, (0, 1)),
    "Uniform": lr.Uniform(0.3, (0, 1)),
    "Shot": lr.Shot(12, bounds=(0, 1)),
    "Speckle": lr.Speckle(0.3, (0, 1)),
    "Rician": lr.Rician(0.2, (0, 1)),
    "GaussianSNR, pink": lr.GaussianSNR(8, "pink"),
    "Impulse": lr.Impulse(0.06),
    "Missing": lr.Missing(0.2),
    "Affine": lr.Affine((20, 30), (0.1, 0.1)),
    "ColorJitter": lr.ColorJitter((1.2, 1.5), (0.3, 0.5)),
    "Blur": lr.Blur((1, 1.5)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("noises.png"))
    digit = 0.15 + 0.7 * load_digits()[1].tensors[0][:1]
    # A score that always fails makes the first draw the counterexample.
    options = {
        "score": lambda outputs, _: 0 * outputs[:, 0, 0, 0],
        "estimator": lr.MonteCarlo(num_samples=1),
    }
    images = {"No noise": digit} | {
        name: lr.failure_probability(lambda x: x, digit, noise=noise, **options).counterexamples
        for name, noise in NOISES.items()
    }
    figure, axes = pyplot.subplots(2, 6, figsize=(9, 3.4), layout="constrained")
    for ax, (name, image) in zip(axes.flat, images.items(), strict=True):
        ax.imshow(image[0, 0], cmap="gray", vmin=0, vmax=1)
        ax.set_title(name, fontsize=10)
        ax.axis("off")
    figure.savefig(parser.parse_args().out)


if __name__ == "__main__":
    main()
