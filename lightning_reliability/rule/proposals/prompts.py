"""Propose what is measured under `Sampling`: the completions of the module's language model.

A step of such a module logs a loss, and never sees a completion. So there is nothing to learn from
it, and nothing to prove.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import CallOptions, part_text
from lightning_reliability.engine.inputs.batches import read_batch
from lightning_reliability.engine.kinds.prompts import PromptKind
from lightning_reliability.model.language.language_model import LanguageModel
from lightning_reliability.model.language.perturbed import Prompted
from lightning_reliability.model.language.prompts import Prompts, read_prompts
from lightning_reliability.rule.proposals import Proposal
from lightning_reliability.rule.proposals.first_batch import Selector
from lightning_reliability.scores.words import WordErrors


def prompt_proposals(
    model: Any, batch: Any, select: Selector, options: CallOptions
) -> Iterator[Proposal]:
    """Yield the one call, which hands the language model and its prompts to the noise."""
    language_model = LanguageModel.inside(model, options.forward)
    tokenizer = options.tokenizer
    has_an_encoder = language_model.has_an_encoder

    def prompts_of(batch: Any) -> Prompts | None:
        selected = select(batch)
        if options.unpack is not None:
            selected = read_batch(selected, options.unpack)
        if selected is None:
            return None
        prompts = read_prompts(selected, tokenizer, has_an_encoder=has_an_encoder)
        return prompts if options.needs_targets else prompts._replace(targets=None)

    first = prompts_of(batch)
    assert first is not None
    if first.targets is None and options.needs_targets and not options.has_custom_score:
        raise ValueError(
            "The batch has prompts but no targets. Say what fails, as in `score=Says('secret')`. "
            "Or give a string for each prompt, and name both as in `unpack=('question', 'answer')`."
        )
    is_named_by_unpack = options.unpack is not None
    measured = MeasuredCall(
        PromptKind.of(prompts_of, "" if is_named_by_unpack else first.name, tokenizer),
        caller=lambda prompts, rows: Prompted(language_model, prompts),
        score=WordErrors() if options.score is None else options.score,
        description=(_call_text(language_model, first, tokenizer), _targets_text(first, options)),
    )
    yield Proposal(measured)


def _call_text(model: LanguageModel, prompts: Prompts, tokenizer: Any) -> str:
    """Say all of the decoding that the arguments of `Sampling` do not."""
    name = f"the model's `{model.path}`" if model.path else "the model"
    start = "each row up to its first label" if prompts.end_at_the_labels else "each prompt"
    end_tokens = " or ".join(map(repr, tokenizer.convert_ids_to_tokens(model.end_tokens)))
    end = f"ends at {end_tokens}" if end_tokens else "has no end token"
    return (
        f"{name} completes {start}, and one call is one completion. That {end}, and is read "
        "without special tokens. Nothing else of the `generation_config` applies. Without noise, "
        "the model takes its likeliest tokens"
    )


def _targets_text(prompts: Prompts, options: CallOptions) -> str:
    if prompts.targets is None:
        return options.targets_text(None)
    if prompts.end_at_the_labels:
        return "the text of each row's first run of labels"
    if options.unpack is not None:
        return "what `unpack` gives"
    return part_text(prompts.target_name, "targets")
