"""`tilted_sample` on flat boundaries, where the right shift is known."""

import pytest
import torch
from scipy import stats
from torch import nn

import lightning_reliability as lr
from evaluating import UNIT, opaque
from stepping import Net, rows_at


def margins(x):
    return Net()(x)[:, 0]


@pytest.mark.parametrize("p_target", [0.5, 1e-2, 1e-6])
def test_the_shift_is_the_quantile_and_the_noise_stays(p_target):
    x, y = rows_at(torch.full((4000,), 12.0))
    found = margins(lr.tilted_sample(Net(), x, y, noise=UNIT, p_target=p_target))
    assert stats.kstest(found - 12 + stats.norm.isf(p_target), "norm").pvalue > 1e-3


def test_a_row_stops_a_little_past_its_own_boundary():
    x, y = rows_at(torch.full((1000,), 0.5))
    found = margins(lr.tilted_sample(Net(), x, y, noise=UNIT, p_target=1e-12))
    assert found.median() == pytest.approx(-0.4 * x[0].numel() ** 0.25, abs=1e-3)


def test_bounds_hold_and_the_inputs_keep_their_form():
    x, _ = rows_at(torch.full((100,), 9.0))
    inputs = {"x": x, "gain": torch.ones(100, 1, dtype=torch.long)}
    found = lr.tilted_sample(Net(), inputs, noise=lr.Uniform(1.0))
    assert (found["x"] - x).abs().max() <= 1.0001
    assert margins(found["x"]).mean() < 7.5
    assert found["gain"] is inputs["gain"]


def test_the_model_is_left_as_it_was():
    model = nn.Sequential(nn.Linear(16, 4), nn.BatchNorm1d(4))
    with torch.inference_mode():
        assert not lr.tilted_sample(model, torch.randn(8, 16), noise=UNIT).requires_grad
    assert model[1].training
    assert (model[1].num_batches_tracked, model[0].weight.grad) == (0, None)


def test_without_a_gradient_it_is_the_worse_of_two():
    x, y = rows_at(torch.full((4000,), 9.0))
    with pytest.warns(lr.ReliabilityWarning, match="worse of two"):
        found = lr.tilted_sample(opaque(Net()), x, y, noise=UNIT)
    assert margins(found).mean() == pytest.approx(9 - torch.pi**-0.5, abs=0.06)


def test_a_sparse_noise_changes_as_many_values_as_is_that_rare():
    noisy = lr.tilted_sample(Net(), torch.ones(500, 200), noise=lr.Missing(0.01))
    assert (noisy == 0).sum(1).float().mean() == pytest.approx(stats.poisson.isf(1e-6, 2), abs=1)


@pytest.mark.parametrize(
    ("score", "model", "y"),
    [
        (lr.TopK(1), Net(), torch.zeros(200).long()),
        (lr.MultiLabel(), margins, torch.ones(200)),
        (lr.Tolerance(30.0), margins, torch.full((200,), 20.0)),
        (lr.PixelError(0.5), lambda x: Net()(x)[..., None, None], torch.zeros(200, 1, 1).long()),
        (lr.Dice(0.5), lambda x: Net()(x)[..., None, None], torch.zeros(200, 1, 1).long()),
        (lambda z, _: -z[:, 0], Net(), None),
    ],
)
def test_any_score(score, model, y):
    x, _ = rows_at(torch.full((200,), 12.0))
    found = margins(lr.tilted_sample(model, x, y, noise=UNIT, score=score))
    assert found.mean() == pytest.approx(12 - 4.75, abs=0.3)


def test_a_row_without_a_label_gets_plain_noise():
    x, y = rows_at(torch.full((800,), 12.0))
    y[400:] = -100
    found = margins(lr.tilted_sample(Net(), x, y, noise=UNIT)).view(2, -1).mean(1)
    assert found.tolist() == pytest.approx([7.25, 12], abs=0.2)


def test_a_target_that_would_shift_away_is_refused():
    with pytest.raises(ValueError, match="0.5 or less"):
        lr.tilted_sample(Net(), torch.zeros(1, 16), noise=UNIT, p_target=0.9)
