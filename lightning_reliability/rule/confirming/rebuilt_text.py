"""The sign that a batch holds a tensor which varies with its text, and which typos leave behind.

Each row is given another row's text, as it would be given a misspelt one. A tensor that does not
then turn into the other row's has not been rebuilt.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.noise.base import Noise, unscaled
from lightning_reliability.noise.text import Typos, words_of
from lightning_reliability.noise.tokens import Tokens
from lightning_reliability.tensors.trees import leaves, mapped

# A feature that is unrelated to the text follows its length this closely in so few batches.
_FALSE_ALARMS = 1e-3


def parts_that_are_not_rebuilt(
    measured: MeasuredCall, batch: Any, noises: Sequence[Noise]
) -> list[str]:
    """A warning that names them, if the network gets any and one of the noises is typos."""
    typos = next((x for x in map(unscaled, noises) if isinstance(x, Typos) and x.tokenizer), None)
    name = str(measured.kind.noisy)
    if typos is None or (pair := measured.kind.read(batch)) is None:
        return []
    batch = mapped(pair[0], lambda _, leaf: leaf.cpu() if isinstance(leaf, Tensor) else leaf)
    tokens = words_of(typos, batch, name)
    assert isinstance(tokens, Tokens)
    inputs = {key: leaves(batch)[key] for key in measured.kind.inputs}
    suspects = inputs.keys() - _of_other_texts(inputs, name) - set(tokens.varying_parts)
    differing = suspects & _differing_after_a_swap(tokens, batch, name)
    lost = [key for key, x in inputs.items() if key in differing and _follows(x, tokens.kept)]
    if not lost:
        return []
    return [
        f"The network gets the batch's {lost}, which seem to depend on the text, as a position in "
        "it does. They cannot be rebuilt for a text with typos, so they keep their clean values. "
        "If they do depend on it, compute them from the token ids inside the model, or use "
        "`perturb_at=`."
    ]


def _differing_after_a_swap(tokens: Tokens, batch: Any, name: str) -> set[str]:
    """The tensors that, with another row's text in place, are still not those of that row."""
    rows, others = tokens.rows_that_can_swap()
    if not rows:
        return set()
    count = len(tokens.kept)
    real = {key: x for key, x in leaves(batch).items() if x.shape[:1] == (count,)}
    own = mapped(batch, lambda key, leaf: real[key][rows] if key in real else leaf)
    rebuilt = leaves(tokens.with_texts_of(own, rows, others))
    if rebuilt[name].shape != real[name][others].shape:
        return set()
    kept = tokens.kept[others]
    # A text that does not give its own tokens back proves nothing.
    is_sound = ((rebuilt[name] == real[name][others]) | ~kept).all(1)
    differing = set()
    for key, tensor in real.items():
        differs = rebuilt[key] != tensor[others]
        if differs.shape[:2] == kept.shape:
            differs[~kept] = False
        if differs[is_sound].any():
            differing.add(key)
    return differing


def _of_other_texts(inputs: dict[str, Tensor], name: str) -> set[str]:
    """A second text and its masks differ from row to row too, but typos in the first spare them."""
    ids = inputs[name]
    texts = [
        x
        for key, x in inputs.items()
        if x.ndim == 2
        and x.shape != ids.shape
        and (key.endswith("input_ids") or (x.dtype == ids.dtype and x[:, :1].equal(ids[:, :1])))
    ]
    return {key for key, x in inputs.items() if any(x.shape == text.shape for text in texts)}


def _follows(tensor: Tensor, kept: Tensor) -> bool:
    """Whether a tensor differs between rows as their texts do, whose tokens are `kept`."""
    if tensor.shape[:2] == kept.shape:
        first = tensor[torch.arange(len(kept)), kept.long().argmax(1)]
        return bool((tensor != first[:, None])[kept].any())
    values = tensor.reshape(len(tensor), -1)
    lengths = kept.sum(1, keepdim=True)
    if (
        not values.is_floating_point()
        and (values <= lengths).all()
        and (2 * values > lengths).any()
    ):
        return True  # They are places in the text.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stats.ConstantInputWarning)
        sizes = (values.double().sum(1), values.count_nonzero(1))
        return any(stats.kendalltau(x, lengths[:, 0]).pvalue < _FALSE_ALARMS for x in sizes)
