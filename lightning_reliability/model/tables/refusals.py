"""Find before any work that a model raises on what a noise may put in a column."""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_reliability.errors import SetupError
from lightning_reliability.model.tables.predictors import (
    TableModel,
)
from lightning_reliability.noise.base import noisy_copy
from lightning_reliability.noise.on_frames import OnFrame
from lightning_reliability.noise.side_by_side import side_by_side
from lightning_reliability.noise.sparse import Missing, SwapAmong
from lightning_reliability.tensors.frames import (
    FrameLayout,
)
from lightning_reliability.tensors.gaps import differs

# This multiple of a rate makes a sparse noise change every value that it can.
_CERTAIN = 1e12


def refuse_what_raises(
    model: TableModel, noise: OnFrame, rows: Tensor, layout: FrameLayout
) -> None:
    """Try every gap, fill and swap of the noise on some `rows`, and raise if the model does."""
    for changed in _with_every_jump(noise, rows):
        # One call serves a model that accepts everything.
        if _error_on(changed, model) is not None:
            _blame_a_column(model, rows, changed, layout)


def _with_every_jump(noise: OnFrame, rows: Tensor) -> list[Tensor]:
    """Return copies of the rows in which the gaps, and then the swaps, have all happened."""
    copies = []
    for kind in (Missing, SwapAmong):
        fields = [field for field in noise.fields if isinstance(field.noise, kind)]
        if fields:
            certain = side_by_side([field._replace(factor=_CERTAIN) for field in fields])
            copies.append(noisy_copy(certain, rows, torch.Generator().manual_seed(0)))
    return copies


def _error_on(rows: Tensor, model: TableModel) -> Exception | None:
    try:
        model(rows)
    except Exception as error:
        return error
    return None


def _blame_a_column(model: TableModel, rows: Tensor, changed: Tensor, layout: FrameLayout) -> None:
    """Raise for the first column whose change the model refuses by itself, if there is one."""
    for place in differs(changed, rows).any(0).nonzero()[:, 0].tolist():
        changed_in_one = rows.clone()
        changed_in_one[:, place] = changed[:, place]
        error = _error_on(changed_in_one, model)
        if error is None:
            continue
        if changed[:, place].isnan().all():
            change = "a gap"
            remedy = "Give `Missing` a `fill`, spare that column, or put an imputer before it."
        else:
            change = "what the noise puts"
            remedy = "Give that column only fills and categories that the model knows."
        cause = str(error).strip().partition("\n")[0]
        raise SetupError(
            f"The model refuses {change} in {layout.names[place]!r} ({cause}). {remedy}"
        ) from error
