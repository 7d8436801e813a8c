"""Choose the inputs that are worth a look, and draw them beside their counterexamples."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from lightning_reliability.estimate import Status
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.record import Record, wrong_without_noise
from lightning_reliability.report.text import probability_text

# So many inputs are shown, of which the first few are the very weakest.
MOST_PICTURED = 9
_VERY_WEAKEST = 3
# These are the longer side of a picture, and of one with boxes or heat, in pixels. TensorBoard
# blurs what it enlarges, and a report must stay small.
_TILE = 112
_SCENE = 240
# These lay out a sheet, in pixels: between tiles, above them, to their left, and the font.
_GAP = 4
_CAPTION = 34
_MARGIN = 74
_FONT = 13
# An array with a shorter side than this is no image.
_SHORTEST_SIDE = 4
# The hottest place of a heat map has this colour.
_RED = (179, 38, 30)


def worth_showing(records: Sequence[Record]) -> list[Record]:
    """Choose inputs that only the noise breaks: the weakest, then some ever rarer failures."""
    broken = [record for record in records if record.found and not wrong_without_noise(record)]
    broken.sort(key=lambda record: -record.log10_p)
    if len(broken) <= MOST_PICTURED:
        return broken
    spread = np.linspace(_VERY_WEAKEST, len(broken) - 1, MOST_PICTURED - _VERY_WEAKEST)
    rarer = [broken[rank] for rank in spread.round().astype(int)]
    return broken[:_VERY_WEAKEST] + rarer


def _as_image(values: Tensor) -> Tensor | None:
    """Return one input as [channels, height, width], or None if it is no image."""
    if values.ndim == 2:
        values = values[None]
    if values.ndim != 3:
        return None
    if values.shape[0] not in (1, 3):
        values = values.permute(2, 0, 1)
    if values.shape[0] not in (1, 3) or min(values.shape[1:]) < _SHORTEST_SIDE:
        return None
    return values.float()


def tiles(clean: Tensor, failing: Tensor | None, side: int = _TILE) -> list[Image.Image]:
    """Draw an image, its counterexample and their amplified difference. Other inputs get none."""
    before = _as_image(clean)
    after = None if failing is None else _as_image(failing)
    if before is None or after is None:
        return []
    both = torch.stack([before, after])
    scaled = (both - both.min()) / (both.max() - both.min()).clamp(min=1e-12)
    change = after - before
    amplified = 0.5 + change / change.abs().max().clamp(min=1e-12) / 2
    pictures = []
    for image in (*scaled, amplified):
        pixels = (255 * image.nan_to_num()).round().byte().permute(1, 2, 0).squeeze(2)
        pictures.append(_picture(pixels, side))
    return pictures


def thumbnail(values: Tensor) -> Image.Image | None:
    """Draw an image by itself. Other inputs get no picture."""
    return next(iter(tiles(values, values)), None)


def with_boxes(
    clean: Tensor, failing: Tensor | None, boxes: dict[str, Tensor]
) -> list[Image.Image]:
    """Draw an image and its counterexample with their boxes, and the culprit marked on both."""
    pictures = [tile.convert("RGB") for tile in tiles(clean, failing, _SCENE)[:2]]
    for picture, moment in zip(pictures, ("before", "after"), strict=False):
        zoom = picture.width / clean.shape[-1]
        _draw_boxes(picture, zoom * boxes["culprit"][:, :4], colour="#ff2d55", width=4)
        _draw_boxes(picture, zoom * boxes[moment][:, :4], colour="#00e5ff", width=1)
    return pictures


def _draw_boxes(picture: Image.Image, corners: Tensor, *, colour: str, width: int) -> None:
    pen = ImageDraw.Draw(picture)
    for left, top, right, bottom in corners.nan_to_num().tolist():
        pen.rectangle((left, top, max(left, right), max(top, bottom)), outline=colour, width=width)


def sheet(records: Sequence[Record], latest: Latest) -> Image.Image | None:
    """Draw a column of tiles for each input worth showing. Return None if none is an image."""
    columns = []
    for record in worth_showing(records):
        row = latest.input_ids.index(record.input_id)
        pictures = tiles(*latest.pair(row))
        if pictures:
            columns.append((_caption(record), pictures))
    if not columns:
        return None

    step = _TILE + _GAP
    canvas = Image.new("RGB", (_MARGIN + step * len(columns), _CAPTION + 3 * step), "white")
    pen = ImageDraw.Draw(canvas)
    font = ImageFont.load_default(_FONT)
    for row, title in enumerate(("input", "failure", "difference")):
        pen.text((_GAP, _CAPTION + row * step + _TILE // 2 - _FONT), title, "black", font)
    for number, (caption, pictures) in enumerate(columns):
        left = _MARGIN + number * step
        pen.text((left, 0), caption, "black", font, spacing=1)
        for row, picture in enumerate(pictures):
            canvas.paste(picture, (left, _CAPTION + row * step))
    return canvas


def _caption(record: Record) -> str:
    """Return two lines: what the class turns into, and the probability."""
    turn = "" if record.failure_class is None else f"{record.label} -> {record.failure_class}"
    sign = "<" if record.status == Status.BELOW_FLOOR else "="
    doubt = "?" if record.status == Status.UNRELIABLE else ""
    return f"{turn}\np {sign} {probability_text(record.log10_p)}{doubt}"


def heat_map(shares: Tensor) -> Image.Image | None:
    """Draw shares over all channels, from white to red. Return None if they are no image."""
    image = _as_image(shares)
    if image is None:
        return None
    heat = image.sum(0) / image.sum(0).max()
    pixels = (255 - heat[..., None] * (255 - torch.tensor(_RED))).round().byte()
    return _picture(pixels, _SCENE)


def _picture(pixels: Tensor, side: int) -> Image.Image:
    """Make a picture of bytes [height, width, ...], with its longer side brought to `side`."""
    height, width = pixels.shape[:2]
    zoom = side / max(height, width)
    size = max(1, round(width * zoom)), max(1, round(height * zoom))
    resampling = Image.Resampling.NEAREST if zoom > 1 else Image.Resampling.BOX
    return Image.fromarray(pixels.numpy()).resize(size, resampling)


def data_url(picture: Image.Image) -> str:
    """Return a picture as the data URL of a PNG file."""
    buffer = io.BytesIO()
    picture.save(buffer, "png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
