"""Send one validation's results to the loggers, the history and its file."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from lightning_reliability.engine.result import Result, add_to
from lightning_reliability.errors import warn
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.report import latest, loggers
from lightning_reliability.report.history import History
from lightning_reliability.report.history_file import HistoryFile
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.pictures import sheet
from lightning_reliability.report.record import Record
from lightning_reliability.report.stored import history_name
from lightning_reliability.report.summary import Summary

_ON_THE_BAR = ("mean_log10_p", "population_mean_log10_p")


def _stems_now(trainer: Any, stems: dict[str, str]) -> dict[str, str]:
    return {name: f"test_{stem}" if trainer.testing else stem for name, stem in stems.items()}


def log_figures(
    trainer: Any, pl_module: Any, summaries: dict[str, Summary], stems: dict[str, str]
) -> None:
    stems = _stems_now(trainer, stems)
    mlflow = "MLFlowLogger" in map(loggers.kind_of, trainer.loggers)
    logged = for_mlflow(stems) if mlflow else stems
    for name, stem in stems.items():
        for figure, value in summaries[name].figures.items():
            # Every rank holds the same value; `max` keeps it exact, as a mean might not.
            log = partial(pl_module.log, value=value, sync_dist=True, reduce_fx="max")
            renamed = logged[name] != stem
            log(
                f"{stem}/{figure}",
                prog_bar=figure in _ON_THE_BAR,
                logger=False if renamed else None,
            )
            if renamed:
                log(f"{logged[name]}/{figure}")


class Reporter:
    """Keeps the `latest` results by noise, and writes what outlasts the run."""

    def __init__(self, prefix: str, save_counterexamples: bool) -> None:
        self._prefix, self._save_counterexamples = prefix, save_counterexamples
        self._file: HistoryFile | None = None
        self._unpublished: dict[str, tuple[list[Record], Summary]] = {}
        self.latest: dict[str, Latest] = {}

    def record(self, trainer: Any, history: History, results: dict[str, Result]) -> None:
        if not (found := add_to(history, results)):
            return
        self.latest = found
        if not trainer.is_global_zero or trainer.fast_dev_run:
            return
        self._unpublished = {name: (list(x.records), x.summary) for name, x in results.items()}
        with _tolerated("the history file"):
            path = f"{access.log_directory(trainer)}/{history_name(self._prefix)}"
            if self._file is None or self._file.path != path:
                self._file = HistoryFile(path)
            self._file.write(history.records, history.summaries)
            if self._save_counterexamples:
                latest.save(latest.path_beside(path), self.latest)

    def publish(
        self, trainer: Any, history: History, stems: dict[str, str], bands: dict[str, bool]
    ) -> None:
        """Give the loggers what is no scalar."""
        results, self._unpublished = self._unpublished, {}
        if not results:
            return
        stems, step = _stems_now(trainer, stems), access.logged_step(trainer)
        with _tolerated("to TensorBoard"):
            for writer, logger_prefix in loggers.writers(trainer.loggers):
                loggers.add_layout(writer, bands, logger_prefix)
                for name, (records, summary) in results.items():
                    loggers.add_details(
                        writer, stems[name], records, summary, self.latest[name], step
                    )
        for logger in filter(loggers.kind_of, trainer.loggers):
            with _tolerated(f"to {loggers.kind_of(logger)}"):
                drawn = {}
                for name, (records, _) in results.items():
                    drawn[f"{stems[name]}/curve"] = loggers.curve(
                        history.select(noise=name), records[0].stage
                    )
                    # These show the user's data, and the service may be someone else's.
                    if self._save_counterexamples:
                        drawn[f"{stems[name]}/weakest"] = sheet(records, self.latest[name])
                pictures = {key: each for key, each in drawn.items() if each is not None}
                if self._file is not None:
                    loggers.send(logger, self._file.path, self._file.text, pictures, step)


@contextmanager
def _tolerated(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A report is never worth a training run.
        warn(
            f"Could not write {what} ({type(error).__name__}: {error}). Training goes on, the "
            "results stay in `monitor.history`, and the next validation tries again."
        )


def for_mlflow(stems: dict[str, str]) -> dict[str, str]:
    """Lightning strips letters such as σ from its keys, and MLflow refuses what is then empty.

    Where that would fail or merge two noises, the letters are spelt out.
    """

    def stripped(stem: str) -> str:
        return re.sub(r"[^a-zA-Z0-9_/. -]", "", stem)

    def spelt(letter: str) -> str:
        return stripped(letter) or unicodedata.name(letter, "_").rpartition(" ")[2].lower()

    def safe(stem: str) -> str:
        lone = sum(stripped(each) == stripped(stem) for each in stems.values()) == 1
        if lone and all(part.strip(".") for part in stripped(stem).split("/")):
            return stem
        return "/".join(part for part in "".join(map(spelt, stem)).split("/") if part.strip("."))

    return {name: safe(stem) for name, stem in stems.items()}
