"""`Intake`: the rows that one rank is offered for one measurement, batch by batch."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Final

import numpy as np

from lightning_reliability.engine import notices
from lightning_reliability.engine.inputs.census import Loading, Register
from lightning_reliability.engine.inputs.panel import PanelChooser
from lightning_reliability.engine.inputs.selection import Selection, agreed_selection
from lightning_reliability.engine.kinds.example import Example, assign_seeds
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stream import Stream
from lightning_reliability.engine.tally import Tally


class Intake:
    """Counts every row, holds those of the survey, and hands the others to the `stream`.

    Args:
        tallies: Where the draws of streamed rows are entered, by noise.
        leader: The stream of another model, which has been offered the same rows.
    """

    def __init__(self, run: Run, tallies: Mapping[str, Tally], leader: Stream | None) -> None:
        settings = run.settings
        self.stream: Final = Stream(run, tallies, leader)
        self._run = run
        self._chooser = PanelChooser(settings.panel_size, settings.survey, run.memory.panel_ids)
        self._register = Register(run.runtime.rank)
        self._rows_without_objects = 0
        self._largest_batch = 0

    @property
    def rows(self) -> int:
        """How many rows this rank has been offered, with or without a label."""
        return len(self._register) + self._register.left_out.total() + self._rows_without_objects

    @property
    def rows_without_objects(self) -> int:
        """How many images were left out because a detector has nothing to miss in them."""
        return self._rows_without_objects

    @property
    def held(self) -> list[Example]:
        """The rows that this rank holds for the panel and the survey so far."""
        return list(self._chooser.held.values())

    def offer(
        self, examples: list[Example], real: int | None = None, origins: np.ndarray | None = None
    ) -> None:
        """Take the rows of one batch. This calls no model, so it may come in the middle of a step.

        Args:
            real: How many of the first rows are real, if a distributed sampler has padded them.
            origins: Where each row comes from, if that is known.
        """
        if not examples:
            return
        kept = self._run.call_by_loader[examples[0].source].kind.examples_that_count(examples)
        if real is not None:
            padding = set(map(id, examples[real:]))
            kept = [example for example in kept if id(example) not in padding]
        self._rows_without_objects += len(examples[:real]) - len(kept)
        self._largest_batch = max(self._largest_batch, len(examples))

        self._register.leave_out(example for example in kept if not example.labelled)
        labelled = [example for example in kept if example.labelled]
        if origins is not None and len(labelled) < len(examples):
            origins = origins[np.isin(list(map(id, examples)), list(map(id, labelled)))]
        self._register.enter(labelled, origins)
        self.stream.add(self._chooser.offer(labelled))

    def end_loader(self, source: int, dropped: int, unfair_sampler: str | None) -> None:
        """Note what a loader has done to its data set, once it has given its last batch."""
        may_hide_a_group = dropped > 0 and self._run.settings.group_by is not None
        self._register.note(Loading(source, dropped, may_hide_a_group, unfair_sampler))

    def catch_up(self, batches: float) -> None:
        """Between batches, give their draws to the rows that do not fit in memory.

        Args:
            batches: How many this rank will be offered in all; infinite if that is not known.
        """
        if not self.stream.is_full:
            return
        expected_rows = None
        if math.isfinite(batches):
            expected_rows = math.ceil(batches) * self._largest_batch
        held_rows = min(len(self._chooser.held), self._run.settings.survey)
        self.stream.flush(expected_rows, held_rows)

    def select(self) -> Selection:
        """Agree with the other ranks on the survey, and return it, as yet without a panel."""
        runtime = self._run.runtime
        census = self._register.census(runtime, self._run.grouping.expected)
        notices.warn_of_loaders(self._run.told, census)
        selection, dropped = agreed_selection(runtime, self._chooser, census)
        self.stream.add(dropped)
        if runtime.rank > 0 and self.stream.rounds is None:
            # These get the draws of one device, unless rows have passed, in either of two models.
            assign_seeds(self.stream.waiting, census.seed_of)
        return selection
