"""May an int8 ONNX export replace its float model? Needs onnxruntime and onnxscript."""

import argparse
from pathlib import Path

import onnxruntime
import torch
from onnxruntime.quantization import CalibrationDataReader, quantize_static
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassF1Score

from digits import load_digits, mlp
from lightning_reliability import Gaussian, ModelComparison, compare


class Calibration(CalibrationDataReader):
    def __init__(self, images: Tensor) -> None:
        self._batches = iter(images.split(100))

    def get_next(self) -> dict | None:
        return next(({"images": images.numpy()} for images in self._batches), None)


class Exported:
    def __init__(self, path: Path) -> None:
        self._session = onnxruntime.InferenceSession(path)

    def __call__(self, images: Tensor) -> Tensor:
        return torch.from_numpy(self._session.run(None, {"images": images.numpy()})[0])


def trained(data: TensorDataset) -> nn.Module:
    model = mlp()
    optimizer = torch.optim.Adam(model.parameters())
    for _ in range(5):
        for images, labels in DataLoader(data, 64, shuffle=True):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images), labels).backward()
            optimizer.step()
    return model.eval()


def exported(model: nn.Module, images: Tensor, folder: Path) -> Exported:
    """Export the model to ONNX, and quantise it to int8 on these images."""
    folder.mkdir(parents=True, exist_ok=True)
    as_float = folder / "float.onnx"
    as_int8 = folder / "int8.onnx"
    rows = ({0: torch.export.Dim("rows")},)
    torch.onnx.export(
        model, (images,), as_float, input_names=["images"], dynamic_shapes=rows, external_data=False
    )
    # Static scales, since dynamic ones would tie the rows of a batch together.
    quantize_static(as_float, as_int8, Calibration(images))
    return Exported(as_int8)


def compared(model: nn.Module, export: Exported, held_out: TensorDataset) -> ModelComparison:
    noise = Gaussian(0.15, bounds=(0, 1))
    return compare(model, export, held_out, noise, metrics={"f1": MulticlassF1Score(10)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-increase", type=float, default=0.01, help="of the error rate")
    parser.add_argument("--out", type=Path, default=Path("runs/int8"))
    args = parser.parse_args()

    torch.manual_seed(0)
    train, held_out = load_digits()
    model = trained(train)
    export = exported(model, train.tensors[0][:500], args.out)
    result = compared(model, export, held_out)
    print(result)
    try:
        result.require(max_increase=args.max_increase)
        print("The export may be released.")
    finally:
        print(f"Report: {result.report(args.out / 'report.html')}")


if __name__ == "__main__":
    main()
