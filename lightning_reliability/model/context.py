"""What a caller hands to a simulation beside the model and its inputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.model.warm_start import WarmStart


@dataclass
class CallCounter:
    """Counts calls as they are made. One call is one row through the model, forward or backward.

    The caller owns it, because a run that raises returns nothing and has still used up its calls.
    The two callbacks are for the user who is waiting, and so cannot wait for a result either.

    Attributes:
        on_calls: Is told the number of rows of each forward and each backward pass.
        on_fallback: Is told the cause and the likely calls, before a far costlier method starts.
    """

    on_calls: Callable[[int], object] | None = None
    on_fallback: Callable[[str, int], object] = lambda cause, calls: None
    calls: int = 0

    def add(self, calls: int) -> None:
        self.calls += calls
        if self.on_calls is not None:
            self.on_calls(calls)

    def report_to(self, on_calls: Callable[[int], object] | None) -> None:
        """Tell `on_calls` of all further calls, or nobody if it is None."""
        self.on_calls = on_calls


class Pass(NamedTuple):
    """One forward pass: the input that each of its `rows` belongs to, and the model's `outputs`."""

    rows: Tensor
    outputs: Any


@dataclass(frozen=True)
class CleanPasses:
    """The forward passes of all inputs without noise.

    Attributes:
        needs_company: Whether they showed that the model fails on a batch of one row.
    """

    passes: list[Pass]
    needs_company: bool


@dataclass(frozen=True)
class Context:
    """What the caller of a run already knows, and what it wants back beside the estimate.

    Attributes:
        warm_start: What the last run on the same inputs returned.
        counter: Counts the calls as they are made.
        factor: Each input's multiple of the noise.
        traits: The model's traits, if they are known. Its checks are then left out.
        clean_passes: The `problem.clean.passes` of an earlier run on the same inputs. They are
            not made again.
        wants_clean_passes: Whether to keep a copy of those at `problem.clean.passes`, for later
            runs. It is only for a model that has been checked: the first row is then not run
            again in a batch, which is what shows that the outputs have lost an axis.
        wants_causes: Whether to return what the failing draws say of each input.
        wants_transcripts: Whether to return the outputs without noise and on each counterexample,
            if they are text.
    """

    warm_start: WarmStart = field(default_factory=WarmStart)
    counter: CallCounter = field(default_factory=CallCounter)
    factor: Tensor | None = None
    traits: ModelTraits | None = None
    clean_passes: CleanPasses | None = None
    wants_clean_passes: bool = False
    wants_causes: bool = False
    wants_transcripts: bool = False
