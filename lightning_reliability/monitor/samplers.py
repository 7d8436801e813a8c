"""What a `DataLoader` does to its data set: which rows it repeats, drops or favours."""

from __future__ import annotations

import copy
from array import array
from collections.abc import Iterator, Sequence, Sized
from typing import Any

import numpy as np
from scipy import stats
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from lightning_reliability.engine.inputs.copies import origins_in

# A sampler that takes a fair part of the data set is said to change its mix with this chance.
_FALSE_ALARMS = 1e-3
# These give every row the same chance.
_FAIR_SAMPLERS = (SequentialSampler, RandomSampler, DistributedSampler)
# With these the user names the rows, as with a `Subset`.
_LISTS_OF_ROWS = (SubsetRandomSampler, Sequence, np.ndarray, Tensor)


class _Recorder:
    """Stands in for a batch sampler, and keeps the indices of its latest pass.

    Attributes:
        batches: The indices of each batch. They are empty where they are no whole numbers.
    """

    def __init__(self, recorded: Any) -> None:
        self.recorded = recorded
        self.batches: list[Sequence[int]] = []

    def __len__(self) -> int:
        return len(self.recorded)

    def __iter__(self) -> Iterator[Any]:
        self.batches = []
        # A sampler may take random numbers as its pass begins, so that must not be put off.
        return map(self._noted, iter(self.recorded))

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "recorded"), name)

    def _noted(self, indices: Any) -> Any:
        is_a_list = isinstance(indices, Sequence | np.ndarray | Tensor)
        self.batches.append(_whole_numbers(indices) if is_a_list else ())
        return indices


def _whole_numbers(indices: Any) -> Sequence[int]:
    """Return a compact copy of some indices, which is empty unless they are all whole numbers."""
    if isinstance(indices, np.ndarray | Tensor):
        indices = indices.tolist()
    if len(indices) and isinstance(indices[0], bool):
        return ()  # A mask names no places.
    try:
        return array("q", indices)
    except (TypeError, ValueError, OverflowError):
        return ()


def recording(loader: Any) -> Any:
    """Return a loader of the same batches that keeps their indices, if it can and must.

    It is a shallow copy, so the user's loader stays as it is.
    """
    if not follows_its_sampler(loader) or is_replayable(loader):
        return loader
    twin = copy.copy(loader)
    name = "sampler" if loader.batch_sampler is None else "batch_sampler"
    # A loader refuses a new sampler as an attribute. Its `_iterator` would go on with the old one.
    vars(twin).update({name: _Recorder(getattr(loader, name)), "_iterator": None})
    return twin


def recorded_batches(loader: Any) -> list[Sequence[int]] | None:
    """Return the indices of each batch so far, if the loader is one from `recording`."""
    recorder = _outer_sampler(loader)
    return recorder.batches if isinstance(recorder, _Recorder) else None


def follows_its_sampler(loader: Any) -> bool:
    """Say whether a loader's batches are those that its sampler names, in that order."""
    return (
        isinstance(loader, DataLoader)
        and type(loader).__iter__ is DataLoader.__iter__
        and not isinstance(loader.dataset, IterableDataset)
        and _keeps_its_order(loader)
    )


def _keeps_its_order(loader: Any) -> bool:
    """Say whether a loader waits for each batch in turn, though a later one may be ready first."""
    return not getattr(loader, "num_workers", 0) or getattr(loader, "in_order", True)


def is_replayable(loader: Any) -> bool:
    """Say whether a loader's indices can be listed again without touching any generator."""
    if not _keeps_its_order(loader):
        return False
    batch_sampler = getattr(loader, "batch_sampler", None)
    replayable = (SequentialSampler, DistributedSampler)
    return type(batch_sampler) is BatchSampler and type(batch_sampler.sampler) in replayable


def _outer_sampler(loader: Any) -> Any:
    """Return the sampler that a loader iterates over, or None if it has none."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    return getattr(loader, "sampler", None) if batch_sampler is None else batch_sampler


def _batch_sampler(loader: Any) -> Any:
    """Return the sampler that a loader iterates over, as it was before `recording`."""
    sampler = _outer_sampler(loader)
    return sampler.recorded if isinstance(sampler, _Recorder) else sampler


def _row_sampler(loader: Any) -> Any:
    """Return the sampler that chooses the rows, which may be one of whole batches."""
    sampler = _batch_sampler(loader)
    return sampler.sampler if _is_like(sampler, BatchSampler) else sampler


def _is_like(sampler: Any, *classes: Any) -> bool:
    """Say whether a sampler iterates as one of these classes does."""
    return any(getattr(type(sampler), "__iter__", None) is known.__iter__ for known in classes)


# Repeated rows


class OriginTracer:
    """Traces indices through subsets and concatenations, to the data sets that hold the rows."""

    def __init__(self, loaders: Sequence[Any]) -> None:
        self._numbers: dict[int, int] = {}
        # All are numbered at once, so that ranks agree even if some get no batch of a loader.
        for loader in loaders:
            self._number_all_in(getattr(loader, "dataset", loader))

    def _number_all_in(self, dataset: Any) -> None:
        self.number_of(dataset)
        if isinstance(dataset, Subset):
            self._number_all_in(dataset.dataset)
        elif isinstance(dataset, ConcatDataset):
            for part in dataset.datasets:
                self._number_all_in(part)

    def number_of(self, holder: Any) -> int:
        """Return the number of something that holds rows, which is the same on every rank."""
        return self._numbers.setdefault(id(holder), len(self._numbers))

    def of(self, dataset: Any) -> np.ndarray:
        """Return the origin of each row of a data set that has a length."""
        return self._of_rows(dataset, np.arange(len(dataset)))

    def _of_rows(self, dataset: Any, places: np.ndarray) -> np.ndarray:
        """Return the origins of only these rows, since a small subset may be of a vast data set."""
        getter = getattr(type(dataset), "__getitem__", None)
        if getter is Subset.__getitem__ and isinstance(dataset.dataset, Sized):
            indices = np.asarray(_whole_numbers(dataset.indices))
            rows = len(dataset.dataset)
            if are_places(indices, rows):
                return self._of_rows(dataset.dataset, indices[places] % rows)
        if getter is ConcatDataset.__getitem__:
            return self._of_joined_rows(dataset, places)
        if isinstance(dataset, list | tuple):
            # A list may hold one object many times.
            objects = np.fromiter(map(id, dataset), np.uint64, len(dataset))
            _, firsts, inverse = np.unique(objects, return_index=True, return_inverse=True)
            places = firsts[inverse[places]]
        return origins_in(self.number_of(dataset), places)

    def _of_joined_rows(self, dataset: ConcatDataset[Any], places: np.ndarray) -> np.ndarray:
        """Return the origins of rows of a concatenation, each from the part that holds it."""
        origins = np.empty(len(places), np.int64)
        start = 0
        for part, end in zip(dataset.datasets, dataset.cumulative_sizes, strict=True):
            is_inside = (start <= places) & (places < end)
            origins[is_inside] = self._of_rows(part, places[is_inside] - start)
            start = end
        return origins


def are_places(indices: np.ndarray, rows: int) -> bool:
    """Say whether these are places among so many rows. A data set may take other keys too."""
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or not len(indices):
        return False
    return bool(-rows <= indices.min() and indices.max() < rows)


# Dropped rows


def rows_of_dropped_batches(loader: Any) -> int:
    """Return how many rows `drop_last` has left out of a finished pass, or the most it may have."""
    sampler = _batch_sampler(loader)
    if not getattr(sampler, "drop_last", False) or isinstance(sampler, DistributedSampler):
        return 0
    dataset = getattr(loader, "dataset", None)
    batch_size = getattr(sampler, "batch_size", None) or 1
    if isinstance(dataset, IterableDataset):
        # Each worker drops a last batch of its own.
        workers = max(getattr(loader, "num_workers", 0), 1)
        if workers == 1 and isinstance(dataset, Sized):
            return len(dataset) % batch_size
        return workers * (batch_size - 1)

    rows = getattr(sampler, "sampler", dataset)
    if not isinstance(rows, Sized):
        return batch_size - 1
    if not _is_like(sampler, BatchSampler):
        batches = recorded_batches(loader)
        return batch_size - 1 if batches is None else max(len(rows) - sum(map(len, batches)), 0)
    padding = 0
    if isinstance(rows, DistributedSampler):
        padding = max(len(rows) - rows_of_a_rank(rows), 0)
    return max(len(rows) % batch_size - padding, 0)


def rows_of_a_rank(sampler: DistributedSampler[Any]) -> int:
    """Return how many rows fall to a sampler's rank, before it pads or drops any."""
    set_size = len(sampler.dataset)  # type: ignore[arg-type]
    return len(range(sampler.rank, set_size, sampler.num_replicas))


def rows_of_no_rank(loader: Any) -> int:
    """Return how many rows a distributed sampler drops, so that all ranks have as many."""
    sampler = _row_sampler(loader)
    if not isinstance(sampler, DistributedSampler):
        return 0
    return max(len(sampler.dataset) - sampler.total_size, 0)  # type: ignore[arg-type]


# Favoured rows


def unfair_sampler(loader: Any) -> str | None:
    """Return the name of the loader's sampler, if a finished pass has favoured some rows."""
    sampler = _row_sampler(loader)
    # Lightning wraps a sampler to share it between the ranks.
    sampler = getattr(getattr(sampler, "dataset", None), "_sampler", sampler)
    name = type(sampler).__name__
    if _is_like(sampler, *_FAIR_SAMPLERS):
        return None
    if _is_like(sampler, WeightedRandomSampler):
        gives_each_once = not sampler.replacement and len(sampler) == len(sampler.weights)
        return None if gives_each_once or len(sampler.weights.unique()) == 1 else name

    batches = recorded_batches(loader)
    if not batches or not isinstance(loader.dataset, Sized):
        return None
    indices = np.concatenate(batches)
    rows = len(loader.dataset)
    if not are_places(indices, rows):
        return None
    counts = np.bincount(indices % rows, minlength=rows)
    if len(np.unique(counts[counts > 0])) > 1:
        return name
    is_whole = (counts == 0).sum() <= rows_of_dropped_batches(loader)
    if is_whole or isinstance(sampler, _LISTS_OF_ROWS) or _keeps_the_mix(loader.dataset, counts):
        return None
    return name


def _keeps_the_mix(dataset: Any, counts: np.ndarray) -> bool:
    """Say whether the rows that were given are seen to have the classes of those that were not."""
    labels = _labels_of(dataset)
    if labels is None:
        return False
    table = stats.contingency.crosstab(labels, counts > 0).count
    return bool(stats.chi2_contingency(table).pvalue > _FALSE_ALARMS)


def _labels_of(dataset: Any) -> np.ndarray | None:
    """Return the class of each row, if the data set shows that without loading any."""
    labels = getattr(dataset, "targets", None)
    if isinstance(dataset, TensorDataset) and len(dataset.tensors) > 1:
        labels = dataset.tensors[1]
    if isinstance(labels, Tensor) and labels.ndim == 1:
        labels = labels.tolist()
    if not isinstance(labels, list | np.ndarray) or len(labels) != len(dataset):
        return None
    return np.asarray(labels) if isinstance(labels[0], int | np.integer) else None
