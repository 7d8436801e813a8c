"""`compare`: two models on the same rows and the same draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from lightning.pytorch.utilities import rank_zero_info

from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.pairing import difference_of
from lightning_reliability.evaluation.comparison import ModelComparison
from lightning_reliability.evaluation.evaluate import settings_of
from lightning_reliability.evaluation.hardware import Hardware, Place
from lightning_reliability.evaluation.job import Job, keeping
from lightning_reliability.evaluation.own_step import loop_of
from lightning_reliability.evaluation.partial import INTERRUPTED, UNSCORED, PartialComparison
from lightning_reliability.model.modules import home_of, module_of
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import BORROWING
from lightning_reliability.noise.base import Noise
from lightning_reliability.tensors.generators import generators_rewinder


def compare(
    baseline: Callable[..., Any],
    candidate: Callable[..., Any],
    data: Any,
    noise: Noise | list[Noise] | dict[str, Noise],
    *,
    devices: int | list[int] | str | None = None,
    accelerator: str | None = None,
    precision: Any = None,
    progress_bar: bool = True,
    **options: Any,
) -> ModelComparison:
    """Measure two models on the same rows and the same draws, so that chance mostly cancels.

    Where only one has gradients, they guide the other's search too. Both are left as found.

    Args:
        baseline: The model that is in use, in any form that `evaluate` takes.
        candidate: The one that may replace it, such as its int8 export.
        data: As in `evaluate`. It is read once for each model.
        noise: One noise model, or a list or a mapping of names to several.
        devices: As in `evaluate`. By default each model stays where it is.
        accelerator: As in `evaluate`.
        precision: As in `evaluate`, for both.
        progress_bar: Whether long work shows one.
        options: Those of `evaluate`, such as `metrics`. A `budget` is for each model.

    Returns:
        The differences, the inputs that regressed, a gate, and each model's `Evaluation`.
    """
    settings, data = settings_of(noise, options), list(data) if isinstance(data, Iterator) else data
    jobs = [Job.of(each, data, settings, progress_bar) for each in (baseline, candidate)]
    homes = [home_of(module_of(each)) for each in (baseline, candidate)]
    hardware = Hardware(
        max(homes, key=lambda each: each.type != "cpu"), devices, accelerator, precision
    )
    with Guard(BORROWING, None, hardware.home):
        return hardware.run(_Pair(jobs[0], jobs[1]).comparison)


@dataclass(frozen=True)
class _Pair:
    baseline: Job
    candidate: Job

    def comparison(self, place: Place) -> ModelComparison:
        """The model that is fed first stays set up while the other is, and its rule holds."""
        leader = self.baseline
        follower = self.candidate
        if loop_of(follower.model) and not loop_of(leader.model):
            leader, follower = follower, leader  # Only a step can show the user's own rule.
        # A loader that shuffles or augments must do so alike for both.
        rewind = generators_rewinder(leader.data)

        def at_home(job: Job) -> Place:
            if place.plugin is not None:
                return place
            return Place(replace(place.runtime, device=home_of(module_of(job.model))))

        def with_the_leader(first: Measurement) -> ModelComparison:
            rewind()
            return follower.fed(at_home(follower), lambda _: self._spent(), False, like=first)

        with keeping(lambda: self._partial(INTERRUPTED), place):
            return leader.fed(at_home(leader), with_the_leader, False)

    def _partial(self, reason: str) -> ModelComparison:
        own = reason if reason == INTERRUPTED else None
        return PartialComparison(self.baseline.partial(own), self.candidate.partial(own), reason)

    def _spent(self) -> ModelComparison:
        (first,) = self.baseline.measurements
        (second,) = self.candidate.measurements
        first.pair_with(second)
        if second.run.calls and not second.run.runtime.rank:
            rank_zero_info(second.run.announcement())
        first.plan()
        second.plan(like=first)
        self.baseline.draw(first)
        self.candidate.draw(second)
        unscored = first.run.unscored or second.run.unscored
        first.run.unscored = second.run.unscored = unscored
        self.baseline.estimate(first, second)
        if unscored:
            return self._partial(f"{UNSCORED} {unscored}")
        differences = {
            name: difference_of(found, second.findings[name])
            for name, found in first.findings.items()
        }
        return ModelComparison(
            self.baseline.result(first), self.candidate.result(second), differences
        )
