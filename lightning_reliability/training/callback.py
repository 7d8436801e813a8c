"""`ReliabilityTraining`, the callback that hands the training step tilted batches."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import lightning.pytorch
import pytorch_lightning

from lightning_reliability.engine.calls.options import CallOptions
from lightning_reliability.engine.inputs.batches import checked_unpack
from lightning_reliability.errors import check_count, warn
from lightning_reliability.model.state.guard import patched
from lightning_reliability.noise.base import Noise, traits_of
from lightning_reliability.noise.columns import has_keys_of_a_batch
from lightning_reliability.noise.text import on_strings
from lightning_reliability.training.effect import Effect
from lightning_reliability.training.shifting import Shifter
from lightning_reliability.training.tilting import check_tilting, shift_for

STATE_VERSION = 1
_PREFIX = "reliability_training"
# The shift grows over this share of the planned training, but no longer than so many epochs, since
# a run that stops early may have been planned for a thousand.
_RAMP_SHARE = 1 / 3
_MOST_RAMP_EPOCHS = 3
# The batches that stand for those epochs where a loader has no length.
_MOST_RAMP_BATCHES = 1000
# Counting the rows that fail takes one more pass, so only one batch in so many gets it.
_BATCHES_A_COUNT = 25


class ReliabilityTraining(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """Give the training step noisy inputs that are shifted toward failure, as `tilted_sample` does.

    It costs one more pass a row, and can cost some clean accuracy. The loader's tensors stay as
    they are. It logs `reliability_training/shift` and `reliability_training/failing_share`.

    Args:
        noise: The noise model, as for the monitor.
        p_target: The chance of failure to train down to. 0.5 is plain augmentation.
        forward: `forward(pl_module, x)`, or the name of a layer or method, that gives the outputs.
            By default they are those that the training step judges.
        unpack: The keys or positions of the inputs and the targets in the batch, or a function
            that picks them.
        perturb: The key or position of the tensor that gets the noise, if several could.
        score: As in `failure_probability`.
        ramp: The batches over which the shift grows from nothing. By default a third of them all,
            or three epochs if that is less.
    """

    # Each fit makes its own as it starts.
    _effect: Effect

    def __init__(
        self,
        noise: Noise,
        p_target: float = 1e-6,
        *,
        forward: str | Callable[..., Any] | None = None,
        unpack: Sequence[Any] | Callable[[Any], Any] | None = None,
        perturb: int | str | None = None,
        score: Callable[..., Any] | None = None,
        ramp: int | None = None,
    ) -> None:
        super().__init__()
        check_tilting(noise, p_target, score)
        check_count("ramp", ramp, 0, optional=True)
        # Released pickles name these attributes.
        self.noise = noise
        self.p_target = p_target
        self._ramp = ramp
        self._options = CallOptions(
            forward=forward,
            unpack=checked_unpack(unpack),
            score=score,
            perturb=perturb,
            on_integers=traits_of(noise).integers == "needs",
            on_strings=on_strings(noise),
            on_named_tensors=has_keys_of_a_batch(noise),
        )
        # The share of the ramp that lies behind, and the number of batches so far.
        self._progress = 0.0
        self._batches = 0
        # It holds the patch of the training step while a fit lasts.
        self._fit = ExitStack()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what belongs to one fit, and the `log` methods, which hold the model."""
        state = dict(vars(self))
        state.pop("_effect", None)
        return {**state, "_fit": ExitStack(), "log": None, "log_dict": None}

    def state_dict(self) -> dict[str, Any]:
        return {"version": STATE_VERSION, "progress": self._progress, "batches": self._batches}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        version = state_dict.get("version")
        if version != STATE_VERSION:
            raise ValueError(
                f"The state of ReliabilityTraining has version {version}, and this release reads "
                f"version {STATE_VERSION}. Upgrade lightning_reliability."
            )
        self._progress = float(state_dict["progress"])
        self._batches = int(state_dict["batches"])

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        alike = [other for other in trainer.callbacks if isinstance(other, ReliabilityTraining)]
        if len(alike) > 1:
            raise ValueError("Use one ReliabilityTraining, with a `Compose` of several noises.")

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        is_resumed = trainer.global_step > 0
        if not is_resumed:
            self._progress = 0.0
            self._batches = 0
        ramp = _usual_ramp(trainer) if self._ramp is None else self._ramp
        if not ramp:
            self._progress = 1.0
        self._effect = Effect(self._full_shift)
        tilted_step = self._tilted_step(trainer, ramp)
        self._fit.close()
        self._fit.enter_context(patched(trainer.strategy, "training_step", tilted_step))

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._effect.begin_the_epoch(is_at_full_shift=self._has_full_shift)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *_: Any) -> None:
        if trainer.barebones:
            return
        for name, figure in self._effect.figures().items():
            pl_module.log(f"{_PREFIX}/{name}", figure, batch_size=1)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._effect.end_the_epoch()

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._fit.close()
        self._effect.end_the_run()
        if self._batches and self._full_shift and not self._has_full_shift:
            warn(
                f"The run ended before the shift had grown to its full size: it reached "
                f"{self._full_shift * self._progress:.2g} of {self._full_shift:.3g} standard "
                "deviations, so the model has not been trained down to `p_target`. Train longer, "
                "or pass a shorter `ramp=`, in batches."
            )

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._fit.close()

    @property
    def _full_shift(self) -> float:
        return shift_for(self.p_target)

    @property
    def _has_full_shift(self) -> bool:
        # The ramp's steps add up to one only up to rounding.
        return math.isclose(self._progress, 1.0)

    def _tilted_step(self, trainer: Any, ramp: float) -> Callable[..., Any]:
        """Return a training step that runs the strategy's own on a tilted copy of each batch."""
        step = trainer.strategy.training_step
        shifter = Shifter(self.noise, self._options, trainer)
        last_number = None
        noisy_batch = None

        def tilted_step(batch: Any, *others: Any) -> Any:
            nonlocal last_number, noisy_batch
            number = trainer.fit_loop.total_batch_idx
            # An optimiser such as L-BFGS runs the step again, and must meet the same function.
            if number != last_number:
                noisy_batch = None  # Its memory is freed before the next one is made.
                self._progress = min(1.0, self._progress + 1 / max(ramp, 1))
                noisy_batch = self._next_batch(shifter, (batch, *others))
                last_number = number
            with shifter.watching(noisy_batch):
                return step(noisy_batch, *others)

        return tilted_step

    def _next_batch(self, shifter: Shifter, arguments: tuple[Any, ...]) -> Any:
        """Return the tilted batch for a step with these `arguments`, and note its effect."""
        self._batches += 1
        beta = self._full_shift * self._progress
        tilted = shifter.tilted(arguments, beta, batch_number=self._batches)
        if tilted is None:
            return None
        self._effect.note_shift(tilted.shift)
        if self._batches % _BATCHES_A_COUNT == 0 or self._effect.needs_a_count:
            self._effect.note_count(shifter.count_failures(arguments[0], tilted))
        return tilted.batch


def _usual_ramp(trainer: Any) -> float:
    """Return the number of batches over which the shift grows by default."""
    batches_an_epoch = trainer.num_training_batches
    longest = _MOST_RAMP_BATCHES
    if math.isfinite(batches_an_epoch):
        longest = _MOST_RAMP_EPOCHS * batches_an_epoch
    planned_batches = trainer.estimated_stepping_batches * trainer.accumulate_grad_batches
    # A run without an end has a negative number of them.
    if planned_batches > 0:
        return float(min(_RAMP_SHARE * planned_batches, longest))
    return float(longest)
