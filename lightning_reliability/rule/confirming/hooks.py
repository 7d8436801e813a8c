"""Look for the sign that the user's rule lies in a hook, where we cannot test it.

    def validation_step(self, batch):
        self.scores.append(self.net(batch[0]).sigmoid())

    def on_validation_epoch_end(self):
        self.log("f1", f1_score(self.labels, torch.cat(self.scores) > 0.95))

The step hands on outputs that it has not judged, and a hook then logs a value that none of the
step's metrics gave. Only the hook knows of the 0.95, so the user is warned.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from lightning_reliability.engine.calls.measured import MeasuredCall, Standing
from lightning_reliability.model.state.guard import patched
from lightning_reliability.rule.confirming.trial import Trial
from lightning_reliability.rule.replaying.kept import numbers_in
from lightning_reliability.rule.replaying.whole import is_handed_on
from lightning_reliability.scores.detection import BoxScore
from lightning_reliability.scores.elementwise import THRESHOLD_REMEDY

# With so many copies of a row, a value for each stands out from a loss or two.
_COPIES = 4
# A logged value is a metric's if they differ by no more than this share, through rounding.
_ROUNDING = 1e-5
# Lightning takes a value under this key as the step at which the others are logged.
_STEP_KEY = "step"
# A value with one of these words in its key has no threshold.
_WORDS_OF_LOSSES = ("loss", "nll", "entropy", "perplexity")


def with_sign_of_the_hooks(trial: Trial, measured: MeasuredCall) -> MeasuredCall:
    """Mark an assumed rule if the step leaves its outputs to hooks.

    Whether a hook does log anything shows only at the end of the loop, to a `HookWatch`.
    """
    check = measured.check
    if check is None or check.standing is not Standing.ASSUMED or not _hands_on_outputs(trial):
        return measured
    return replace(measured, check=check._replace(leaves_it_to_hooks=True))


def _hands_on_outputs(trial: Trial) -> bool:
    """Say whether the step returns or keeps numbers for each row, and makes no decision itself."""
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
    """Notes what the step's metrics compute until it is closed, to explain what hooks log."""

    def __init__(self, metrics: Collection[Any]) -> None:
        self._metrics = metrics
        self._computed: list[float] = []
        self._patches = ExitStack()
        for metric in metrics:
            noting = partial(self._noting, metric.compute)
            self._patches.enter_context(patched(metric, "compute", noting))

    def _noting(self, compute: Callable[[], Any]) -> Any:
        """Compute a metric, and note each of its numbers and their mean."""
        result = compute()
        for numbers in numbers_in(result).values():
            self._computed += [*numbers.tolist(), float(numbers.float().mean())]
        return result

    def close(self) -> None:
        """Give the metrics their own `compute` back."""
        self._patches.close()

    def unexplained(self, results: Any, values: Mapping[str, Any]) -> dict[str, str]:
        """Return the keys that were logged outside the step and not from its metrics.

        Each comes with the name of the hook that logged it.

        Args:
            results: Lightning's collection of all that the loop has logged.
            values: The trainer's `callback_metrics`.
        """
        hooks_by_key = {}
        for result in results.values():
            key = result.meta.name
            hook = result.meta.fx
            is_a_loss = any(word in key.lower() for word in _WORDS_OF_LOSSES)
            if hook.endswith("_step") or key == _STEP_KEY or is_a_loss:
                continue
            if result.is_tensor:
                is_explained = self._was_computed(values.get(key))
            else:
                is_explained = any(result.value is metric for metric in self._metrics)
            if not is_explained:
                hooks_by_key[key] = hook
        return hooks_by_key

    def _was_computed(self, value: Any) -> bool:
        """Say whether one of the metrics gave this value, as it is or as a percentage."""
        return value is not None and any(
            math.isclose(float(value), scale * computed, rel_tol=_ROUNDING)
            for computed in self._computed
            for scale in (1, 100)
        )


def hook_warnings(unexplained: Mapping[str, str], rule: str) -> list[str]:
    """Return a warning of the first unexplained key, if there is one. `rule` is ours, in words."""
    if not unexplained:
        return []
    key, hook = next(iter(unexplained.items()))
    return [
        f"`{key}` is logged in `{hook}`, and may judge the outputs that the step returns or keeps "
        f"by a rule that cannot be tested there. Failure is assumed to mean that {rule}. If the "
        "hook means the same, silence this warning with `score=TopK(1)`, or with "
        "`score=MultiLabel()` where each output is a yes or a no. If it has a rule of its own, "
        f"pass that as `score=`. {THRESHOLD_REMEDY}"
    ]
