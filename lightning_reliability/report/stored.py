"""Find the runs that monitors have left in a folder."""

from __future__ import annotations

import re
from pathlib import Path

from lightning_reliability.report import latest
from lightning_reliability.report.history import History
from lightning_reliability.report.page import StoredRun

# More than this many in one report would be neither readable nor small enough to mail.
MOST_RUNS = 24


def history_files(place: Path, prefix: str) -> list[Path]:
    """The file itself, the folder's own, or else those of all the folders below it."""
    if place.is_file():
        return [place]
    if not place.is_dir():
        raise ValueError(f"{place} does not exist. Give a run's log folder, or its history file.")
    name = history_name(prefix)
    found = (
        [place / name]
        if (place / name).is_file()
        else sorted(place.rglob(name), key=_in_number_order)
    )
    # W&B and MLflow keep a copy of each run's file.
    found = [path for path in found if path.parent.name not in ("files", "artifacts")] or found
    if not found:
        raise ValueError(
            f"{place} holds no {name}. Give the folder that the run logged to, or `--prefix` if "
            "the monitor had another one."
        )
    return found


def history_name(prefix: str) -> str:
    return re.sub(r"[^\w.-]", "_", prefix) + ".csv"


def _in_number_order(path: Path) -> list[str]:
    return [part.zfill(12) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def load_runs(files: list[Path], max_megabytes: float) -> list[StoredRun]:
    """Each is named by as little of its path as tells it from the others."""
    if len(files) > MOST_RUNS:
        raise ValueError(f"That is {len(files)} runs, and the limit is {MOST_RUNS}. Name fewer.")
    paths = [file.resolve() for file in files]
    labels = [p.parent.parts if len({q.name for q in paths}) == 1 else p.parts for p in paths]
    depths = range(1, max(map(len, labels)) + 1)
    depth = next(
        (at for at in depths if len({each[-at:] for each in labels}) == len(set(labels))), 1
    )
    runs = []
    for file, label in zip(files, labels, strict=True):
        beside = latest.path_beside(str(file))
        history = History.load(file, max_megabytes=max_megabytes)
        examples = latest.load(beside, max_megabytes) if Path(beside).is_file() else {}
        runs.append(StoredRun("/".join(label[-depth:]), history, examples))
    return runs
