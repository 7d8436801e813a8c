"""The sign that the rule lies in a hook: it logs a value that the step's metrics did not give."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

from lightning_reliability.model.state.guard import patched
from lightning_reliability.rule.confirming.trial import Trial
from lightning_reliability.rule.replaying.kept import numbers_in
from lightning_reliability.rule.replaying.whole import is_handed_on
from lightning_reliability.scores.detection import BoxScore
from lightning_reliability.scores.elementwise import THRESHOLD_REMEDY

# With so many copies of a row, a value for each stands out from a loss or two.
_COPIES = 4
# Lightning takes a value under this name as the step at which the others are logged.
_STEP = "step"
# A value with one of these in its name has no threshold.
_LOSSES = ("loss", "nll", "entropy", "perplexity")


def hands_on_outputs(trial: Trial) -> bool:
    """Whether the step returns or keeps numbers for each row, and makes no decision itself."""
    step = trial.source.step
    assert step is not None
    is_open = trial.run.settings.score is None and not isinstance(trial.measured.score, BoxScore)
    if not is_open or step.decides or not trial.examples:
        return False
    values = trial.step_on(trial.examples[:1] * _COPIES)
    return any(
        is_handed_on(name) and value.is_floating_point() and value.numel() >= _COPIES
        for name, value in values.items()
    )


class HookWatch:
    """Notes what the step's `metrics` compute, until the end of one loop."""

    def __init__(self, metrics: Collection[Any]) -> None:
        self._metrics = metrics
        self._computed: list[float] = []
        self._patches = ExitStack()
        for metric in metrics:
            noting = partial(self._noting, metric.compute)
            self._patches.enter_context(patched(metric, "compute", noting))

    def _noting(self, compute: Callable[[], Any]) -> Any:
        result = compute()
        for values in numbers_in(result).values():
            self._computed += [*values.tolist(), float(values.float().mean())]
        return result

    def close(self) -> None:
        self._patches.close()

    def unexplained(self, results: Any, values: Mapping[str, Any]) -> dict[str, str]:
        """The keys that were logged outside the step and not from its metrics, each with its hook.

        Args:
            results: Lightning's collection of all that the loop has logged.
            values: The trainer's `callback_metrics`.
        """
        found = {}
        for result in results.values():
            key = result.meta.name
            hook = result.meta.fx
            if (
                hook.endswith("_step")
                or key == _STEP
                or any(word in key.lower() for word in _LOSSES)
            ):
                continue
            if result.is_tensor:
                is_explained = self._was_computed(values.get(key))
            else:
                is_explained = any(result.value is metric for metric in self._metrics)
            if not is_explained:
                found[key] = hook
        return found

    def _was_computed(self, value: Any) -> bool:
        """As it is, or as a percentage."""
        return value is not None and any(
            math.isclose(float(value), scale * each, rel_tol=1e-5)
            for each in self._computed
            for scale in (1, 100)
        )


def hook_warnings(unexplained: Mapping[str, str], rule: str) -> list[str]:
    """A warning of the first of these keys, if there is any. `rule` is ours, in words."""
    return [
        f"`{key}` is logged in `{hook}`, from outputs that the step hands on, so its rule cannot "
        f"be tested. Failure is taken to mean that {rule}. If the hook does the same, say so with "
        "`score=TopK(1)`, or with `score=MultiLabel()` where each output is a yes or a no. If it "
        f"has a rule of its own, pass that as `score=`. {THRESHOLD_REMEDY}"
        for key, hook in list(unexplained.items())[:1]
    ]
