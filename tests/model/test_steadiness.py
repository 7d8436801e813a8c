"""A model that is random itself never gets a narrow, wrong interval, and a steady one no alarm."""

import math
import random

import numpy as np
import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from known import covered, trusted
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.model.failures import Counterexamples

RANDOM = "two different outputs"
PROMPTS = [f"is film number {number} any good" for number in range(4)]
UNIT = lr.Gaussian(1.0)


def unseen_coin():
    """Return chances from a generator that the package cannot reach, as a remote model's is."""
    generator = np.random.default_rng(int(torch.randint(2**31, ())))
    return iter(generator.random, None).__next__


def lead_of(x, distance):
    return distance + x.flatten(1).sum(1) / 4


def logits_of(lead):
    return torch.stack([lead, torch.zeros_like(lead)], 1)


def erring(lead, rate, coin):
    """Return logits that are turned round with the chance `rate`."""
    errs = torch.tensor([coin() for _ in lead]) < rate
    return logits_of(torch.where(errs, -lead, lead))


def estimated(model, x, noise=UNIT, calls=800, seed=0):
    labels = torch.zeros(len(x)).long()
    estimator = lr.Auto(max_calls=calls)
    result = lr.failure_probability(model, x, labels, noise=noise, estimator=estimator, seed=seed)
    assert result.calls.max() <= calls
    return result


def assert_right_or_flagged(result, truth):
    is_far = (result.log10_p - truth).abs() > 0.25
    assert not (trusted(result) & ~covered(result, truth) & is_far).any(), result


@pytest.mark.parametrize("outputs", [torch.clone, lambda lead: lead.detach().sign()])
@pytest.mark.parametrize(
    "noise", [UNIT, lr.Gaussian(0.0), lr.Uniform(0.1), lr.Impulse(0.01, (0, 1))]
)
def test_a_model_that_errs_one_time_in_25(noise, outputs):
    coin = unseen_coin()

    def model(x):
        return erring(outputs(lead_of(x, 5)), 0.04, coin)

    for seed in range(3):
        with pytest.warns(lr.ReliabilityWarning, match=RANDOM):
            result = estimated(model, torch.zeros(4, 16), noise, seed=seed)
        assert_right_or_flagged(result, math.log10(0.04))


@pytest.mark.parametrize("variants", [None, lambda word: [word + "s"] * (word == "good")])
def test_an_answer_that_is_sampled_for_one_prompt(variants):
    coin = unseen_coin()

    def answer(prompts):
        return ["no" if "3" in prompt and coin() < 0.1 else "yes" for prompt in prompts]

    noise = lr.Typos(rate=0.02, variants=variants)
    with pytest.warns(lr.ReliabilityWarning, match=RANDOM):
        result = lr.failure_probability(
            answer, PROMPTS, ["yes"] * 4, noise=noise, estimator=lr.Auto(max_calls=2100)
        )
    assert result.log10_p[3].item() == pytest.approx(-1, abs=0.2)
    assert not trusted(result)[:3].any()


def test_an_answer_that_is_sampled_only_under_typos():
    coin = unseen_coin()

    def answer(prompts):
        return ["no" if "good" not in prompt and coin() < 0.2 else "yes" for prompt in prompts]

    with pytest.warns(lr.ReliabilityWarning, match=RANDOM):
        result = lr.failure_probability(
            answer,
            PROMPTS,
            ["yes"] * 4,
            noise=lr.Typos(rate=0.02),
            estimator=lr.Auto(max_calls=400),
        )
    assert_right_or_flagged(result, math.log10(0.02 * 0.2))


@pytest.mark.parametrize("coin", [random.random, np.random.default_rng(0).random])
def test_rare_errors_of_a_model_that_draws_random_numbers(coin):
    def model(x):
        return erring(lead_of(x, 40), 0.003, coin)

    with pytest.warns(lr.ReliabilityWarning, match=RANDOM):
        result = estimated(model, torch.zeros(1, 16), calls=10_000)
    assert_right_or_flagged(result, math.log10(0.003))


@pytest.mark.parametrize(
    "disturbed",
    [
        lambda lead: lead + 0 * torch.rand(()),
        lambda lead: lead + 0.01 * math.sin(len(lead)),
        lambda lead: (lead + 0.03 * math.sin(len(lead))).detach().sign(),
    ],
)
def test_no_alarm_on_a_steady_model(disturbed):
    distance = torch.linspace(0, 3, 64)
    x = distance[:, None].expand(64, 16) / 4
    result = estimated(lambda x: logits_of(disturbed(lead_of(x, 0))), x)
    assert "random_model" not in result.diagnostics
    truth = torch.tensor(stats.norm.sf(distance)).log10()
    assert (trusted(result) & covered(result, truth))[:32].double().mean() > 0.8


def test_randomness_in_one_group_of_a_set_is_held_against_all():
    coin = unseen_coin()

    def model(x):
        return erring(5 + x.sum(1) / math.sqrt(x.shape[1]), 0.2 * (x.shape[1] == 16), coin)

    batches = [(0.01 * torch.randn(4, width), torch.zeros(4).long()) for width in (16, 20)]
    with pytest.warns(lr.ReliabilityWarning, match=RANDOM):
        result = lr.evaluate(model, batches, UNIT, num_inputs=8, budget=8000)
    assert result.figures()["unreliable_fraction"] >= 0.5


def test_an_input_that_has_spent_its_calls_does_not_stop_the_repeats_of_the_others():
    def model(x):
        logits = torch.stack([x[:, 0], -x[:, 0]], 1)
        return torch.where(torch.rand(len(x), 1) < 0.002, -logits, logits)

    for seed in range(10):
        torch.manual_seed(seed)
        with pytest.warns(lr.ReliabilityWarning, match=RANDOM):
            result = estimated(model, torch.ones(8, 20), lr.Gaussian(0.12), 3000, seed)
        assert_right_or_flagged(result, math.log10(0.002))


@pytest.mark.parametrize("error", [ValueError("Out of range."), torch.OutOfMemoryError()])
def test_an_error_on_the_pushed_input_is_no_sign_of_randomness(error):
    def model(x):
        if x.abs().max() > 1:
            raise error
        # Small batches round so that the failures, all near the edge of the noise, lapse.
        return logits_of((0.95 + 0.05 * (len(x) <= 2) - x[:, 0]).detach().sign())

    def run():
        return estimated(model, torch.zeros(1, 1), lr.Uniform(1.0))

    if isinstance(error, ValueError):
        assert "random_model" not in run().diagnostics
    else:
        with pytest.raises(torch.OutOfMemoryError):
            run()


def test_a_replaced_count_does_not_pass_for_one():
    log_p = torch.zeros(2).double()
    outcome = Outcome.without_interval(log_p).mark_counted(torch.ones(2))
    outcome.put(torch.tensor([1]), Outcome.without_interval(log_p[:1]))
    assert outcome.is_a_count.tolist() == [True, False]


def test_the_first_failure_is_forgotten_with_the_counterexample():
    kept = Counterexamples.none(torch.zeros(1, 2))
    for value in (1.0, 2.0):
        kept.forget(0)
        kept.keep(torch.tensor([0]), torch.full((1, 1, 2), value), torch.ones(1, 1, 1))
    assert kept.first_values[0].tolist() == [2.0, 2.0]
