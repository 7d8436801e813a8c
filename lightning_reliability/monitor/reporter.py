"""Send one validation's results to the loggers, the history and its file.

`log_figures` logs the scalars at the epoch's end. A `Reporter` then records the results, and at
the loop's end publishes what is no scalar.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from lightning_reliability.engine.result import Result, history_of
from lightning_reliability.errors import warn
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.report import latest, loggers
from lightning_reliability.report.history import History, add_validation
from lightning_reliability.report.history_file import HistoryFile
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.pictures import sheet
from lightning_reliability.report.stored import history_name
from lightning_reliability.report.summary import Summary

# These figures also show in the trainer's progress bar.
_ON_THE_BAR = ("mean_log10_p", "population_mean_log10_p")


def log_figures(
    trainer: Any, pl_module: Any, summaries: Mapping[str, Summary], stems: Mapping[str, str]
) -> None:
    """Log each noise's figures as `<stem>/<figure>`. The summaries and stems are by noise."""
    stems = _stems_in_this_loop(trainer, stems)
    has_mlflow = "MLFlowLogger" in map(loggers.tracker_of, trainer.loggers)
    stems_for_loggers = _stems_for_mlflow(stems) if has_mlflow else stems
    for noise, stem in stems.items():
        for figure, value in summaries[noise].figures.items():
            # Every rank holds the same value; `max` keeps it exact, as a mean might not.
            log = partial(pl_module.log, value=value, sync_dist=True, reduce_fx="max")
            is_on_the_bar = figure in _ON_THE_BAR
            if stems_for_loggers[noise] == stem:
                log(f"{stem}/{figure}", prog_bar=is_on_the_bar)
            else:
                # Callbacks still find the key as the user wrote it.
                log(f"{stem}/{figure}", prog_bar=is_on_the_bar, logger=False)
                log(f"{stems_for_loggers[noise]}/{figure}")


def _stems_in_this_loop(trainer: Any, stems: Mapping[str, str]) -> dict[str, str]:
    """Return the stems, with `test_` before each in a test loop."""
    return {noise: f"test_{stem}" if trainer.testing else stem for noise, stem in stems.items()}


def _stems_for_mlflow(stems: Mapping[str, str]) -> dict[str, str]:
    """Spell out the letters of each stem that MLflow would refuse, or confuse with another.

    Lightning strips letters such as σ from MLflow's keys, and MLflow refuses what is then empty.
    """
    stripped = [_stripped(stem) for stem in stems.values()]
    safe_stems = {}
    for noise, stem in stems.items():
        is_distinct = stripped.count(_stripped(stem)) == 1
        has_no_empty_part = all(part.strip(".") for part in _stripped(stem).split("/"))
        safe_stems[noise] = stem if is_distinct and has_no_empty_part else _spelt_out(stem)
    return safe_stems


def _stripped(text: str) -> str:
    """Return what Lightning leaves of a key for MLflow."""
    return re.sub(r"[^a-zA-Z0-9_/. -]", "", text)


def _spelt_out(stem: str) -> str:
    """Put its name, such as `sigma`, in place of each letter that Lightning would strip."""
    spelt = ""
    for letter in stem:
        if _stripped(letter):
            spelt += letter
        else:
            spelt += unicodedata.name(letter, "_").rpartition(" ")[2].lower()
    return "/".join(part for part in spelt.split("/") if part.strip("."))


class Reporter:
    """Keeps the last validation's inputs, and writes what outlasts the run."""

    def __init__(self, prefix: str, save_counterexamples: bool) -> None:
        self._prefix = prefix
        self._save_counterexamples = save_counterexamples
        self._latest: dict[str, Latest] = {}
        self._file: HistoryFile | None = None
        self._unpublished: dict[str, Result] = {}

    @property
    def latest(self) -> dict[str, Latest]:
        """The inputs and counterexamples of the last validation that had any, by noise."""
        return self._latest

    def restore_latest(self, latest_by_noise: dict[str, Latest]) -> None:
        """Take the `latest` of a pickled monitor."""
        self._latest = latest_by_noise

    def record(self, trainer: Any, history: History, results: dict[str, Result]) -> None:
        """Add the results to the history, and on rank 0 write its file."""
        add_validation(history, history_of(results))
        latest_by_noise = {
            noise: result.latest for noise, result in results.items() if result.latest is not None
        }
        if not latest_by_noise:
            return
        self._latest = latest_by_noise
        if not trainer.is_global_zero or trainer.fast_dev_run:
            return
        self._unpublished = results
        with _tolerated("the history file"):
            path = f"{access.log_directory(trainer)}/{history_name(self._prefix)}"
            if self._file is None or self._file.path != path:
                self._file = HistoryFile(path)
            self._file.write(history.records, history.summaries)
            if self._save_counterexamples:
                latest.save(latest.path_beside(path), self._latest)

    def publish(
        self,
        trainer: Any,
        history: History,
        stems: Mapping[str, str],
        scales_by_stem: dict[str, bool],
    ) -> None:
        """Give the loggers the tables, pictures and file of the results that were last recorded.

        Args:
            scales_by_stem: Whether each stem of every monitor has critical scales.
        """
        results = self._unpublished
        self._unpublished = {}
        if not results:
            return
        stems = _stems_in_this_loop(trainer, stems)
        step = access.logged_step(trainer)
        with _tolerated("to TensorBoard"):
            for writer, logger_prefix in loggers.tensorboard_writers(trainer.loggers):
                loggers.add_layout(writer, scales_by_stem, logger_prefix)
                for noise, result in results.items():
                    records = list(result.records)
                    inputs = self._latest[noise]
                    loggers.add_details(writer, stems[noise], records, result.summary, inputs, step)
        for logger in trainer.loggers:
            if not loggers.tracker_of(logger):
                continue
            with _tolerated(f"to {loggers.tracker_of(logger)}"):
                pictures = self._pictures(history, results, stems)
                if self._file is not None:
                    loggers.send_to_tracker(
                        logger, self._file.path, self._file.text, pictures, step
                    )

    def _pictures(
        self, history: History, results: Mapping[str, Result], stems: Mapping[str, str]
    ) -> dict[str, Any]:
        """Draw each noise's pictures for a tracking service, by key, as far as that can be done."""
        pictures = {}
        for noise, result in results.items():
            records = list(result.records)
            curve = loggers.mean_picture(history.select(noise=noise), records[0].stage)
            pictures[f"{stems[noise]}/curve"] = curve
            # These show the user's data, and the service may be someone else's.
            if self._save_counterexamples:
                pictures[f"{stems[noise]}/weakest"] = sheet(records, self._latest[noise])
        return {key: picture for key, picture in pictures.items() if picture is not None}


@contextmanager
def _tolerated(what: str) -> Iterator[None]:
    """Turn any error in writing `what` into a warning, since no report is worth a training run."""
    try:
        yield
    except Exception as error:
        warn(
            f"Could not write {what} ({type(error).__name__}: {error}). Training goes on, the "
            "results stay in `monitor.history`, and the next validation tries again."
        )
