"""Choose the rows that stay in memory, while the rest of the set streams past.

The panel is the few distinct inputs that get a full estimate. The survey is the larger sample that
is kept for rough guesses. Both are the inputs with the smallest content hashes. That choice does
not depend on order, batch size or the number of processes, and needs no input to be stored for a
resumed run to make it again.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from lightning_reliability.engine.inputs.census import LARGEST_KEY
from lightning_reliability.engine.kinds.batch_rows import batch_of
from lightning_reliability.engine.kinds.example import Example, move_out

# The most that the surveyed inputs take on each rank, on the CPU. Larger inputs are fewer.
SURVEY_BYTES = 2**28
# A group gets at least survey / (this × groups) rows, so that small ones are taken whole.
_GROUP_SHARES = 2
# Pruning sorts all the rows, so it waits until this many times as many are held as will stay.
_CROWDING = 2

# A row's key, moved past all keys unless the row is preferred. The smallest are chosen first.
Priority = int
_NOT_PREFERRED: Priority = LARGEST_KEY + 1
_AFTER_ALL: Priority = 2 * _NOT_PREFERRED


class PanelChooser:
    """Keeps the rows that come first by their `Priority`, of all that it is offered.

    It holds `size` distinct inputs for the panel, and about `survey` rows in all, as far as they
    fit in `SURVEY_BYTES`.

    Args:
        size: None keeps every row.
        preferred: The ids of inputs that come before all others, such as a checkpoint's panel.

    Attributes:
        held: The rows that it keeps, by key.
        cutoffs: By group, the first priority that did not fit. Nothing after it joins the survey.
    """

    def __init__(self, size: int | None, survey: int, preferred: Collection[str] = ()) -> None:
        self.held: dict[int, Example] = {}
        self.cutoffs: dict[Any, Priority] = {}
        self._size = size
        self._survey = survey
        self._preferred = set(preferred)
        self._last_of_panel = _AFTER_ALL
        self._held_bytes = 0
        self._groups: set[Any] = set()

    def offer(self, examples: Sequence[Example]) -> list[Example]:
        """Keep the rows that may be chosen, and return those that it does not hold, or no more."""
        self._groups.update(example.group for example in examples)
        taken = []
        passed = []
        for example in examples:
            priority = self._priority(example)
            cutoff = self.cutoffs.get(example.group, _AFTER_ALL)
            if priority < cutoff or priority <= self._last_of_panel:
                taken.append(example)
            else:
                passed.append(example)
        move_out(taken)
        self.held.update((example.key, example) for example in taken)
        self._held_bytes += sum(example.nbytes for example in taken)
        if self._is_crowded():
            passed += self.prune()
        return passed

    def merge(self, examples: Iterable[Example], cutoffs: Mapping[Any, Priority]) -> None:
        """Add the rows and the cutoffs of another rank. A row that is held here stays as it is."""
        self.held = {example.key: example for example in examples} | self.held
        self._groups.update(cutoffs)
        self._groups.update(example.group for example in self.held.values())
        for group, priority in cutoffs.items():
            self._lower_cutoff(group, priority)

    def prune(self) -> list[Example]:
        """Drop the rows that do not fit, and return them. The panel always stays."""
        if self._size is None:
            return []
        panel = self.candidates()[: self._size]
        if len(panel) == self._size:
            self._last_of_panel = self._priority(panel[-1])
        dropped = self._drop_late_rows(panel_keys={example.key for example in panel})

        # The memory of a dropped row is freed only once the others have left its batch.
        thinned = {batch_of(example.parts) for example in dropped} - {None}
        move_out([example for example in self.held.values() if batch_of(example.parts) in thinned])
        return dropped

    def in_order(self) -> list[Example]:
        """Return the rows in an order of which any first few hold a random sample of each group."""
        return [example for _, example in self._turns()]

    def candidates(self) -> list[Example]:
        """Return the distinct inputs that the panel is the first few of.

        Each is its input's first row in the data set. Beyond the panel's size, the list ends where
        a row before it has been dropped.
        """
        wanted = self._size if self._size else math.inf
        first_dropped = min(self.cutoffs.values(), default=_AFTER_ALL)
        first_rows: dict[str, Example] = {}
        for example in self._by_priority():
            if example.is_copy:
                continue
            on_another_rank = first_rows.get(example.input_id)
            if on_another_rank is None:
                if len(first_rows) >= wanted and self._priority(example) >= first_dropped:
                    break
                first_rows[example.input_id] = example
            elif _index_or_last(example) < _index_or_last(on_another_rank):
                first_rows[example.input_id] = example
        return list(first_rows.values())

    def _is_crowded(self) -> bool:
        if self._size is None:
            return False
        most_rows = _CROWDING * (self._survey + self._size)
        return len(self.held) > most_rows or self._held_bytes > SURVEY_BYTES

    def _drop_late_rows(self, panel_keys: set[int]) -> list[Example]:
        """Drop the rows whose turn comes once the survey is full, or after their group's cutoff."""
        self._held_bytes = 0
        is_full = False
        dropped = []
        for turn, example in self._turns():
            if not is_full:
                is_full = turn >= self._survey or self._held_bytes + example.nbytes > SURVEY_BYTES
            priority = self._priority(example)
            is_late = is_full or priority >= self.cutoffs.get(example.group, _AFTER_ALL)
            if is_late and example.key not in panel_keys:
                self._lower_cutoff(example.group, priority)
                dropped.append(self.held.pop(example.key))
            else:
                self._held_bytes += example.nbytes
        return dropped

    def _turns(self) -> Iterator[tuple[int, Example]]:
        """Yield each row with its turn to join the survey, the earliest first.

        A row's turn is its place by priority, or sooner if few of its group come before it.
        """
        examples = self._by_priority()
        turns_between_members = _GROUP_SHARES * len(self._groups)
        members_before = Counter[Any]()
        turns = []
        for place, example in enumerate(examples):
            turns.append(min(place, turns_between_members * members_before[example.group]))
            members_before[example.group] += 1
        for place in sorted(range(len(examples)), key=turns.__getitem__):
            yield turns[place], examples[place]

    def _by_priority(self) -> list[Example]:
        return sorted(self.held.values(), key=self._priority)

    def _lower_cutoff(self, group: Any, priority: Priority) -> None:
        self.cutoffs[group] = min(priority, self.cutoffs.get(group, _AFTER_ALL))

    def _priority(self, example: Example) -> Priority:
        if example.input_id in self._preferred and not example.is_copy:
            return example.key
        return _NOT_PREFERRED + example.key


def _index_or_last(example: Example) -> float:
    return math.inf if example.index is None else example.index
