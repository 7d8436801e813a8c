"""The counter of model calls. It lives on the host, and outlives a failed run."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass
class CallCounter:
    """Counts calls.

    Attributes:
        on_calls: Told of each model call's rows, and of each backward pass's.
        on_fallback: Told before a far costlier method starts: of the cause and the likely calls.
    """

    on_calls: Callable[[int], object] | None = None
    on_fallback: Callable[[str, int], object] = lambda cause, calls: None
    calls: int = 0

    def add(self, calls: int) -> None:
        self.calls += calls
        if self.on_calls is not None:
            self.on_calls(calls)
