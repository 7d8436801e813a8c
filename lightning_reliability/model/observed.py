"""A model's outputs with and without noise, for whoever wants more than their scores."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.model.inputs import has_rows
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.runner import Pass, Runner
from lightning_reliability.scores.base import BuiltIn, output_tensor
from lightning_reliability.tensors.strings import are_strings, joined_rows
from lightning_reliability.tensors.trees import leaves, mapped


class Observed(NamedTuple):
    """Outputs are a tensor or strings where they can be, with a row for each of `rows`.

    Attributes:
        targets: Those that the model's own code gave, or else the caller, or else the prediction.
        predicted: Whether they are the last.
        are_logits: Whether each output is the logit of a yes.
        classes_last: Whether they are, should the shapes leave that open.
    """

    rows: list[int]
    clean: Any
    noisy: Any
    targets: Any
    predicted: bool
    are_logits: bool
    classes_last: bool


def observed(runner: Runner, passes: list[Pass], targets: Tensor | None) -> Observed:
    """The noisy `passes`, beside the same inputs' clean ones."""
    rows, score = sorted({row for index, _ in passes for row in index.tolist()}), runner.score
    clean, chosen = _rows_of(runner.clean_calls, rows), None
    if isinstance(runner.clean_calls[0][1], Judged):
        targets = joined_rows([each.targets for _, each in runner.clean_calls])
    if targets is not None:
        chosen = targets[rows]
    elif isinstance(score, BuiltIn):
        chosen = score.clean_targets(score.tensor(clean))
    logits = runner.thresholded and getattr(score, "reading", None) in (None, "logit")
    chosen = clean if chosen is None else chosen
    # Models that return `logits` put a token's classes last.
    axis = getattr(score, "class_dim", 1 if isinstance(passes[0][1], Tensor) else -1)
    noisy = _rows_of(passes, rows)
    return Observed(rows, clean, noisy, chosen, targets is None, logits, axis not in (0, 1))


def _rows_of(passes: list[Pass], rows: list[int]) -> Any:
    """A pass may have been repeated, after memory ran out."""
    places = {row: at for at, row in enumerate(torch.cat([index for index, _ in passes]).tolist())}
    order = [places[row] for row in rows]
    parts = [each.outputs if isinstance(each, Judged) else each for _, each in passes]
    if are_strings(parts[0]):
        texts = [text for each in parts for text in each]
        return [texts[at] for at in order]
    if output_tensor(parts[0]) is not None:
        parts = list(map(output_tensor, parts))
    found = list(map(leaves, parts))
    return mapped(
        parts[0],
        lambda name, x: torch.cat([each[name] for each in found])[order] if has_rows(x) else x,
    )
