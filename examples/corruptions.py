"""Evaluate a pretrained image classifier under the common corruptions, and write the report.

It needs timm and torchvision. Without a folder it takes crops of scikit-learn's two photographs.
"""

import argparse
from pathlib import Path

import timm
import torch
from PIL import Image
from sklearn.datasets import load_sample_images
from torch.utils.data import DataLoader
from torchvision.transforms import v2

from lightning_reliability import common_corruptions, evaluate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, help="a folder of photographs")
    parser.add_argument("--model", default="resnet18.a1_in1k")
    parser.add_argument("--severity", type=int, default=1)
    parser.add_argument("--size", type=int, default=224, help="in pixels")
    parser.add_argument("--budget", type=int, help="in calls, over the four noises")
    parser.add_argument("--out", type=Path, default=Path("runs/corruptions.html"))
    args = parser.parse_args()

    torch.manual_seed(0)
    model = timm.create_model(args.model, pretrained=True)
    normalization = model.pretrained_cfg["mean"], model.pretrained_cfg["std"]
    if args.images:
        files = sorted(
            x for x in args.images.rglob("*") if x.suffix.lower() in (".jpg", ".jpeg", ".png")
        )
        photos = [Image.open(file).convert("RGB") for file in files]
        crop = v2.Compose([v2.Resize(args.size), v2.CenterCrop(args.size)])
    else:
        photos, crop = load_sample_images().images * 16, v2.RandomResizedCrop(args.size, (0.3, 1))
    prepare = v2.Compose(
        [v2.ToImage(), crop, v2.ToDtype(torch.float32, True), v2.Normalize(*normalization)]
    )

    result = evaluate(
        model,
        DataLoader([prepare(photo).as_subclass(torch.Tensor) for photo in photos], 16),
        common_corruptions(args.severity, normalization=normalization),
        reference="prediction",  # With labels in the batches, leave this out.
        num_inputs=2,
        budget=args.budget or "auto",
    )
    print(result)
    names = timm.data.ImageNetInfo()
    classes = [names.index_to_description(number).partition(",")[0] for number in range(1000)]
    print(f"Report: {result.report(args.out, classes)}")


if __name__ == "__main__":
    main()
