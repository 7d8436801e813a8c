"""What the loggers get beyond the scalars.

TensorBoard draws its own charts, so it gets a layout, a histogram and a picture. W&B and MLflow,
the trackers, get the history file and finished pictures.
"""

from __future__ import annotations

import inspect
import io
import os
import re
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image

from lightning_reliability.estimate import QUARTILES
from lightning_reliability.report.files import replace_file
from lightning_reliability.report.history import History
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.pictures import sheet
from lightning_reliability.report.record import Record
from lightning_reliability.report.summary import Summary
from lightning_reliability.report.text import band_of_a_mean

_TRACKERS = ("WandbLogger", "MLFlowLogger")
_HISTOGRAM_BINS = 30
# These TensorBoard writers have been given their layout.
_laid_out: weakref.WeakSet[Any] = weakref.WeakSet()


def tensorboard_writers(loggers: Iterable[Any]) -> list[tuple[Any, str]]:
    """Return TensorBoard's writers, each with what its logger puts before every key."""
    with_prefixes = []
    for logger in loggers:
        writer = getattr(logger, "experiment", None)
        if hasattr(type(writer), "add_custom_scalars"):
            prefix = getattr(logger, "_prefix", "")
            with_prefixes.append((writer, f"{prefix}{logger.LOGGER_JOIN_CHAR}" if prefix else ""))
    return with_prefixes


def add_layout(writer: Any, bands: dict[str, bool], prefix: str) -> None:
    """Give TensorBoard the charts of all monitors at once, since only one layout survives a run.

    Args:
        bands: The stem of each noise's keys, and whether it has critical scales.
    """
    if writer in _laid_out:
        return
    headlines = {}
    quartiles = {}
    for stem, has_scales in bands.items():
        headlines[f"{stem}: mean log10 p ± 2 standard errors"] = ["Margin", _headline_tags(stem)]
        figures = ["log10_p", "critical_scale"] if has_scales else ["log10_p"]
        for figure in figures:
            tags = [f"{prefix}{stem}/{name}_{figure}" for name in QUARTILES]
            quartiles[f"{stem}: {figure}, median and quartiles"] = ["Margin", tags]
    writer.add_custom_scalars({"Headline": headlines, "Quartiles of the panel": quartiles})
    _laid_out.add(writer)


def add_details(
    writer: Any, stem: str, records: Sequence[Record], summary: Summary, latest: Latest, step: int
) -> None:
    """Give TensorBoard one validation's mean with its band, histogram and weakest inputs."""
    mean = summary.figures["population_mean_log10_p"]
    stderr = summary.figures["population_mean_stderr"]
    lower, upper = band_of_a_mean(mean, stderr)
    for tag, scalar in zip(_headline_tags(stem), (mean, lower, upper), strict=True):
        writer.add_scalar(tag, scalar, step)
    writer.add_histogram(f"{stem}/log10_p", latest.estimate.log10_p, step, bins=_HISTOGRAM_BINS)
    picture = sheet(records, latest)
    if picture is not None:
        writer.add_image(f"{stem}/weakest", np.array(picture), step, dataformats="HWC")


def _headline_tags(stem: str) -> list[str]:
    """Return the tags of the mean and of its band. TensorBoard sorts them first, by their names."""
    names = ("mean_log10_p", "mean_minus_2_stderr", "mean_plus_2_stderr")
    return [f"_headline/{stem}/{name}" for name in names]


def tracker_of(logger: Any) -> str | None:
    """Return which tracker a logger is, or None.

    It goes by the class's name, since each of Lightning's namespaces has its own class.
    """
    return next((cls.__name__ for cls in type(logger).__mro__ if cls.__name__ in _TRACKERS), None)


def mean_picture(history: History, stage: str) -> Image.Image | None:
    """Draw the mean with its band, which no tracker does. Return None without matplotlib."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return None
    figure = Figure((6.4, 3.6), layout="constrained")
    history.plot_mean(figure.subplots(), stage=stage)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return Image.open(buffer)


def send_to_tracker(
    logger: Any, path: str, text: str, pictures: Mapping[str, Image.Image], step: int
) -> None:
    """Send a tracker the pictures by key, and the `text` of the history file at `path`."""
    file_name = os.path.basename(path)
    if tracker_of(logger) == "WandbLogger":
        _send_to_wandb(logger, file_name, text, pictures, step)
    else:
        _send_to_mlflow(logger, file_name, text, pictures, step)


def _send_to_wandb(
    logger: Any, file_name: str, text: str, pictures: Mapping[str, Image.Image], step: int
) -> None:
    run = logger.experiment
    # The run gets a copy in its own folder, since the history's may be remote or another logger's.
    copy = os.path.join(run.dir, file_name)
    replace_file(copy, text.encode())
    # Older releases always read the path as a pattern.
    literal = {"glob": False} if "glob" in inspect.signature(run.save).parameters else {}
    run.save(copy, base_path=run.dir, policy="now", **literal)
    for key, picture in pictures.items():
        logger.log_image(key, [picture], step=step)


def _send_to_mlflow(
    logger: Any, file_name: str, text: str, pictures: Mapping[str, Image.Image], step: int
) -> None:
    logger.experiment.log_text(logger.run_id, text, file_name)
    for key, picture in pictures.items():
        folder = re.sub(r"[^\w-]", "_", key)
        logger.experiment.log_image(logger.run_id, picture, f"{folder}/step_{step:08d}.png")
