"""The record of one run of a step: the modules that it called and the verdicts that it made.

Each of those events has a place, such as "the second `cross_entropy` against the batch's labels".
A replay looks for the same place, and so knows where to leave the step.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import nn

from lightning_reliability.rule.watching.origin import Origin
from lightning_reliability.rule.watching.verdict import Verdict


@dataclass(frozen=True)
class ModuleCall:
    """One call that the step itself made of a module.

    Attributes:
        number: Its index in the trace's `calls`.
        origin: What its arguments were computed from. It is None if none comes from the batch.
        arguments: Its positional arguments and its keyword arguments.
        batch_parts: For the path of each tensor in `arguments`, the part of the batch that the
            tensor is, or None if it is no part as it stands.
        autocast: The dtype of the autocast that was in force, if one was.
    """

    number: int
    module: nn.Module
    origin: Origin | None
    arguments: tuple[Any, Any]
    batch_parts: dict[str, str | None]
    autocast: torch.dtype | None
    output: Any = None

    @property
    def parts_read(self) -> frozenset[str]:
        """The parts of the batch that went into its arguments."""
        return frozenset() if self.origin is None else self.origin.parts


Event = ModuleCall | Verdict


class EventPlace(NamedTuple):
    """Where an event stands in a step: its key, and how many events with that key came before."""

    key: Any
    occurrence: int


class Trace:
    """What one run of a step did, in order.

    Attributes:
        calls: The calls that the step itself made of modules, without those nested in them.
        transcripts: Each update of a metric with two lists of strings, as a call that gives both.
        read_as_numbers: The parts of the batch that the step turned into Python values.
    """

    def __init__(self) -> None:
        self.calls: list[ModuleCall] = []
        self.verdicts: list[Verdict] = []
        self.transcripts: list[ModuleCall] = []
        self.read_as_numbers: set[str] = set()
        self._places: dict[int, EventPlace] = {}
        self._occurrences: Counter[Any] = Counter()

    def add_call(self, call: ModuleCall) -> None:
        self.calls.append(call)
        self._give_a_place(call, call.module)

    def add_verdict(self, verdict: Verdict) -> None:
        self.verdicts.append(verdict)
        self._give_a_place(verdict, verdict.key)

    def add_transcripts(self, update: ModuleCall) -> None:
        self.transcripts.append(update)
        self._give_a_place(update, "transcripts")

    def add_parts_read_as_numbers(self, names: Iterable[str]) -> None:
        self.read_as_numbers.update(names)

    def _give_a_place(self, event: Event, key: Any) -> None:
        self._places[id(event)] = EventPlace(key, self._occurrences[key])
        self._occurrences[key] += 1

    def place_of(self, event: Event) -> EventPlace:
        return self._places[id(event)]

    @property
    def verdicts_with_targets(self) -> list[Verdict]:
        """All verdicts but the lone decisions."""
        return [verdict for verdict in self.verdicts if verdict.target_origin is not None]

    @property
    def judges(self) -> bool:
        """Whether the step has compared any output with a target."""
        return bool(self.transcripts or self.verdicts_with_targets)

    def last_calls(self) -> list[ModuleCall]:
        """Return the calls that read the batch and whose outputs go into no other call."""
        origins = [call.origin for call in self.calls if call.origin is not None]
        feeding = {number for origin in origins for number in origin.call_numbers}
        return [
            call for call in self.calls if call.origin is not None and call.number not in feeding
        ]
