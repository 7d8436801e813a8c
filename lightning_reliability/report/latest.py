"""The panel's inputs and results at the last validation, and their file."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.estimate import Estimate, from_plain, to_plain
from lightning_reliability.report.files import check_size, read_bytes, replace_file

FORMAT_VERSION = 3


@dataclass(frozen=True, repr=False, eq=False)
class Latest:
    """The panel at one validation, on the CPU, one entry an input.

    Attributes:
        inputs: A tensor, or a dict of them by their names in the batch if several reach the
            network. Where the inputs differ in shape, a list stands in place of a tensor.
        targets: Likewise, or strings; None if there are none.
        estimate: With the counterexamples.
        input_ids: As in the history.
        perturbed: The name of the input that got the noise; None if a layer's output did.
        moment: The stage, epoch and step.
        weakest: The same for the weakest of all surveyed inputs, the weakest first.
        texts: Under `Typos`, the inputs as text. `inputs` has raw strings as code points.
        boxes: For each counterexample of a detector: the confident boxes `before` and `after` the
            noise, and the `culprit` that was lost or appeared. Each has four corners and a class.
        noise_sizes: For tables and series: the root mean square of each value's noise.
        transcripts: Where the outputs are text: that without noise, and on the counterexample.
    """

    inputs: Any
    targets: Any
    estimate: Estimate
    input_ids: list[str]
    perturbed: str | None
    moment: tuple[str, int, int]
    weakest: Latest | None = None
    texts: list[str] | None = None
    boxes: list[dict[str, Tensor]] | None = None
    noise_sizes: list[Tensor] | None = None
    transcripts: list[tuple[str, str] | None] | None = None

    def __repr__(self) -> str:
        return f"Latest, at epoch {self.moment[1]}: {self.estimate!r}"

    def find(self, input_id: str) -> tuple[Latest, int] | None:
        """Where an input is held: here, or among the weakest."""
        if input_id in self.input_ids:
            return self, self.input_ids.index(input_id)
        return self.weakest.find(input_id) if self.weakest else None

    def pair(self, row: int) -> tuple[Tensor, Tensor | None]:
        """One input, and its counterexample in the same shape if there is such a thing."""
        parts = self.inputs if isinstance(self.inputs, dict) else {self.perturbed: self.inputs}
        clean = parts.get(self.perturbed, next(iter(parts.values())))[row]
        if self.perturbed is None or self.texts is not None or not self.estimate.found[row]:
            return clean, None
        return clean, self.estimate.counterexamples[row][tuple(map(slice, clean.shape))].reshape(
            clean.shape
        )


def path_beside(history_path: str) -> str:
    return f"{history_path.removesuffix('.csv')}_counterexamples.pt"


def _plain(latest: Latest) -> dict[str, Any]:
    weakest = latest.weakest and _plain(latest.weakest)
    return {**vars(latest), "estimate": to_plain(latest.estimate), "weakest": weakest}


def _checked(plain: dict[str, Any]) -> Latest:
    weakest = _checked(plain["weakest"]) if plain.get("weakest") else None
    latest = Latest(**{**plain, "estimate": from_plain(plain["estimate"]), "weakest": weakest})
    for row in range(len(latest.input_ids)):
        clean = latest.pair(row)[0]
        if latest.noise_sizes is not None:
            latest.noise_sizes[row].view(clean.shape)
        if latest.transcripts is not None and (pair := latest.transcripts[row]) is not None:
            "".join((pair[0], pair[1]))
    return latest


def save(path: str, results: Mapping[str, Latest]) -> None:
    noises = {name: _plain(each) for name, each in results.items()}
    buffer = io.BytesIO()
    torch.save({"version": FORMAT_VERSION, "noises": noises}, buffer)
    replace_file(path, buffer.getvalue())


def load(path: str, max_megabytes: float) -> dict[str, Latest]:
    data = io.BytesIO(read_bytes(path, max_megabytes))
    damaged = (
        f"{path} is damaged, or is no file of counterexamples. Remove it to go on without them."
    )
    try:
        with zipfile.ZipFile(data) as archive:
            unpacked = sum(each.file_size for each in archive.infolist())
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        raise ValueError(damaged) from None
    check_size(path, unpacked, max_megabytes)
    data.seek(0)
    try:
        stored = torch.load(data, map_location="cpu", weights_only=True)
        if (version := stored["version"]) in range(1, FORMAT_VERSION + 1):
            return {name: _checked(each) for name, each in stored["noises"].items()}
    except Exception as error:  # Unpickling can fail in almost any way.
        raise ValueError(damaged) from error
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to "
        f"version {FORMAT_VERSION}. Upgrade lightning_reliability."
    )
