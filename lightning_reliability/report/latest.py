"""The panel's inputs and results at the last validation, and their file."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.estimate import CLASS_FIELDS, Estimate, from_plain, to_plain
from lightning_reliability.noise.columns import joined_rows_of
from lightning_reliability.report.files import check_size, read_bytes, replace_file
from lightning_reliability.tensors.frames import is_frame

# From version 4 on, `perturbed` may be a list. Version 5 has `sought`.
FORMAT_VERSION = 5


@dataclass(frozen=True, repr=False, eq=False)
class Latest:
    """The panel at one validation, on the CPU, one entry an input.

    Attributes:
        inputs: A tensor, or a dict of them by their names in the batch if several reach the
            network. Where the inputs differ in shape, a list stands in place of a tensor.
        targets: Likewise, or strings; None if there are none.
        estimate: With the counterexamples.
        input_ids: As in the history.
        perturbed: The name of the input that got the noise; None if a layer's output did. Under
            `Columns` on a dict it is a list of names. A counterexample is then one flat row, with
            their values side by side.
        moment: The stage, epoch and step.
        weakest: The same for the weakest of all surveyed inputs, the weakest first.
        texts: Under `Typos` and `Sampling`, the inputs as text. `inputs` has raw strings as code
            points, and prompts as token ids.
        boxes: For each counterexample of a detector: the confident boxes `before` and `after` the
            noise, and the `culprit` that was lost or appeared. Each has four corners and a class.
        noise_sizes: For tables and series: the root mean square of each value's noise.
        transcripts: Where the outputs are text: that without noise, and on the counterexample.
        sought: Under `Sampling`, where the counterexamples are completions: the texts that `Says`
            looks for in each. There are none under another score.
    """

    inputs: Any
    targets: Any
    estimate: Estimate
    input_ids: list[str]
    perturbed: str | list[str] | None
    moment: tuple[str, int, int]
    weakest: Latest | None = None
    texts: list[str] | None = None
    boxes: list[dict[str, Tensor]] | None = None
    noise_sizes: list[Tensor] | None = None
    transcripts: list[tuple[str, str] | None] | None = None
    sought: list[tuple[str, ...]] | None = None

    def __repr__(self) -> str:
        return f"Latest, at epoch {self.moment[1]}: {self.estimate!r}"

    def find(self, input_id: str) -> tuple[Latest, int] | None:
        """Return where an input is held, here or among the weakest, and its row there."""
        if input_id in self.input_ids:
            return self, self.input_ids.index(input_id)
        return self.weakest.find(input_id) if self.weakest is not None else None

    def pair(self, row: int) -> tuple[Tensor, Tensor | None]:
        """Return one input, and its counterexample in the same shape if there is such a thing.

        Where the inputs are a data frame, both are rows of one.
        """
        if is_frame(self.inputs):
            failing = self.estimate.counterexamples.iloc[row] if self.estimate.found[row] else None
            return self.inputs.iloc[row], failing
        parts = list(self._noisy_parts(row).values())
        clean = parts[0]
        if isinstance(self.perturbed, list):
            clean = joined_rows_of([part[None] for part in parts])[0]
        if self.perturbed is None or self.texts is not None or not self.estimate.found[row]:
            return clean, None
        padded = self.estimate.counterexamples[row]
        without_padding = padded[tuple(slice(size) for size in clean.shape)]
        return clean, without_padding.reshape(clean.shape)

    def value_names(self, row: int = 0) -> list[str] | None:
        """Name each value of what `pair` gives, if that holds several inputs side by side."""
        if not isinstance(self.perturbed, list):
            return None
        return [
            name + (str(list(index)) if index else "")
            for name, part in self._noisy_parts(row).items()
            for index in np.ndindex(*part.shape)
        ]

    def _noisy_parts(self, row: int) -> dict[Any, Tensor]:
        """Return one row of each input that got the noise, or of the first if a layer did."""
        names = self.perturbed if isinstance(self.perturbed, list) else [self.perturbed]
        if not isinstance(self.inputs, dict):
            return {names[0]: self.inputs[row]}
        first = next(iter(self.inputs.values()))
        return {name: self.inputs.get(name, first)[row] for name in names}

    def fields(self) -> dict[str, Any]:
        """Return the fields by name, with `weakest` as such a dict too."""
        return {**vars(self), "weakest": None if self.weakest is None else self.weakest.fields()}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Latest:
        """Build one from what `fields` gave."""
        weakest = None if fields["weakest"] is None else cls.from_fields(fields["weakest"])
        return cls(**{**fields, "weakest": weakest})


def path_beside(history_path: str) -> str:
    """Return the path of the counterexample file that goes with a history file."""
    return f"{history_path.removesuffix('.csv')}_counterexamples.pt"


def save(path: str, by_noise: Mapping[str, Latest]) -> None:
    """Write a counterexample file, which loads weights-only."""
    noises = {name: _as_stored(latest) for name, latest in by_noise.items()}
    buffer = io.BytesIO()
    torch.save({"version": FORMAT_VERSION, "noises": noises}, buffer)
    replace_file(path, buffer.getvalue())


def _as_stored(latest: Latest) -> dict[str, Any]:
    # The format has no fields for the classes, which the history beside it holds.
    columns = to_plain(latest.estimate)
    estimate = {name: column for name, column in columns.items() if name not in CLASS_FIELDS}
    weakest = None if latest.weakest is None else _as_stored(latest.weakest)
    return {**vars(latest), "estimate": estimate, "weakest": weakest}


def load(path: str, max_megabytes: float) -> dict[str, Latest]:
    """Read a counterexample file. Raise ValueError if it is damaged, too large or too new."""
    data = io.BytesIO(read_bytes(path, max_megabytes))
    damaged = (
        f"{path} is damaged, or is no file of counterexamples. Remove it to go on without them."
    )
    try:
        with zipfile.ZipFile(data) as archive:
            unpacked_size = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        raise ValueError(damaged) from None
    check_size(path, unpacked_size, max_megabytes)
    data.seek(0)
    try:
        stored = torch.load(data, map_location="cpu", weights_only=True)
        version = stored["version"]
        if version in range(1, FORMAT_VERSION + 1):
            return {name: _from_stored(fields) for name, fields in stored["noises"].items()}
    except Exception as error:  # Unpickling can fail in almost any way.
        raise ValueError(damaged) from error
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to "
        f"version {FORMAT_VERSION}. Upgrade lightning_reliability."
    )


def _from_stored(fields: dict[str, Any]) -> Latest:
    weakest = _from_stored(fields["weakest"]) if fields.get("weakest") else None
    latest = Latest(**{**fields, "estimate": from_plain(fields["estimate"]), "weakest": weakest})
    for row in range(len(latest.input_ids)):
        _try_to_show(latest, row)
    return latest


def _try_to_show(latest: Latest, row: int) -> None:
    """Read a row as the report will, so that a damaged file raises its error while it loads."""
    clean, _ = latest.pair(row)
    if latest.noise_sizes is not None:
        latest.noise_sizes[row].view(clean.shape)
    outputs = None if latest.transcripts is None else latest.transcripts[row]
    if outputs is not None and not (isinstance(outputs[0], str) and isinstance(outputs[1], str)):
        raise TypeError("A transcript is no text.")
    if latest.sought is not None and not all(isinstance(text, str) for text in latest.sought[row]):
        raise TypeError("A sought text is no text.")
