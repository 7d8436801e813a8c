"""`ReliabilityTraining`, the callback that hands the training step tilted batches."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import lightning.pytorch
import pytorch_lightning
from scipy import special

from lightning_reliability.engine.calls.options import CallOptions
from lightning_reliability.engine.inputs.batches import checked_unpack
from lightning_reliability.errors import check_count, warn
from lightning_reliability.model.state.guard import patched
from lightning_reliability.noise.base import Noise, traits_of
from lightning_reliability.noise.text import on_strings
from lightning_reliability.training.effect import Effect
from lightning_reliability.training.shifting import Shifter
from lightning_reliability.training.tilting import check_tilting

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
        self.noise, self.p_target, self._ramp = noise, p_target, ramp
        integers = traits_of(noise).integers == "needs"
        self._options = CallOptions(
            forward,
            checked_unpack(unpack),
            score,
            perturb,
            on_integers=integers,
            on_strings=on_strings(noise),
        )
        self._progress = 0.0
        self._batches = 0
        self._fit = ExitStack()

    def __getstate__(self) -> dict[str, Any]:
        """Without what holds the model."""
        state = {name: value for name, value in vars(self).items() if name != "_effect"}
        return {**state, "_fit": ExitStack(), "log": None, "log_dict": None}

    def state_dict(self) -> dict[str, Any]:
        return {"version": STATE_VERSION, "progress": self._progress, "batches": self._batches}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("version") != STATE_VERSION:
            raise ValueError(
                f"The state of ReliabilityTraining has version {state_dict.get('version')}"
                f", and this release reads version {STATE_VERSION}. Upgrade lightning_reliability."
            )
        self._progress, self._batches = float(state_dict["progress"]), int(state_dict["batches"])

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if sum(isinstance(each, ReliabilityTraining) for each in trainer.callbacks) > 1:
            raise ValueError("Use one ReliabilityTraining, with a `Compose` of several noises.")

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if not trainer.global_step:
            self._progress = 0.0
            self._batches = 0
        ramp = _usual_ramp(trainer) if self._ramp is None else self._ramp
        step = trainer.strategy.training_step
        shifter = Shifter(self.noise, self._options, trainer)
        self._effect = Effect(self._full_shift)
        if not ramp:
            self._progress = 1.0
        noisy_batches: dict[int, Any] = {}

        def tilted_step(batch: Any, *others: Any) -> Any:
            # An optimiser such as L-BFGS runs the step again, and must meet the same function.
            if (number := trainer.fit_loop.total_batch_idx) not in noisy_batches:
                noisy_batches.clear()
                self._progress = min(1.0, self._progress + 1 / max(ramp, 1))
                noisy_batches[number] = self._next_batch(shifter, (batch, *others))
            with shifter.watching(noisy_batches[number]):
                return step(noisy_batches[number], *others)

        self._fit.close()
        self._fit.enter_context(patched(trainer.strategy, "training_step", tilted_step))

    @property
    def _full_shift(self) -> float:
        return -float(special.ndtri(self.p_target))

    def _next_batch(self, shifter: Shifter, arguments: tuple[Any, ...]) -> Any:
        self._batches += 1
        tilted = shifter.tilted(arguments, self._full_shift * self._progress, self._batches)
        if tilted is None:
            return None
        self._effect.shift = tilted.shift
        if self._batches % _BATCHES_A_COUNT == 0 or self._effect.failing_share is None:
            self._effect.add(shifter.count(arguments[0], tilted))
        return tilted.batch

    @property
    def _has_full_shift(self) -> bool:
        """The ramp's steps add up to one only up to rounding."""
        return math.isclose(self._progress, 1.0)

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._effect.begin_the_epoch(self._has_full_shift)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *_: Any) -> None:
        if trainer.barebones:
            return
        for name, value in self._effect.figures().items():
            pl_module.log(f"{_PREFIX}/{name}", value, batch_size=1)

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


def _usual_ramp(trainer: Any) -> float:
    """The batches over which the shift grows."""
    epoch = trainer.num_training_batches
    most = _MOST_RAMP_EPOCHS * epoch if math.isfinite(epoch) else _MOST_RAMP_BATCHES
    planned = trainer.estimated_stepping_batches * trainer.accumulate_grad_batches
    return float(min(_RAMP_SHARE * planned, most) if planned > 0 else most)
