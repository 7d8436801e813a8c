"""`ReliabilityMonitor`, the Lightning callback."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence, Sized
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

import lightning.pytorch
import pytorch_lightning

from lightning_reliability.engine.inputs.batches import count_rows
from lightning_reliability.engine.inputs.budget import Terms
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.result import Result
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.settings import Settings, of_noise
from lightning_reliability.errors import check_count, warn
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.following import Followers
from lightning_reliability.monitor.pickles import migrated
from lightning_reliability.monitor.progress import progress
from lightning_reliability.monitor.reporter import Reporter, log_figures
from lightning_reliability.noise.base import Noise
from lightning_reliability.report.history import History, from_state, last_summaries, to_state
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.page import StoredRun, write_report
from lightning_reliability.report.record import Record
from lightning_reliability.report.summary import Summary
from lightning_reliability.rule.confirming.hooks import hook_warnings
from lightning_reliability.tensors.sampling_error import PanelMean

STATE_VERSION = 5
# A monitor's headline is the mean of log10 p, so most of its calls go to full estimates.
_IN_FIT = Terms("a validation", plain_share=0.25, in_training=True)
_BY_ITSELF = Terms("this validation", plain_share=0.25, capped=False)
# The arguments that concern a run of validations, and not one measurement.
OWN_ARGUMENTS = ("every_n_epochs", "save_counterexamples")
# What a pickle leaves out. The run holds the model, as do the `log` functions that a trainer adds.
_REBUILT = (
    "_settings",
    "_reporter",
    "_fit",
    "_run",
    "_follower",
    "_results",
    "_patches",
    "_fitting",
    "log",
    "log_dict",
)


@dataclass
class _Fit:
    """What a checkpoint needs of the last fit, also once that has ended.

    Attributes:
        trained_rows: On this rank, since the last estimate.
    """

    panel_ids: list[str] = field(default_factory=list)
    earlier: dict[str, PanelMean] = field(default_factory=dict)
    trained_rows: int = 0


class ReliabilityMonitor(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """Estimate failure probabilities on a fixed panel of inputs at every validation.

    Logs `<prefix>/population_mean_log10_p` and its kin, or `<prefix>/<name>/...` with
    several noises, and writes every per-input result to `<prefix>.csv` in the log folder.

    Args:
        noise: One noise model, or a list or a mapping of names to several.
        estimator: A name or an instance.
        num_inputs: The size of the panel. `"auto"` is 64, or more if a `budget` pays for them.
            None takes every input.
        p_min: The floor: smaller probabilities are not resolved.
        p_critical: The threshold of `reliable_fraction` and of the critical scale.
        reference: What a noisy prediction must match: the `"label"`, or the clean `"prediction"`.
        score: As in `failure_probability`.
        forward: `forward(pl_module, x)`, or the name of a layer or method, to measure in place of
            the call that the validation step makes.
        unpack: `unpack(batch) -> (x, y)`, or their two keys or positions in the batch.
        every_n_epochs: Estimate in every n-th epoch only, and at a run's first validation.
        batch_size: The most rows in one model call.
        seed: Of the private generator.
        prefix: Of the logged keys. Two monitors need two prefixes.
        dataloader: Which of several loaders is measured, by position or key. By default the
            monitor takes the first and says so, and `evaluate` takes each as a group.
        critical_scale: Also log the quartiles of `critical_scale`, at several times the cost.
        budget: What a validation may cost. In `fit` with the default estimator, `"auto"` is a
            cap of 800 calls for each panel input, or fewer for a large network; otherwise it is
            no limit. An integer is a cap, a float below 1 that share of the training since the
            last estimate, and None no limit.
        survey: The most rows to keep and sketch for the `population_` keys. Outside `fit`, the
            others get the same plain draws. With 0, only the panel is measured.
        perturb: The key or position in the batch of the tensor that gets the noise, if several
            floating-point ones reach the network.
        perturb_at: The dotted name of a layer whose output gets the noise instead.
        save_counterexamples: Also write the panel's inputs and counterexamples beside the history,
            and send pictures of them to W&B and MLflow.
        group_by: A key or position of the batch, or a function of it, that gives each row a
            group, such as a site. `groups()` then has each one's figures.

    Attributes:
        history: Every per-input result so far.
    """

    def __init__(
        self,
        noise: Noise | list[Noise] | dict[str, Noise],
        *,
        estimator: str | Estimator = "auto",
        num_inputs: int | Literal["auto"] | None = "auto",
        p_min: float = 1e-30,
        p_critical: float = 1e-6,
        reference: Literal["label", "prediction"] = "label",
        score: Callable[..., Any] | None = None,
        forward: str | Callable[..., Any] | None = None,
        unpack: Sequence[Any] | Callable[[Any], Any] | None = None,
        every_n_epochs: int = 1,
        batch_size: int | None = None,
        seed: int = 0,
        prefix: str = "reliability",
        dataloader: int | str | None = None,
        critical_scale: bool = False,
        budget: int | float | Literal["auto"] | None = "auto",
        survey: int = 2048,
        perturb: int | str | None = None,
        perturb_at: str | None = None,
        save_counterexamples: bool = False,
        group_by: int | str | Callable[[Any], Any] | None = None,
    ) -> None:
        self._arguments = {k: v for k, v in locals().items() if k not in ("self", "__class__")}
        super().__init__()
        check_count("every_n_epochs", every_n_epochs)
        self._settings = Settings(
            **{k: v for k, v in self._arguments.items() if k not in OWN_ARGUMENTS}
        )
        self.history, self.prefix = History(), prefix
        names = list(self._settings.simulations)
        named = isinstance(noise, Mapping) or len(names) > 1
        self._stems = {name: f"{prefix}/{name}" if named else prefix for name in names}
        self._every_n_epochs = every_n_epochs
        self._reporter, self._fit = Reporter(prefix, save_counterexamples), _Fit()
        self._description = ""
        self._begin(fitting=True)

    def describe(self) -> str:
        """Say what is measured.

        Returns:
            A line each on the call, the noise, the targets and the rule of failure.
        """
        return self._description or "Nothing is measured yet. Run a validation first."

    def latest(self, noise: str | None = None) -> Latest:
        """The inputs that were estimated in full at the last validation or test.

        Args:
            noise: The name of one, where there are several.

        Returns:
            The panel's inputs, estimates and counterexamples, and the `weakest` inputs'.
        """
        self._check_for_results(self._reporter.latest)
        return of_noise(self._reporter.latest, noise)

    def weakest(self, noise: str | None = None) -> list[Record]:
        """The weakest inputs that are right without noise, by all that is known.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Their records at the last validation, the weakest first.
        """
        return self._summary(noise).weakest_records

    def groups(self, noise: str | None = None) -> dict[Any, dict[str, float]]:
        """The figures of each group at the last validation.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Each group and its figures, the highest error rate first.
        """
        return self._summary(noise).group_figures()

    def _summary(self, noise: str | None) -> Summary:
        self._check_for_results(self.history)
        return of_noise(last_summaries(self.history, self.history[-1].stage), noise)

    @staticmethod
    def _check_for_results(results: Sized) -> None:
        if not len(results):
            raise RuntimeError(
                "The monitor has no results yet. Run a validation first. Under `ddp_spawn` they "
                "stay in the child processes: pass `save_counterexamples=True` to keep them."
            )

    def report(
        self,
        path: str | os.PathLike[str],
        class_names: Sequence[str] | Mapping[int, str] | None = None,
        column_names: Sequence[str] | Mapping[int, str] | None = None,
        sample_rate: int = 16_000,
    ) -> Path:
        """Write one HTML file that opens offline and shows the weakest inputs.

        Args:
            path: Of the file to write.
            class_names: A name for each class, as a list or by number.
            column_names: The same for the columns of a table.
            sample_rate: Of a speech model's clips, which the page lets one listen to.

        Returns:
            The file's path.
        """
        run = StoredRun(self.prefix, self.history, self._reporter.latest)
        return write_report([run], path, class_names, column_names, sample_rate=sample_rate)

    def _begin(self, fitting: bool) -> None:
        self._fitting, self._patches = fitting, ExitStack()
        self._run: Run | None = None
        self._follower: Followers | None = None
        self._results: dict[str, Result] | None = None
        self._estimated = self._stale = False

    def __getstate__(self) -> dict[str, Any]:
        """The arguments and the results, so that a pickle names no private class."""
        kept = {name: value for name, value in vars(self).items() if name not in _REBUILT}
        return {**kept, "_panel_ids": self._fit.panel_ids, "_latest": self._reporter.latest}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(migrated(state))
        ReliabilityMonitor.__init__(self, **state["_arguments"])
        self._fit.panel_ids, self._reporter.latest = state.pop("_panel_ids"), state.pop("_latest")
        # A subclass keeps its own attributes too.
        vars(self).update({name: value for name, value in state.items() if name not in _REBUILT})

    @property
    def state_key(self) -> str:
        return self._generate_state_key(prefix=self.prefix)

    def state_dict(self) -> dict[str, Any]:
        """Plain values only, so that checkpoints load weights-only and without this package."""
        return {
            "version": STATE_VERSION,
            "panel": list(self._fit.panel_ids),
            **to_state(self.history),
            "earlier": {name: asdict(each) for name, each in self._fit.earlier.items()},
            "trained_rows": self._fit.trained_rows,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("version") not in range(1, STATE_VERSION + 1):
            raise ValueError(
                f"The checkpoint's reliability state has version {state_dict.get('version')}, and "
                f"this release reads up to version {STATE_VERSION}. Upgrade lightning_reliability."
            )
        stored = from_state(state_dict)
        # Evaluating an earlier checkpoint must not erase what came after it.
        if self._fitting or not len(self.history):
            earlier = {k: PanelMean(**v) for k, v in state_dict.get("earlier", {}).items()}
            self.history = stored
            self._fit = _Fit(list(state_dict["panel"]), earlier, state_dict.get("trained_rows", 0))

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage != "predict":
            access.refuse_unsupported_strategy(trainer)
        if sum(getattr(each, "state_key", "") == self.state_key for each in trainer.callbacks) > 1:
            raise ValueError(f"Two monitors share the prefix {self.prefix!r}. Give each its own.")
        self._patches.close()
        self._begin(access.is_fitting(trainer))
        access.leave_inference_mode(trainer, self._patches)
        if self._fitting:
            # A checkpoint, which is loaded after this, brings its own.
            self._fit = _Fit()
            paused = access.stopping_paused(
                trainer, self._stems.values(), partial(getattr, self, "_stale")
            )
            self._patches.enter_context(paused)

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        # A tuner's trial, or a fit that resumes at its last epoch, has nothing to validate.
        excused = access.is_tuning(trainer) or (self._fitting and len(self.history) > 0)
        ran = self._estimated or excused
        self._patches.close()
        self._fit.trained_rows = 0
        self._begin(fitting=True)
        if stage != "predict" and trainer.is_global_zero and not ran:
            warn(
                "ReliabilityMonitor never ran, because no validation or test loop did. Give the "
                "trainer a loader for it, define the step, and check `limit_val_batches`."
            )

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        _stop_watching_hooks(trainer)
        self._patches.close()

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        self._fit.trained_rows += count_rows(batch)

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        between = (trainer.current_epoch + 1) % self._every_n_epochs > 0
        self._stale = self._fitting and self._estimated and between
        self._follower = self._results = None
        if not self._stale:
            self._run = self._run or self._new_run(trainer, pl_module)
            self._follower = Followers(
                trainer, Measurement(self._run, not access.resumes_midway(trainer))
            )

    def _new_run(self, trainer: Any, pl_module: Any) -> Run:
        policy = self._settings.policy(_IN_FIT if self._fitting else _BY_ITSELF)
        fit, runtime = self._fit if self._fitting else _Fit(), access.runtime_of(trainer)
        return Run(self._settings, policy, runtime, pl_module, fit.panel_ids, dict(fit.earlier))

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._follower is not None:
            self._follower.before_step(batch, batch_idx, dataloader_idx)

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        # All ranks must meet in the same order, so every monitor settles before any estimates.
        for monitor in _monitors(trainer):
            if monitor._follower is not None and monitor._follower.after_step(batch_idx):
                monitor._description = monitor._follower.measurement.run.description
        # Before the epoch's end, where `WeightAveraging` swaps the validated weights back out.
        if access.evaluation_loop(trainer).batch_progress.is_last_batch:
            self._estimate(trainer)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._estimate(trainer)
        results = self._results
        if results is None:
            if self._stale and not self._estimated:
                log_figures(trainer, pl_module, last_summaries(self.history, "fit"), self._stems)
            return
        self._estimated = True
        if self._fitting:
            self._fit.earlier = {name: each.mean for name, each in results.items()}
        log_figures(trainer, pl_module, {k: v.summary for k, v in results.items()}, self._stems)
        self._reporter.record(trainer, self.history, results)

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        _stop_watching_hooks(trainer)
        if (follower := self._follower) is not None:
            own_keys = tuple(f"{each.prefix}/" for each in _monitors(trainer))
            logged = follower.logged_by_hooks()
            logged = {key: hook for key, hook in logged.items() if not key.startswith(own_keys)}
            run = follower.measurement.run
            run.warn_once(hook_warnings(logged, run.first_seen.rule))
        self._follower = self._results = None
        # By now Lightning has logged the scalars, so the pictures can stand at the same step.
        self._reporter.publish(trainer, self.history, self._stems, _bands(trainer))

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end
    on_test_end = on_validation_end

    def _estimate(self, trainer: Any) -> None:
        for monitor in _monitors(trainer):
            if monitor._follower is not None:
                monitor._follower.after_the_last_step()
        if self._follower is None or self._results is not None or trainer.sanity_checking:
            return
        measurement, fit = self._follower.measurement, self._fit if self._fitting else _Fit()
        if (
            not measurement.whole
            and last_summaries(self.history, "fit").keys() >= self._stems.keys()
        ):
            # The batches that are left hold only part of the panel, so the last figures stand.
            _stop_watching_hooks(trainer)
            self._follower, self._stale = None, True
            return
        calls = measurement.plan(fit.trained_rows)
        if lack := measurement.lack_of_inputs:
            warn(f"The loader gave the monitor {lack}, so the worst case is logged.")
        fit.trained_rows = 0
        total = calls and calls * len(self._stems) // trainer.world_size
        with progress(trainer, self.prefix, total) as on_calls:
            measurement.draw(on_calls)
            measurement.estimate(on_calls)
        fit.panel_ids = measurement.run.panel_ids
        time = trainer.state.fn.value, trainer.current_epoch, trainer.global_step
        self._results = measurement.results(time)


def _monitors(trainer: Any) -> list[ReliabilityMonitor]:
    return [each for each in trainer.callbacks if isinstance(each, ReliabilityMonitor)]


def _stop_watching_hooks(trainer: Any) -> None:
    """In reverse order, since each monitor's patches lie on top of those before it."""
    for monitor in reversed(_monitors(trainer)):
        if monitor._follower is not None:
            monitor._follower.close()


def _bands(trainer: Any) -> dict[str, bool]:
    """The stem of every monitor's keys, and whether it has critical scales; for the layout."""
    return {
        stem: monitor._settings.critical_scale
        for monitor in _monitors(trainer)
        for stem in monitor._stems.values()
    }
