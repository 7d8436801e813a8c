"""Choose the inputs that are worth a look, and draw them beside their counterexamples."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from lightning_reliability.report.latest import Latest
from lightning_reliability.report.record import Record
from lightning_reliability.report.text import probability_text

SHOWN, _WEAKEST = 9, 3
# The longer side of a picture. TensorBoard blurs what it enlarges, and a report must stay small.
_TILE, _SCENE = 112, 240
_GAP, _CAPTION, _MARGIN, _FONT = 4, 34, 74, 13
# Where no class is known, an input that fails this often is taken to be wrong without noise.
_MOSTLY_WRONG = math.log10(0.5)


def wrong_without_noise(record: Record) -> bool:
    if record.clean_class is not None and record.label.isdecimal():
        return record.clean_class != int(record.label)
    return record.log10_p > _MOSTLY_WRONG


def worth_showing(records: Sequence[Record]) -> list[Record]:
    """Inputs that only the noise breaks: the weakest, then some ever rarer failures."""
    broken = [each for each in records if each.found and not wrong_without_noise(each)]
    broken.sort(key=lambda record: -record.log10_p)
    if len(broken) <= SHOWN:
        return broken
    rarer = np.linspace(_WEAKEST, len(broken) - 1, SHOWN - _WEAKEST).round().astype(int)
    return [*broken[:_WEAKEST], *(broken[at] for at in rarer)]


def _as_image(x: Tensor) -> Tensor | None:
    """One input as [channels, height, width], if it is an image."""
    x = x[None] if x.ndim == 2 else x
    if x.ndim == 3 and x.shape[0] not in (1, 3):
        x = x.permute(2, 0, 1)
    return x.float() if x.ndim == 3 and x.shape[0] in (1, 3) and min(x.shape[1:]) >= 4 else None


def tiles(clean: Tensor, failing: Tensor | None, side: int = _TILE) -> list[Image.Image]:
    """The input, its counterexample and their amplified difference; none if they are no images."""
    if (
        failing is None
        or (before := _as_image(clean)) is None
        or (after := _as_image(failing)) is None
    ):
        return []
    both, change = torch.stack([before, after]), after - before
    scaled = (both - both.min()) / (both.max() - both.min()).clamp(min=1e-12)
    pictures = []
    for each in (*scaled, 0.5 + change / change.abs().max().clamp(min=1e-12) / 2):
        pixels = (255 * each.nan_to_num()).round().byte().permute(1, 2, 0).squeeze(2)
        pictures.append(_picture(pixels, side))
    return pictures


def with_boxes(
    clean: Tensor, failing: Tensor | None, boxes: dict[str, Tensor]
) -> list[Image.Image]:
    """The input and its counterexample with their boxes, and the culprit marked on both."""
    pictures = [each.convert("RGB") for each in tiles(clean, failing, _SCENE)[:2]]
    for picture, name in zip(pictures, ("before", "after"), strict=False):
        pen, zoom = ImageDraw.Draw(picture), picture.width / clean.shape[-1]
        for own, colour, width in ((boxes["culprit"], "#ff2d55", 4), (boxes[name], "#00e5ff", 1)):
            for left, top, right, bottom in (zoom * own[:, :4]).nan_to_num().tolist():
                pen.rectangle((left, top, max(left, right), max(top, bottom)), None, colour, width)
    return pictures


def sheet(records: Sequence[Record], latest: Latest) -> Image.Image | None:
    """A column an input, headed by its classes and its probability. None if there is no picture."""
    columns = [
        (each, tiles(*latest.pair(latest.input_ids.index(each.input_id))))
        for each in worth_showing(records)
    ]
    if not (columns := [column for column in columns if column[1]]):
        return None
    step = _TILE + _GAP
    canvas = Image.new("RGB", (_MARGIN + step * len(columns), _CAPTION + 3 * step), "white")
    pen, font = ImageDraw.Draw(canvas), ImageFont.load_default(_FONT)
    for row, title in enumerate(("input", "failure", "difference")):
        pen.text((_GAP, _CAPTION + row * step + _TILE // 2 - _FONT), title, "black", font)
    for number, (record, pictures) in enumerate(columns):
        left = _MARGIN + number * step
        turn = "" if record.failure_class is None else f"{record.label} -> {record.failure_class}"
        sign = "<" if record.status == "below_floor" else "="
        doubt = "?" if record.status == "unreliable" else ""
        pen.text(
            (left, 0),
            f"{turn}\np {sign} {probability_text(record.log10_p)}{doubt}",
            "black",
            font,
            spacing=1,
        )
        for row, picture in enumerate(pictures):
            canvas.paste(picture, (left, _CAPTION + row * step))
    return canvas


def heat_map(shares: Tensor) -> Image.Image | None:
    """From white to red at the largest, over all channels. None if it is no image."""
    if (image := _as_image(shares)) is None:
        return None
    level = image.sum(0) / image.sum(0).max()
    pixels = (255 - level[..., None] * torch.tensor([76, 217, 225])).round().byte()
    return _picture(pixels, _SCENE)


def _picture(pixels: Tensor, side: int) -> Image.Image:
    """Bytes [height, width, ...], with their longer side brought to `side`."""
    height, width = pixels.shape[:2]
    zoom = side / max(height, width)
    size = max(1, round(width * zoom)), max(1, round(height * zoom))
    resampling = Image.Resampling.NEAREST if zoom > 1 else Image.Resampling.BOX
    return Image.fromarray(pixels.numpy()).resize(size, resampling)


def data_url(picture: Image.Image) -> str:
    buffer = io.BytesIO()
    picture.save(buffer, "png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
