"""The record of one run: what each input has cost, and what its draws have shown."""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.failures import Counterexamples, FailingDraws


class Ledger:
    """Grows with every model call. All parts of one problem share it, and only read its fields.

    Its tensors have a row for each of the user's inputs, and its methods take the `index` of the
    input that each row of a batch belongs to.

    Attributes:
        counter: The caller's count of all calls.
        calls: Each input's calls so far.
        plain_counts: Each input's failures among its plain draws, and their number, [inputs, 2].
        counterexamples: One failing draw of each input that has had one.
        failing_draws: Sums over all failing draws, if their causes are wanted.
        saw_non_finite: Whether any draw gave NaN or infinite values. It stays on the device.
        zero_is_unreachable: Whether the score was seen to creep up to zero and never pass it.
        jitter: How far a score may move when it is run again, with no harm to an estimate.
    """

    def __init__(self, clean: Tensor, counter: CallCounter, calls_so_far: int) -> None:
        inputs = len(clean)
        self.counter = counter
        self.calls = torch.full((inputs,), calls_so_far, device=clean.device)
        self.plain_counts = torch.zeros(inputs, 2, dtype=torch.long, device=clean.device)
        self.counterexamples = Counterexamples.none(clean)
        self.failing_draws: FailingDraws | None = None
        self.saw_non_finite = torch.zeros((), dtype=torch.bool, device=clean.device)
        self.zero_is_unreachable = False
        self.jitter = 0.0

    def charge(self, index: Tensor, calls: int = 1) -> None:
        """Charge so many `calls` for each row."""
        self.calls.index_add_(0, index, torch.full_like(index, calls))
        self.counter.add(calls * len(index))

    def count_plain_draws(self, index: Tensor, scores: Tensor) -> None:
        """Count the draws and failures behind the `scores` [rows, samples, modes]."""
        failures = (scores.amax(-1) >= 0).sum(1)
        draws = torch.full_like(failures, scores.shape[1])
        self.plain_counts.index_add_(0, index, torch.stack([failures, draws], 1))

    def note_failures(
        self, index: Tensor, u: Tensor, noisy: Tensor, scores: Tensor, gradient: Tensor | None
    ) -> None:
        """Keep what is wanted of the failures among the `noisy` inputs, whose latents are `u`."""
        self.counterexamples.keep(index, noisy, scores)
        if self.failing_draws is not None:
            self.failing_draws.add(index, u, noisy, scores, gradient)

    def sum_failures_in(self, failing_draws: FailingDraws) -> None:
        """Add all further failures to these sums."""
        self.failing_draws = failing_draws

    def note_non_finite(self, broken: Tensor) -> None:
        """Note whether any row is `broken`, with no host synchronisation."""
        self.saw_non_finite |= broken.any()

    def allow_jitter(self, jitter: float) -> None:
        """Raise the `jitter` to this, unless it is higher."""
        self.jitter = max(self.jitter, jitter)

    def note_unreachable_zero(self) -> None:
        self.zero_is_unreachable = True
