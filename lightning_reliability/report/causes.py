"""The report's picture of which values cause the failures."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from lightning_reliability.report.pictures import data_url, heat_map

_MOST_BARS, _LEAST_SHARE = 12, 0.01


@dataclass
class CausesView:
    """A heat map as an `image`, or `bars` of a column and its share, or only the `note`."""

    note: str
    image: str = ""
    bars: list[tuple[int, float]] = field(default_factory=list)

    @classmethod
    def of(cls, shares: Tensor | None, note: str, named: bool) -> CausesView:
        """Columns that are `named` are no pixels. A series has its features last."""
        if shares is None:
            return cls(note)
        if not named and (picture := heat_map(shares)) is not None:
            return cls(note, data_url(picture))
        columns = shares.reshape(-1, shares.shape[-1]).sum(0)
        largest = columns.topk(min(_MOST_BARS, len(columns)))
        if largest.values[0] < _LEAST_SHARE:
            return cls(note or "No single value has even a hundredth of the share.")
        return cls(
            note, bars=list(zip(largest.indices.tolist(), largest.values.tolist(), strict=True))
        )
