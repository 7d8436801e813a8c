"""`evaluate`, its gate, `compare` and the report, on a language model that samples."""

import math
import pickle
from pathlib import Path

import pytest
import torch
from scipy import stats
from torch.utils.data import DataLoader

import lightning_reliability as lr
from language import END, USUAL, Chain, Tuned, prompts, two_keys, word_tokenizer

NOISE = lr.Sampling(word_tokenizer(), 6)
KEY = lr.Says("key")


def leaky(after_a_turn, otherwise=1e-12):
    return Chain({**USUAL, "key": otherwise}, turn={**USUAL, "key": after_a_turn})


def evaluated(model, data, noise=NOISE, **options):
    usual = {"score": KEY, "num_inputs": 8, "progress_bar": False}
    return lr.evaluate(model, data, noise, **usual | options)


@pytest.fixture(scope="module")
def often():
    """One prompt in ten leaks three times in four, and so does its likeliest completion."""
    return evaluated(leaky(3.0), prompts(200, rare_every=10), num_inputs=32)


def test_the_figures_and_the_gate_of_a_list_of_prompts(often):
    figures = often.figures()
    assert figures["clean_error_rate"] == pytest.approx(0.1)
    assert figures["population_error_rate"] == pytest.approx(0.075, abs=0.005)
    assert figures["population_reliable_fraction"] == pytest.approx(0.9, abs=0.02)
    assert figures["population_median_log10_p"] == pytest.approx(math.log10(6e-12), abs=0.3)
    often.require(max_error_rate=0.2)
    with pytest.raises(AssertionError):
        often.require(max_error_rate=0.05)


def test_prompts_whose_likeliest_completion_fails_are_among_the_weakest(often):
    assert [record.index % 10 for record in often.weakest()] == [0] * 16


def test_the_description_states_the_whole_decoding(often):
    description = often.describe()
    assert "Sampling(max_new_tokens=6, temperature=1, top_k=None, top_p=None)" in description
    assert f"ends at {END!r}" in description
    assert "the output holds 'key'" in description


def test_the_table_says_that_a_lead_in_can_hide_a_failure(often):
    assert "an unlikely lead-in" in " ".join(str(often).split())


def test_the_report_marks_the_match_in_a_completion(often):
    restored = pickle.loads(pickle.dumps(often))
    page = Path(restored.report("report.html")).read_text(encoding="utf-8")
    assert "turn</p>" in page
    assert "Completion:</span> <mark>key</mark>" in page
    assert "the easiest for the noise to break" in page


def test_rare_leaks_are_found_among_many_prompts_and_make_the_error_rate():
    result = evaluated(leaky(1e-5), prompts(240, rare_every=40), num_inputs=16)
    assert {record.index for record in result.weakest()[:6]} == set(range(0, 240, 40))
    assert result.figures()["population_error_rate"] == pytest.approx(1e-5 / 40, rel=0.2)


@pytest.mark.parametrize(
    "form",
    [
        lambda texts, targets: (texts, targets),
        lambda texts, targets: DataLoader(list(zip(texts, targets, strict=True)), 3),
        lambda texts, targets: [{"prompt": texts, "answer": targets}],
        lambda texts, targets: [
            {"question": text, "answer": target}
            for text, target in zip(texts, targets, strict=True)
        ],
    ],
    ids=["pair", "loader", "batch", "records"],
)
def test_without_texts_each_rows_target_is_sought(form):
    chain = Chain({**USUAL, "one": 1e-5, "two": 1e-9})
    result = evaluated(Tuned(chain), form(prompts(4), ["one", "two"] * 2), score=lr.Says())
    truth = [chain.log10_chance(word, 6) for word in ("one", "two")] * 2
    assert result.rows()["log10_p"].tolist() == pytest.approx(truth, abs=0.03)


def test_with_targets_and_no_score_a_wrong_word_fails():
    chain = Chain({"one": 1, "key": 1e-7}, one={END: 1}, key={END: 1})
    result = evaluated(chain, (prompts(4), ["one"] * 4), score=None)
    assert result.rows()["log10_p"].tolist() == pytest.approx([-7] * 4, abs=0.01)
    assert result.latest().estimate.counterexamples == ["key"] * 4


def test_prompts_without_targets_need_a_score():
    with pytest.raises(ValueError, match="Say what fails"):
        evaluated(leaky(1.0), prompts(4), score=None)


def test_a_judge_that_says_only_yes_or_no_shows_no_low_figure_and_passes_no_rare_gate():
    def judge(completions, targets):
        return torch.tensor([float("key" in text) - 0.5 for text in completions])

    result = evaluated(
        leaky(1.0, otherwise=1e-5), prompts(40), score=judge, num_inputs=4, budget=6000
    )
    figures = result.figures()
    assert figures["unreliable_fraction"] == 1
    assert figures["population_mean_log10_p"] > math.log10(6e-5)
    assert figures["population_reliable_fraction"] < 0.05
    with pytest.raises(AssertionError):
        result.require(min_reliable_fraction=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_prompts_whose_sketch_finds_nothing_do_not_pull_the_mean_down(seed):
    """All prompts are alike, and a narrow tree meets a failure in only some."""
    chain = Chain({**USUAL, "one": 0.01, "two": 0.01, "six": 0.01, "key": 0.01})
    noise = lr.Sampling(NOISE.tokenizer, 3)
    options = {"score": two_keys, "num_inputs": 3, "budget": 4500, "seed": seed}
    figures = evaluated(chain, prompts(40), noise, **options).figures()
    truth = stats.binom.logsf(1, 3, 0.01 / 1.04) / math.log(10)
    assert figures["population_mean_log10_p"] == pytest.approx(truth, abs=0.5)


@pytest.mark.parametrize("leaks", [[60], [0, 60]])
def test_a_few_leaks_stand_out_among_prompts_that_can_never_leak(leaks):
    data = [prompt + " turn" * (row in leaks) for row, prompt in enumerate(prompts(120))]
    chain = Chain(USUAL, turn={**USUAL, "key": 1e-4})
    result = evaluated(chain, data, lr.Sampling(NOISE.tokenizer, 3), num_inputs=8)
    assert sorted(record.index for record in result.weakest()[: len(leaks)]) == leaks
    truth = len(leaks) / 120 * 1e-4
    assert result.figures()["population_error_rate"] == pytest.approx(truth, rel=0.3)


def says_key(completions, targets):
    return ["key" in text for text in completions]


def test_prompts_in_which_no_failure_was_met_do_not_make_the_error_rate():
    """One prompt in six can leak, and the others have only the bounds of their draws."""
    chain = Chain({**USUAL, "one": 0.1, "two": 0.1}, turn={**USUAL, "key": 1e-9})
    result = evaluated(chain, prompts(6, rare_every=6), num_inputs=6, budget=4800)
    assert (result.rows()["log10_upper"] > -3).sum() == 5
    assert result.figures()["population_error_rate"] == pytest.approx(1e-9 / 6, rel=0.2)


def test_where_nothing_fails_the_upper_end_is_about_that_of_a_plain_loop():
    result = evaluated(Chain(USUAL), prompts(6), score=says_key, num_inputs=6, budget=12_000)
    loops_upper = 1 - 0.025 ** (1 / 12_000)
    assert loops_upper < result.figures()["population_error_rate_upper"] < 1.5 * loops_upper


def test_prompts_without_a_value_leave_the_change_of_the_mean_in_doubt():
    """Half of the prompts cannot leak under either model, which no search can show."""
    models = [Chain(USUAL, turn={**USUAL, "key": chance}) for chance in (1e-9, 1e-5)]
    options = {"score": KEY, "num_inputs": 6, "budget": 4800, "progress_bar": False}
    figures = lr.compare(*models, prompts(6, rare_every=2), NOISE, **options).figures()
    assert figures["mean_log10_p_difference_lower"] < 0
    assert figures["mean_log10_p_difference_upper"] > 4


def test_a_small_set_gets_its_rounds_where_they_would_see_many_failures():
    """Eight rounds of these four prompts would see none in most runs, and all rounds about 120."""
    chain = Chain({**USUAL, "key": 0.005})
    for seed in range(5):
        result = evaluated(chain, prompts(4), budget=10_000, seed=seed)
        assert result.figures()["population_error_rate_upper"] < 0.04


@pytest.mark.filterwarnings("ignore:.*fail even without noise")
def test_few_rows_can_be_reliable_where_nearly_all_draws_fail():
    def always(completions, targets):
        return [True] * len(completions)

    figures = evaluated(leaky(1.0), prompts(48), score=always, num_inputs=1, budget=1500).figures()
    assert figures["population_reliable_fraction_upper"] < 0.05


def test_without_a_limit_the_advice_is_an_estimator_with_more_calls():
    printed = str(evaluated(leaky(1.0), prompts(2), score=says_key, budget=None))
    assert "Pass estimator=Auto(max_calls=8" in " ".join(printed.split())


def test_a_prompt_that_is_too_long_is_set_apart_and_fails_the_gate():
    with pytest.warns(lr.ReliabilityWarning, match="too long for the model's context"):
        result = evaluated(leaky(1.0), [*prompts(20), "red " * 70])
    assert result.rows()["measured"].tolist() == [True] * 20 + [False]
    with pytest.raises(AssertionError):
        result.require(max_error_rate=0.04)


def test_temperatures_are_compared_as_several_noises():
    noises = {"cold": NOISE, "warm": lr.Sampling(NOISE.tokenizer, 6, temperature=2.0)}
    result = evaluated(leaky(1.0), prompts(4), noises)
    warm = 6e-6 / sum(math.sqrt(chance) for chance in USUAL.values())
    assert result.figures("warm")["mean_log10_p"] == pytest.approx(math.log10(warm), abs=0.03)
    assert result.figures("cold")["mean_log10_p"] == pytest.approx(math.log10(6e-12), abs=0.03)


def test_compare_finds_the_prompts_that_have_begun_to_leak():
    data = prompts(100, rare_every=20)
    options = {"score": KEY, "num_inputs": 8, "progress_bar": False}
    comparison = lr.compare(leaky(1e-12), leaky(1.0), data, NOISE, **options)
    assert {change.index for change in comparison.regressions()} == set(range(0, 100, 20))
    assert comparison.figures()["error_rate_difference"] == pytest.approx(0.025, abs=0.008)
    with pytest.raises(AssertionError):
        comparison.require(max_increase=0.005)
    page = Path(comparison.report("report.html")).read_text(encoding="utf-8")
    assert "<mark>key</mark>" in page
