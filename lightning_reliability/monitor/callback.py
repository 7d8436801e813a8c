"""`ReliabilityMonitor`, the Lightning callback."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence, Sized
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

import lightning.pytorch
import pytorch_lightning

from lightning_reliability.engine.inputs.batches import count_rows
from lightning_reliability.engine.settings import Settings, result_under_noise
from lightning_reliability.errors import check_count, warn
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.migrations import monitor_state
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.reporter import Reporter, log_figures
from lightning_reliability.monitor.validations import ResumePoint, Validations
from lightning_reliability.noise.base import Noise
from lightning_reliability.report.history import History, from_state, last_summaries, to_state
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.page import PageNames, StoredRun, write_report
from lightning_reliability.report.record import Record
from lightning_reliability.report.summary import Summary

STATE_VERSION = 5
# The arguments that concern a run of validations, and not one measurement.
MONITOR_ONLY_ARGUMENTS = ("every_n_epochs", "save_counterexamples")
# A pickle leaves these out. The validations hold the model, as do the `log` functions that a
# trainer adds.
_REBUILT = (
    "_settings",
    "_reporter",
    "_resume_point",
    "_validations",
    "_patches",
    "log",
    "log_dict",
)
# The pickles of earlier releases may hold these, which nothing reads.
_OBSOLETE = ("_fit", "_run", "_follower", "_results", "_fitting", "_estimated", "_stale")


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
        self._arguments = {
            name: argument
            for name, argument in locals().items()
            if name not in ("self", "__class__")
        }
        super().__init__()
        check_count("every_n_epochs", every_n_epochs)
        shared_with_evaluate = {
            name: argument
            for name, argument in self._arguments.items()
            if name not in MONITOR_ONLY_ARGUMENTS
        }
        self._settings = Settings(**shared_with_evaluate)
        self.history = History()
        self.prefix = prefix
        self._stems = _key_stems(self._settings)
        self._every_n_epochs = every_n_epochs
        self._description = ""
        self._reporter = Reporter(prefix, save_counterexamples)
        self._resume_point = ResumePoint()
        self._patches = ExitStack()
        self._start_afresh(is_fitting=True)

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
        return result_under_noise(self._reporter.latest, noise)

    def weakest(self, noise: str | None = None) -> list[Record]:
        """The weakest inputs that are right without noise, by all that is known.

        Under `Sampling`, a prompt is listed even if its likeliest completion fails.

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
        return result_under_noise(last_summaries(self.history, self.history[-1].stage), noise)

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
        return write_report([run], path, PageNames.of(class_names, column_names, sample_rate))

    def _start_afresh(self, *, is_fitting: bool) -> None:
        """Undo the patches, and let go of the model, of the trainer's last call.

        Between calls the monitor stands as in a fit, so that it takes any state that is loaded.
        """
        self._patches.close()
        resume_point = self._resume_point if is_fitting else None
        self._validations = Validations(self._settings, resume_point, self._every_n_epochs)

    def __getstate__(self) -> dict[str, Any]:
        """Return the arguments and the results, so that a pickle names no private class."""
        state = {name: value for name, value in vars(self).items() if name not in _REBUILT}
        state["_panel_ids"] = self._resume_point.panel_ids
        state["_latest"] = self._reporter.latest
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(monitor_state(state))
        ReliabilityMonitor.__init__(self, **state["_arguments"])
        self._resume_point.keep_panel(state.pop("_panel_ids"))
        self._reporter.restore_latest(state.pop("_latest"))
        # A subclass keeps its own attributes too.
        for name, value in state.items():
            if name not in (*_REBUILT, *_OBSOLETE):
                vars(self)[name] = value

    @property
    def state_key(self) -> str:
        return self._generate_state_key(prefix=self.prefix)

    def state_dict(self) -> dict[str, Any]:
        """Return plain values, so that checkpoints load weights-only and without this package."""
        return {
            "version": STATE_VERSION,
            **to_state(self.history),
            **self._resume_point.state_dict(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("version") not in range(1, STATE_VERSION + 1):
            raise ValueError(
                f"The checkpoint's reliability state has version {state_dict.get('version')}, and "
                f"this release reads up to version {STATE_VERSION}. Upgrade lightning_reliability."
            )
        stored_history = from_state(state_dict)
        # Evaluating an earlier checkpoint must not erase what came after it.
        if self._validations.is_fitting or not len(self.history):
            self._resume_point.load_state_dict(state_dict)
            self.history = stored_history

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage != "predict":
            access.refuse_unsupported_strategy(trainer)
        state_keys = [getattr(callback, "state_key", "") for callback in trainer.callbacks]
        if state_keys.count(self.state_key) > 1:
            raise ValueError(f"Two monitors share the prefix {self.prefix!r}. Give each its own.")

        is_fitting = access.is_fitting(trainer)
        if is_fitting:
            # A checkpoint, which is loaded after this, brings its own.
            self._resume_point = ResumePoint()
        self._start_afresh(is_fitting=is_fitting)
        self._patches.enter_context(access.outside_inference_mode(trainer))
        if is_fitting:
            paused = access.stopping_paused(trainer, self._stems.values(), self._is_stale)
            self._patches.enter_context(paused)

    def _is_stale(self) -> bool:
        # `EarlyStopping` holds this method, so that a pickle of it takes no model along.
        return self._validations.is_stale

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        has_estimated = self._validations.has_estimated
        # A tuner's trial, or a fit that resumes at its last epoch, has nothing to validate.
        has_resumed = self._validations.is_fitting and len(self.history) > 0
        is_excused = stage == "predict" or has_resumed or access.is_tuning(trainer)
        self._resume_point.reset_trained_rows()
        self._start_afresh(is_fitting=True)
        if trainer.is_global_zero and not has_estimated and not is_excused:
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
        self._resume_point.add_trained_rows(count_rows(batch))

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._validations.start_loop(trainer, pl_module)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._validations.before_step(batch, batch_idx, dataloader_idx)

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
            monitor._after_step(batch_idx)
        # Before the epoch's end, where `WeightAveraging` swaps the validated weights back out.
        if access.is_last_batch(trainer):
            self._estimate(trainer)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._estimate(trainer)
        validations = self._validations
        results = validations.end_epoch()
        if results is not None:
            summaries = {noise: result.summary for noise, result in results.items()}
            log_figures(trainer, pl_module, summaries, self._stems)
            self._reporter.record(trainer, self.history, results)
        elif validations.is_stale and not validations.has_estimated:
            # A resumed trainer has no figures of its own yet, and other callbacks may need them.
            log_figures(trainer, pl_module, last_summaries(self.history, "fit"), self._stems)

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        _stop_watching_hooks(trainer)
        self._validations.end_loop([monitor.prefix for monitor in _monitors(trainer)])
        # By now Lightning has logged the scalars, so the pictures can stand at the same step.
        self._reporter.publish(trainer, self.history, self._stems, _scales_by_stem(trainer))

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end
    on_test_end = on_validation_end

    def _after_step(self, batch_idx: int) -> None:
        description = self._validations.after_step(batch_idx)
        if description is not None:
            self._description = description

    def _estimate(self, trainer: Any) -> None:
        """Estimate on this loop's inputs, unless that is done already or is not due."""
        for monitor in _monitors(trainer):
            monitor._validations.after_the_last_step()
        validations = self._validations
        if not validations.awaits_estimate(trainer):
            return
        if validations.can_keep_the_last_figures(self.history):
            # The batches that are left hold only part of the panel.
            _stop_watching_hooks(trainer)
            validations.skip_loop()
        else:
            validations.estimate(trainer)


def _key_stems(settings: Settings) -> dict[str, str]:
    """Return how each noise's keys begin. A lone noise is named only if the user named it."""
    if isinstance(settings.noise, Mapping) or len(settings.simulations) > 1:
        return {noise: f"{settings.prefix}/{noise}" for noise in settings.simulations}
    return dict.fromkeys(settings.simulations, settings.prefix)


def _monitors(trainer: Any) -> list[ReliabilityMonitor]:
    return [callback for callback in trainer.callbacks if isinstance(callback, ReliabilityMonitor)]


def _stop_watching_hooks(trainer: Any) -> None:
    """Stop every monitor's watch, in reverse order, since its patches lie on the earlier ones'."""
    for monitor in reversed(_monitors(trainer)):
        monitor._validations.stop_watching_hooks()


def _scales_by_stem(trainer: Any) -> dict[str, bool]:
    """Say of every monitor's stems whether they have critical scales, for TensorBoard's layout."""
    return {
        stem: monitor._settings.critical_scale
        for monitor in _monitors(trainer)
        for stem in monitor._stems.values()
    }
