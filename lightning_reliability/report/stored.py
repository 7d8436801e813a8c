"""Find the runs that monitors have left in a folder."""

from __future__ import annotations

import re
from pathlib import Path

from lightning_reliability.report import latest
from lightning_reliability.report.history import History
from lightning_reliability.report.page import StoredRun

# More runs than this in one report would be neither readable nor small enough to mail.
MOST_RUNS = 24


def history_files(place: Path, prefix: str) -> list[Path]:
    """Return the file itself, the folder's own history, or else those of all folders below it."""
    if place.is_file():
        return [place]
    if not place.is_dir():
        raise ValueError(f"{place} does not exist. Give a run's log folder, or its history file.")
    name = history_name(prefix)
    if (place / name).is_file():
        return [place / name]
    files = sorted(place.rglob(name), key=_in_number_order)
    if not files:
        raise ValueError(
            f"{place} holds no {name}. Give the folder that the run logged to, or `--prefix` if "
            "the monitor had another one."
        )
    # W&B and MLflow keep a copy of each run's file.
    originals = [file for file in files if file.parent.name not in ("files", "artifacts")]
    return originals if originals else files


def history_name(prefix: str) -> str:
    """Return the name of the history file of a monitor with this prefix."""
    return re.sub(r"[^\w.-]", "_", prefix) + ".csv"


def _in_number_order(path: Path) -> list[str]:
    """Return a key that sorts `version_2` before `version_10`."""
    return [part.zfill(12) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def load_runs(files: list[Path], max_megabytes: float) -> list[StoredRun]:
    """Load each history file, with the counterexamples beside it if there are any."""
    if len(files) > MOST_RUNS:
        raise ValueError(f"That is {len(files)} runs, and the limit is {MOST_RUNS}. Name fewer.")
    runs = []
    for file, name in zip(files, _run_names(files), strict=True):
        history = History.load(file, max_megabytes=max_megabytes)
        beside = latest.path_beside(str(file))
        counterexamples = latest.load(beside, max_megabytes) if Path(beside).is_file() else {}
        runs.append(StoredRun(name, history, counterexamples))
    return runs


def _run_names(files: list[Path]) -> list[str]:
    """Name each run by as little of the end of its path as tells it from the others."""
    paths = [file.resolve() for file in files]
    if len({path.name for path in paths}) == 1:
        paths = [path.parent for path in paths]
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(set(paths)):
        depth += 1
    return ["/".join(path.parts[-depth:]) for path in paths]
