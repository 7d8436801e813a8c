"""Every row that the loaders gave, with a key and a group for each.

Keys are as good as random, so the rows of a group below any key are a random sample of it.
"""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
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
        indices: Each row's place in its data set; -1 where the loader does not make that known.
        hashes: The number in each row's input id.
        sources: The number of each row's loader.
        arrivals: Each row's place in the order in which they came, rank after rank.
        left_out: The rows of each group that have no label, and so are not among the others.
        digest: A hash of all rows, whatever their order.
    """

    keys: np.ndarray
    groups: np.ndarray
    indices: np.ndarray
    hashes: np.ndarray
    sources: np.ndarray
    arrivals: np.ndarray
    names: list[Any]
    left_out: Counter[Any]
    digest: str

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.groups, minlength=len(self.names))

    @property
    def set_sizes(self) -> set[int]:
        """The numbers of rows that a module's own mean may be over: each loader's, and all."""
        of_each_loader = np.bincount(self.sources).tolist()
        return {*of_each_loader, len(self), len(self) + self.left_out.total()} - {0}

    @property
    def contents(self) -> np.ndarray:
        """Each row's `Example.content`."""
        return (self.hashes >> 1).astype(np.int64) ^ self.sources

    def without(self, keys: np.ndarray) -> Census:
        """These rows turn out to have no label. The digest stays that of all that were read."""
        gone = np.isin(self.keys, keys)
        columns: dict[str, Any] = {
            x: column[~gone] for x, column in vars(self).items() if type(column) is np.ndarray
        }
        unlabelled = Counter(self.names[group] for group in self.groups[gone].tolist())
        return replace(self, **columns, left_out=self.left_out + unlabelled)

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

    def weights(self, keys: np.ndarray, in_panel: np.ndarray) -> np.ndarray:
        """How many rows of the set each of these stands for; none outside their random sample.

        A small group is sampled more densely than the others, and then weighs by its true size.
        The panel always counts, since without a survey it is all that there is.
        """
        group, counted, uniform = self.coverage(keys)
        counted |= in_panel
        uniform |= in_panel
        dense = np.unique(group[counted & ~uniform])
        weights = np.zeros(len(keys))
        for each in dense:
            members = counted & (group == each)
            weights[members] = self.sizes[each] / members.sum()
        others = uniform & ~np.isin(group, dense)
        weights[others] = (len(self) - self.sizes[dense].sum()) / max(others.sum(), 1)
        return weights


class Register:
    """One rank's rows so far."""

    def __init__(self, rank: int) -> None:
        self.left_out = Counter[Any]()
        self._rank = rank
        self._copies: dict[int, int] = {}
        self._names: dict[Any, int] = {}
        self._keys = array("q")
        self._groups = array("h")
        self._indices = array("q")
        self._hashes = array("Q")
        self._sources = array("h")

    def __len__(self) -> int:
        return len(self._keys)

    def enter(self, examples: Sequence[Example]) -> None:
        """Give each its key. An input's first row has the place of its hash, as the panel needs."""
        hashes = [int(each.input_id[1:], 16) for each in examples]
        copies = self._copies
        rank_bits = self._rank % 2**_RANK_BITS
        for each, content in zip(examples, hashes, strict=True):
            earlier = copies.get(content, 0)
            copies[content] = earlier + 1
            bits = int(mixed(np.uint64(content), earlier, self._rank)[0]) if earlier else content
            each.key = each.seed = bits >> (_RANK_BITS + 1) << _RANK_BITS | rank_bits
            each.is_copy = earlier > 0
        groups = [each.group for each in examples]
        for group in dict.fromkeys(groups):
            self._names.setdefault(group, len(self._names))
        self._hashes.extend(hashes)
        self._keys.extend([each.key for each in examples])
        self._groups.extend(map(self._names.__getitem__, groups))
        self._indices.extend([-1 if each.index is None else each.index for each in examples])
        self._sources.extend([each.source for each in examples])

    def census(self, runtime: Runtime, expected: Iterable[Any]) -> Census:
        """The census of all ranks. The `expected` groups are in it even without a row."""
        own_names = [*self._names, *expected, *self.left_out]
        of_each_rank = runtime.gather((own_names, self.left_out))
        names = list(dict.fromkeys(name for each, _ in of_each_rank for name in each))
        codes = np.array([names.index(name) for name in own_names], dtype=np.int16)
        own_groups = codes[np.array(self._groups, dtype=int)]
        own = (self._keys, own_groups, self._indices, self._hashes, self._sources)
        columns = zip(*runtime.gather(own), strict=True)
        keys, groups, indices, hashes, sources = map(np.concatenate, columns)
        order = np.argsort(keys)
        return Census(
            keys=keys[order],
            groups=groups[order],
            indices=indices[order],
            hashes=hashes[order],
            sources=sources[order],
            arrivals=order,
            names=names,
            left_out=sum((left_out for _, left_out in of_each_rank), Counter()),
            digest=f"{int(hashes.sum()):016x}",
        )
