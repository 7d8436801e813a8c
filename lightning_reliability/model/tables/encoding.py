"""`TableEncoding`, by which results speak of the user's own columns and classes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from lightning_reliability.estimate import Estimate
from lightning_reliability.model.tables.predictors import (
    Classes,
)
from lightning_reliability.tensors.frames import (
    FrameLayout,
)


@dataclass(frozen=True)
class TableEncoding:
    """What the numbers of a measurement stand for.

    Attributes:
        layout: The columns, if the inputs came as a data frame.
        takes_frames: Whether a model gets frames, so that results hold frames too.
        classes: The class behind each number, unless the labels were taken as they came.
        has_table_model: Whether a model gets frames, arrays or texts through a `TableModel`.
        index: That of the frame, if there was only one.
    """

    layout: FrameLayout | None = None
    takes_frames: bool = False
    classes: Classes | None = None
    has_table_model: bool = False
    index: Any = None

    @property
    def class_values(self) -> list[Any] | None:
        return None if self.classes is None else self.classes.values

    def class_of(self, code: Any) -> Any:
        """Return the class behind a number. None, or a negative one, stands for no class."""
        values = self.class_values
        if values is None or code is None:
            return code
        return values[code] if code >= 0 else None

    def frame_of(self, rows: Tensor, places: Any = slice(None)) -> Any:
        """Return encoded rows as a frame, with the index of these `places` in the set."""
        assert self.layout is not None
        frame = self.layout.decode(rows)
        return frame if self.index is None else frame.set_axis(self.index[places])

    def with_frames(self, estimate: Estimate, places: Any = slice(None)) -> Estimate:
        """Return the estimate with its counterexamples as a frame, if the model takes those."""
        if not self.takes_frames:
            return estimate
        return replace(estimate, counterexamples=self.frame_of(estimate.counterexamples, places))

    def state(self) -> dict[str, Any]:
        return {
            "layout": None if self.layout is None else self.layout.state(),
            "takes_frames": self.takes_frames,
            "classes": self.class_values,
            "has_table_model": self.has_table_model,
            "index": self.index,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> TableEncoding:
        layout = None if state["layout"] is None else FrameLayout.from_state(state["layout"])
        classes = None
        if state["classes"] is not None:
            classes = Classes()
            classes.codes(state["classes"])
        return cls(layout, state["takes_frames"], classes, state["has_table_model"], state["index"])
