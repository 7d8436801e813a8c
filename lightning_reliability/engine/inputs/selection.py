"""The ranks agree on the panel and the survey."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.engine.inputs.panel import PanelChooser
from lightning_reliability.engine.kinds.example import Example, assign_seeds
from lightning_reliability.engine.runtime import Runtime


@dataclass(frozen=True)
class Selection:
    """The rows of a run that stay in memory. Those of other ranks are outlines here.

    Attributes:
        census: Every row of the set, whether it stays or not.
        order: The rows that stay, in the order in which they join the survey.
        candidates: The distinct inputs that the panel is the first few of.
        held: The rows that this rank has the values of, by key.
        panel: The panel in the order of its ids. Every rank has its values.
    """

    census: Census
    order: list[Example]
    candidates: list[Example]
    held: dict[int, Example]
    panel: list[Example]

    @property
    def panel_first(self) -> list[Example]:
        """The rows that stay, with the panel first."""
        panel_keys = {example.key for example in self.panel}
        others = [example for example in self.order if example.key not in panel_keys]
        return [*self.panel, *others]

    def without(self, runtime: Runtime, keys: Collection[int]) -> Selection:
        """Return the selection without some rows that have turned out to have no label.

        The next candidates take their places in the panel.
        """
        rest = Selection(
            census=self.census.without(np.array(list(keys), dtype=np.int64)),
            order=[example for example in self.order if example.key not in keys],
            candidates=[example for example in self.candidates if example.key not in keys],
            held={key: example for key, example in self.held.items() if key not in keys},
            panel=[],
        )
        return rest.with_panel(runtime, len(self.panel))

    def with_panel(self, runtime: Runtime, size: int) -> Selection:
        """Return the selection whose panel is the first `size` candidates."""
        keys = [example.key for example in self.candidates[:size]]
        panel = fetched(runtime, self.held, keys)
        return replace(self, panel=sorted(panel, key=lambda example: example.input_id))


def fetched(runtime: Runtime, held: Mapping[int, Example], keys: Sequence[int]) -> list[Example]:
    """Give every rank the rows with these keys, from whichever rank holds each.

    They are copies, and keep no batch alive.
    """
    local = [held[key].converted(torch.clone) for key in keys if key in held]
    by_key = {example.key: example for of_a_rank in runtime.gather(local) for example in of_a_rank}
    return [by_key[key] for key in keys]


def agreed_selection(
    runtime: Runtime, chooser: PanelChooser, census: Census
) -> tuple[Selection, list[Example]]:
    """Merge what the ranks have chosen.

    Returns:
        The selection, which has no panel yet, and the rows of this rank that it leaves out.
    """
    held = dict(chooser.held)
    outlines = []
    if runtime.world_size > 1:
        outlines = [example.outline() for example in held.values()]
    for examples, cutoffs in runtime.gather((outlines, chooser.cutoffs)):
        chooser.merge(examples, cutoffs)
    dropped = [held.pop(example.key) for example in chooser.prune() if example.key in held]
    assign_seeds(held.values(), census.seed_of)
    selection = Selection(
        census=census,
        order=chooser.in_order(),
        candidates=chooser.candidates(),
        held=held,
        panel=[],
    )
    return selection, dropped
