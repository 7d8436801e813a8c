"""Send one validation's results to the loggers, the history and its file."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from lightning_reliability.errors import warn
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.measurement import Measurement
from lightning_reliability.monitor.panel import Member, label_text
from lightning_reliability.report import tensorboard
from lightning_reliability.report.history import History, add_validation
from lightning_reliability.report.history_file import HistoryFile
from lightning_reliability.report.record import Record


class Reporter:
    def __init__(self, prefix: str) -> None:
        self._name = re.sub(r"[^\w.-]", "_", prefix) + ".csv"
        self._file: HistoryFile | None = None

    def report(
        self,
        trainer: Any,
        pl_module: Any,
        history: History,
        panel: Sequence[Member],
        results: dict[str, Measurement],
        stems: dict[str, str],
        bands: dict[str, bool],
    ) -> None:
        if trainer.testing:
            stems = {name: f"test_{stem}" for name, stem in stems.items()}
        for name, result in results.items():
            for figure, value in result.figures.items():
                # Every rank holds the same value; `max` keeps it exact, as a mean might not.
                pl_module.log(
                    f"{stems[name]}/{figure}",
                    value,
                    prog_bar=figure in ("mean_log10_p", "population_mean_log10_p"),
                    sync_dist=True,
                    reduce_fx="max",
                )
        add_validation(
            history,
            [
                row
                for name, result in results.items()
                for row in _records(trainer, panel, name, result)
            ],
        )
        if not trainer.is_global_zero or trainer.fast_dev_run or not panel:
            return
        with _tolerated("the history file"):
            path = f"{access.log_directory(trainer)}/{self._name}"
            if self._file is None or self._file.path != path:
                self._file = HistoryFile(path)
            self._file.write(history.records)
        with _tolerated("to TensorBoard"):
            for writer in tensorboard.writers(trainer.loggers):
                tensorboard.add_layout(writer, bands)
                for name, result in results.items():
                    images = [member.x for member in panel]
                    tensorboard.add_details(
                        writer, stems[name], result.estimate, images, trainer.global_step
                    )


@contextmanager
def _tolerated(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A report is never worth a training run.
        warn(
            f"Could not write {what} ({type(error).__name__}: {error}). Training goes on, the "
            "results stay in `monitor.history`, and the next validation tries again."
        )


def _records(
    trainer: Any, panel: Sequence[Member], noise: str, result: Measurement
) -> Iterator[Record]:
    estimate = result.estimate
    for row, member in enumerate(panel):
        yield Record(
            stage=trainer.state.fn.value,
            epoch=trainer.current_epoch,
            step=trainer.global_step,
            noise=noise,
            input_id=member.input_id,
            index=member.index,
            label=label_text(member),
            log10_p=float(estimate.log10_p[row]),
            log10_lower=float(estimate.log10_lower[row]),
            log10_upper=float(estimate.log10_upper[row]),
            status=estimate.status[row],
            calls=int(estimate.calls[row]),
            found=bool(estimate.found[row]),
            reason=estimate.reasons[row],
            critical_scale=None if result.scales is None else float(result.scales[row]),
        )
