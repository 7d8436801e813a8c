"""The counter of model calls. It lives on the host, and outlives a failed run."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass
class CallCounter:
    """Counts calls.

    Attributes:
        on_calls: Told of each model call's rows, and of each backward pass's.
        fallbacks: The calls that went to a far costlier method, by its cause.
    """

    on_calls: Callable[[int], object] | None = None
    calls: int = 0
    fallbacks: Counter[str] = field(default_factory=Counter)

    def add(self, calls: int) -> None:
        self.calls += calls
        if self.on_calls is not None:
            self.on_calls(calls)

    @contextmanager
    def falling_back(self, cause: str) -> Iterator[None]:
        before = self.calls
        yield
        self.fallbacks[cause] += self.calls - before
