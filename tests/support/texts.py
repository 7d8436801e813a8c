"""Real tokenizers that are built here, and a model that counts a word."""

import tokenizers
import torch
import transformers
from torch import nn

TEXTS = ["a good film, and good fun", "<b> good cast", "fun and good and good too"]


def tokenizer(kind="wordpiece", side="right"):
    special = ["[PAD]", "[CLS]", "[SEP]", "[UNK]"]
    corpus = [*TEXTS * 5, *"abcdefghijklmnopqrstuvwxyz"]
    if kind == "wordpiece":
        words = [*special, "good", "film", "fun", "and", *"abcdefghijklmnopqrstuvwxyz,<>"]
        words += [f"##{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
        core = tokenizers.BertWordPieceTokenizer({word: at for at, word in enumerate(words)})
    else:
        core = tokenizers.ByteLevelBPETokenizer(add_prefix_space=True)
        core.train_from_iterator(corpus, 300, 2, False, special)
    core.post_processor = tokenizers.processors.TemplateProcessing(
        "[CLS] $A [SEP]", "[CLS] $A [SEP] $B:1 [SEP]:1", [("[CLS]", 1), ("[SEP]", 2)]
    )
    names = ("pad_token", "cls_token", "sep_token", "unk_token")
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=core._tokenizer,
        padding_side=side,
        model_input_names=["input_ids", "token_type_ids", "attention_mask"],
        **dict(zip(names, special, strict=True)),
    )


def two(word):
    return [word[:-1] + "x", word + "z"] if len(word) > 1 else []


class Counting(nn.Module):
    """Right while a whole "good" is left. It checks that masks and types follow the tokens."""

    def __init__(self, tokens):
        super().__init__()
        self.good = tokens(" good", add_special_tokens=False).input_ids[0]

    def forward(self, input_ids, attention_mask, token_type_ids):
        assert ((input_ids != 0) == attention_mask.bool()).all()
        second = (input_ids == 2).cumsum(1) - (input_ids == 2).long() > 0
        assert (token_type_ids == second * attention_mask).all()
        lead = (input_ids == self.good).sum(1) - 0.5
        return torch.stack([0 * lead, lead], 1)
