"""The loaders of an evaluation loop: which are measured, and how their batches reach the step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import DistributedSampler

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.inputs.batches import Unpack
from lightning_reliability.engine.inputs.copies import origins_in
from lightning_reliability.engine.intake import Intake
from lightning_reliability.engine.run import Run
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import REPEATING
from lightning_reliability.monitor import samplers
from lightning_reliability.tensors.trees import detached_copy, leaves, tensors_equal

_TRANSFER_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")


class InOrder(ABC):
    """A loader of our own, which knows the places of its rows.

    Attributes:
        is_one_table: Whether its batches were cut from one table, so that none repeats another.
    """

    is_one_table = False

    @abstractmethod
    def index_batches(self) -> Sequence[Sequence[int]]:
        """Return, for each batch, where its rows stand in the data set."""


class LoaderView:
    """One of the loaders in a `CombinedLoader`, and its part of each batch.

    Attributes:
        position: The loader's number among them all.
    """

    def __init__(self, combined: Any, position: int, tracer: samplers.OriginTracer) -> None:
        self.position = position
        self.loader = combined.flattened[position]
        self._structure = combined.iterables
        self._is_sequential = is_sequential(combined)
        self._tracer = tracer

    def concerns(self, dataloader_idx: int) -> bool:
        """Say whether a batch that comes with this `dataloader_idx` may hold the loader's rows."""
        return not self._is_sequential or dataloader_idx == self.position

    def part(self, batch: Any) -> Any:
        """Return this loader's own part of a batch, which is None once it has run out."""
        if self._is_sequential:
            return batch
        return list(_parts(self._structure, batch))[self.position]

    def selected(self, batch: Any, unpack: Unpack | None) -> Any:
        """Return what the inputs are read from, or None once the loader has run out.

        That is the loader's own part, but a function as `unpack` gets the batch as the step does.
        """
        part = self.part(batch)
        return batch if callable(unpack) and part is not None else part

    def real_rows(self, batch_idx: int, rows: int) -> int:
        """Return how many of a batch's `rows` come before those that pad it.

        A distributed sampler repeats a few rows at the end, so that all ranks have as many.
        """
        batch_sampler = getattr(self.loader, "batch_sampler", None)
        sampler = getattr(batch_sampler, "sampler", getattr(self.loader, "sampler", None))
        batch_size = getattr(batch_sampler, "batch_size", None)
        if not isinstance(sampler, DistributedSampler) or not batch_size:
            return rows
        return min(rows, max(samplers.rows_of_a_rank(sampler) - batch_idx * batch_size, 0))

    def indices(self, batch_idx: int, rows: int) -> Sequence[int | None]:
        """Return where a batch's rows stand in the data set, if the sampler makes that known."""
        if batch_idx < len(self._index_batches) and len(self._index_batches[batch_idx]) == rows:
            return list(self._index_batches[batch_idx])
        places = self._places(batch_idx, rows)
        return [None] * rows if places is None else places.tolist()

    @cached_property
    def _index_batches(self) -> Sequence[Any]:
        """The indices of every batch. Only the validation that chooses the panel needs them."""
        if isinstance(self.loader, InOrder):
            return self.loader.index_batches()
        if samplers.is_replayable(self.loader):
            return [array("q", indices) for indices in self.loader.batch_sampler]
        return []

    def origins(self, batch_idx: int, rows: int) -> np.ndarray | None:
        """Return where a batch's rows come from, if the loader makes that known."""
        places = self._places(batch_idx, rows)
        if places is None or self._set_origins is None:
            return None
        return self._set_origins[places]

    def _places(self, batch_idx: int, rows: int) -> np.ndarray | None:
        """Return the indices that the sampler gave for a batch, if they name rows of the set."""
        batches = samplers.recorded_batches(self.loader) or self._index_batches
        if batch_idx >= len(batches) or self._set_origins is None:
            return None
        indices = np.asarray(batches[batch_idx])
        if len(indices) != rows or not samplers.are_places(indices, len(self._set_origins)):
            return None
        return indices

    @cached_property
    def _set_origins(self) -> np.ndarray | None:
        """The origin of each row of the data set, if the loader's indices name those rows."""
        loader = self.loader
        if isinstance(loader, InOrder) and loader.is_one_table:
            places = np.arange(sum(map(len, self._index_batches)))
            return origins_in(self._tracer.number_of(loader), places)
        if samplers.follows_its_sampler(loader) and isinstance(loader.dataset, Sized):
            return self._tracer.of(loader.dataset)
        return None

    def end(self, intake: Intake, *, counts_its_batches: bool, is_first_rank: bool) -> None:
        """Tell the intake what the loader has done to its data set, after its last batch.

        Args:
            counts_its_batches: Whether this rank answers for the batches that the loader drops.
            is_first_rank: Whether it also answers for the rows that a sampler gives to no rank.
        """
        dropped = 0
        if counts_its_batches:
            dropped += samplers.rows_of_dropped_batches(self.loader)
        if is_first_rank:
            dropped += samplers.rows_of_no_rank(self.loader)
        intake.end_loader(self.position, dropped, samplers.unfair_sampler(self.loader))


def _parts(structure: Any, batch: Any) -> Iterator[Any]:
    """Yield each loader's batch, from a combined batch that mirrors the loaders' own nesting."""
    if isinstance(structure, Mapping):
        for key, inner in structure.items():
            yield from _parts(inner, batch[key])
    elif isinstance(structure, list | tuple):
        for inner, part in zip(structure, batch, strict=True):
            yield from _parts(inner, part)
    else:
        yield batch


def is_sequential(combined: Any) -> bool:
    """Say whether combined loaders run one after another, and not together in each batch."""
    return bool(combined._mode == "sequential")


def chosen_views(combined: Any, run: Run, *, every_loader: bool) -> list[LoaderView]:
    """Return the loaders to measure: the one that the user chose, or else all or the first.

    Args:
        every_loader: Whether each of several is measured, as a group, if none was chosen. That
            suits an evaluation, whereas a monitor's curves are those of one loader.
    """
    names = _loader_names(combined)
    tracer = samplers.OriginTracer(combined.flattened)
    choice = run.settings.dataloader
    if choice is not None:
        position = _position_of(choice, names, combined.iterables)
        return [LoaderView(combined, position, tracer)]
    if len(names) > 1 and every_loader and is_sequential(combined):
        run.grouping.name_loaders(dict(enumerate(names)))
        return [LoaderView(combined, position, tracer) for position in range(len(names))]
    # A function as `unpack` gets the batches of combined loaders together, and picks for itself.
    unpack_chooses = callable(run.settings.unpack) and not is_sequential(combined)
    if len(names) > 1 and not unpack_chooses:
        run.told.warn_once(
            f"There are {len(names)} loaders, and only the first is measured. Choose one with "
            "`dataloader=`, or use a monitor with its own `prefix` for each."
        )
    return [LoaderView(combined, 0, tracer)]


def _loader_names(combined: Any) -> list[Any]:
    """Name each loader by its key, or else by its number. Several under a key are `key/0` on."""
    if not isinstance(combined.iterables, Mapping):
        return list(range(len(combined.flattened)))
    names = []
    for key, loaders in combined.iterables.items():
        count = len(tree_leaves(loaders))
        if count == 1:
            names.append(key)
        else:
            names += [f"{key}/{number}" for number in range(count)]
    return names


def _position_of(choice: int | str, names: list[Any], structure: Any) -> int:
    """Return the number of the loader that `dataloader=` names. Of several, that is the first."""
    if isinstance(structure, Mapping) and len(tree_leaves(structure.get(choice))) > 1:
        choice = f"{choice}/0"
    if isinstance(choice, str) and choice in names:
        return names.index(choice)
    if isinstance(choice, int) and 0 <= choice < len(names):
        return int(choice)
    raise ValueError(f"`dataloader={choice!r}` names no loader. Use one of {names}.")


def transfer_warnings(trainer: Any, module: Any, batch: Any, call: MeasuredCall) -> list[str]:
    """Return a warning for each of Lightning's transfer hooks that changes the noisy tensor.

    The noise comes after those hooks, and so is in units that the user may not expect.
    """
    if call.kind.noisy is None:
        return []
    return [
        f"`{name}` changes the inputs, and the noise is added after that transfer hook, in its "
        "units. If it normalises them, pass `normalization=(mean, std)` to the noise, or move that "
        "work into the step."
        for owner in (module, trainer.datamodule)
        for name in _overridden_transfer_hooks(owner)
        if _changes_the_inputs(getattr(owner, name), module, batch, call)
    ]


def _overridden_transfer_hooks(owner: Any) -> list[str]:
    if owner is None:
        return []
    return [
        name
        for name in _TRANSFER_HOOKS
        if not getattr(type(owner), name).__qualname__.startswith("DataHooks")
    ]


def _changes_the_inputs(
    hook: Callable[[Any, int], Any], module: Any, batch: Any, call: MeasuredCall
) -> bool:
    """Run a hook once more, on a copy of the batch. One that raises is taken to change it."""
    is_the_same = False
    with suppress(Exception), Guard(REPEATING, module, module.device):
        before = _noisy_tensor(batch, call)
        after = _noisy_tensor(hook(detached_copy(batch), 0), call)
        is_the_same = before is not None and after is not None and tensors_equal(before, after)
    return not is_the_same


def _noisy_tensor(batch: Any, call: MeasuredCall) -> Tensor | None:
    """Return the batch's tensor that gets the noise. A list of images goes by its first."""
    inputs_and_targets = call.kind.read(batch)
    if not inputs_and_targets:
        return None
    tensors = leaves(inputs_and_targets[0])
    name = str(call.kind.noisy)
    return tensors.get(name, tensors.get(f"{name}.0".lstrip(".")))
