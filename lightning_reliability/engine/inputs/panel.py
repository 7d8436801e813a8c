"""The panel and the survey: the inputs with the smallest content hashes.

That choice does not depend on order, batch size or the number of processes, and needs no input to
be stored for a resumed run to make it again.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence

import torch

from lightning_reliability.engine.kinds.example import Example

# The most that the surveyed inputs take on each rank, on the CPU. Larger inputs are fewer.
SURVEY_BYTES = 2**28


class PanelChooser:
    """Keeps the best candidates of all that it is offered; `preferred` ones come first.

    The first `size` are the panel. Up to `survey` are kept in all, as far as they fit in
    `SURVEY_BYTES`.

    Attributes:
        offered: The number of rows so far.
    """

    def __init__(self, size: int | None, survey: int, preferred: Collection[str] = ()) -> None:
        self._size, self._survey, self._preferred = size, survey, set(preferred)
        self._examples: dict[str, Example] = {}
        self.offered = 0
        # The best candidate that did not fit. Nothing after it may join, whatever its size.
        self.cutoff: tuple[bool, str] | None = None

    def offer(self, examples: Sequence[Example]) -> None:
        self.offered += len(examples)
        examples = [
            each for each in examples if self.cutoff is None or self._rank(each) < self.cutoff
        ]
        if examples:
            self.merge(examples)
        for example in examples:
            if self._examples.get(example.input_id) is example:
                # The step may change its batch in place, and a view would keep all of it alive.
                self._examples[example.input_id] = example.converted(torch.clone)

    def merge(self, examples: Iterable[Example], cutoff: tuple[bool, str] | None = None) -> None:
        """Copies of one input, such as a distributed sampler's padding, count once."""
        for example in examples:
            known = self._examples.get(example.input_id)
            if known is None or _place(example) < _place(known):
                self._examples[example.input_id] = example
        self.cutoff = min(filter(None, (cutoff, self.cutoff)), default=None)
        if self._size is None:
            return
        ranked, held = self.ranked(), 0
        for count, example in enumerate(ranked):
            held += example.nbytes
            late = self.cutoff is not None and self._rank(example) >= self.cutoff
            if late or (count >= self._size and (count >= self._survey or held > SURVEY_BYTES)):
                self.cutoff = self.cutoff if late else self._rank(example)
                self._examples = {each.input_id: each for each in ranked[:count]}
                return

    def ranked(self) -> list[Example]:
        return sorted(self._examples.values(), key=self._rank)

    def _rank(self, example: Example) -> tuple[bool, str]:
        return example.input_id not in self._preferred, example.input_id


def _place(example: Example) -> float:
    return math.inf if example.index is None else example.index
