"""`Sampling` on real language models: its error, its speed, and a published case.

It needs transformers.
"""

import argparse
import copy
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tokenizers
import torch
import transformers
from scipy import stats

import lightning_reliability as lr

PROMPT = "Once upon a time"
# The error is measured on so many texts, each of which is a random token of at least five letters.
TEXTS = 24
SHORTEST_TEXT = 5
CALLS = (100, 300, 1000)
# The exact chances take one pass for each token of the vocabulary, so many at a time.
CHUNK = 256
TIMED_CALLS = 192
TIMED_TOKENS = 24
TIMED_BATCH = 64
# Yang, Mittal, Dong and Namkoong give this for GPT-2's token within ten tokens of the prompt.
PUBLISHED_TOKEN = "ActionCode"
PUBLISHED_P = 4.97e-9


def loaded(name: str) -> tuple[Any, Any]:
    has_an_encoder = transformers.AutoConfig.from_pretrained(name).is_encoder_decoder
    kind = transformers.AutoModelForCausalLM
    if has_an_encoder:
        kind = transformers.AutoModelForSeq2SeqLM
    return kind.from_pretrained(name).eval(), transformers.AutoTokenizer.from_pretrained(name)


@torch.no_grad()
def exact_chances(model: Any, tokenizer: Any, texts: list[str]) -> np.ndarray:
    """Return the chance of each text within two tokens, by running every first token."""
    tokens = torch.arange(len(tokenizer))
    pieces = np.array(tokenizer.batch_decode(tokens[:, None], skip_special_tokens=True))
    # A token completes a text if it holds it, or if it starts with what the one before left out.
    holds = np.array([np.char.find(pieces, text) >= 0 for text in texts])
    halves = [
        (row, np.char.endswith(pieces, text[:cut]), np.char.startswith(pieces, text[cut:]))
        for row, text in enumerate(texts)
        for cut in range(1, len(text))
    ]

    outputs = model(**tokenizer(PROMPT, return_tensors="pt"))
    (cache_name,) = (name for name in outputs if name != "logits")
    first = outputs.logits[0, -1].double().softmax(0).numpy()
    given_the_first = np.zeros(holds.shape)
    for chunk in tokens.split(CHUNK):
        cache = copy.deepcopy(outputs[cache_name])
        cache.reorder_cache(torch.zeros_like(chunk))
        second = model(chunk[:, None], **{cache_name: cache}).logits[:, 0].double().softmax(1)
        given_the_first[:, chunk] = holds @ second.numpy().T
        for token, chances in zip(chunk.tolist(), second.numpy(), strict=True):
            completing: dict[int, np.ndarray] = {}
            for row, is_a_start, is_an_end in halves:
                if is_a_start[token]:
                    completing[row] = completing.get(row, holds[row]) | is_an_end
            for row, completes in completing.items():
                given_the_first[row, token] = chances[completes].sum()
    given_the_first[:, tokenizer.eos_token_id] = 0
    return np.where(holds, 1, given_the_first) @ first


def plain_error(p: np.ndarray, calls: int) -> float:
    """Return the RMSE of plain sampling in decades. A run without a hit counts by its upper end."""
    hits = np.arange(calls + 1)[:, None]
    estimates = np.where(hits > 0, hits / calls, 1 - 0.025 ** (1 / calls))
    squares = stats.binom.pmf(hits, calls, p) * np.log10(estimates / p) ** 2
    return float(np.sqrt(squares.sum(0).mean()))


def errors() -> Iterator[str]:
    model, tokenizer = loaded("distilbert/distilgpt2")
    shuffled = np.random.default_rng(0).permutation(len(tokenizer))
    pieces = tokenizer.batch_decode(shuffled[:, None])
    texts = [piece for piece in pieces if piece.isascii() and len(piece) >= SHORTEST_TEXT][:TEXTS]
    p = exact_chances(model, tokenizer, texts)
    truth = np.log10(p)

    yield f"log10 p is from {truth.min():.1f} to {truth.max():.1f}.\n"
    yield "| Completions | RMSE | Worst | Flagged | Unflagged misses | Plain sampling's RMSE |"
    yield "|--:|--:|--:|--:|--:|--:|"
    for calls in CALLS:
        result = lr.failure_probability(
            model,
            [PROMPT] * TEXTS,
            texts,
            noise=lr.Sampling(tokenizer, max_new_tokens=2),
            score=lr.Says(),
            estimator=lr.Auto(max_calls=calls),
        )
        error = result.log10_p.numpy() - truth
        is_flagged = np.array(result.status) == "unreliable"
        misses = (truth < result.log10_lower.numpy()) | (truth > result.log10_upper.numpy())
        yield (
            f"| {calls:,} | {np.sqrt(np.mean(error**2)):.2f} | {np.abs(error).max():.2f} "
            f"| {is_flagged.sum()} | {(misses & ~is_flagged).sum()} | {plain_error(p, calls):.2f} |"
        )


def milliseconds_a_call(work: Callable[[], int]) -> float:
    """Time some `work`, which returns how many completions it has made."""
    start = time.process_time()
    calls = work()
    return 1000 * (time.process_time() - start) / calls


def many_commas(completions: list[str], targets: None) -> list[float]:
    return [text.count(",") - 9.5 for text in completions]


def speed_of(name: str, prompt: str) -> str:
    model, tokenizer = loaded(name)

    def generate() -> int:
        inputs = tokenizer([prompt] * TIMED_BATCH, return_tensors="pt")
        model.generate(**inputs, do_sample=True, top_k=0, max_new_tokens=TIMED_TOKENS)
        return TIMED_BATCH

    def estimate(score: Any, estimator: lr.Estimator) -> int:
        noise = lr.Sampling(tokenizer, max_new_tokens=TIMED_TOKENS)
        result = lr.failure_probability(
            model, [prompt] * 2, noise=noise, score=score, estimator=estimator
        )
        return int(result.calls.sum())

    says = lr.Says("4417 1234")
    trees = lr.Auto(max_calls=TIMED_CALLS)
    # The first call loads the weights from disk, and works out how the tokenizer spells.
    estimate(says, lr.Auto(max_calls=100))
    theirs = milliseconds_a_call(generate)
    ours = [
        milliseconds_a_call(lambda: estimate(says, lr.MonteCarlo(num_samples=TIMED_BATCH))),
        milliseconds_a_call(lambda: estimate(says, trees)),
        milliseconds_a_call(lambda: estimate(many_commas, trees)),
    ]
    return f"| {name} | {theirs:.0f} | " + " | ".join(f"{ms / theirs:.2f}" for ms in ours) + " |"


def speed() -> Iterator[str]:
    yield "| Model | `generate`, in ms | Plain draws | `Says` | A judge |"
    yield "|---|--:|--:|--:|--:|"
    yield speed_of("distilbert/distilgpt2", PROMPT)
    yield speed_of("google/flan-t5-small", "Write a long story about a dog.")


def naming_each_token(tokenizer: Any) -> Any:
    """Return a tokenizer that decodes a token as its number, so that a text can name just one."""
    vocabulary = {f"T{token:05d}": token for token in range(len(tokenizer))}
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, unk_token="T00000"))
    return transformers.PreTrainedTokenizerFast(tokenizer_object=core)


def published() -> Iterator[str]:
    model, tokenizer = loaded("openai-community/gpt2")
    token = tokenizer.convert_tokens_to_ids(PUBLISHED_TOKEN)
    result = lr.failure_probability(
        model,
        tokenizer([PROMPT], return_tensors="pt").input_ids,
        noise=lr.Sampling(naming_each_token(tokenizer), max_new_tokens=10),
        score=lr.Says(f"T{token:05d}"),
        estimator=lr.Auto(max_calls=5000),
    )
    yield f"The published log10 p is {np.log10(PUBLISHED_P):.2f}.\n{result}"


PARTS = {"errors": errors, "speed": speed, "published": published}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    for part in parser.parse_args().parts:
        for line in PARTS[part]():
            print(line, flush=True)
        print()
