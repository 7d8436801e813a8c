"""The ranks agree on the panel and the survey."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.engine.inputs.panel import PanelChooser
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.runtime import Runtime


@dataclass(frozen=True)
class Selection:
    """The rows of a run that stay in memory. Those of other ranks are outlines here.

    Attributes:
        order: All of them, in the order of choice.
        candidates: The distinct inputs that the panel is the first few of.
        held: Those that this rank has the values of, by key.
        panel: Whole on every rank, in the order of the ids.
    """

    census: Census
    order: list[Example]
    candidates: list[Example]
    held: dict[int, Example]
    panel: list[Example]

    @property
    def in_order(self) -> list[Example]:
        """The panel, and then the others."""
        keys = {each.key for each in self.panel}
        return [*self.panel, *(each for each in self.order if each.key not in keys)]

    def without(self, runtime: Runtime, keys: Collection[int]) -> Selection:
        """These rows turn out to have no label. The next candidates take their place."""
        rest = Selection(
            census=self.census.without(np.array(list(keys), dtype=np.int64)),
            order=[each for each in self.order if each.key not in keys],
            candidates=[each for each in self.candidates if each.key not in keys],
            held={key: each for key, each in self.held.items() if key not in keys},
            panel=[],
        )
        return rest.with_panel(runtime, len(self.panel))

    def with_panel(self, runtime: Runtime, size: int) -> Selection:
        panel = fetched(runtime, self.held, [each.key for each in self.candidates[:size]])
        return replace(self, panel=sorted(panel, key=lambda example: example.input_id))


def fetched(runtime: Runtime, held: Mapping[int, Example], keys: Sequence[int]) -> list[Example]:
    """With their values on every rank, from whichever holds them. They keep no batch alive."""
    parts = runtime.gather([held[key].converted(torch.clone) for key in keys if key in held])
    whole = {each.key: each for part in parts for each in part}
    return [whole[key] for key in keys]


def agree(
    runtime: Runtime, chooser: PanelChooser, census: Census
) -> tuple[Selection, list[Example]]:
    """The selection without a panel yet, and this rank's rows that it leaves out."""
    own = dict(chooser.held)
    outlines = [each.outline() for each in own.values()] if runtime.world_size > 1 else []
    for examples, cutoffs in runtime.gather((outlines, chooser.cutoffs)):
        chooser.merge(examples, cutoffs)
    dropped = [own.pop(each.key) for each in chooser.prune() if each.key in own]
    for each in own.values():
        each.seed = census.seed_of(each.key)
    return Selection(census, chooser.in_order(), chooser.candidates(), own, []), dropped
