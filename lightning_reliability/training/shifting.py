"""One fit's tilted batches, shifted against the call that `rule/` proves of the training step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import MeasuredCall, Ruling
from lightning_reliability.engine.calls.options import FORWARD_ADVICE, UNPACK_ADVICE, CallOptions
from lightning_reliability.engine.inputs.batches import count_rows
from lightning_reliability.errors import SkippedRowError, warn
from lightning_reliability.model.checks import check_can_get_noise
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.state import safeguards
from lightning_reliability.model.state.contents import Scope
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import REPEATING, TILTING
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.noise.base import Noise, traits_of
from lightning_reliability.noise.trial import layout_doubts
from lightning_reliability.rule.proof import proved_call
from lightning_reliability.rule.replaying.callers import DirectCall
from lightning_reliability.rule.sharing import agreed_ruling, under_ruling
from lightning_reliability.rule.sources import Source, training_source
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.tensors.randomness import derive_seed
from lightning_reliability.tensors.rows import UNLABELLED
from lightning_reliability.tensors.trees import cloned, leaves
from lightning_reliability.training.effect import FailingShares
from lightning_reliability.training.tilting import Tilted, Tilter

# A step that is run again may count, keep things, or update a teacher's weights. With the
# generators put back, the real step then draws the same augmentation as the replay did.
_TILTING_BY_REPLAYS = (*TILTING, safeguards.expect_many_batch_sizes, *REPEATING)


class Shifter:
    """Tilts each batch of one fit.

    The first batch settles what is called. Every rank must be given one at the same time, since the
    ranks then agree on the rule of failure.
    """

    # It is made once the first batch has settled the call.
    _tilter: Tilter

    def __init__(self, noise: Noise, options: CallOptions, trainer: Any) -> None:
        self._noise = noise
        self._options = options
        self._module = trainer.lightning_module
        self._runtime = access.runtime_of(trainer)
        self._follows_the_step = not access.is_sharded(trainer)
        self._seed = torch.initial_seed()
        self._generator = torch.Generator(self._runtime.device)
        self._has_agreed = False
        self._has_warned_of_skips = False
        self._measured: MeasuredCall | None = None

    def tilted(self, arguments: tuple[Any, ...], beta: float, batch_number: int) -> Tilted | None:
        """Return the batch of a step with these `arguments`, shifted by up to `beta`.

        It is None if the batch is None.
        """
        if self._measured is None:
            with Guard(TILTING, self._module, self._runtime.device):
                self._settle(arguments)
        batch = arguments[0]
        if batch is None:
            return None
        # Each batch has a seed of its own, which leaves the run's draws alone and suits a resume.
        self._generator.manual_seed(derive_seed(self._seed, self._runtime.rank, batch_number))
        targets = self._targets_of(batch)
        with self._guard():
            try:
                return self._tilter.tilted(batch, targets, beta)
            except SkippedRowError:
                self._warn_of_skips()
                return self._tilter.tilted(batch, targets, beta=0.0)

    def count_failures(self, clean: Any, tilted: Tilted) -> FailingShares:
        """Return the shares of a batch's rows that fail before and after their shift.

        That takes one more pass, and another if the tilt has not scored a plain draw itself.
        """
        with self._guard():
            before = float(tilted.failing_before)
            if math.isnan(before):
                plain = self._tilter.tilted(clean, targets=None, beta=0.0)
                before = self._failing_share(clean, plain.batch)
            after = self._failing_share(clean, tilted.batch)
            return FailingShares(shift=float(tilted.shift), before=before, after=after)

    @contextmanager
    def watching(self, batch: Any) -> Iterator[None]:
        """Check that the step inside still makes the direct call that stands in for it.

        If it does not, the step itself is replayed from then on.
        """
        shortcut = None if self._measured is None else self._measured.shortcut
        if (
            isinstance(shortcut, DirectCall)
            and batch is not None
            and not access.is_compiled(self._module)
        ):
            with shortcut.expecting(batch, self._drop_the_shortcut):
                yield
        else:
            yield

    # Calling the model

    @property
    def _call(self) -> MeasuredCall:
        """The settled call, for the methods that run only once there is one."""
        assert self._measured is not None
        return self._measured

    def _drop_the_shortcut(self) -> None:
        self._measured = replace(self._call, shortcut=None)

    def _guard(self) -> Guard:
        replays_the_step = self._call.without_replay().scope is Scope.ATTRIBUTES
        chosen_safeguards = _TILTING_BY_REPLAYS if replays_the_step else TILTING
        return Guard(chosen_safeguards, self._module, self._runtime.device)

    def _outputs(self, batch: Any) -> Any:
        caller = self._call.without_replay().caller
        with self._runtime.precision():
            # A model may write to its inputs.
            return caller(cloned(batch), count_rows(batch))

    def _targets_of(self, batch: Any) -> Tensor | None:
        """Return the batch's targets, with those that the step's loss ignores as `UNLABELLED`."""
        targets = self._call.kind.targets_of(batch)
        ignored = self._call.ignore_index
        if not isinstance(targets, Tensor) or ignored is None or targets.is_floating_point():
            return targets
        labels = targets.long()
        return labels.masked_fill(labels == ignored, UNLABELLED)

    def _failing_share(self, clean: Any, noisy: Any) -> float:
        """Return the share of a noisy batch's rows that fail, or NaN if no score fits the outputs.

        That is no error, since a noise whose rate is raised needs no score.
        """
        try:
            return self._tilter.failing_share(clean, noisy, self._targets_of(noisy))
        except (ValueError, TypeError):
            return math.nan

    def _warn_of_skips(self) -> None:
        if not self._has_warned_of_skips:
            self._has_warned_of_skips = True
            warn(
                "The training step drops some rows before it judges the others, so a batch that "
                f"has such rows gets plain noise, with no shift. {FORWARD_ADVICE}"
            )

    # The first batch

    def _settle(self, arguments: tuple[Any, ...]) -> None:
        """Find and prove the call. A batch that is None leaves that to the next one."""
        if arguments[0] is None:
            self._agree_once(measured=None)
            return
        source, measured = self._proved(arguments)
        ruling = self._agree_once(measured)
        if ruling is not None:
            measured = under_ruling(ruling, measured, source, self._runtime, CallCounter())

        noisy_name = str(measured.kind.under(self._noise).noisy)
        self._check_input(leaves(source.batch).get(noisy_name))
        self._tilter = Tilter(
            noise=self._noise,
            call=self._outputs,
            score=Misclassification() if measured.score is None else measured.score,
            name=noisy_name,
            generator=self._generator,
        )
        self._measured = measured
        # Doubts about the rule of failure do not matter to a tilt that asks no model.
        if not self._tilter.raises_the_rate(source.batch):
            _warn_of_doubts(measured)

    def _agree_once(self, measured: MeasuredCall | None) -> Ruling | None:
        """Return the ruling that the ranks agree on, the first time only. All must take part."""
        if self._has_agreed:
            return None
        self._has_agreed = True
        return agreed_ruling(self._runtime, "training", measured)

    def _proved(self, arguments: tuple[Any, ...]) -> tuple[Source, MeasuredCall]:
        """Return the proposals for a step with these `arguments`, and the call that is proved."""
        if not leaves(arguments[0]):
            raise TypeError(f"ReliabilityTraining finds no tensor in the batch. {UNPACK_ADVICE}")
        runtime = self._runtime
        try:
            source = training_source(
                self._module, arguments, self._options, runtime, self._follows_the_step
            )
            measured = proved_call(source, runtime, CallCounter())
        except (RuntimeError, TypeError, IndexError, KeyError) as error:
            raise ValueError(
                f"ReliabilityTraining could not call the model on the batch ({error}). "
                f"{FORWARD_ADVICE} If it needs other inputs: {UNPACK_ADVICE}"
            ) from error
        if measured.on_inputs:
            raise ValueError(
                "ReliabilityTraining puts noise on a tensor of the batch, but `unpack` computes a "
                "new one. Let `unpack` only pick, and do the rest in `forward=`."
            )
        return source, measured

    def _check_input(self, clean: Tensor | None) -> None:
        """Check the tensor that gets the noise. It is None where edges or a list get the noise."""
        if clean is None:
            return
        check_can_get_noise(clean, "The batch's input", traits_of(self._noise).integers is not None)
        for doubt in layout_doubts(self._noise, clean):
            warn(doubt)


def _warn_of_doubts(measured: MeasuredCall) -> None:
    for message in measured.warnings:
        warn(message)
    if measured.check is not None and measured.check.contradiction:
        warn(measured.check.contradiction)
