"""`ReliabilityMonitor`, the Lightning callback."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import lightning.pytorch
import pytorch_lightning
from torch import Tensor

from lightning_reliability.critical import check_critical_level
from lightning_reliability.errors import check_between, check_choice, check_count, warn
from lightning_reliability.estimators import resolve
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.model.notes import Notes
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.batches import LoaderView, count_rows
from lightning_reliability.monitor.measurement import Measurement, Stage, Track
from lightning_reliability.monitor.names import check_name, name_noises
from lightning_reliability.monitor.notices import (
    announce_cost,
    warn_of_fallbacks,
    warn_of_smaller_panel,
)
from lightning_reliability.monitor.panel import PanelChooser, stack
from lightning_reliability.monitor.progress import progress
from lightning_reliability.monitor.reporting import Reporter
from lightning_reliability.monitor.selection import Selection, agree
from lightning_reliability.monitor.spending import FEWEST_CALLS, Spending, check_budget, is_share
from lightning_reliability.monitor.survey import calls_a_sketch
from lightning_reliability.noise.base import Noise
from lightning_reliability.report.history import History, from_columns, to_columns
from lightning_reliability.simulation import Simulation

STATE_VERSION = 1


@dataclass
class _Pass:
    """One validation or test loop in which an estimate is due."""

    view: LoaderView
    chooser: PanelChooser | None
    results: dict[str, Measurement] | None = None


class ReliabilityMonitor(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """Estimate failure probabilities on a fixed panel of inputs at every validation.

    Logs `<prefix>/mean_log10_p` and its kin, or `<prefix>/<name>/...` with a list or mapping of
    several noises, and writes every per-input result to `<prefix>.csv` in the log folder.

    Args:
        noise: One noise model, or a list or a mapping of names to several.
        estimator: A name or an instance.
        num_inputs: The size of the panel; None takes every input.
        p_min: The floor: smaller probabilities are not resolved.
        p_critical: The threshold of `reliable_fraction` and of the critical scale.
        reference: What a noisy prediction must match: the `"label"`, or the clean `"prediction"`.
        score: As in `failure_probability`.
        forward: `forward(pl_module, x)`, where calling the module does not give its outputs.
        unpack: `unpack(batch) -> (x, y)`, for batches that are not tuples or usual dicts.
        every_n_epochs: Estimate in every n-th epoch only, and at a run's first validation.
        batch_size: The most rows in one model call.
        seed: Of the private generator.
        prefix: Of the logged keys. Two monitors need two prefixes.
        dataloader: Which of several loaders the panel comes from, by position or key.
        critical_scale: Also log the quartiles of `critical_scale`, at several times the cost.
        budget: What a validation may cost. `"auto"` is about 800 calls for each panel input in
            `fit` with the default estimator, and no limit otherwise. An integer is a hard cap, a
            float below 1 that share of the training since the last estimate, and None no limit.
        survey: The most validation inputs to sketch for the `population_` keys; 0 is none.

    Attributes:
        history: Every per-input result so far.
    """

    def __init__(
        self,
        noise: Noise | list[Noise] | dict[str, Noise],
        *,
        estimator: str | Estimator = "auto",
        num_inputs: int | None = 64,
        p_min: float = 1e-30,
        p_critical: float = 1e-6,
        reference: Literal["label", "prediction"] = "label",
        score: Callable[[Any, Any], Tensor] | None = None,
        forward: Callable[[Any, Tensor], Any] | None = None,
        unpack: Callable[[Any], Any] | None = None,
        every_n_epochs: int = 1,
        batch_size: int | None = None,
        seed: int = 0,
        prefix: str = "reliability",
        dataloader: int | str = 0,
        critical_scale: bool = False,
        budget: int | float | Literal["auto"] | None = "auto",
        survey: int = 2048,
    ) -> None:
        super().__init__()
        check_count("num_inputs", num_inputs, optional=True)
        check_count("survey", survey, 0)
        check_count("every_n_epochs", every_n_epochs)
        check_choice("reference", reference, ("label", "prediction"))
        check_name("prefix", prefix)
        for name, function in (("forward", forward), ("unpack", unpack)):
            if function is not None and not callable(function):
                raise TypeError(f"`{name}` must be a function, got {function!r}.")
        check_between("p_critical", p_critical, 0, 1)
        self._tracks = {
            name: Track(
                Simulation.of(each, estimator, score, p_min, batch_size, seed),
                p_critical,
                seed,
                critical_scale,
            )
            for name, each in name_noises(noise).items()
        }
        check_budget(budget, len(self._tracks))
        self._spending = Spending(budget, resolve(estimator), len(self._tracks))
        self._survey = survey
        if p_critical < p_min:
            warn(
                f"`p_critical` ({p_critical}) is below `p_min` ({p_min}), so `reliable_fraction` "
                "will stay 0. Lower `p_min` or raise `p_critical`."
            )
        if critical_scale:
            check_critical_level(p_critical)
        self.history, self.prefix = History(), prefix
        named = isinstance(noise, Mapping) or len(self._tracks) > 1
        self._stems = {name: f"{prefix}/{name}" if named else prefix for name in self._tracks}
        self._num_inputs, self._every_n_epochs = num_inputs, every_n_epochs
        self._reference, self._default_score = reference, score is None
        self._forward, self._unpack, self._dataloader = forward, unpack, dataloader
        self._reporter = Reporter(prefix)
        self._fit_panel_ids: list[str] = []
        self._fitting = True
        self._begin_run()

    def _begin_run(self) -> None:
        self._selection: Selection | None = None
        self._trained_rows = self._rehearsal_calls = 0
        self._told: set[str] = set()
        self._pass: _Pass | None = None
        self._rehearsed = self._estimated = False
        for track in self._tracks.values():
            track.notes, track.earlier = Notes(), None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, track in self._tracks.items():
            if "metric" in vars(track):  # As release 0.1 pickled it.
                old = vars(vars(track)["metric"])
                self._tracks[name] = Track(
                    old["_simulation"], old["p_critical"], old["seed"], track.with_scales
                )
                self._spending = Spending("auto", old["_simulation"].estimator, len(self._tracks))
                self._survey = 2048

    @property
    def state_key(self) -> str:
        return self._generate_state_key(prefix=self.prefix)

    def state_dict(self) -> dict[str, Any]:
        """Plain values only, so that checkpoints load weights-only and without this package."""
        history = to_columns(self.history)
        return {"version": STATE_VERSION, "panel": list(self._fit_panel_ids), "history": history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("version") != STATE_VERSION:
            raise ValueError(
                f"The checkpoint's reliability state has version {state_dict.get('version')}, and "
                f"this release reads version {STATE_VERSION}. Upgrade lightning_reliability."
            )
        stored = from_columns(state_dict["history"])
        # Evaluating an earlier checkpoint must not erase what came after it.
        if self._fitting or not len(self.history):
            self.history, self._fit_panel_ids = stored, list(state_dict["panel"])

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage != "predict":
            access.refuse_unsupported_strategy(trainer)
        if sum(getattr(each, "state_key", "") == self.state_key for each in trainer.callbacks) > 1:
            raise ValueError(f"Two monitors share the prefix {self.prefix!r}. Give each its own.")
        self._fitting = access.is_fitting(trainer)
        if self._fitting:
            self._fit_panel_ids = []  # A checkpoint, which is loaded after this, brings its own.
        self._begin_run()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        # A tuner's trial, or a fit that resumes at its last epoch, has nothing to validate.
        excused = access.is_tuning(trainer) or (self._fitting and len(self.history) > 0)
        if stage != "predict" and trainer.is_global_zero and not (self._estimated or excused):
            warn(
                "ReliabilityMonitor never ran, because no validation or test loop did. Give the "
                "trainer a loader for it, define the step, and check `limit_val_batches`."
            )
        self._begin_run()
        self._fitting = True

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        if is_share(self._spending.setting):
            self._trained_rows += count_rows(batch)

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        if self._fitting and self._estimated and (trainer.current_epoch + 1) % self._every_n_epochs:
            self._pass = None
            access.spare_patience(trainer, self.prefix)
            return
        view = LoaderView(access.evaluation_loop(trainer)._combined_loader, self._dataloader)
        choosing = self._selection is None and not trainer.sanity_checking
        preferred = self._fit_panel_ids if self._fitting else []
        chooser = PanelChooser(self._num_inputs, self._survey, preferred) if choosing else None
        self._pass = _Pass(view, chooser)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        current = self._pass
        if current is None or (current.chooser is None and self._rehearsed):
            return
        pair = current.view.read(batch, dataloader_idx, self._unpack)
        if pair is None or not pair[0].numel():
            return
        if not self._rehearsed:
            self._rehearse(trainer, pl_module, *pair)
        if current.chooser is not None:
            current.chooser.offer(*pair, current.view.indices(batch_idx, len(pair[0])))

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        # Before the epoch's end, where `WeightAveraging` swaps the validated weights back out.
        if access.evaluation_loop(trainer).batch_progress.is_last_batch:
            self._estimate(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._estimate(trainer, pl_module)
        current, self._pass = self._pass, None
        if current is None or current.results is None:
            return
        panel = self._selection.panel if self._selection else []
        self._reporter.report(
            trainer, pl_module, self.history, panel, current.results, self._stems, _bands(trainer)
        )
        self._estimated = True

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end

    def _rehearse(self, trainer: Any, pl_module: Any, x: Tensor, y: Tensor | None) -> None:
        """Show a mistake in the set-up now, rather than after an epoch of training."""
        if y is None and self._reference == "label" and self._default_score:
            raise ValueError(
                "The batch holds no labels. Pass `unpack=` to say where they are, or "
                "reference='prediction' to compare with the clean prediction."
            )
        model = access.ValidatedModel(trainer, pl_module, self._forward)
        budget = self._spending.for_each_noise(self._fitting, self._num_inputs or len(x), 0)
        # Without a sanity check the rehearsal is part of the validation, and of its budget.
        timed = trainer.sanity_checking or budget is None or budget.calls > 20 * FEWEST_CALLS
        with model.undisturbed():
            seen = [
                track.rehearse(
                    model, x.to(pl_module.device), self._targets(y), timed and not number
                )
                for number, track in enumerate(self._tracks.values())
            ]
        for track, each in zip(self._tracks.values(), seen, strict=True):
            track.gradients = each.gradient_fault is None
        if not trainer.sanity_checking:
            self._rehearsal_calls = sum(each.calls for each in seen)
        self._told = announce_cost(
            self.prefix,
            self._spending,
            budget,
            self._num_inputs or len(x),
            seen[0],
            trainer.world_size,
        )
        self._rehearsed = True

    def _targets(self, labels: Tensor | None) -> Tensor | None:
        return labels if self._reference == "label" else None

    def _estimate(self, trainer: Any, pl_module: Any) -> None:
        current = self._pass
        if current is None or current.results is not None or trainer.sanity_checking:
            return
        counts = access.gather(trainer, (self._trained_rows, self._rehearsal_calls))
        trained_rows, rehearsal = map(sum, zip(*counts, strict=True))
        self._trained_rows = self._rehearsal_calls = 0
        model = access.ValidatedModel(trainer, pl_module, self._forward)
        selection = self._selection
        if selection is None:
            assert current.chooser is not None
            selection = self._select(trainer, current.chooser, trained_rows)
            for track in self._tracks.values() if selection.panel else ():
                x, y = stack(selection.panel)
                track.check_panel(model, x, self._targets(y))
        budget = self._spending.for_each_noise(self._fitting, len(selection.panel), trained_rows)
        if budget is not None:
            budget = replace(budget, calls=budget.calls - -(-rehearsal // len(self._tracks)))
        with model.undisturbed(), progress(trainer, self.prefix) as on_calls:
            stage = Stage(trainer, model, self._reference == "label", on_calls)
            current.results = {
                name: track.measure(stage, selection, budget)
                for name, track in self._tracks.items()
            }
        for result in current.results.values():
            warn_of_fallbacks(result, self._told)

    def _select(self, trainer: Any, chooser: PanelChooser, trained_rows: int) -> Selection:
        selection, ranked = agree(trainer, chooser, self._num_inputs, self._survey)
        count = len(selection.panel)
        if not count:
            warn("The loader gave the monitor no input, so the worst case is logged.")
            return selection
        budget = self._spending.for_each_noise(self._fitting, count, trained_rows)
        if budget is not None and budget.strict:
            gradients = all(track.gradients for track in self._tracks.values())
            gradients = all(access.gather(trainer, gradients))
            each = calls_a_sketch(selection.survey, gradients)
            calls = budget.calls - int(each * len(selection.surveyed(budget, each)))
            size = self._spending.affordable_panel(calls, gradients)
            if self._fitting and self._fit_panel_ids:
                size = len(self._fit_panel_ids)  # It shrinks once, not again at each resume.
            elif size < count:
                warn_of_smaller_panel(self._spending.setting, count, size)
            selection = selection.shrunk(size, ranked)
        self._selection, ids = selection, [member.input_id for member in selection.panel]
        if self._fitting:
            if missing := set(self._fit_panel_ids) - set(ids):
                warn(
                    f"{len(missing)} of the checkpoint's {len(self._fit_panel_ids)} panel inputs "
                    "are no longer in the panel, so the curves may jump here. Keep the validation "
                    "data, its transforms and `num_inputs` the same across a resume."
                )
            self._fit_panel_ids = ids
        return selection


def _bands(trainer: Any) -> dict[str, bool]:
    """The stem of every monitor's keys, and whether it has critical scales; for the layout."""
    return {
        monitor._stems[name]: track.with_scales
        for monitor in trainer.callbacks
        if isinstance(monitor, ReliabilityMonitor)
        for name, track in monitor._tracks.items()
    }
