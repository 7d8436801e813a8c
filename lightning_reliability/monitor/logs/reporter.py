"""Send one validation's results to the loggers, the history and its file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.figures.classes import panel_sketches
from lightning_reliability.engine.kinds.example import Example, label_text
from lightning_reliability.engine.kinds.tensors import Collator
from lightning_reliability.engine.names import for_mlflow
from lightning_reliability.engine.stages import Measurement
from lightning_reliability.errors import warn
from lightning_reliability.estimate import Estimate
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.noise.base import Noise, traits_of, unscaled
from lightning_reliability.noise.text import Texts, Typos
from lightning_reliability.report import latest, tensorboard, trackers
from lightning_reliability.report.history import History, add_validation
from lightning_reliability.report.history_file import HistoryFile
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.pictures import sheet
from lightning_reliability.report.record import Record, plain_row
from lightning_reliability.report.stored import history_name
from lightning_reliability.report.summary import Summary, provenance

_ON_THE_BAR = ("mean_log10_p", "population_mean_log10_p")


def _stems_now(trainer: Any, stems: dict[str, str]) -> dict[str, str]:
    return {name: f"test_{stem}" if trainer.testing else stem for name, stem in stems.items()}


def log_figures(
    trainer: Any, pl_module: Any, summaries: dict[str, Summary], stems: dict[str, str]
) -> None:
    stems = _stems_now(trainer, stems)
    mlflow = "MLFlowLogger" in map(trackers.kind_of, trainer.loggers)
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

    def record(
        self,
        trainer: Any,
        history: History,
        panel: Sequence[Example],
        collator: Collator | None,
        results: dict[str, Measurement],
        noises: dict[str, Noise],
    ) -> None:
        if not panel:
            return
        moment = (trainer.state.fn.value, trainer.current_epoch, trainer.global_step)
        rows, self.latest = {}, {}
        for name, each in results.items():
            rows[name] = list(_records(moment, panel, name, each.estimate, each.scales))
            examples, estimate = each.weakest
            latest_of = partial(
                _latest, collator=collator, moment=moment, noise=noises[name], boxes=each.boxes
            )
            each.summary.weakest = list(map(plain_row, _records(moment, examples, name, estimate)))
            each.summary.provenance = provenance()
            weakest = latest_of(examples, estimate) if examples else None
            self.latest[name] = replace(latest_of(panel, each.estimate), weakest=weakest)
        summaries = {(*moment, name): each.summary for name, each in results.items()}
        add_validation(history, [record for each in rows.values() for record in each], summaries)
        if not trainer.is_global_zero or trainer.fast_dev_run:
            return
        self._unpublished = {name: (rows[name], each.summary) for name, each in results.items()}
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
            for writer, logger_prefix in tensorboard.writers(trainer.loggers):
                tensorboard.add_layout(writer, bands, logger_prefix)
                for name, (records, summary) in results.items():
                    tensorboard.add_details(
                        writer, stems[name], records, summary, self.latest[name], step
                    )
        for logger in filter(trackers.kind_of, trainer.loggers):
            with _tolerated(f"to {trackers.kind_of(logger)}"):
                drawn = {}
                for name, (records, _) in results.items():
                    drawn[f"{stems[name]}/curve"] = trackers.curve(
                        history.select(noise=name), records[0].stage
                    )
                    # These show the user's data, and the service may be someone else's.
                    if self._save_counterexamples:
                        drawn[f"{stems[name]}/weakest"] = sheet(records, self.latest[name])
                pictures = {key: each for key, each in drawn.items() if each is not None}
                if self._file is not None:
                    trackers.send(logger, self._file.path, self._file.text, pictures, step)


def _latest(
    examples: Sequence[Example],
    estimate: Estimate,
    collator: Collator | None,
    moment: tuple[str, int, int],
    noise: Noise,
    boxes: dict[str, dict[str, Tensor]],
) -> Latest:
    collator = collator and collator.under(traits_of(noise))
    names = collator.inputs if collator else list(examples[0].parts)
    parts = {name: _together([each.parts[name] for each in examples]) for name in names}
    texts, typos = None, unscaled(noise)
    if collator is not None and isinstance(typos, Typos):
        batches = ({key: x[None] for key, x in each.parts.items()} for each in examples)
        texts = [Texts(typos, batch, str(collator.noisy)).text(0) for batch in batches]
    return Latest(
        parts if len(parts) > 1 else parts[names[0]],
        _together([each.y for each in examples if each.y is not None]),
        estimate,
        [each.input_id for each in examples],
        collator.noisy if collator else None,
        moment,
        texts=texts,
        boxes=[boxes.get(each.input_id, {}) for each in examples] if boxes else None,
    )


def _together(rows: list[Tensor]) -> Tensor | list[Tensor] | None:
    if len({row.shape for row in rows}) > 1:
        return rows
    return torch.stack(rows) if rows else None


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
    moment: tuple[str, int, int],
    panel: Sequence[Example],
    noise: str,
    estimate: Estimate,
    scales: Tensor | None = None,
) -> Iterator[Record]:
    classes = panel_sketches(estimate)
    for row, example in enumerate(panel):
        yield Record(
            *moment,
            noise=noise,
            input_id=example.input_id,
            index=example.index,
            label=label_text(example) if classes[row].label is None else str(classes[row].label),
            log10_p=float(estimate.log10_p[row]),
            log10_lower=float(estimate.log10_lower[row]),
            log10_upper=float(estimate.log10_upper[row]),
            status=estimate.status[row],
            calls=int(estimate.calls[row]),
            found=bool(estimate.found[row]),
            reason=estimate.reasons[row],
            critical_scale=None if scales is None else float(scales[row]),
            clean_class=classes[row].clean_class,
            failure_class=classes[row].rival,
        )
