"""What outputs mean, and which of them are failures."""

import math

import pytest
import torch
from torch import nn

import lightning_reliability as lr
from known import assert_calibrated, estimate, log10_tail, plane, small_network

X = torch.zeros(30, 16)
NOISE = lr.Gaussian(1.0)
ONES = torch.ones(30)


def margin(x):
    return 4 + x.sum(1) / 4


@pytest.mark.parametrize(
    "model",
    [
        lambda x: (margin(x).sigmoid() + (3 * margin(x)).sigmoid()) / 2,
        lambda x: margin(x).sigmoid().clamp(1e-6, 1 - 1e-6),
        lambda x: 1 - (-margin(x)).sigmoid(),
        lambda x: (1 + margin(x).tanh()) / 2,
        lambda x: torch.special.ndtr(margin(x) / 2),
        lambda x: nn.functional.logsigmoid(margin(x)),
        lambda x: margin(x) / 100,
        lambda x: margin(x).sigmoid() + 1e-6,
        lambda x: 1.002 * margin(x).sigmoid() - 0.001,
        torch.compile(lambda x: margin(x).sigmoid(), backend="aot_eager"),
    ],
    ids=[
        "averaged",
        "clamped",
        "flipped",
        "tanh",
        "probit",
        "logarithm",
        "small logit",
        "with an epsilon",
        "overshooting",
        "compiled",
    ],
)
def test_a_lone_output_is_read_by_how_it_behaves(model):
    assert_calibrated(lr.failure_probability(model, X, ONES, noise=NOISE), log10_tail(4))


def test_probabilities_without_a_gradient():
    result = lr.failure_probability(lambda x: margin(x).sigmoid().detach(), X[:1], noise=NOISE)
    assert result.log10_lower < log10_tail(4) + 0.2 < result.log10_upper + 0.4


@pytest.mark.parametrize("squash", [torch.sigmoid, nn.functional.logsigmoid, lambda z: z / 20])
def test_several_labels(squash):
    def model(x):
        return squash(torch.stack([margin(x), margin(x) + 4], 1))

    result = lr.failure_probability(model, X, torch.ones(30, 2), noise=NOISE, score=lr.MultiLabel())
    assert_calibrated(result, log10_tail(4))


def test_a_probability_that_rounds_to_one_is_not_below_the_floor():
    result = lr.failure_probability(lambda x: (10 * margin(x)).sigmoid(), X, ONES, noise=NOISE)
    assert "below_floor" not in result.status
    assert_calibrated(result, log10_tail(4))


def test_a_threshold_on_probabilities_costs_no_more_than_one_on_logits():
    score = lr.MultiLabel(1 / (1 + math.exp(-2)))
    result = lr.failure_probability(
        lambda x: (2 * margin(x) + 2).sigmoid(), X, ONES, noise=NOISE, score=score
    )
    assert_calibrated(result, log10_tail(4))
    assert result.calls.max() < 1000


@pytest.mark.parametrize(
    ("model", "score"),
    [
        (lambda x: 100 * margin(x).sigmoid(), None),
        (lambda x: margin(x).exp(), None),
        (lambda x: nn.functional.softplus(margin(x)), lr.MultiLabel()),
        (lambda x: margin(x).sigmoid(), lr.MultiLabel(50)),
        (lambda x: nn.functional.logsigmoid(margin(x)), lr.MultiLabel(0.5)),
        (lambda x: 255 * margin(x).sigmoid()[:, None], lr.PixelError(0.5)),
    ],
    ids=["percent", "odds", "softplus", "threshold in percent", "logarithm", "pixels"],
)
def test_outputs_that_never_pass_the_threshold_are_not_a_robust_model(model, score):
    labels = ONES[:1, None] if isinstance(score, lr.PixelError) else None
    with pytest.warns(lr.ReliabilityWarning, match="never pass the threshold.*threshold="):
        result = lr.failure_probability(model, X[:1], labels, noise=NOISE, score=score, p_min=1e-6)
    with pytest.warns(lr.ReliabilityWarning, match="never pass the threshold"):
        passed = lr.certify(
            model,
            X[:1],
            labels,
            noise=NOISE,
            score=score,
            p_critical=0.1,
            num_particles=8,
            mcmc_steps=4,
        )
    assert result.status == ["unreliable"]
    assert not passed.certified


def test_doubt_is_named_and_each_argument_settles_it():
    def bounded(x):
        return 0.5 + 0.3 * (margin(x) / 4).tanh()

    with pytest.warns(lr.ReliabilityWarning, match="threshold=0.5.*reading='logit'"):
        lr.failure_probability(bounded, X[:1], ONES[:1], noise=NOISE)
    halved, plain = (
        lr.failure_probability(bounded, X[:1], ONES[:1], noise=NOISE, score=score, p_min=1e-8)
        for score in (lr.MultiLabel(0.5), lr.MultiLabel(reading="logit"))
    )
    assert halved.log10_p.item() == pytest.approx(log10_tail(4), abs=0.4)
    assert not plain.found


def test_a_score_that_cannot_reach_zero_is_not_a_robust_model():
    with pytest.warns(lr.ReliabilityWarning, match="never passes"):
        result = estimate(lambda x: -margin(x).sigmoid(), 16, p_min=1e-12)
    assert result.status == ["unreliable"]


@pytest.mark.parametrize("mask", [-math.inf, torch.finfo().min, -1e9])
@pytest.mark.parametrize("last", [lambda z: z, lambda z: z.log_softmax(1), lambda z: z.softmax(1)])
@pytest.mark.parametrize("estimator", ["auto", lr.Auto(max_calls=260), "adv-is"])
def test_a_masked_class_is_no_failure(mask, last, estimator):
    def model(x):
        return last(torch.stack([torch.full_like(x[:, 0], mask), margin(x), 0 * x[:, 0]], 1))

    result = lr.failure_probability(model, X, ONES, noise=NOISE, estimator=estimator)
    assert_calibrated(result, log10_tail(4))


def test_a_masked_label_always_fails():
    def model(x):
        return torch.stack([margin(x), torch.full_like(x[:, 0], -math.inf)], 1)

    assert lr.failure_probability(model, X[:1], ONES[:1], noise=NOISE).log10_p == 0


@pytest.mark.parametrize(
    "estimator", ["annealed-tilt", lr.TemperedSMC(num_particles=64), lr.Auto(max_calls=800)]
)
def test_a_sampler_that_diverges_is_not_the_models_nan(estimator):
    def model(x):
        assert x.isfinite().all()
        return x[:, 1] - 2 - 256 * x[:, 0] ** 4 - (x[:, 0] ** 2 / 4).exp() / 1e6

    # Any warning would be an error here.
    result = lr.failure_probability(
        model, torch.zeros(20, 2), noise=NOISE, score=lambda s, _: s, estimator=estimator
    )
    assert result.found.any()


@pytest.mark.parametrize("estimator", ["form", "line-sampling", "auto"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_counterexamples_fail_when_run_alone(estimator, dtype):
    model = small_network().to(dtype)
    x = torch.randn(40, 20).to(dtype)
    labels = model(x).argmax(1)
    result = lr.failure_probability(model, x, labels, noise=lr.Gaussian(0.3), estimator=estimator)
    assert result.found.sum() >= 30
    for example, label in zip(
        result.counterexamples[result.found], labels[result.found], strict=True
    ):
        logits = model(example[None])[0]
        assert (logits >= logits[label]).sum() > 1


def test_a_score_that_fails_only_in_company_yields_no_counterexample():
    result = estimate(lambda x: plane(2)(x).clamp(max=0) - 1e-9 * (len(x) == 1), 16, "monte-carlo")
    assert result.log10_p > -2
    assert not result.found
