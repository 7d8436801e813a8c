"""The ranks agree on the panel and the survey, within what the budget pays for."""

from __future__ import annotations

from dataclasses import dataclass, replace

from lightning_reliability.engine.inputs.panel import PanelChooser
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.runtime import Runtime


@dataclass
class Selection:
    """The inputs of a run.

    Attributes:
        panel: Whole on every rank, in the order of the ids.
        survey: In the order of choice, the panel among its first. Empty where it adds nothing.
        held: The surveyed inputs that this rank sketches, by id. The others are outlines here.
        offered: The number of inputs that these were chosen from.
        ranked: Their ids in the order of choice.
    """

    panel: list[Example]
    survey: list[Example]
    held: dict[str, Example]
    offered: int
    ranked: list[str]

    @property
    def in_order(self) -> list[Example]:
        """The panel and then the rest of the survey; empty where that adds nothing."""
        rest = self.survey[len(self.panel) :]
        return [*self.panel, *rest] if rest else []

    def shrunk(self, size: int) -> Selection:
        kept = set(self.ranked[:size])
        return replace(self, panel=[example for example in self.panel if example.input_id in kept])


def agree(runtime: Runtime, chooser: PanelChooser, size: int | None, survey: int) -> Selection:
    own = {example.input_id: example for example in chooser.ranked()}
    outlines = [example.outline() for example in own.values()]
    offers = runtime.gather((outlines, chooser.cutoff, chooser.offered))
    for examples, cutoff, _ in offers:
        chooser.merge(examples, cutoff)
    ranked = chooser.ranked()
    # Where several ranks have an input, the first of them keeps it.
    earlier = {each.input_id for examples, _, _ in offers[: runtime.rank] for each in examples}
    held = {
        each.input_id: replace(own[each.input_id], index=each.index)
        for each in ranked
        if each.input_id in own and each.input_id not in earlier
    }
    mine = [held[each.input_id] for each in ranked[:size] if each.input_id in held]
    panel = [example for examples in runtime.gather(mine) for example in examples]
    offered = len(ranked) if chooser.cutoff is None else sum(count for _, _, count in offers)
    panel.sort(key=lambda example: example.input_id)
    return Selection(panel, ranked[:survey], held, offered, [each.input_id for each in ranked])
