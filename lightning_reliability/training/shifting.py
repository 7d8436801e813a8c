"""One fit's tilted batches, shifted against the call that `rule/` proves of the training step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import FORWARD, UNPACK, CallOptions
from lightning_reliability.engine.inputs.batches import count_rows
from lightning_reliability.errors import SkippedRowError, warn
from lightning_reliability.model.checks import check_noisy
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
from lightning_reliability.training.effect import Count
from lightning_reliability.training.tilting import Tilted, Tilter

# A step that is run again may count, keep things, or update a teacher's weights. With the
# generators put back, the real step then draws the same augmentation as the replay did.
_TILTING_BY_REPLAYS = (*TILTING, safeguards.expect_many_batch_sizes, *REPEATING)


class Shifter:
    """The first batch settles what is called. Every rank must be given one at the same time."""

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

    def tilted(self, arguments: tuple[Any, ...], beta: float, number: int) -> Tilted | None:
        """The batch of a step with these `arguments`, shifted by up to `beta`."""
        if self._measured is None:
            with Guard(TILTING, self._module, self._runtime.device):
                self._settle(arguments)
        if (batch := arguments[0]) is None:
            return None
        # Its own stream, which leaves the run's alone and goes on after a resume.
        self._generator.manual_seed(derive_seed(self._seed, self._runtime.rank, number))
        targets = self._targets_of(batch)
        with self._guard():
            try:
                return self._tilter.tilted(batch, targets, beta)
            except SkippedRowError:
                self._warn_of_skips()
                return self._tilter.tilted(batch, targets, 0.0)

    def count(self, clean: Any, tilted: Tilted) -> Count:
        """How many of a tilted batch's rows fail, by one more pass. A share may be NaN."""
        with self._guard():
            before = float(tilted.failing_before)
            if math.isnan(before):
                plain = self._tilter.tilted(clean, None, 0.0)
                before = self._failing_share(clean, plain.batch)
            return Count(float(tilted.shift), before, self._failing_share(clean, tilted.batch))

    def _failing_share(self, clean: Any, noisy: Any) -> float:
        """A noise that needs no score to be shifted may meet outputs that fit none."""
        try:
            return self._tilter.failing_share(clean, noisy, self._targets_of(noisy))
        except (ValueError, TypeError):
            return math.nan

    @contextmanager
    def watching(self, batch: Any) -> Iterator[None]:
        """See that the step which runs inside still makes the call that stands in for it."""
        shortcut = None if self._measured is None else self._measured.shortcut
        if (
            not isinstance(shortcut, DirectCall)
            or batch is None
            or access.is_compiled(self._module)
        ):
            yield
            return
        with shortcut.expecting(batch, self._drop_the_shortcut):
            yield

    @property
    def _call(self) -> MeasuredCall:
        assert self._measured is not None
        return self._measured

    def _targets_of(self, batch: Any) -> Tensor | None:
        """Those that the step's loss ignores are marked as every score knows them."""
        targets = self._call.kind.targets_of(batch)
        ignored = self._call.ignore_index
        if not isinstance(targets, Tensor) or ignored is None or targets.is_floating_point():
            return targets
        return targets.long().masked_fill(targets.long() == ignored, UNLABELLED)

    def _drop_the_shortcut(self) -> None:
        self._measured = replace(self._call, shortcut=None)

    def _guard(self) -> Guard:
        replays = self._call.without_replay().scope is Scope.ATTRIBUTES
        return Guard(
            _TILTING_BY_REPLAYS if replays else TILTING, self._module, self._runtime.device
        )

    def _outputs(self, batch: Any) -> Any:
        with self._runtime.precision():
            # A model may write to its inputs.
            return self._call.without_replay().caller(cloned(batch), count_rows(batch))

    def _settle(self, arguments: tuple[Any, ...]) -> None:
        runtime = self._runtime
        source, measured = (None, None) if arguments[0] is None else self._proved(arguments)
        ruling = None
        if not self._has_agreed:
            self._has_agreed = True
            ruling = agreed_ruling(runtime, "training", measured)
        if source is None or measured is None:
            return
        if ruling is not None:
            measured = under_ruling(ruling, measured, source, runtime, CallCounter())
        name = str(measured.kind.under(self._noise).noisy)
        if (clean := leaves(source.batch).get(name)) is not None:
            check_noisy(clean, "The batch's input", traits_of(self._noise).integers is not None)
            for doubt in layout_doubts(self._noise, clean):
                warn(doubt)
        score = measured.score or Misclassification()
        self._tilter = Tilter(self._noise, self._outputs, score, name, self._generator)
        self._measured = measured
        if not self._tilter.raises_the_rate(source.batch):
            contradiction = measured.check and measured.check.contradiction
            for message in filter(None, (*measured.warnings, contradiction)):
                warn(message)

    def _proved(self, arguments: tuple[Any, ...]) -> tuple[Source, MeasuredCall]:
        if not leaves(arguments[0]):
            raise TypeError(f"ReliabilityTraining finds no tensor in the batch. {UNPACK}")
        runtime = self._runtime
        try:
            source = training_source(
                self._module, arguments, self._options, runtime, self._follows_the_step
            )
            measured = proved_call(source, runtime, CallCounter())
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
        return source, measured

    def _warn_of_skips(self) -> None:
        if not self._has_warned_of_skips:
            self._has_warned_of_skips = True
            warn(
                "The training step drops some rows before it judges the others, so a batch that "
                f"has such rows gets plain noise, with no shift. {FORWARD}"
            )
