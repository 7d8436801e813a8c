"""`FailureProbability`, a torchmetrics metric."""

from __future__ import annotations

import io
import uuid
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_reliability.errors import check_between
from lightning_reliability.estimate import (
    Estimate,
    concatenate,
    from_plain,
    summarize,
    to_plain,
    unknown_estimate,
)
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.model.inputs import Inputs
from lightning_reliability.model.perturbed import Model
from lightning_reliability.noise.base import Noise
from lightning_reliability.scores.base import Score
from lightning_reliability.simulation import Simulation, stream_seed

# Each packet starts with its length, in so many bytes.
_HEADER_BYTES = 8


class FailureProbability(Metric):
    """Failure probabilities under noise, accumulated over batches. The model is not kept.

    Args:
        noise: The noise model.
        estimator: A name or an instance.
        score: As in `failure_probability`.
        p_min: The floor: smaller probabilities are not resolved.
        p_critical: The threshold of `reliable_fraction`.
        batch_size: The most rows in one model call.
        seed: Of the private generator.
        perturb: The key or position of the tensor that gets the noise.
        perturb_at: The dotted name of a layer whose output gets it instead.
        kwargs: Those of `torchmetrics.Metric`.

    >>> from lightning_reliability import Gaussian
    >>> metric = FailureProbability(Gaussian(1.0))
    >>> metric.update(lambda x: 6 - x.sum(1) / 10, torch.zeros(4, 100))
    >>> round(metric.compute()["mean_log10_p"].item())
    -9
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    packets: list[Tensor]

    def __init__(
        self,
        noise: Noise,
        estimator: str | Estimator = "auto",
        *,
        score: Score | None = None,
        p_min: float = 1e-30,
        p_critical: float = 1e-6,
        batch_size: int | None = None,
        seed: int = 0,
        perturb: str | int | None = None,
        perturb_at: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_between("p_critical", p_critical, 0, 1)
        self._simulation = Simulation.of(
            noise, estimator, score, p_min, batch_size, seed, perturb, perturb_at
        )
        self.p_critical = p_critical
        self.seed = seed
        self._batches = 0
        # MetricCollection merges metrics whose first states look alike, whatever their settings.
        identity = torch.tensor(list(uuid.uuid4().bytes), device=self.device)
        self.add_state("identity", default=identity, dist_reduce_fx="max")
        # Estimates travel as bytes, which every float type holds exactly and any rank can gather.
        self.add_state("packets", default=[], dist_reduce_fx="cat")

    @torch.compiler.disable
    def update(self, model: Model, inputs: Inputs, targets: Tensor | None = None) -> None:
        """Estimate one batch. Each batch and rank draws from a stream of its own.

        Args:
            model: Any callable on a batch.
            inputs: A tensor, a tuple or a dict, as in `failure_probability`.
            targets: One row an input. None means the clean prediction.
        """
        estimate = self._simulation.run(model, inputs, targets, self._next_seed())
        if len(estimate):
            self.packets.append(_pack(estimate).to(self.device))

    @torch.compiler.disable
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        # `forward` resets the metric around the update, which must not restart the streams.
        batches = self._batches
        self._held_batches = batches
        try:
            return super().forward(*args, **kwargs)
        finally:
            del self._held_batches
            self._batches = batches + 1

    def reset(self) -> None:
        with torch.inference_mode(False):
            super().reset()
        self._batches = getattr(self, "_held_batches", 0)

    @torch.compiler.disable
    def compute(self) -> dict[str, Tensor]:
        """Sum up all inputs so far.

        Returns:
            The panel's figures that the monitor logs. Before any input they are the worst case.
        """
        summary = summarize(self._estimate(), self.p_critical)
        # Accelerators without float64 get float32, where an `error_rate` below 1e-45 reads as 0.
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        return {name: value.to(self.device, dtype) for name, value in summary.items()}

    def per_sample(self) -> Estimate:
        """Gather all inputs so far. In a distributed run every rank must call it.

        Returns:
            Their `Estimate`, on the CPU.
        """
        with self.sync_context(
            dist_sync_fn=self.dist_sync_fn,
            should_sync=self._to_sync and not self._is_synced,
            should_unsync=not self._is_synced,
        ):
            return self._estimate()

    def sync(self, *args: Any, **kwargs: Any) -> None:
        if isinstance(self.packets, list):
            # Every rank must offer bytes: also one without inputs, and one that `set_dtype` cast.
            self.packets = [packet.to(torch.uint8) for packet in self.packets]
            if not self.packets:
                self.packets = [torch.zeros(0, dtype=torch.uint8, device=self.device)]
        super().sync(*args, **kwargs)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        self._computed = None  # A cast would round it, where the packets stay exact.
        return super()._apply(*args, **kwargs)

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot the quartiles and mean of one `compute()` result, or of a sequence of them."""

        def logarithms(summary: dict[str, Tensor]) -> dict[str, Tensor]:
            return {name: value for name, value in summary.items() if name.endswith("log10_p")}

        if val is None:
            val = self.compute()
        if isinstance(val, Sequence):
            return self._plot([logarithms(summary) for summary in val], ax)
        return self._plot(logarithms(val), ax)

    def _next_seed(self) -> int:
        self._batches += 1
        return stream_seed(self.seed, self._batches - 1)

    def _estimate(self) -> Estimate:
        """Return the estimate of all inputs so far. After a sync, the packets are one tensor."""
        packets = [self.packets] if isinstance(self.packets, Tensor) else self.packets
        estimates = [estimate for packet in packets for estimate in _unpack(packet)]
        no_estimate = unknown_estimate(torch.zeros(0, device="cpu"), self._simulation.p_min, "")
        return concatenate([no_estimate, *estimates])


def _pack(estimate: Estimate) -> Tensor:
    """Return the estimate as a packet of bytes, which starts with its length."""
    buffer = io.BytesIO()
    torch.save(to_plain(estimate), buffer)
    data = buffer.getvalue()
    header = len(data).to_bytes(_HEADER_BYTES, "big")
    return torch.frombuffer(bytearray(header + data), dtype=torch.uint8)


def _unpack(packets: Tensor) -> list[Estimate]:
    """Return the estimates in any number of packets that follow each other."""
    stream = io.BytesIO(packets.cpu().to(torch.uint8).numpy().tobytes())
    estimates = []
    while size := int.from_bytes(stream.read(_HEADER_BYTES), "big"):
        columns = torch.load(io.BytesIO(stream.read(size)), map_location="cpu", weights_only=True)
        estimates.append(from_plain(columns))
    return estimates
