"""What TensorBoard, W&B and MLflow get beyond the scalars."""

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
from lightning_reliability.report.comparison import Side
from lightning_reliability.report.files import replace_file
from lightning_reliability.report.history import History
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.pictures import sheet
from lightning_reliability.report.record import Record
from lightning_reliability.report.summary import Summary

_laid_out: weakref.WeakSet[Any] = weakref.WeakSet()


def writers(loggers: Iterable[Any]) -> list[tuple[Any, str]]:
    """The summary writers among the loggers, each with what its logger puts before every key."""
    return [
        (writer, f"{prefix}{logger.LOGGER_JOIN_CHAR}" if prefix else "")
        for logger in loggers
        for writer, prefix in [
            (getattr(logger, "experiment", None), getattr(logger, "_prefix", ""))
        ]
        if hasattr(type(writer), "add_custom_scalars")
    ]


def _headline(stem: str) -> list[str]:
    """The tags of the mean and of its band. TensorBoard sorts by name, so they come first."""
    return [
        f"_headline/{stem}/{name}"
        for name in ("mean_log10_p", "mean_minus_2_stderr", "mean_plus_2_stderr")
    ]


def add_layout(writer: Any, bands: dict[str, bool], prefix: str) -> None:
    """Margin charts for the stems of all monitors at once, since only one layout survives a run."""
    if writer in _laid_out:
        return
    charts = {f"{stem}: mean log10 p ± 2 s.e.": ["Margin", _headline(stem)] for stem in bands}
    quartiles = {}
    for stem, with_scales in bands.items():
        for figure in ("log10_p", "critical_scale")[: 1 + with_scales]:
            tags = [f"{prefix}{stem}/{name}_{figure}" for name in QUARTILES]
            quartiles[f"{stem}: {figure}, median and quartiles"] = ["Margin", tags]
    writer.add_custom_scalars({"Headline": charts, "Quartiles of the panel": quartiles})
    _laid_out.add(writer)


def add_details(
    writer: Any, stem: str, records: Sequence[Record], summary: Summary, latest: Latest, step: int
) -> None:
    mean, error = Side(records, summary).level
    for tag, value in zip(
        _headline(stem), (mean, mean - 2 * error, min(mean + 2 * error, 0)), strict=True
    ):
        writer.add_scalar(tag, value, step)
    writer.add_histogram(f"{stem}/log10_p", latest.estimate.log10_p, step, bins=30)
    if (picture := sheet(records, latest)) is not None:
        writer.add_image(f"{stem}/weakest", np.array(picture), step, dataformats="HWC")


def kind_of(logger: Any) -> str | None:
    """By name, since each of Lightning's namespaces has its own class."""
    names = {cls.__name__ for cls in type(logger).__mro__}
    return next(iter(names & {"WandbLogger", "MLFlowLogger"}), None)


def curve(history: History, stage: str) -> Image.Image | None:
    """The mean with its band, which neither service draws; None without matplotlib."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return None
    figure, buffer = Figure((6.4, 3.6), layout="constrained"), io.BytesIO()
    history.plot_mean(figure.subplots(), stage=stage)
    figure.savefig(buffer, format="png")
    return Image.open(buffer)


def send(logger: Any, path: str, text: str, pictures: Mapping[str, Image.Image], step: int) -> None:
    """`text` is the content of the history file at `path`."""
    if kind_of(logger) == "WandbLogger":
        run = logger.experiment
        # A copy in the run's own folder, since the history's may be remote or another logger's.
        copy = os.path.join(run.dir, os.path.basename(path))
        replace_file(copy, text.encode())
        # Older releases always read the path as a pattern.
        literal = {"glob": False} if "glob" in inspect.signature(run.save).parameters else {}
        run.save(copy, base_path=run.dir, policy="now", **literal)
        for key, picture in pictures.items():
            logger.log_image(key, [picture], step=step)
        return
    logger.experiment.log_text(logger.run_id, text, os.path.basename(path))
    for key, picture in pictures.items():
        folder = re.sub(r"[^\w-]", "_", key)
        logger.experiment.log_image(logger.run_id, picture, f"{folder}/step_{step:08d}.png")
