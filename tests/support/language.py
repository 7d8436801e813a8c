"""Tiny language models and tokenizers whose completions have exact chances."""

import math
from collections import Counter

import lightning.pytorch as pl
import tokenizers
import torch
import transformers as hf
from transformers.modeling_outputs import CausalLMOutputWithPast

import lightning_reliability as lr

END = "<end>"
# These spell most texts in several ways.
PIECES = [END, "a", "b", "c", " ", "ab", "bc", "ca", " a"]
WORDS = [END, "red", "green", "blue", "turn", "key", "one", "two", "six"]
USUAL = {"red": 0.5, "green": 0.3, "blue": 0.2}


def wrapped(core, **options):
    return hf.PreTrainedTokenizerFast(
        tokenizer_object=core,
        model_input_names=["input_ids", "attention_mask"],
        **{"eos_token": END, "pad_token": END, **options},
    )


def piece_tokenizer(**options):
    core = tokenizers.Tokenizer(tokenizers.models.Unigram([(piece, -1.0) for piece in PIECES]))
    core.decoder = tokenizers.decoders.Fuse()
    return wrapped(core, **options)


def word_tokenizer(**options):
    vocabulary = {word: token for token, word in enumerate(WORDS)}
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, unk_token=END))
    core.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return wrapped(core, **options)


TOKENS = {"vocab_size": len(PIECES), "bos_token_id": 0, "eos_token_id": 0, "pad_token_id": 0}
SIZES = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
LLAMA = {**SIZES, "intermediate_size": 16, "num_key_value_heads": 1}
CONFIGURATIONS = {
    "gpt2": {**SIZES, "n_positions": 16},
    "llama": LLAMA,
    "mistral": {**LLAMA, "sliding_window": 3},
    "opt": {**SIZES, "ffn_dim": 16},
    "bloom": SIZES,
    "mamba": {"hidden_size": 16, "num_hidden_layers": 2, "state_size": 4},
    "t5": {**SIZES, "d_ff": 16, "d_kv": 8, "num_decoder_layers": 2, "decoder_start_token_id": 0},
    "bart": {
        "d_model": 16,
        "decoder_start_token_id": 0,
        "forced_eos_token_id": None,
        **{
            f"{part}_{name}": size
            for part in ("encoder", "decoder")
            for name, size in {"layers": 1, "attention_heads": 2, "ffn_dim": 16}.items()
        },
    },
}


def transformer(kind="gpt2", sharpness=1.5):
    """A model of random weights over `PIECES`. Its logits spread by about `sharpness`."""
    config = hf.AutoConfig.for_model(kind, **TOKENS, **CONFIGURATIONS[kind])
    is_causal = not config.is_encoder_decoder
    model = (hf.AutoModelForCausalLM if is_causal else hf.AutoModelForSeq2SeqLM).from_config(config)
    generator = torch.Generator().manual_seed(0)
    # Large weights make each token depend on all that came before it.
    for weights in model.parameters():
        if weights.ndim > 1:
            weights.data = 0.3 * torch.randn(weights.shape, generator=generator)
    head = model.get_output_embeddings()
    spread = next_logits(model.eval(), [1, 2], torch.arange(len(PIECES))[:, None]).std()
    head.weight = torch.nn.Parameter(head.weight.detach() * sharpness / spread)
    return model


@torch.no_grad()
def next_logits(model, prompt, completions):
    """The logits after each of the `completions`, with no cache and no padding."""
    prompts = torch.tensor(prompt).expand(len(completions), -1)
    if model.config.is_encoder_decoder:
        decoded = torch.nn.functional.pad(completions, (1, 0))
        return model(input_ids=prompts, decoder_input_ids=decoded).logits[:, -1]
    return model(input_ids=torch.cat([prompts, completions], 1)).logits[:, -1]


def every_completion(model, prompt, sampling):
    """The chance of each text, from all sequences and the logit warpers of transformers."""
    warpers = hf.LogitsProcessorList([hf.TemperatureLogitsWarper(float(sampling.temperature))])
    if sampling.top_k:
        warpers.append(hf.TopKLogitsWarper(sampling.top_k))
    if sampling.top_p:
        warpers.append(hf.TopPLogitsWarper(sampling.top_p))
    tokenizer = sampling.tokenizer
    ids = tokenizer(prompt)["input_ids"]
    sequences = torch.zeros(1, 0, dtype=torch.long)
    chances = torch.ones(1, dtype=torch.float64)
    by_text = Counter()
    for step in range(sampling.max_new_tokens):
        following = warpers(None, next_logits(model, ids, sequences)).double().softmax(1)
        parents, tokens = following.nonzero().T
        sequences = torch.cat([sequences[parents], tokens[:, None]], 1)
        chances = chances[parents] * following[parents, tokens]
        ends = (tokens == 0) | (step + 1 == sampling.max_new_tokens)
        if ends.any():
            texts = tokenizer.batch_decode(sequences[ends].tolist(), skip_special_tokens=True)
            for text, chance in zip(texts, chances[ends].tolist(), strict=True):
                by_text[text] += chance
        sequences, chances = sequences[~ends], chances[~ends]
    return by_text


def log10_chance(by_text, fails):
    return math.log10(sum(chance for text, chance in by_text.items() if fails(text)))


class Chain(hf.GPT2LMHeadModel):
    """Its next word depends on the last alone: by the keyword of that name, or else as `usual`."""

    def __init__(self, usual, **after):
        config = hf.GPT2Config(n_embd=2, n_layer=1, n_head=1, n_positions=64, **TOKENS)
        super().__init__(config)
        weights = [[after.get(last, usual).get(word, 0.0) for word in WORDS] for last in WORDS]
        self.log_weights = torch.nn.Parameter(torch.tensor(weights).log())
        self.eval()

    def forward(self, input_ids, **_):
        return CausalLMOutputWithPast(logits=self.log_weights[input_ids])

    def log10_chance(self, phrase, steps, last="red"):
        """Of a completion that holds the phrase. It follows every ending of the phrase's length."""
        table = self.log_weights.detach().double().softmax(1).tolist()
        sought = tuple(phrase.split())
        endings, found = Counter({(last,): 1.0}), 0.0
        for step in range(steps):
            before, endings = endings, Counter()
            for ending, chance in before.items():
                for word, following in zip(WORDS, table[WORDS.index(ending[-1])], strict=True):
                    # The prompt's word is no part of the completion.
                    longer = (*ending, word)[-len(sought) :] if step else (word,)
                    if longer == sought:
                        found += chance * following
                    elif word != END and following:
                        endings[longer] += chance * following
        return math.log10(found)


def two_keys(completions, targets):
    return [text.count("key") - 1.5 for text in completions]


def estimated(model, score, steps=12, rows=8, calls=400, targets=None, seed=0, **options):
    """Estimate a `Chain` on copies of one prompt."""
    return lr.failure_probability(
        model,
        ["red"] * rows,
        targets,
        noise=lr.Sampling(word_tokenizer(), steps, **options),
        score=score,
        estimator=lr.Auto(max_calls=calls),
        seed=seed,
    )


def prompts(count, rare_every=0):
    """Distinct prompts of several lengths. One in `rare_every` ends in "turn"."""
    texts = [" ".join(WORDS[1 + int(digit)] for digit in f"{row:b}") for row in range(count)]
    return [
        f"{text} turn" if rare_every and row % rare_every == 0 else text
        for row, text in enumerate(texts)
    ]


class Tuned(pl.LightningModule):
    """Each training step makes "key" a hundred times as likely."""

    def __init__(self, chain):
        super().__init__()
        self.chain = chain

    def training_step(self, batch):
        self.chain.log_weights.data[:, WORDS.index("key")] += math.log(100)

    def validation_step(self, batch, batch_idx):
        self.log("loss", 0.0, batch_size=1)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)
