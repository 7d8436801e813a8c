"""What a `Run` settles on its first batches: the calls, dry runs, cast, score and groups."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import Guide, MeasuredCall, Ruling
from lightning_reliability.engine.dry_run import DryRun, worst_dry_run
from lightning_reliability.engine.inputs.batches import check_group_count, groups_of
from lightning_reliability.engine.settings import Settings
from lightning_reliability.model.inputs import has_rows
from lightning_reliability.tensors.trees import leaves


class LoaderCalls(Mapping[int, MeasuredCall]):
    """The call that is measured for each loader, by the loader's number.

    Args:
        rulings: What another model has settled for each loader, which this one must follow.
    """

    def __init__(self, rulings: Mapping[int, Ruling]) -> None:
        self._calls: dict[int, MeasuredCall] = {}
        self._rulings = dict(rulings)

    def __getitem__(self, loader: int) -> MeasuredCall:
        return self._calls[loader]

    def __iter__(self) -> Iterator[int]:
        return iter(self._calls)

    def __len__(self) -> int:
        return len(self._calls)

    @property
    def first(self) -> MeasuredCall | None:
        """The call of the first loader, or None before any batch."""
        return next(iter(self._calls.values()), None)

    @property
    def contradiction(self) -> str | None:
        """How a step contradicts the rule of failure, or None if no step does."""
        for call in self._calls.values():
            if call.check is not None and call.check.contradiction:
                return call.check.contradiction
        return None

    def as_successor(
        self, loader: int, call: MeasuredCall, *, inputs_are_chosen: bool
    ) -> MeasuredCall:
        """Return the call with what still holds of the loader's earlier call, if it had one."""
        earlier = self._calls.get(loader)
        if earlier is None:
            return call
        kind = earlier.kind.succeeded_by(call.kind, inputs_are_chosen)
        return _with_earlier_check(replace(call, kind=kind), earlier)

    def adopt(self, loader: int, call: MeasuredCall) -> None:
        """Measure this call for the loader from here on."""
        self._calls[loader] = call

    def drop_shortcut(self, loader: int) -> None:
        """Replay the loader's step from here on, since it does not make the direct call."""
        self._calls[loader] = replace(self._calls[loader], shortcut=None)

    def set_guide(self, loader: int, guide: Guide | None) -> None:
        """Take the gradients of the loader's call from the `guide`, or with None from itself."""
        self._calls[loader] = replace(self._calls[loader], guide=guide)

    def clear(self) -> None:
        """Forget the calls, so that they can be settled anew. The rulings stand."""
        self._calls.clear()

    def ruling(self, loader: int) -> Ruling | None:
        """Return what other ranks or another model have settled for the loader, if anything."""
        return self._rulings.get(loader)

    def accept_ruling(self, loader: int, ruling: Ruling) -> None:
        """Keep the ruling on which the ranks have agreed for the loader."""
        self._rulings[loader] = ruling


def _with_earlier_check(call: MeasuredCall, earlier: MeasuredCall) -> MeasuredCall:
    """Carry the check over. A rule is tested once, and that stands while the step is the same."""
    is_the_same_step = earlier.description == call.description
    if call.check is not None or earlier.check is None or not is_the_same_step:
        return call
    return replace(
        call,
        kind=call.kind.scored_by(earlier.score),
        score=earlier.score,
        check=earlier.check,
        skipping_flags=earlier.skipping_flags,
    )


class DryRuns(Mapping[str, DryRun]):
    """What the dry run under each noise has shown, by the noise's name. All begin blank."""

    def __init__(self, noises: Iterable[str]) -> None:
        self._by_noise = {noise: DryRun() for noise in noises}

    def __getitem__(self, noise: str) -> DryRun:
        return self._by_noise[noise]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_noise)

    def __len__(self) -> int:
        return len(self._by_noise)

    @property
    def first(self) -> DryRun:
        """The first noise's dry run, in which the model was timed and its operations counted."""
        return next(iter(self._by_noise.values()))

    def record(self, dry_runs: Mapping[str, DryRun]) -> None:
        """Put these dry runs in place of the earlier ones."""
        self._by_noise.update(dry_runs)

    def record_worst(self, *alternatives: Mapping[str, DryRun]) -> None:
        """Under each noise, keep the dry run that fared worst of several ranks or loaders."""
        self._by_noise = {
            noise: worst_dry_run([dry_runs[noise] for dry_runs in alternatives])
            for noise in self._by_noise
        }

    def record_speed(self, seconds_a_call: float) -> None:
        """Keep a timing of the model from real work, which is better than the dry run's."""
        noise = next(iter(self._by_noise))
        self._by_noise[noise] = replace(self.first, seconds_a_call=seconds_a_call)

    def clear(self) -> None:
        """Make every dry run blank again."""
        self._by_noise = {noise: DryRun() for noise in self._by_noise}


class StepCast:
    """The precision that the host casts each batch to as it enters the user's step.

    A replay of the step must make the same cast. Only `evaluate` and `compare` ever choose one.
    """

    def __init__(self) -> None:
        self._dtype: torch.dtype | None = None

    @property
    def dtype(self) -> torch.dtype | None:
        """The precision, or None if batches enter as they are."""
        return self._dtype

    def choose(self, dtype: torch.dtype | None) -> None:
        """Cast to this precision from here on."""
        self._dtype = dtype


class Scoring:
    """Whether a score fits the model's outputs. If none does, only `metrics` are measured."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._why_unscored: str | None = None

    @property
    def settings(self) -> Settings:
        """The user's settings, with a score that never fails if no other fits."""
        return self._settings

    @property
    def why_unscored(self) -> str | None:
        """Why no score fits, or None if one does."""
        return self._why_unscored

    def do_without_score(self, reason: str) -> None:
        """Let every row pass, so that the plain draws can still feed the `metrics`."""
        self._settings = replace(self._settings, score=_never_fails)
        self._why_unscored = reason

    def ignore_score(self, reason: str) -> None:
        """Report only the `metrics`, as both models of a comparison do if either has no score."""
        self._why_unscored = reason


def _never_fails(outputs: Any, targets: Any) -> Tensor:
    per_row = next(filter(has_rows, leaves(outputs).values()), outputs)
    return torch.full((len(per_row),), -1.0)


class Grouping:
    """Gives each row its group: by the user's `group_by`, by its loader, or by both."""

    def __init__(self, group_by: Any) -> None:
        self._group_by = group_by
        self._loader_names: dict[int, Any] = {}
        self._groups_so_far: set[Any] = set()

    def name_loaders(self, names: Mapping[int, Any]) -> None:
        """Make each of several loaders a group. The `names` are by the loaders' numbers."""
        self._loader_names = dict(names)

    @property
    def expected(self) -> list[Any]:
        """The groups that are reported even if they have no row."""
        if self._group_by is not None:
            return []
        return list(self._loader_names.values())

    def of_rows(self, loader: int, batch: Any, rows: int) -> list[Any]:
        """Return the group of each of the `rows` of one loader's batch."""
        loader_name = self._loader_names.get(loader)
        if not rows or self._group_by is None:
            return [loader_name] * rows
        groups = groups_of(batch, self._group_by, rows)
        if loader_name is not None:
            groups = [f"{loader_name}/{group}" for group in groups]
        self._groups_so_far.update(groups)
        check_group_count(len(self._groups_so_far))
        return groups
