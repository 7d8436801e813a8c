"""`compare`: two models on the same rows and the same draws."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from lightning.pytorch.utilities import rank_zero_info

from lightning_reliability.engine.pairing import ModelDifference, difference_of
from lightning_reliability.evaluation.buffers import safe_to_read_twice
from lightning_reliability.evaluation.comparison import ModelComparison
from lightning_reliability.evaluation.contents import EvaluationContents
from lightning_reliability.evaluation.evaluate import settings_of
from lightning_reliability.evaluation.hardware import Hardware, Place
from lightning_reliability.evaluation.job import (
    INTERRUPTED,
    UNSCORED,
    Evaluator,
    Job,
    keeping_on_interrupt,
)
from lightning_reliability.evaluation.own_step import trainer_method_of
from lightning_reliability.model.modules import device_of, module_of
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import BORROWING
from lightning_reliability.noise.base import Noise
from lightning_reliability.tensors.generators import generators_rewinder


def compare(
    baseline: Any,
    candidate: Any,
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

    They may differ in precision and in device, and each gets the draws in its own form. Where only
    one has gradients, they guide the other's search too. Both are left as found.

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
    settings = settings_of(noise, options)
    data = safe_to_read_twice(data)
    # The work goes to an accelerator if either model is on one.
    homes = [device_of(module_of(model)) for model in (baseline, candidate)]
    home = next((device for device in homes if device.type != "cpu"), homes[0])
    hardware = Hardware(home, devices, accelerator, precision)
    with Guard(BORROWING, None, hardware.home):
        both = Job.for_each_model([baseline, candidate], data, settings, progress_bar)
        jobs = dict(zip(("baseline", "candidate"), both, strict=True))
        return hardware.run(partial(_compare_at, jobs))


def _compare_at(jobs: dict[str, Job], place: Place) -> ModelComparison:
    return _Comparer(jobs, place).comparison()


class _BothMeasured(NamedTuple):
    """What the two measurements have found. With a `reason`, there are no differences."""

    baseline: EvaluationContents
    candidate: EvaluationContents
    differences: dict[str, ModelDifference]
    reason: str = ""

    def contents_of(self, role: str) -> EvaluationContents:
        return self.baseline if role == "baseline" else self.candidate


class _Comparer:
    """It carries out the jobs of the "baseline" and the "candidate" in one process."""

    def __init__(self, jobs: dict[str, Job], place: Place) -> None:
        self._jobs = jobs
        self._place = place
        self._evaluators: dict[str, Evaluator] = {}

    def comparison(self) -> ModelComparison:
        """Feed both models, and measure them while both are set up."""
        leading, following = self._order_of_feeding()
        # A loader that shuffles or augments must do so alike for both.
        rewind = generators_rewinder(self._jobs[leading].data)
        leader = self._begin(leading, like=None)

        def feed_the_follower() -> _BothMeasured:
            rewind()
            follower = self._begin(following, like=leader)
            measured = follower.feed(then=self._measure, announces=False)
            follower.validate_under_noise(measured.contents_of(following))
            return measured

        with keeping_on_interrupt(self._interrupted, self._place):
            measured = leader.feed(then=feed_the_follower, announces=False)
            leader.validate_under_noise(measured.contents_of(leading))
        return ModelComparison(
            self._evaluators["baseline"].evaluation(measured.baseline),
            self._evaluators["candidate"].evaluation(measured.candidate),
            measured.differences,
            measured.reason,
        )

    def _order_of_feeding(self) -> tuple[str, str]:
        """Return the two roles. The rule of the first holds, and only a step shows the user's."""
        if trainer_method_of(self._jobs["candidate"].model) and not trainer_method_of(
            self._jobs["baseline"].model
        ):
            return "candidate", "baseline"
        return "baseline", "candidate"

    def _begin(self, role: str, like: Evaluator | None) -> Evaluator:
        """Start one model's job. Unless hardware was asked for, it stays on its own device."""
        job = self._jobs[role]
        place = self._place
        if place.plugin is None:
            place = Place(replace(place.runtime, device=device_of(module_of(job.model))))
        leading = None if like is None else like.measurement
        self._evaluators[role] = Evaluator(job, place, is_compared=True, like=leading)
        return self._evaluators[role]

    def _measure(self) -> _BothMeasured:
        """Spend both budgets on the same rows and the same draws."""
        baseline = self._evaluators["baseline"]
        candidate = self._evaluators["candidate"]
        first = baseline.measurement
        second = candidate.measurement
        first.pair_with(second)
        if second.run.call_by_loader and second.run.runtime.rank == 0:
            rank_zero_info(second.run.announcement(is_compared=True))
        first.plan()
        second.plan(like=first)
        baseline.draw()
        candidate.draw()
        first.share_lack_of_score(second)
        baseline.estimate(beside=second)
        if first.run.unscored:
            reason = f"{UNSCORED} {first.run.unscored}"
            return _BothMeasured(baseline.contents(), candidate.contents(), {}, reason)
        differences = {
            noise: difference_of(estimated, second.estimated[noise])
            for noise, estimated in first.estimated.items()
        }
        return _BothMeasured(baseline.contents(), candidate.contents(), differences)

    def _interrupted(self) -> ModelComparison:
        baseline = self._evaluators["baseline"].interrupted()
        candidate = self._evaluators["candidate"].interrupted()
        return ModelComparison(baseline, candidate, {}, INTERRUPTED)
