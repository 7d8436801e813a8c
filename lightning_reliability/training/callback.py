"""`ReliabilityTraining`, the callback that hands the training step tilted batches."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import lightning.pytorch
import pytorch_lightning
import torch
from scipy import special
from torch import Tensor, nn

from lightning_reliability.engine.calls.direct import PlainModel, direct_call
from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import FORWARD, UNPACK, CallOptions, defines_forward
from lightning_reliability.engine.inputs.batches import checked_unpack, count_rows
from lightning_reliability.errors import check_count
from lightning_reliability.model.checks import check_noisy
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.model.patching import patched
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.noise.base import Noise, traits_of
from lightning_reliability.noise.text import on_strings
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.tensors.randomness import derive_seed
from lightning_reliability.tensors.trees import cloned, leaves
from lightning_reliability.training.tilting import Tilter, check_tilting, predicting

STATE_VERSION = 1
# The share of the training over which the shift grows, and its batches if the training has no end.
_RAMP, _ENDLESS_RAMP = 1 / 3, 1000


class ReliabilityTraining(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """Give the training step noisy inputs that are shifted toward failure, as `tilted_sample` does.

    It costs one more pass a row, and can cost some clean accuracy. The step runs once a batch, and
    the loader's tensors stay as they are.

    Args:
        noise: The noise model, as for the monitor.
        p_target: The chance of failure to train down to. 0.5 is plain augmentation.
        forward: `forward(pl_module, x)`, or the name of a layer or method, that gives the outputs.
            By default it is the module's `forward`, or else its only network.
        unpack: The keys or positions of the inputs and the targets in the batch, or a function
            that picks them.
        perturb: The key or position of the tensor that gets the noise, if several could.
        score: As in `failure_probability`.
        ramp: The batches over which the shift grows from nothing. By default a third of them all.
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
        self._progress, self._batches, self._fit = 0.0, 0, ExitStack()

    def __getstate__(self) -> dict[str, Any]:
        """Without what holds the model."""
        return {**vars(self), "_fit": ExitStack(), "log": None, "log_dict": None}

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
            self._progress, self._batches = 0.0, 0
        ramp: float | None = self._ramp
        if ramp is None:
            batches = trainer.estimated_stepping_batches * trainer.accumulate_grad_batches
            ramp = _RAMP * batches if 0 < batches < math.inf else _ENDLESS_RAMP
        step, tilting = trainer.strategy.training_step, _Tilting(self.noise, self._options, trainer)
        last: list[Any] = []

        def tilted_step(batch: Any, *others: Any) -> Any:
            # An optimiser such as L-BFGS runs the step again, and must meet the same function.
            if not last or last[0] != trainer.fit_loop.total_batch_idx:
                self._progress = min(1.0, self._progress + 1 / max(ramp or 0, 1))
                self._batches += 1
                beta = -float(special.ndtri(self.p_target)) * self._progress
                last[:] = (
                    trainer.fit_loop.total_batch_idx,
                    tilting.tilted(batch, beta, self._batches),
                )
            with tilting.checked(last[1]):
                return step(last[1], *others)

        self._fit.close()
        self._fit.enter_context(patched(trainer.strategy, "training_step", tilted_step))

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._fit.close()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._fit.close()


class _Tilting:
    """One fit's reading of the batches, which the first of them settles."""

    def __init__(self, noise: Noise, options: CallOptions, trainer: Any) -> None:
        self._noise, self._module = noise, trainer.lightning_module
        self._options, self._runtime = options, access.runtime_of(trainer)
        self._seed, self._unchecked = torch.initial_seed(), options.forward is None
        self._measured: MeasuredCall | None = None

    def tilted(self, batch: Any, beta: float, number: int) -> Any:
        if batch is None:
            return None
        with predicting(self._module):
            measured = self._measured or self._settled(batch)
            # Its own stream, which leaves the run's alone and goes on after a resume.
            self._generator.manual_seed(derive_seed(self._seed, self._runtime.rank, number))
            return self._tilter.tilted(batch, measured.kind.targets_of(batch), beta)

    def _settled(self, batch: Any) -> MeasuredCall:
        model, options = self._module, self._options
        networks = [x for x in model.children() if next(x.parameters(), None) is not None]
        if options.forward is None and not defines_forward(model) and len(networks) == 1:
            model = networks[0]
        if not leaves(batch):
            raise TypeError(f"ReliabilityTraining finds no tensor in the batch. {UNPACK}")
        try:
            measured = direct_call(
                PlainModel(model, options), batch, options, self._runtime, CallCounter()
            )
        except (RuntimeError, TypeError, IndexError, KeyError) as error:
            raise ValueError(
                f"ReliabilityTraining could not call the model on the batch ({error}). {FORWARD} "
                f"If it needs other inputs: {UNPACK}"
            ) from error
        if measured.on_inputs:
            raise ValueError(
                "ReliabilityTraining puts noise on a tensor of the batch, but `unpack` computes a "
                "new one. Let `unpack` only pick, and do the rest in `forward=`."
            )
        name = str(measured.kind.under(self._noise).noisy)
        if (clean := leaves(batch).get(name)) is not None:
            check_noisy(clean, "The batch's input", traits_of(self._noise).integers is not None)
        self._generator = torch.Generator(self._runtime.device)
        score = measured.score or Misclassification()
        self._tilter = Tilter(self._noise, self._outputs, score, name, self._generator)
        self._measured = measured
        return measured

    def _outputs(self, batch: Any) -> Any:
        assert self._measured is not None
        with self._runtime.precision():
            # A model may write to its inputs.
            return self._measured.caller(cloned(batch), count_rows(batch))

    @contextmanager
    def checked(self, batch: Any) -> Iterator[None]:
        """Once: the step must give the network's first layer what our own call gives it."""
        if not self._unchecked or batch is None or access.is_compiled(self._module):
            yield
            return
        self._unchecked = False
        with predicting(self._module), _first_inputs(self._module) as ours:
            self._outputs(batch)
        with _first_inputs(self._module, ours) as theirs:
            yield
        for layer, (x, *_) in ours.items():
            if not any(_resembles(x, each) for each in theirs.get(layer, ())):
                raise ValueError(
                    "The training step gives its network other inputs than the module's `forward` "
                    "gets from the batch, so the noise would be tilted for another function. "
                    f"{FORWARD} Random augmentation can stay out of it."
                )


def _resembles(first: Tensor, second: Tensor) -> bool:
    """Up to rounding, and to what dropout has zeroed and scaled."""
    if first.shape != second.shape:
        return False
    dropped = (second == 0) & (first != 0)
    first, second = first.float()[~dropped], second.float()[~dropped]
    scale = second.norm() / first.norm() if dropped.any() else 1
    return bool(torch.allclose(first * scale, second, 0.03, 1e-3, equal_nan=True))


@contextmanager
def _first_inputs(
    module: nn.Module, wanted: Collection[nn.Module] = ()
) -> Iterator[dict[nn.Module, list[Tensor]]]:
    """What the layer that is called first, or the one `wanted`, gets at each of its calls."""
    seen: dict[nn.Module, list[Tensor]] = {}

    def note(layer: nn.Module, arguments: Any) -> None:
        kept = layer in wanted if wanted else layer in seen or not seen
        for each in list(leaves(arguments).values())[:kept]:
            seen.setdefault(layer, []).append(each.detach().clone())

    with ExitStack() as stack:
        for layer in module.modules():
            if next(layer.children(), None) is None:
                stack.enter_context(layer.register_forward_pre_hook(note))
        yield seen
