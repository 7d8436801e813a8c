"""`critical_scale`, against exact answers and at the ends of its range."""

import math

import pytest
import torch
from scipy import stats

import lightning_reliability as lr


def linear(x):
    return x.sum(1) / 4


@pytest.mark.parametrize(
    ("estimator", "p_critical"), [("auto", 1e-6), ("auto", 1e-25), ("auto", 0.05), ("form", 1e-6)]
)
def test_the_exact_value_for_a_linear_model(estimator, p_critical):
    margins = torch.logspace(-1.5, 1.5, 40)
    x = (margins / 4)[:, None].expand(-1, 16)
    noise = lr.Gaussian(0.5)
    result = lr.critical_scale(linear, x, noise=noise, p_critical=p_critical, estimator=estimator)
    exact = margins.double() / stats.norm.isf(p_critical) / 0.5
    assert set(result.status) == {"ok"}
    assert ((result.lower <= exact) & (exact <= result.upper)).all()
    assert (result.scale / exact).log().abs().mean() < 0.02


def test_bounded_noise_whose_given_level_is_at_the_floor():
    # One uniform coordinate of radius r exceeds 1 with probability (r - 1) / 2r.
    x = torch.ones(3, 1)
    noise = lr.Uniform(0.1)
    result = lr.critical_scale(lambda x: 2 * x, x, noise=noise, p_critical=0.01)
    assert result.scale.tolist() == pytest.approx([10 / 0.98] * 3, rel=0.01)


def test_inputs_that_always_or_never_fail():
    x = torch.full((2, 16), 0.5)
    labels = torch.tensor([0, 1])
    result = lr.critical_scale(lambda x: linear(x) + 1, x, labels, noise=lr.Uniform(0.1, (0, 1)))
    assert result.scale.tolist() == pytest.approx([0, 1000])
    assert (result.lower[0], result.upper[1]) == (0, math.inf)
    assert "CriticalScale of 2 inputs" in repr(result)


def test_a_score_that_gives_no_direction_gets_its_scale():
    result = lr.critical_scale(
        lambda x: 3.0 * (linear(x) > -1) - 1.5,
        torch.zeros(1, 16),
        noise=lr.Gaussian(1.0),
        p_critical=1e-12,
    )
    assert result.status == ["ok"]
    assert result.lower <= 1 / stats.norm.isf(1e-12) <= result.upper


def test_no_inputs_and_a_bad_level():
    assert len(lr.critical_scale(linear, torch.zeros(0, 16), noise=lr.Gaussian(1.0))) == 0
    with pytest.raises(ValueError, match="p_critical"):
        lr.critical_scale(linear, torch.zeros(1, 16), noise=lr.Gaussian(1.0), p_critical=0.5)
