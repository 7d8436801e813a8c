"""Give each prompt the guide that suits the score, and grow a round of trees by those guides."""

from __future__ import annotations

import math
import reprlib
from collections import Counter
from collections.abc import Sequence
from functools import cache, reduce

from lightning_reliability.errors import warn
from lightning_reliability.methods.completions.matcher import Matcher
from lightning_reliability.methods.completions.spelling import spelling_of
from lightning_reliability.methods.completions.toward_score import ScoreGuide
from lightning_reliability.methods.completions.toward_text import TextGuide
from lightning_reliability.methods.completions.trees import Harvest, TreeGuide, grow, sampler_of
from lightning_reliability.model.language.prompts import texts_of
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.decoding import Sampling
from lightning_reliability.scores.says import Says
from lightning_reliability.tensors.rows import even_slices
from lightning_reliability.tensors.strings import decoded

# A guide takes about the memory of so many rows of a batch.
ROWS_A_GUIDE = 64


def kind_of_guide(problem: Problem) -> type[TreeGuide]:
    """Return the kind of guide that suits the problem's score."""
    return TextGuide if isinstance(problem.scorer.score, Says) else ScoreGuide


def guides_of(prompts: Sequence[Problem]) -> list[TreeGuide]:
    """Return a guide for each of these problems, which have one prompt each."""

    if not prompts or kind_of_guide(prompts[0]) is ScoreGuide:
        return [ScoreGuide(prompt) for prompt in prompts]

    # Prompts that look for the same texts share a matcher.
    @cache
    def checked_matcher(texts: tuple[str, ...]) -> tuple[Matcher, bool]:
        return _checked_matcher(texts, sampler_of(prompts[0]).sampling)

    guides: list[TreeGuide] = []
    for prompt in prompts:
        matcher, matcher_disagrees = checked_matcher(_sought(prompt))
        guides.append(TextGuide(prompt, matcher, matcher_disagrees=matcher_disagrees))
    return guides


def _sought(prompt: Problem) -> tuple[str, ...]:
    score = prompt.scorer.score
    assert isinstance(score, Says)
    targets = prompt.scorer.targets
    if targets is None or not score.needs_targets:
        return score.sought(None)
    (target,) = decoded(targets[prompt.index.to(targets.device)])
    return score.sought(target)


def _checked_matcher(texts: tuple[str, ...], sampling: Sampling) -> tuple[Matcher, bool]:
    """Return the matcher of the texts, and whether it misses one in its usual tokens."""
    tokenizer = sampling.tokenizer
    matcher = Matcher(texts, spelling_of(tokenizer))
    usual_tokens = tokenizer(list(texts), add_special_tokens=False)["input_ids"]
    spelled = texts_of(usual_tokens, tokenizer)
    _warn_of_texts_out_of_reach(texts, usual_tokens, spelled, sampling)
    matcher_disagrees = any(
        text in again and not matcher.finds_a_text(tokens)
        for text, tokens, again in zip(texts, usual_tokens, spelled, strict=True)
    )
    return matcher, matcher_disagrees


def _warn_of_texts_out_of_reach(
    texts: tuple[str, ...], usual_tokens: list[list[int]], spelled: list[str], sampling: Sampling
) -> None:
    """Warn of a text whose usual tokens cannot make a completion, as its p would mislead."""
    drops_the_first_space = spelling_of(sampling.tokenizer).drops_the_first_space
    for text, tokens, again in zip(texts, usual_tokens, spelled, strict=True):
        # Some tokenizers begin with a token for a space, which a completion can do without.
        (without_the_first,) = texts_of([tokens[1:]], sampling.tokenizer)
        if len(tokens) - (text in without_the_first) > sampling.max_new_tokens:
            problem = (
                f"has more tokens than max_new_tokens={sampling.max_new_tokens}, so it can hardly "
                "be said. Raise `max_new_tokens`, or look for a part of the text."
            )
        elif text.strip() not in again:
            problem = (
                "does not come back from the tokenizer as it went in, so it can hardly be said. "
                "Write it as `tokenizer.decode(ids, skip_special_tokens=True)` would."
            )
        elif text[0] == " " and drops_the_first_space:
            problem = (
                "starts with a space, which this tokenizer drops at the start of a completion. So "
                "the text is not found there. Leave the space out."
            )
        elif text[-1] == " ":
            problem = "ends in a space, so it is not found at a completion's end. Leave that out."
        else:
            continue
        warn(f"A text of `Says`, {reprlib.repr(text)}, {problem}")
        # One example is enough, however many texts there are.
        return


def grow_round(
    guides: dict[int, TreeGuide], calls: int, fewest_trees: int = 1, *, scouting: bool = False
) -> dict[int, Harvest]:
    """Spend up to so many `calls` of each row on trees that are as wide as a batch allows."""
    if not guides:
        return {}
    batching = next(iter(guides.values())).problem.batching
    calls_left = dict.fromkeys(guides, calls)
    harvests: dict[int, list[Harvest]] = {row: [] for row in guides}

    # If memory runs out, this runs again with smaller batches, and keeps the trees that are done.
    def grow_the_rest() -> None:
        width = calls // max(math.ceil(calls / batching.batch_size), min(fewest_trees, calls))
        row_of_each_tree = [row for row in guides for _ in range(calls_left[row] // width)]
        for batch in even_slices(len(row_of_each_tree), batching.batch_size // width):
            counts = Counter(row_of_each_tree[batch])
            forest = {}
            for row, count in counts.items():
                start = guides[row].scouts if scouting else guides[row].trees
                forest[row] = start(count, width)
            grow(list(forest.values()))
            for row, trees in forest.items():
                harvests[row].append(trees.harvest)
                calls_left[row] -= counts[row] * width

    batching.within_memory(grow_the_rest)
    return {row: reduce(Harvest.joined, parts) for row, parts in harvests.items()}
