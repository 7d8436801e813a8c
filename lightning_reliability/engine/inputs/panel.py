"""The panel and the survey: the inputs with the smallest content hashes.

That choice does not depend on order, batch size or the number of processes, and needs no input to
be stored for a resumed run to make it again.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from lightning_reliability.engine.inputs.census import KEYS
from lightning_reliability.engine.kinds.batch_rows import batch_of
from lightning_reliability.engine.kinds.example import Example, move_out

# The most that the surveyed inputs take on each rank, on the CPU. Larger inputs are fewer.
SURVEY_BYTES = 2**28
# A group gets at least survey / (this × groups) rows, so that small ones are taken whole.
_GROUP_SHARES = 2

# A row's key, moved past all keys unless the row is preferred. The smallest come first.
Rank = int
_LAST: Rank = 2 * (KEYS + 1)


class PanelChooser:
    """Keeps the best rows of all that it is offered; `preferred` inputs come first.

    It holds `size` distinct inputs for the panel, and about `survey` rows in all, as far as they
    fit in `SURVEY_BYTES`.

    Attributes:
        cutoffs: By group, the best row that did not fit. Nothing after it joins the survey.
    """

    def __init__(self, size: int | None, survey: int, preferred: Collection[str] = ()) -> None:
        self._size, self._survey, self._preferred = size, survey, set(preferred)
        self.held: dict[int, Example] = {}
        self.cutoffs: dict[Any, Rank] = {}
        self._panel_cutoff, self._bytes, self._groups = _LAST, 0, set[Any]()

    def offer(self, examples: Sequence[Example]) -> list[Example]:
        """Gives the rows that it does not hold, or holds no longer."""
        taken = []
        passed = []
        self._groups.update(each.group for each in examples)
        for each in examples:
            rank = self._rank(each)
            if rank < self.cutoffs.get(each.group, _LAST) or rank <= self._panel_cutoff:
                taken.append(each)
            else:
                passed.append(each)
        move_out(taken)
        self.held.update((each.key, each) for each in taken)
        self._bytes += sum(each.nbytes for each in taken)
        crowded = self._size is not None and len(self.held) > 2 * (self._survey + self._size)
        return passed + self.prune() if crowded or self._bytes > SURVEY_BYTES else passed

    def merge(self, examples: Iterable[Example], cutoffs: Mapping[Any, Rank]) -> None:
        """With what another rank holds."""
        self.held = {each.key: each for each in examples} | self.held
        self._groups |= {*cutoffs, *(each.group for each in self.held.values())}
        for group, rank in cutoffs.items():
            self._cut(group, rank)

    def prune(self) -> list[Example]:
        """Drop the rows that do not fit, and give them."""
        if self._size is None:
            return []
        panel, dropped, self._bytes = self.candidates()[: self._size], [], 0
        if len(panel) == self._size:
            self._panel_cutoff = self._rank(panel[-1])
        needed, full = {each.key for each in panel}, False
        for place, each in self._places():
            full = full or place >= self._survey or self._bytes + each.nbytes > SURVEY_BYTES
            late = full or self._rank(each) >= self.cutoffs.get(each.group, _LAST)
            if late and each.key not in needed:
                self._cut(each.group, self._rank(each))
                dropped.append(self.held.pop(each.key))
            else:
                self._bytes += each.nbytes
        # The memory of a dropped row is freed only once the others have left its batch.
        thinned = {batch_of(each.parts) for each in dropped} - {None}
        move_out([each for each in self.held.values() if batch_of(each.parts) in thinned])
        return dropped

    def in_order(self) -> list[Example]:
        """Any first few of these hold a random sample of each group."""
        return [each for _, each in self._places()]

    def candidates(self) -> list[Example]:
        """For the panel: each input's first row, as far as no input before it is missing."""
        firsts: dict[str, Example] = {}
        cutoff = min(self.cutoffs.values(), default=_LAST)
        for each in sorted(self.held.values(), key=self._rank):
            known = firsts.get(each.input_id)
            if known is not None and _index(each) < _index(known) and not each.is_copy:
                firsts[each.input_id] = each
            elif known is None and not each.is_copy:
                if len(firsts) >= (self._size or math.inf) and self._rank(each) >= cutoff:
                    break
                firsts[each.input_id] = each
        return list(firsts.values())

    def _places(self) -> Iterator[tuple[int, Example]]:
        """A row's place in the whole set, or sooner if few of its group come before it."""
        ranked = sorted(self.held.values(), key=self._rank)
        places = []
        before = Counter[Any]()
        for place, each in enumerate(ranked):
            places.append(min(place, _GROUP_SHARES * len(self._groups) * before[each.group]))
            before[each.group] += 1
        for row in sorted(range(len(ranked)), key=places.__getitem__):
            yield places[row], ranked[row]

    def _cut(self, group: Any, rank: Rank) -> None:
        self.cutoffs[group] = min(rank, self.cutoffs.get(group, _LAST))

    def _rank(self, example: Example) -> Rank:
        if example.input_id in self._preferred and not example.is_copy:
            return example.key
        return KEYS + 1 + example.key


def _index(example: Example) -> float:
    return math.inf if example.index is None else example.index
