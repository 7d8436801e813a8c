"""Read the prompts of a batch, as token ids without padding, and their targets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.model.inputs import TEXT_KEYS, has_rows
from lightning_reliability.tensors.rows import UNLABELLED
from lightning_reliability.tensors.strings import are_strings

# The prompts of a dict are under the first of these keys that it has. Token ids beside strings of
# the first two names are likely those of the whole text, with its answer.
_PROMPT_KEYS = ("prompt", "prompts", "input_ids", "question", "questions", *TEXT_KEYS)
# Its targets are under the first of these.
_TARGET_KEYS = (
    *("target", "targets", "answer", "answers", "completion", "completions"),
    *("y", "label", "labels"),
)
_FORMS = (
    "`Sampling` needs prompts: a list of strings, token ids [rows, tokens], or a tokenizer's dict "
    "with `input_ids` and `attention_mask`"
)


class Prompts(NamedTuple):
    """What a batch holds for a language model, on the CPU.

    Attributes:
        ids: Each row's tokens.
        targets: Strings, or a tensor with a row for each prompt, or None.
        name: The key or position of the prompts in the batch; empty if they are all of it.
        target_name: The same of the targets.
        end_at_the_labels: Whether any row was cut off where its labelled tokens begin.
    """

    ids: list[Tensor]
    targets: list[str] | Tensor | None
    name: str
    target_name: str
    end_at_the_labels: bool


class _Parts(NamedTuple):
    """The parts of a batch as it holds them, and the names of two."""

    prompts: Any
    mask: Tensor | None = None
    targets: Any = None
    name: str = ""
    target_name: str = ""


def read_prompts(batch: Any, tokenizer: Any, *, has_an_encoder: bool) -> Prompts:
    """Return the prompts and the targets of a batch, or raise why it has none.

    Args:
        has_an_encoder: Whether the model has one. If not, labels belong to the prompts' own tokens.
    """
    parts = _parts_of(batch)
    targets = parts.targets.cpu() if isinstance(parts.targets, Tensor) else parts.targets
    if are_strings(parts.prompts):
        ids = [torch.tensor(row, dtype=torch.long) for row in _tokenized(parts.prompts, tokenizer)]
    else:
        padded = parts.prompts.cpu().long()
        is_real = _real_tokens(padded, parts.mask, tokenizer)
        ids = [row[real] for row, real in zip(padded, is_real, strict=True)]
        if not has_an_encoder and _are_labels_of(targets, padded, is_real):
            labels = [row[real] for row, real in zip(targets, is_real, strict=True)]
            return _cut_at_the_labels(ids, labels, parts, tokenizer)

    if _are_token_ids(targets):
        targets = _texts([row[row != UNLABELLED] for row in targets], tokenizer)
    if targets is not None and len(targets) != len(ids):
        raise ValueError(f"The batch has {len(ids)} prompts but {len(targets)} targets.")
    targets = list(targets) if are_strings(targets) else targets
    return Prompts(ids, targets, parts.name, parts.target_name, end_at_the_labels=False)


def _texts(rows: Sequence[Tensor], tokenizer: Any) -> list[str]:
    return texts_of([row.tolist() for row in rows], tokenizer)


def texts_of(rows: list[list[int]], tokenizer: Any) -> list[str]:
    """Decode rows of token ids as completions are: without special tokens, and with all spaces."""
    if not rows:
        return []
    return list(
        tokenizer.batch_decode(rows, skip_special_tokens=True, clean_up_tokenization_spaces=False)
    )


def _tokenized(texts: Sequence[str], tokenizer: Any) -> list[list[int]]:
    """Return the tokens of each text. An empty one starts from the token that begins a text."""
    start = [] if tokenizer.bos_token_id is None else [tokenizer.bos_token_id]
    rows = [row if row else start for row in tokenizer(list(texts))["input_ids"]]
    # A chat template has written that token already, where the tokenizer would add it again.
    return [row[1:] if start and row[:2] == 2 * start else row for row in rows]


def _are_token_ids(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim == 2 and not value.is_floating_point()


def _are_labels_of(value: Any, ids: Tensor, is_real: Tensor) -> bool:
    """Return whether `value` repeats the tokens `ids`, apart from those that are not learnt."""
    if not _are_token_ids(value) or value.shape != ids.shape:
        return False
    return bool(((value == ids) | (value == UNLABELLED))[is_real].all())


def _are_prompts(value: Any) -> bool:
    return are_strings(value) or _are_token_ids(value)


def _are_targets(value: Any) -> bool:
    return are_strings(value) or has_rows(value)


def _parts_of(batch: Any) -> _Parts:
    if _are_prompts(batch):
        return _Parts(batch)
    if isinstance(batch, Mapping):
        return _parts_by_key(batch)
    if isinstance(batch, list | tuple) and batch:
        return _parts_by_position(batch)
    got = f"a {type(batch).__name__}"
    if isinstance(batch, Tensor):
        got = f"{batch.dtype} of the shape {list(batch.shape)}"
    raise TypeError(f"{_FORMS}. It got {got}.")


def _parts_by_key(batch: Mapping[Any, Any]) -> _Parts:
    name = next((key for key in _PROMPT_KEYS if _are_prompts(batch.get(key))), None)
    if name is None:
        raise ValueError(
            f"{_FORMS}. The batch has the keys {list(batch)}. Name the prompts, and any targets, "
            "as in `unpack=('question', 'answer')`."
        )
    target_name = next((key for key in _TARGET_KEYS if _are_targets(batch.get(key))), "")
    mask = batch.get("attention_mask" if name == "input_ids" else f"{name}_attention_mask")
    return _Parts(batch[name], mask, batch.get(target_name), name, target_name)


def _parts_by_position(batch: Sequence[Any]) -> _Parts:
    """Read the prompts from the first item. A mask and the targets may follow."""
    parts = _parts_of(batch[0])
    if len(batch) == 1:
        return parts
    parts = parts._replace(name=parts.name or "0")
    place = 1
    if parts.mask is None and _is_a_mask_of(batch[1], parts.prompts):
        parts = parts._replace(mask=batch[1])
        place = 2
    if place < len(batch) and _are_targets(batch[place]):
        parts = parts._replace(targets=batch[place], target_name=str(place))
    return parts


def _is_a_mask_of(value: Any, prompts: Any) -> bool:
    are_alike = has_rows(value) and has_rows(prompts) and value.shape == prompts.shape
    return are_alike and bool(((value == 0) | (value == 1)).all())


def _real_tokens(ids: Tensor, mask: Tensor | None, tokenizer: Any) -> Tensor:
    """Mark the tokens that are no padding. Without a mask, that is told by the padding token."""
    if mask is not None:
        if mask.shape != ids.shape:
            raise ValueError(
                f"The prompts have the shape {list(ids.shape)}, and their mask {list(mask.shape)}."
            )
        return mask.cpu().bool()
    padding_token = tokenizer.pad_token_id
    is_padding = ids == (-1 if padding_token is None else padding_token)
    if padding_token not in (tokenizer.eos_token_id, tokenizer.bos_token_id):
        return ~is_padding
    # The same token may begin or end a text, but it would then stand at one end of every row, once.
    ends = is_padding[:, [0, -1]]
    if (ends != ends[:1]).any() or (is_padding[:, 1:] & is_padding[:, :-1]).any():
        raise ValueError(
            "The prompts seem to be padded, with a token that can also be part of a text. Give "
            "their `attention_mask` too."
        )
    return torch.ones_like(is_padding)


def _cut_at_the_labels(
    ids: list[Tensor], labels: list[Tensor], parts: _Parts, tokenizer: Any
) -> Prompts:
    """Split each row of a fine-tuning batch into its prompt and its answer.

    The prompt is what comes before the first label, and the answer is the first run of labels. A
    row that is labelled from its start, or not at all, is a prompt without an answer.
    """
    prompts = []
    answers = []
    for tokens, of_the_row in zip(ids, labels, strict=True):
        start = _leading(of_the_row == UNLABELLED)
        # A collator that pads with the token that begins a text takes that one's label away too.
        only_special = set(tokens[:start].tolist()) <= set(tokenizer.all_special_ids)
        if only_special:
            start = len(tokens)
        prompts.append(tokens[:start])
        answers.append(tokens[start : start + _leading(of_the_row[start:] != UNLABELLED)])
    has_answers = any(len(answer) for answer in answers)
    targets = _texts(answers, tokenizer) if has_answers else None
    return Prompts(prompts, targets, parts.name, parts.target_name, end_at_the_labels=has_answers)


def _leading(mask: Tensor) -> int:
    """Return how many values at the start of a mask are true."""
    return int(mask.long().cumprod(0).sum())
