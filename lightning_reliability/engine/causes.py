"""What the failing draws of each row have shown of its values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.model.failing_draws import Causes

# What is kept on one rank. Beyond it, the input with the fewest failing draws gives way.
_MOST_BYTES = 2**26


@dataclass
class CauseTable:
    """What the failing draws have shown of each row on this rank, by key."""

    rows: dict[int, Causes] = field(default_factory=dict)

    def add(self, group: Sequence[Example], found: dict[int, Causes]) -> None:
        for place, new in found.items():
            if (old := self.rows.get(group[place].key)) is None or new.draws > old.draws:
                self.rows[group[place].key] = new._replace(
                    shift=new.shift.clone(), spread=new.spread.clone()
                )
        if found:
            room = max(1, _MOST_BYTES // (2 * new.shift.nbytes))
            self.rows = dict(sorted(self.rows.items(), key=lambda pair: -pair[1].draws)[:room])
