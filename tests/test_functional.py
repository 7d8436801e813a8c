"""`failure_probability`: what it reads, what it refuses, and how it treats the model."""

import math
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import lightning_reliability as lr
from known import assert_calibrated, estimate, log10_tail, plane, small_network
from lightning_reliability.model.memory import _MOST_INPUTS_ON_CPU
from stand_in import Allocator

X = torch.zeros(30, 16)
NOISE = lr.Gaussian(1.0)
LABELS = torch.ones(30, dtype=torch.long)


def margin(x):
    """Class 1 leads by five standard deviations."""
    return 5 + x.sum(1) / 4


def logits(x):
    return torch.stack([0 * margin(x), margin(x), 0 * margin(x) - 50], 1)


@pytest.mark.parametrize(
    ("model", "targets"),
    [
        (logits, LABELS),
        (logits, None),
        (logits, LABELS[:, None].float()),
        (logits, nn.functional.one_hot(LABELS, 3)),
        (lambda x: (5 * logits(x)[:, :2]).softmax(1), LABELS),
        (lambda x: logits(x).log_softmax(1), LABELS),
        (lambda x: SimpleNamespace(logits=logits(x)), LABELS),
        (lambda x: {"logits": logits(x)}, LABELS),
        (margin, LABELS),
        (lambda x: -margin(x)[:, None], 0 * LABELS),
        (lambda x: margin(x)[:, None].sigmoid().squeeze(), LABELS),
        (lambda x: logits(x.mul_(2) / 2), LABELS),
    ],
)
def test_the_default_score_reads_usual_outputs(model, targets):
    assert_calibrated(lr.failure_probability(model, X, targets, noise=NOISE), log10_tail(5))


def test_a_misclassified_input_is_estimated():
    result = lr.failure_probability(lambda x: margin(x) - 5.5, X, LABELS, noise=NOISE)
    assert result.log10_p.mean() == pytest.approx(log10_tail(-0.5), abs=0.01)


@pytest.mark.parametrize(
    ("score", "model", "targets", "truth"),
    [
        (lr.Tolerance(6.0), plane(0), torch.zeros(30), log10_tail(6) + math.log10(2)),
        (lr.Tolerance(1.0, 0.5), plane(-11), torch.full((30,), 10.0), log10_tail(5)),
        (
            lr.MultiLabel(),
            lambda x: x[:, :2] + torch.tensor([5.0, -5.0]),
            torch.tensor([[1, 0]] * 30),
            log10_tail(5) + math.log10(2),
        ),
        (
            lr.TopK(2),
            lambda x: torch.stack([x[:, 0] - 3, 0 * x[:, 0], x[:, 1] - 3], 1),
            LABELS,
            2 * log10_tail(3),
        ),
    ],
)
def test_ready_scores(score, model, targets, truth):
    assert_calibrated(lr.failure_probability(model, X, targets, noise=NOISE, score=score), truth)


def test_no_targets_reach_a_custom_score_as_none():
    given_targets = set()

    def score(outputs, targets):
        given_targets.add(targets)
        return -outputs

    lr.failure_probability(margin, X[:1], noise=NOISE, score=score)
    assert given_targets == {None}


def test_non_finite_outputs_fail_with_one_warning():
    def model(x):
        return logits(x).masked_fill(x[:, :1] > 1, math.nan)

    with pytest.warns(lr.ReliabilityWarning, match="NaN") as caught:
        result = lr.failure_probability(model, X, LABELS, noise=NOISE, estimator="monte-carlo")
    assert len(caught) == 1
    assert_calibrated(result, log10_tail(1))


def test_rare_non_finite_outputs_do_not_make_an_input_look_safe():
    def model(x):
        return logits(x).masked_fill(x[:, :1] > 1.5, math.nan)

    with pytest.warns(lr.ReliabilityWarning, match="NaN"):
        result = lr.failure_probability(model, X, LABELS, noise=NOISE)
    assert (result.log10_upper > log10_tail(1.5) - 0.5).all()


def test_a_module_is_left_exactly_as_found():
    model = nn.Sequential(nn.Linear(16, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 3))
    model(torch.randn(8, 16)).sum().backward()
    model[2].eval()
    state = {name: value.clone() for name, value in model.state_dict().items()}
    gradients = [parameter.grad.clone() for parameter in model.parameters()]
    lr.failure_probability(model, X[:2], noise=NOISE)
    assert [layer.training for layer in model] == [True, True, False, True]
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    torch.testing.assert_close([p.grad for p in model.parameters()], gradients, rtol=0, atol=0)


def test_a_cache_filled_in_inference_mode_keeps_its_gradient():
    class Cached(nn.Module):
        scale = None

        def forward(self, x):
            if self.scale is None:
                self.scale = torch.ones(16)
            return margin(x * self.scale)

    model = Cached()
    with torch.inference_mode():
        model(X)
    cache = model.scale
    assert lr.failure_probability(model, X[:1], noise=NOISE, estimator="form").status == [
        "approximate"
    ]
    assert model.scale is cache


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize(
    "model", [torch.no_grad()(logits), lambda x: checkpoint(logits, x, use_reentrant=True)]
)
def test_auto_copes_with_broken_gradients(model):
    result = lr.failure_probability(model, X[:1], noise=NOISE)
    assert result.log10_p.item() == pytest.approx(log10_tail(5), abs=0.6)


@pytest.mark.parametrize("estimator", ["auto", "sorm"])
def test_the_batch_halves_when_memory_runs_out(estimator):
    def model(x):
        if len(x) > 12:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return logits(x)

    result = lr.failure_probability(model, X[:14], noise=NOISE, estimator=estimator)
    assert result.log10_p.mean() == pytest.approx(log10_tail(5), abs=0.1)


def test_a_batch_size_of_one():
    result = lr.failure_probability(lambda x: logits(x).squeeze(), X[:2], noise=NOISE, batch_size=1)
    assert result.log10_p.mean() == pytest.approx(log10_tail(5), abs=0.2)


def test_zero_noise_gives_zero_or_one():
    x = torch.stack([X[0], X[0] - 2])
    result = lr.failure_probability(logits, x, LABELS[:2], noise=lr.Uniform(0.0))
    assert (result.status, result.log10_p.tolist()) == (["below_floor", "ok"], [-30, 0])


def test_half_precision_warns_when_it_erases_the_noise():
    model = small_network().bfloat16()
    x = (0.5 + torch.rand(2, 20) / 2).bfloat16()
    assert lr.failure_probability(model, x, noise=NOISE).counterexamples.dtype == torch.bfloat16
    with pytest.warns(lr.ReliabilityWarning, match="bfloat16 erases"):
        lr.failure_probability(model, x, noise=lr.Uniform(0.001), estimator="fosm")


def test_the_callers_autocast_reaches_the_model_alone():
    autocast_states = set()

    def model(x):
        autocast_states.add(torch.is_autocast_enabled("cpu"))
        return margin(x) + 5

    with torch.autocast("cpu", torch.bfloat16):
        result = lr.failure_probability(model, X, noise=NOISE)
    assert autocast_states == {True}
    assert_calibrated(result, log10_tail(10))


def test_an_estimate_prints_as_a_table_and_slices():
    result = estimate(plane(3), 16, runs=30)
    assert repr(result).splitlines()[1].split() == [
        "input",
        "log10_p",
        "95%",
        "interval",
        "calls",
        "status",
    ]
    assert len(repr(result).splitlines()) < 20
    assert result[[4, 2]].log10_p.equal(result.log10_p[[4, 2]])
    assert f"{result.status[0]}" == "ok"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": X.long()}, "floating point"),
        ({"inputs": X.numpy()}, "must be a tensor"),
        ({"inputs": X[0]}, r"inputs\[None\]"),
        ({"inputs": X.index_fill(0, torch.tensor(7), math.nan)}, "Input 7 holds NaN"),
        ({"inputs": X.index_fill(0, torch.tensor(7), math.inf)}, "Input 7 holds infinite"),
        ({"targets": LABELS[:3]}, "one row an input"),
        ({"targets": LABELS + 2}, "label 3.*3 classes"),
        ({"targets": -LABELS}, "label -1"),
        ({"targets": LABELS / 2}, "Tolerance"),
        ({"targets": torch.ones(30, 3)}, "MultiLabel"),
        ({"targets": torch.ones(30, 2)}, "class indices"),
        ({"noise": 0.1}, "noise model"),
        ({"noise": lr.Uniform(0.1, bounds=(1, 2))}, "normalisation"),
        ({"estimator": "best"}, "'auto'.*'adv-is'.*'ams'"),
        ({"estimator": lr.AMS}, r"AMS\(\)"),
        ({"p_min": 0}, "p_min"),
        ({"batch_size": 0}, "batch_size"),
        ({"seed": -1}, "seed"),
        ({"model": None}, "callable"),
        ({"model": nn.Linear(5, 3)}, r"failed on a clean batch of shape \[1, 16\]"),
        ({"model": lambda x: logits(x).argmax(1), "score": lr.TopK(2)}, "predict_proba"),
        ({"model": lambda x: (x, x)}, "returned a tuple"),
        ({"model": lambda x: x.view(-1, 4, 4)}, r"\[rows, classes\]"),
        ({"model": lambda x: x.view(-1, 4)}, "120 rows for 30 inputs"),
        ({"score": lambda outputs, _: outputs.sum()}, r"\[rows\] or \[rows, modes\]"),
        ({"score": lambda outputs, _: outputs[:, 0] > 0}, "margin"),
        ({"score": lr.TopK(3)}, "Lower `k`"),
        ({"score": lr.Tolerance(1.0)}, "one target an output"),
        ({"score": lr.MultiLabel(), "targets": LABELS + 1}, "0 and 1"),
    ],
)
def test_bad_input_is_refused_before_any_long_work(change, message):
    rows = []

    def model(x):
        rows.append(len(x))
        return logits(x)

    arguments = {"model": model, "inputs": X, "targets": LABELS, "noise": NOISE}
    with pytest.raises((ValueError, TypeError), match=message):
        lr.failure_probability(**(arguments | change))
    assert sum(rows) <= len(X) + 2


def test_memory_grows_only_by_a_few_copies_of_each_input():
    """Live tensors are counted, since the pages of a process depend on its allocator.

    An input's latents take many times its own size, but only one group of inputs has any.
    Every input here has the same one way to fail, so that all groups take the same memory.
    """
    two_groups = torch.zeros(2 * _MOST_INPUTS_ON_CPU, 784)

    def model(x):
        return 10 + x.sum(1)

    def peak(x):
        with Allocator(math.inf) as allocator:
            lr.failure_probability(model, x, noise=lr.Uniform(0.1))
        return allocator.peak

    growth = peak(two_groups.repeat(3, 1)) - peak(two_groups)
    assert growth <= 20 * 2 * two_groups.nbytes
