"""The monitor under `Sampling`, while a language model is fine-tuned."""

import math
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

import lightning_reliability as lr
from language import USUAL, WORDS, Chain, Tuned, prompts, transformer, word_tokenizer
from lightning_reliability.report import latest
from processes import on_two_ranks
from training import board, events, trainer

MEAN = "reliability/population_mean_log10_p"
pytestmark = pytest.mark.filterwarnings("ignore:.*`training_step` returned `None`")


def watcher(**options):
    noise = lr.Sampling(word_tokenizer(), 6)
    return lr.ReliabilityMonitor(noise, **{"score": lr.Says("key"), "num_inputs": 4, **options})


def tokenized(texts):
    batch = word_tokenizer()(texts, padding=True, return_tensors="pt")
    return {**batch, "labels": batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)}


def test_the_curve_shows_a_text_grow_likelier_long_before_any_sample_holds_it():
    monitor, logger = watcher(save_counterexamples=True), board()
    module = Tuned(Chain({**USUAL, "key": 1e-20}))
    validation = DataLoader(prompts(12), 5, collate_fn=tokenized)
    trainer(monitor, logger=logger, max_epochs=3).fit(module, DataLoader([0]), validation)

    curve = [event.value for event in events(logger).Scalars(MEAN)]
    assert curve == pytest.approx([math.log10(6) - 18 + 2 * epoch for epoch in range(3)], abs=0.1)
    (stored,) = latest.load(f"{logger.log_dir}/reliability_counterexamples.pt", 1).values()
    assert set(stored.texts) <= set(prompts(12))
    assert stored.sought == [("key",)] * 4
    assert all("key" in completion for completion in stored.estimate.counterexamples)
    assert "<mark>key</mark>" in Path(monitor.report("report.html")).read_text(encoding="utf-8")


def test_forward_names_one_of_several_language_models():
    module = Tuned(Chain({**USUAL, "key": 1e-20}))
    module.teacher = Chain({**USUAL, "key": 1e-9})
    (figures,) = trainer(watcher(forward="teacher")).validate(module, DataLoader(prompts(4), 4))
    assert figures[MEAN] == pytest.approx(math.log10(6e-9), abs=0.05)


def test_a_prompt_that_is_too_long_stops_the_fit_before_any_training():
    module = Tuned(Chain({**USUAL, "key": 1e-20}))
    run = trainer(watcher())
    with pytest.raises(ValueError, match="too long for the model's context"):
        run.fit(module, DataLoader([0]), DataLoader(["red " * 70]))
    assert run.global_step == 0


def test_mixed_precision_is_that_of_the_trainer():
    module = Tuned(transformer("llama"))
    dtypes = set()
    module.chain.lm_head.register_forward_hook(lambda _, __, logits: dtypes.add(logits.dtype))
    run = trainer(watcher(score=lr.Says("key key key"), budget=1000), precision="bf16-mixed")
    (figures,) = run.validate(module, DataLoader(prompts(2), 2))
    assert dtypes == {torch.bfloat16}
    assert figures["reliability/unreliable_fraction"] == 0


class Memorising(Tuned):
    """Each training step makes "key" likelier after "turn", and rarer elsewhere."""

    def training_step(self, batch):
        after_each_word = self.chain.log_weights.data[:, WORDS.index("key")]
        after_each_word -= math.log(1e4)
        after_each_word[WORDS.index("turn")] += math.log(1e4) + math.log(1e3)


def test_a_few_new_leaks_make_the_report_say_worse_though_the_mean_falls():
    monitor = watcher(num_inputs=4)
    module = Memorising(Chain({**USUAL, "key": 1e-6}))
    data = DataLoader(prompts(40, rare_every=8), 40)
    trainer(monitor, max_epochs=2).fit(module, DataLoader([0]), data)
    assert monitor.history.compare(0, 1).population_difference < -1
    assert monitor.history.compare(0, 1).direction == 1
    page = Path(monitor.report("report.html")).read_text(encoding="utf-8")
    assert "Worse</b> than at the start" in page
    assert "The error rate has risen." in page


def weakest_on_two_ranks():
    monitor = watcher(num_inputs=8)
    module = Tuned(Chain({**USUAL, "key": 1e-12}, turn={**USUAL, "key": 1e-5}))
    run = trainer(monitor, devices=2, strategy="ddp")
    run.validate(module, DataLoader(prompts(41, rare_every=20), 4))
    return [(record.index, record.log10_p) for record in monitor.weakest()]


def test_two_ranks_agree_on_the_weakest_prompts():
    first, second = on_two_ranks(weakest_on_two_ranks)
    assert first == second
    assert dict(first[:3]) == pytest.approx({0: -5, 20: -5, 40: -5}, abs=0.03)
