"""What an evaluation shows while it runs: progress bars, and its first figures."""

from __future__ import annotations

import math
import time
from functools import partial

from lightning.pytorch.utilities import rank_zero_info
from tqdm.auto import tqdm

from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.notices import announce_rest
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.tally import PlainAnswer
from lightning_reliability.monitor.progress import DELAY, tqdm_line
from lightning_reliability.report.text import percent

# The figures in a progress bar take at most this share of the time.
_FOR_FIGURES = 0.02
# A progress bar has room for this many metrics.
_MOST_METRICS = 3
# The rest of the work is announced if it takes more seconds than this.
_WORTH_SAYING = 5.0


def bar_of_calls(run: Run, calls: float, *, is_wanted: bool, postfix: str = "") -> tqdm:
    """Open a progress bar for so many calls under each noise, over all ranks."""
    total = None
    if math.isfinite(calls):
        total = int(calls * len(run.settings.simulations) / run.runtime.world_size)
    is_shown = is_wanted and run.runtime.rank == 0
    return tqdm_line(run.settings.prefix, total, disable=not is_shown, postfix=postfix)


def answer_text(noise: str, answer: PlainAnswer) -> str:
    """Write the error rate and the first metrics of the plain draws in one line."""
    parts = []
    if "population_error_rate" in answer.figures:
        parts.append(f"{percent(answer.figures['population_error_rate'])} fail")
    for key, (clean, noisy, *_) in list(answer.metrics.items())[:_MOST_METRICS]:
        parts.append(f"{key} {clean:.3g} -> {noisy:.3g}")
    return f"{noise}: {', '.join(parts)}"


def show_figures(measurement: Measurement, line: tqdm) -> None:
    """Keep the figures of the plain draws so far at the end of a progress bar."""
    due = time.monotonic() + DELAY / 2

    def show(noise: str) -> None:
        nonlocal due
        start = time.monotonic()
        if line.disable or start < due:
            return
        answer = measurement.tallies[noise].answer(None, not measurement.run.unscored)
        line.set_postfix_str(answer_text(noise, answer), refresh=False)
        due = start + (time.monotonic() - start) / _FOR_FIGURES

    for noise, tally in measurement.tallies.items():
        tally.report_counts_to(partial(show, noise))


def announce_first_figures(measurement: Measurement, figures: list[str], calls: float) -> None:
    """Print the first round's figures, if the `calls` left under each noise will take long."""
    run = measurement.run
    all_calls = int(calls * len(run.settings.simulations)) if math.isfinite(calls) else None
    expected_calls = all_calls or run.calls_an_input * len(measurement.selection.panel)
    seconds_a_call = run.dry_runs.first.seconds_a_call / run.runtime.world_size
    if figures and expected_calls * seconds_a_call > _WORTH_SAYING and run.runtime.rank == 0:
        so_far = f"{run.settings.prefix}, from one draw a row. {'. '.join(figures)}."
        rank_zero_info(f"{so_far} {announce_rest(all_calls, seconds_a_call)}")
