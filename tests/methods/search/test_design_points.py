"""The searches and the approximations built on them, against other libraries."""

import math
import warnings

import pytest
import torch

import lightning_reliability as lr
from known import estimate, log10_tail, plane, small_network

ATTACKS = ["fmn", "hlrf", "carlini-wagner"]
# Each limit state is written for torch and for OpenTURNS, in three standard normal variables.
SMOOTH = [
    (
        lambda x: x[:, 0] - 3 - 0.1 * x[:, 1] ** 2 + 0.05 * x[:, 2] ** 2,
        "a - 3 - 0.1 * b^2 + 0.05 * c^2",
    ),
    (
        lambda x: (0.4 * x[:, 0]).exp() + 0.5 * x[:, 1] + 0.2 * x[:, 2].sin() - 5,
        "exp(0.4 * a) + 0.5 * b + 0.2 * sin(c) - 5",
    ),
]


@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize("beta", [-2.0, 0.5, 4.0, 15.0])
def test_the_design_point_of_a_plane(attack, beta):
    result = estimate(plane(beta), 50, lr.FORM(attack=attack), p_min=1e-100)
    assert result.diagnostics["beta"].item() == pytest.approx(beta, rel=1e-3)
    assert result.diagnostics["cosine"] > 0.999
    assert result.status == ["approximate"]
    assert (result.log10_lower.item(), result.log10_upper.item()) == (-math.inf, 0)


def test_fmn_is_no_more_than_two_percent_longer_than_foolbox():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import foolbox
    model = small_network(100, 2).eval()
    x = 10 * torch.randn(32, 100)
    attack = foolbox.attacks.L2FMNAttack()
    theirs = attack.run(foolbox.PyTorchModel(model, (-100, 100), "cpu"), x, model(x).argmax(1))
    ours = lr.failure_probability(model, x, noise=lr.Gaussian(1.0), estimator="form")
    assert ours.found.all()
    assert ours.diagnostics["boundary_distance"].max() < 1e-3
    assert (ours.diagnostics["beta"] / (theirs - x).norm(dim=1)).median() <= 1.02


@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize(("score", "formula"), SMOOTH)
def test_form_and_sorm_agree_with_openturns(attack, score, formula):
    import openturns as ot

    function = ot.SymbolicFunction(["a", "b", "c"], [formula])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(3)))
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.1] * 3)
    analysis = ot.SORM(solver, ot.ThresholdEvent(output, ot.Greater(), 0.0))
    analysis.run()
    theirs = analysis.getResult()
    for estimator, p in [
        (lr.FORM(attack=attack), 10 ** log10_tail(theirs.getHasoferReliabilityIndex())),
        (lr.SORM(attack=attack), theirs.getEventProbabilityBreitung()),
        (lr.SORM(attack=attack, formula="hohenbichler"), theirs.getEventProbabilityHohenbichler()),
    ]:
        assert 10 ** estimate(score, 3, estimator).log10_p.item() == pytest.approx(p, rel=0.02)


def test_sorm_where_the_clean_input_fails_is_the_complement():
    score = SMOOTH[0][0]
    safe_side = estimate(score, 3, "sorm")
    failing_side = estimate(lambda x: -score(x), 3, "sorm")
    assert 1 - 10 ** failing_side.log10_p.item() == pytest.approx(
        10 ** safe_side.log10_p.item(), rel=0.01
    )


def test_sorm_refuses_a_large_input_and_flags_a_ring():
    with pytest.raises(ValueError, match="above 1024 dimensions"):
        estimate(plane(3), 1025, "sorm")
    saddle = estimate(lambda x: x[:, 0] - 3 + x[:, 1] ** 2, 2, "sorm")
    assert saddle.status == ["unreliable"]


def test_fosm_uses_the_tangent_at_the_clean_input():
    result = estimate(lambda x: 3 * x[:, 0] + 4 * x[:, 1] + x[:, 0] ** 2 - 10, 2, "fosm")
    assert result.log10_p.item() == pytest.approx(log10_tail(2))


def test_sorm_differentiates_attention_twice():
    layer = torch.nn.TransformerEncoderLayer(8, 2, 16, activation="gelu", batch_first=True)
    model = torch.nn.Sequential(layer, torch.nn.Flatten(), torch.nn.Linear(32, 2))
    result = lr.failure_probability(
        model, torch.rand(1, 4, 8), noise=lr.Gaussian(0.1), estimator="sorm"
    )
    assert result.diagnostics["least_curvature"] < 0
