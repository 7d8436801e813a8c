"""Look for the sign that a batch holds a tensor which varies with its text, but is not rebuilt.

    logits = self.net(batch["input_ids"], mask_position=batch["mask_position"])

A typo changes the tokens, and so moves the mask token, but `mask_position` keeps its clean value.
To notice that, each row is given another row's text, as it would be given a misspelt one. A tensor
that does not then turn into the other row's has not been rebuilt.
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
from lightning_reliability.tensors.trees import leaves, map_leaves

# A feature that is unrelated to the text seems to follow its length in this share of batches.
_FALSE_ALARMS = 1e-3


def warnings_of_parts_not_rebuilt(
    measured: MeasuredCall, batch: Any, noises: Sequence[Noise]
) -> list[str]:
    """Return a warning that names such tensors, if the network gets any under typos in tokens."""
    typos = _typos_in_tokens(noises)
    if typos is None:
        return []
    pair = measured.kind.read(batch)
    if pair is None:
        return []
    batch = map_leaves(pair[0], lambda _, leaf: leaf.cpu() if isinstance(leaf, Tensor) else leaf)
    ids_name = str(measured.kind.noisy)
    tokens = words_of(typos, batch, ids_name)
    assert isinstance(tokens, Tokens)

    tensors = leaves(batch)
    inputs = {name: tensors[name] for name in measured.kind.inputs}
    suspects = inputs.keys() - _parts_of_other_texts(inputs, ids_name) - set(tokens.varying_parts)
    suspects &= _differing_after_a_swap(tokens, batch, ids_name)
    stale = [
        name for name in inputs if name in suspects and _follows_the_text(inputs[name], tokens.kept)
    ]
    if not stale:
        return []
    return [
        f"The network gets the batch's {stale}, which seem to depend on the text, as a position in "
        "it does. They cannot be rebuilt for a text with typos, so they keep their clean values. "
        "If they do depend on it, compute them from the token ids inside the model, or put a noise "
        "on the embeddings with `perturb_at=`."
    ]


def _typos_in_tokens(noises: Sequence[Noise]) -> Typos | None:
    """Return the first of the noises that makes typos through a tokenizer."""
    for noise in map(unscaled, noises):
        if isinstance(noise, Typos) and noise.tokenizer:
            return noise
    return None


def _differing_after_a_swap(tokens: Tokens, batch: Any, ids_name: str) -> set[str]:
    """Return the tensors that, with another row's text in place, are not those of that row."""
    rows, others = tokens.rows_that_can_swap()
    if not rows:
        return set()
    num_rows = len(tokens.kept)
    real = {name: part for name, part in leaves(batch).items() if part.shape[:1] == (num_rows,)}
    swapping = map_leaves(batch, lambda name, leaf: real[name][rows] if name in real else leaf)
    rebuilt = leaves(tokens.with_texts_of(swapping, rows, others))
    if rebuilt[ids_name].shape != real[ids_name][others].shape:
        return set()

    is_token = tokens.kept[others]
    # A text that does not give its own tokens back proves nothing.
    is_sound = ((rebuilt[ids_name] == real[ids_name][others]) | ~is_token).all(1)
    differing = set()
    for name, part in real.items():
        differs = rebuilt[name] != part[others]
        if differs.shape[:2] == is_token.shape:
            differs[~is_token] = False
        if differs[is_sound].any():
            differing.add(name)
    return differing


def _parts_of_other_texts(inputs: dict[str, Tensor], ids_name: str) -> set[str]:
    """Return any second text and its masks, which vary by row too but are spared by the typos."""
    ids = inputs[ids_name]
    shapes_of_texts = set()
    for name, part in inputs.items():
        if part.ndim != 2 or part.shape == ids.shape:
            continue
        # The texts of one tokenizer start with the same special token.
        starts_alike = part.dtype == ids.dtype and part[:, :1].equal(ids[:, :1])
        if name.endswith("input_ids") or starts_alike:
            shapes_of_texts.add(part.shape)
    return {name for name, part in inputs.items() if part.shape in shapes_of_texts}


def _follows_the_text(tensor: Tensor, is_token: Tensor) -> bool:
    """Say whether a tensor varies along the texts, holds places in them, or follows their length.

    Args:
        is_token: For each row and position, whether it holds a token and no padding.
    """
    if tensor.shape[:2] == is_token.shape:
        at_the_first_token = tensor[torch.arange(len(is_token)), is_token.long().argmax(1)]
        return bool((tensor != at_the_first_token[:, None])[is_token].any())
    values = tensor.reshape(len(tensor), -1)
    lengths = is_token.sum(1, keepdim=True)
    if _look_like_places(values, lengths):
        return True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stats.ConstantInputWarning)
        sizes = (values.double().sum(1), values.count_nonzero(1))
        return any(stats.kendalltau(size, lengths[:, 0]).pvalue < _FALSE_ALARMS for size in sizes)


def _look_like_places(values: Tensor, lengths: Tensor) -> bool:
    """Say whether these are integers within their texts, some of them in the second half."""
    if values.is_floating_point():
        return False
    return bool((values <= lengths).all() and (2 * values > lengths).any())
