"""Every row that the loaders gave, with a key and a group for each.

Keys are as good as random, so the rows of a group below any key are a random sample of it.
"""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.tensors.randomness import mixed

KEYS = 2**63 - 1
# A key ends in its rank, so that copies on several ranks get draws of their own.
_RANK_BITS = 12


class Coverage(NamedTuple):
    """Of some rows, each [rows].

    Attributes:
        counted: Whether a row is part of the random sample that they hold of its group.
        uniform: The same, of the whole set.
    """

    group: np.ndarray
    counted: np.ndarray
    uniform: np.ndarray


@dataclass(frozen=True)
class Census:
    """Of all ranks, in the order of the keys.

    Attributes:
        groups: Each row's, as a place in `names`.
        left_out: The rows of each group that have no label, and so are not among the others.
        digest: A hash of all rows, whatever their order.
    """

    keys: np.ndarray
    groups: np.ndarray
    names: list[Any]
    left_out: Counter[Any]
    digest: str

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.groups, minlength=len(self.names))

    def seed_of(self, key: int) -> int:
        """Without the rank, unless an earlier rank has the same input: so it suits any number."""
        bare = key >> _RANK_BITS << _RANK_BITS
        return bare if self.keys[np.searchsorted(self.keys, bare)] == key else key

    def coverage(self, keys: np.ndarray) -> Coverage:
        """A sample ends at the first row that is missing from it."""
        places, missing = np.searchsorted(self.keys, keys), np.ones(len(self), dtype=bool)
        missing[places], limits = False, np.full(len(self.names), KEYS)
        np.minimum.at(limits, self.groups[missing], self.keys[missing])
        group = self.groups[places]
        return Coverage(group, keys < limits[group], keys < limits.min(initial=KEYS))


class Register:
    """One rank's rows so far."""

    def __init__(self, rank: int) -> None:
        self._rank, self._copies = rank, dict[int, int]()
        self._keys, self._groups, self._names = array("q"), array("h"), dict[Any, int]()
        self.left_out, self._sum = Counter[Any](), 0

    def __len__(self) -> int:
        return len(self._keys)

    def enter(self, examples: Iterable[Example]) -> None:
        """Give each its key. An input's first row has the place of its hash, as the panel needs."""
        for each in examples:
            content = int(each.input_id[1:], 16)
            self._copies[content] = (earlier := self._copies.get(content, 0)) + 1
            bits = int(mixed(np.uint64(content), earlier, self._rank)[0]) if earlier else content
            each.key = bits >> (_RANK_BITS + 1) << _RANK_BITS | self._rank % 2**_RANK_BITS
            each.seed, each.is_copy, self._sum = each.key, earlier > 0, self._sum + content
            self._keys.append(each.key)
            self._groups.append(self._names.setdefault(each.group, len(self._names)))

    def census(self, runtime: Runtime, expected: Iterable[Any]) -> Census:
        """The `expected` groups are in it even without a row."""
        own = (
            self._keys,
            self._groups,
            [*self._names, *expected, *self.left_out],
            self.left_out,
            self._sum,
        )
        keys, groups, names, left_out, sums = zip(*runtime.gather(own), strict=True)
        places = {
            name: at for at, name in enumerate(dict.fromkeys(x for each in names for x in each))
        }
        codes = [
            np.array([places[name] for name in own], dtype=np.int16)[np.array(each, dtype=int)]
            for own, each in zip(names, groups, strict=True)
        ]
        order = np.argsort(every := np.concatenate(keys).astype(np.int64))
        digest = f"{sum(sums) % 2**64:016x}"
        return Census(
            every[order],
            np.concatenate(codes)[order],
            list(places),
            sum(left_out, Counter()),
            digest,
        )
