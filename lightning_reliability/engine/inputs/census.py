"""Every row that the loaders gave, with a key and a group for each.

Keys are as good as random, so the rows of a group below any key are a random sample of it.
"""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lightning_reliability.engine.inputs.copies import UNKNOWN_ORIGIN, are_firsts
from lightning_reliability.engine.kinds.example import Example, assign_keys
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.tensors.randomness import hash64

# The largest key. A key has 63 bits, so that it fits a signed integer.
LARGEST_KEY = 2**63 - 1
# A key ends in so many bits of its rank, so that copies on several ranks get draws of their own.
_RANK_BITS = 12
# The rest of a key is what remains of a 64-bit hash without so many of its last bits.
_DROPPED_BITS = _RANK_BITS + 1


class Coverage(NamedTuple):
    """Which of some rows form random samples. Each array is [rows].

    Attributes:
        group: A row's group, as a place in the census's `names`.
        in_group_sample: Whether a row is in the random sample that these rows hold of its group.
        in_set_sample: Whether it is part of the random sample that they hold of the whole set.
    """

    group: np.ndarray
    in_group_sample: np.ndarray
    in_set_sample: np.ndarray


class Loading(NamedTuple):
    """What one loader has done to its data set, on one rank.

    Attributes:
        source: The loader's number.
        dropped: How many rows `drop_last` has left out, or the most that it may have.
        may_hide_a_group: Whether those could be a group of which no row was given.
        unfair_sampler: The name of its sampler, if that favours some rows.
    """

    source: int
    dropped: int
    may_hide_a_group: bool
    unfair_sampler: str | None


@dataclass(frozen=True)
class Census:
    """The labelled rows of all ranks. Each array has one entry a row, in the order of the keys.

    Attributes:
        groups: Each row's group, as a place in `names`.
        indices: Each row's place in its data set, or -1 where the loader does not make that known.
        hashes: The number in each row's input id.
        sources: The number of each row's loader.
        origins: Where each row comes from, as `copies.py` describes it.
        arrivals: Each row's place in the order in which they came, rank after rank.
        names: The names of the groups. None is that of rows that are in no group.
        left_out: How many rows of each group have no label, and so are not among the others.
        digest: A hash of all rows, whatever their order.
        loadings: What each loader has done on each rank.
    """

    keys: np.ndarray
    groups: np.ndarray
    indices: np.ndarray
    hashes: np.ndarray
    sources: np.ndarray
    origins: np.ndarray
    arrivals: np.ndarray
    names: list[Any]
    left_out: Counter[Any]
    digest: str
    loadings: tuple[Loading, ...] = ()

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows in each group."""
        return np.bincount(self.groups, minlength=len(self.names))

    @property
    def set_sizes(self) -> set[int]:
        """The numbers of rows that a module's own mean may be over: each loader's, and all."""
        loader_sizes = np.bincount(self.sources).tolist()
        return {*loader_sizes, len(self), len(self) + self.left_out.total()} - {0}

    @property
    def contents(self) -> np.ndarray:
        """Each row's `Example.content`."""
        return (self.hashes >> 1).astype(np.int64) ^ self.sources

    @cached_property
    def is_first(self) -> np.ndarray:
        """Whether a row is the first that came of its input, and so no copy."""
        return self.firsts_among(np.arange(len(self)))

    def firsts_among(self, places: np.ndarray) -> np.ndarray:
        """Return a mask of all rows, which marks the first of each input among these places.

        The order of arrival decides. By its key, an input with many copies would come early.
        """
        in_order = places[np.argsort(self.arrivals[places])]
        is_first = np.zeros(len(self), dtype=bool)
        is_first[in_order] = are_firsts(self.origins[in_order], self.hashes[in_order])
        return is_first

    @property
    def dropped(self) -> int:
        """How many rows `drop_last` has left out. They are not among the others."""
        return sum(loading.dropped for loading in self.loadings)

    def dropped_from(self, group: int) -> int:
        """Return how many dropped rows may be of a group, which is all those of its loaders."""
        if not self.dropped:
            return 0
        sources = np.unique(self.sources[self.groups == group])
        if not len(sources):
            return sum(loading.dropped for loading in self._loadings_without_rows())
        return sum(loading.dropped for loading in self.loadings if loading.source in sources)

    def _loadings_without_rows(self) -> list[Loading]:
        return [loading for loading in self.loadings if loading.source not in self.sources]

    def outlines(self, keys: np.ndarray) -> list[Example]:
        """Return the rows with these keys as examples that have only their ids and their places."""
        places = np.searchsorted(self.keys, keys)
        columns = (column[places].tolist() for column in (self.hashes, self.indices, self.sources))
        return [
            Example(f"x{bits:016x}", None if index < 0 else index, {}, None, source=source)
            for bits, index, source in zip(*columns, strict=True)
        ]

    def without(self, keys: np.ndarray) -> Census:
        """Return the census without some rows that have turned out to have no label.

        The digest stays that of all the rows that were read.
        """
        is_gone = np.isin(self.keys, keys)
        by_name = {field.name: getattr(self, field.name) for field in fields(self)}
        columns: dict[str, Any] = {
            name: column[~is_gone] for name, column in by_name.items() if type(column) is np.ndarray
        }
        unlabelled = Counter(self.names[group] for group in self.groups[is_gone].tolist())
        return replace(self, **columns, left_out=self.left_out + unlabelled)

    def seed_of(self, key: int) -> int:
        """Return the seed of a row's draws, which does not depend on the number of ranks.

        It is the key without its rank, unless an earlier rank has the same input.
        """
        without_rank = key >> _RANK_BITS << _RANK_BITS
        first_copy = self.keys[np.searchsorted(self.keys, without_rank)]
        return without_rank if first_copy == key else key

    def coverage(self, keys: np.ndarray) -> Coverage:
        """Return which of the rows with these keys form random samples.

        A sample has the smallest keys of its group or of the set, up to the first that is missing.
        """
        places = np.searchsorted(self.keys, keys)
        is_missing = np.ones(len(self), dtype=bool)
        is_missing[places] = False
        first_missing_by_group = np.full(len(self.names), LARGEST_KEY)
        np.minimum.at(first_missing_by_group, self.groups[is_missing], self.keys[is_missing])
        group = self.groups[places]
        return Coverage(
            group=group,
            in_group_sample=keys < first_missing_by_group[group],
            in_set_sample=keys < first_missing_by_group.min(initial=LARGEST_KEY),
        )

    def weights(self, keys: np.ndarray, in_panel: np.ndarray) -> np.ndarray:
        """Return how many rows of the set each of these stands for. Outside a sample that is zero.

        A small group is sampled more densely than the others, and is then a stratum of its own,
        which weighs by its true size. All other groups together are one stratum. The panel always
        counts, since without a survey it is all that there is.
        """
        group, counted, uniform = self.coverage(keys)
        counted |= in_panel
        uniform |= in_panel
        dense_groups = np.unique(group[counted & ~uniform])
        weights = np.zeros(len(keys))
        for dense_group in dense_groups:
            members = counted & (group == dense_group)
            weights[members] = self.sizes[dense_group] / members.sum()
        others = uniform & ~np.isin(group, dense_groups)
        size_of_others = len(self) - self.sizes[dense_groups].sum()
        weights[others] = size_of_others / max(others.sum(), 1)
        return weights


class Register:
    """The rows that one rank has met so far, as compact columns.

    Attributes:
        left_out: How many rows of each group have no label, and so were not entered.
    """

    def __init__(self, rank: int) -> None:
        self.left_out = Counter[Any]()
        self._rank = rank
        self._copies_by_hash: dict[int, int] = {}
        self._group_codes: dict[Any, int] = {}
        self._keys = array("q")
        self._groups = array("h")
        self._indices = array("q")
        self._hashes = array("Q")
        self._sources = array("h")
        self._origins = array("q")
        self._loadings: dict[int, Loading] = {}

    def __len__(self) -> int:
        return len(self._keys)

    def leave_out(self, examples: Iterable[Example]) -> None:
        """Count some rows that have no label."""
        self.left_out.update(example.group for example in examples)

    def note(self, loading: Loading) -> None:
        """Keep what a loader has done."""
        self._loadings[loading.source] = loading

    def enter(self, examples: Sequence[Example], origins: np.ndarray | None) -> None:
        """Note some labelled rows, with their origins if those are known, and give each its key."""
        if origins is None:
            origins = np.full(len(examples), UNKNOWN_ORIGIN, dtype=np.int64)
        self._origins.frombytes(origins.tobytes())
        hashes = [int(example.input_id[1:], 16) for example in examples]
        keys, earlier_copies = self._new_keys(hashes)
        assign_keys(examples, keys, earlier_copies)

        groups = [example.group for example in examples]
        for group in dict.fromkeys(groups):
            self._group_codes.setdefault(group, len(self._group_codes))
        self._hashes.extend(hashes)
        self._keys.extend(keys)
        self._groups.extend(map(self._group_codes.__getitem__, groups))
        self._indices.extend([-1 if row.index is None else row.index for row in examples])
        self._sources.extend([example.source for example in examples])

    def _new_keys(self, hashes: list[int]) -> tuple[list[int], list[int]]:
        """Return a key for each row with these hashes, and how many copies of it came before.

        The key of an input's first row is ordered as its hash is, which the panel needs. A later
        copy's hash is mixed anew.
        """
        copies_by_hash = self._copies_by_hash
        rank_bits = self._rank % 2**_RANK_BITS
        keys = []
        earlier_copies = []
        for bits in hashes:
            earlier = copies_by_hash.get(bits, 0)
            copies_by_hash[bits] = earlier + 1
            if earlier:
                bits = int(hash64(np.uint64(bits), earlier, self._rank)[0])
            keys.append(bits >> _DROPPED_BITS << _RANK_BITS | rank_bits)
            earlier_copies.append(earlier)
        return keys, earlier_copies

    def census(self, runtime: Runtime, expected: Iterable[Any]) -> Census:
        """Gather the census of all ranks. The `expected` groups are in it even without a row."""
        local_names = [*self._group_codes, *expected, *self.left_out]
        names_by_rank, left_out_by_rank, loadings_by_rank = zip(
            *runtime.gather((local_names, self.left_out, self._loadings)), strict=True
        )
        names = list(dict.fromkeys(name for of_a_rank in names_by_rank for name in of_a_rank))
        # Each rank has numbered the groups in the order in which it met them.
        shared_codes = np.array([names.index(name) for name in local_names], dtype=np.int16)
        local_groups = shared_codes[np.array(self._groups, dtype=int)]

        local_columns = (self._keys, local_groups, self._indices, self._hashes, self._sources)
        columns = zip(*runtime.gather((*local_columns, self._origins)), strict=True)
        keys, groups, indices, hashes, sources, origins = map(np.concatenate, columns)
        order = np.argsort(keys)
        return Census(
            keys=keys[order],
            groups=groups[order],
            indices=indices[order],
            hashes=hashes[order],
            sources=sources[order],
            origins=origins[order],
            arrivals=order,
            names=names,
            left_out=sum(left_out_by_rank, Counter()),
            digest=f"{int(hashes.sum()):016x}",
            loadings=tuple(
                loading for by_source in loadings_by_rank for loading in by_source.values()
            ),
        )
