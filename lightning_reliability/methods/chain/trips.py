"""What the chains of each input have measured."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from lightning_reliability.methods.chain import tuning
from lightning_reliability.methods.chain.passes import Pull, Signs
from lightning_reliability.tensors.rows import Rows


@dataclass
class Trips(Rows):
    """A pull and its way back, one a row.

    Attributes:
        slot: Its input times `MOST_GROUPS`, plus its group.
        steps: Of both ways.
        drag: The variance of ln p, times those steps.
        overlap: The number of groups that share its failures.
    """

    slot: Tensor
    steps: Tensor
    log_p: Tensor
    drag: Tensor
    overlap: Tensor
    signs: Signs

    @classmethod
    def of(
        cls, slot: Tensor, out: Pull, back: Tensor, back_steps: Tensor, overlap: Tensor
    ) -> Trips:
        """The two ways err to opposite sides, each by drag / 2·steps, so their steps cancel it."""
        steps = (out.steps + back_steps).double()
        lost = out.work + back
        # A stage's lost work is normal with mean v/2 and variance v; this is the likeliest v.
        variance = 2 * ((1 + lost.square().mean(1)).sqrt() - 1)
        return cls(
            slot=slot,
            steps=tuning.STAGES * steps,
            log_p=out.log_p
            + lost.sum(1) * back_steps / steps
            + tuning.HEAT_BIAS * out.signs.heat**tuning.HEAT_POWER,
            drag=tuning.STAGES**2 * variance * out.steps * back_steps / steps,
            overlap=overlap.double(),
            signs=out.signs,
        )


@dataclass
class Race:
    """Each group's first pull alone.

    Attributes:
        log_p: [inputs, groups]; -inf where there is no group.
        steps: [inputs].
        incomplete: Whether a close mode led no group, [inputs].
    """

    log_p: Tensor
    steps: Tensor
    incomplete: Tensor
