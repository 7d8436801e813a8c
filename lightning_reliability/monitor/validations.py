"""The monitor's work in one call of `fit`, `validate` or `test`: a measurement in each loop."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from typing import Any, Final

from lightning_reliability.engine.inputs.budget import MeasurementTerms
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.ranks.lockstep import Lockstep
from lightning_reliability.engine.result import Result
from lightning_reliability.engine.run import Memory, Run
from lightning_reliability.engine.settings import Settings
from lightning_reliability.errors import warn
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.following import LoopFollower
from lightning_reliability.monitor.progress import progress
from lightning_reliability.report.history import History, last_summaries
from lightning_reliability.rule.confirming.hooks import hook_warnings
from lightning_reliability.tensors.sampling_error import PanelMean

# A monitor's headline is the mean of log10 p, so most of its calls go to full estimates.
_IN_FIT = MeasurementTerms("a validation", plain_share=0.25, in_training=True)
_BY_ITSELF = MeasurementTerms("this validation", plain_share=0.25, has_default_cap=False)


class ResumePoint:
    """What a checkpoint needs of the last fit, so that a resumed one goes on with its curves."""

    def __init__(self) -> None:
        self._panel_ids: list[str] = []
        self._means: dict[str, PanelMean] = {}
        self._trained_rows = 0

    @property
    def panel_ids(self) -> list[str]:
        return self._panel_ids

    @property
    def trained_rows(self) -> int:
        """The rows that this rank has trained on since the last estimate."""
        return self._trained_rows

    def add_trained_rows(self, rows: int) -> None:
        self._trained_rows += rows

    def reset_trained_rows(self) -> None:
        self._trained_rows = 0

    def keep_panel(self, panel_ids: Sequence[str]) -> None:
        self._panel_ids = list(panel_ids)

    def keep_means(self, results: Mapping[str, Result]) -> None:
        """Keep each noise's mean of log10 p, from which the next change is taken."""
        self._means = {noise: result.mean for noise, result in results.items()}

    def memory(self) -> Memory:
        """Return the memory with which a run goes on from here."""
        return Memory(self._panel_ids, self._means)

    def state_dict(self) -> dict[str, Any]:
        """Return its part of the monitor's state, in plain values."""
        return {
            "panel": list(self._panel_ids),
            "earlier": {noise: asdict(mean) for noise, mean in self._means.items()},
            "trained_rows": self._trained_rows,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Take its part of the monitor's state. The first releases stored only the panel."""
        self._means = {noise: PanelMean(**mean) for noise, mean in state.get("earlier", {}).items()}
        self._panel_ids = list(state["panel"])
        self._trained_rows = state.get("trained_rows", 0)


class Validations:
    """The validation or test loops of one call of a trainer, which share a `Run`.

    Args:
        resume_point: That of the fit, which these validations keep up to date. Outside a fit, pass
            None.
        every_n_epochs: A fit estimates only in every n-th epoch, and at its first validation.
    """

    def __init__(
        self, settings: Settings, resume_point: ResumePoint | None, every_n_epochs: int
    ) -> None:
        self.is_fitting: Final = resume_point is not None
        self._settings = settings
        self._resume_point = resume_point or ResumePoint()
        self._every_n_epochs = every_n_epochs
        self._run: Run | None = None
        self._has_estimated = False
        # These three concern the present loop. It has no follower if it is not measured.
        self._follower: LoopFollower | None = None
        self._results: dict[str, Result] | None = None
        self._is_stale = False

    @property
    def has_estimated(self) -> bool:
        """Whether any loop so far has ended with results."""
        return self._has_estimated

    @property
    def is_stale(self) -> bool:
        """Whether the last loop was not measured, so that the figures are an earlier one's."""
        return self._is_stale

    def start_loop(self, trainer: Any, pl_module: Any) -> None:
        """Begin a measurement, unless `every_n_epochs` leaves this loop out."""
        is_between = (trainer.current_epoch + 1) % self._every_n_epochs > 0
        self._is_stale = self.is_fitting and self._has_estimated and is_between
        self._follower = None
        self._results = None
        if self._is_stale:
            return
        if self._run is None:
            self._run = self._new_run(trainer, pl_module)
        measurement = Measurement(self._run, whole=not access.resumes_midway(trainer))
        self._follower = LoopFollower(trainer, measurement)

    def _new_run(self, trainer: Any, pl_module: Any) -> Run:
        sharded_units = access.sharded_units(trainer, pl_module)
        return Run(
            self._settings,
            self._settings.policy(_IN_FIT if self.is_fitting else _BY_ITSELF),
            access.runtime_of(trainer),
            pl_module,
            lockstep=Lockstep(sharded_units, pl_module.device) if sharded_units else None,
            memory=self._resume_point.memory(),
        )

    def before_step(self, batch: Any, batch_idx: int, dataloader_idx: int) -> None:
        if self._follower is not None:
            self._follower.before_step(batch, batch_idx, dataloader_idx)

    def after_step(self, batch_idx: int) -> str | None:
        """Finish with a batch. If it has settled what is measured, return the description."""
        if self._follower is not None and self._follower.after_step(batch_idx):
            return self._follower.measurement.run.description
        return None

    def after_the_last_step(self) -> None:
        if self._follower is not None:
            self._follower.after_the_last_step()

    def awaits_estimate(self, trainer: Any) -> bool:
        """Say whether this loop is measured, and has no results yet."""
        return self._follower is not None and self._results is None and not trainer.sanity_checking

    def can_keep_the_last_figures(self, history: History) -> bool:
        """Say whether the loop was resumed midway, and the history has figures for every noise."""
        assert self._follower is not None
        if self._follower.measurement.whole:
            return False
        return last_summaries(history, "fit").keys() >= self._settings.simulations.keys()

    def skip_loop(self) -> None:
        """Leave this loop unmeasured after all."""
        self._follower = None
        self._is_stale = True

    def estimate(self, trainer: Any) -> None:
        """Take this loop's measurement through its stages, and keep the results for its end."""
        assert self._follower is not None
        measurement = self._follower.measurement
        calls_a_noise = measurement.plan(self._resume_point.trained_rows)
        if measurement.lack_of_inputs:
            warn(
                f"The loader gave the monitor {measurement.lack_of_inputs}, so the worst case is "
                "logged."
            )
        self._resume_point.reset_trained_rows()

        calls_of_this_rank = None
        if calls_a_noise is not None:
            noises = len(self._settings.simulations)
            calls_of_this_rank = calls_a_noise * noises // trainer.world_size
        with progress(trainer, self._settings.prefix, calls_of_this_rank) as on_calls:
            measurement.draw(on_calls)
            measurement.estimate(on_calls)
        self._resume_point.keep_panel(measurement.run.memory.panel_ids)
        time = (trainer.state.fn.value, trainer.current_epoch, trainer.global_step)
        self._results = measurement.results(time)

    def end_epoch(self) -> dict[str, Result] | None:
        """Return this loop's results to be logged, or None if it was not measured."""
        if self._results is not None:
            self._has_estimated = True
            self._resume_point.keep_means(self._results)
        return self._results

    def stop_watching_hooks(self) -> None:
        if self._follower is not None:
            self._follower.close()

    def end_loop(self, prefixes: Collection[str]) -> None:
        """Warn of keys that hooks have logged, apart from those under the monitors' `prefixes`."""
        if self._follower is not None:
            of_monitors = tuple(f"{prefix}/" for prefix in prefixes)
            hook_by_key = {
                key: hook
                for key, hook in self._follower.logged_by_hooks().items()
                if not key.startswith(of_monitors)
            }
            run = self._follower.measurement.run
            run.warn_once(hook_warnings(hook_by_key, run.dry_runs.first.rule))
        self._follower = None
        self._results = None
