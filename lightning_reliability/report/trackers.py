"""What W&B and MLflow get beyond the scalars: the history file, and pictures."""

from __future__ import annotations

import inspect
import io
import os
import re
from collections.abc import Mapping
from typing import Any

from PIL import Image

from lightning_reliability.report.files import replace_file
from lightning_reliability.report.history import History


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
