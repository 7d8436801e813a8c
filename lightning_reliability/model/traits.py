"""What the checks have found out about a model, and later runs can take on trust."""

from __future__ import annotations

from dataclasses import dataclass

from lightning_reliability.model.gradients import Remedy


@dataclass(frozen=True)
class ModelTraits:
    """How the model is called.

    Attributes:
        gradient_fault: Why it gives no input gradient, if so.
        remedies: What it needs to give one.
        channels_last: Whether images go to it in that memory format, which is faster on a CPU.
    """

    gradient_fault: str | None = None
    remedies: tuple[Remedy, ...] = ()
    channels_last: bool = False
