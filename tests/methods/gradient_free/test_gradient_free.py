"""The methods for sparse, few and mixed latents, against exact answers over many runs."""

import math
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from scipy import integrate, stats

import lightning_reliability as lr
from known import (
    Metered,
    Splitting,
    assert_calibrated,
    covered,
    estimate,
    log10_tail,
    plane,
    trusted,
)
from lightning_reliability.estimators.auto import METHODS
from lightning_reliability.methods.gradient_free.subset_levels import SubsetSimulation

LN10 = math.log(10)


def opaque(score):
    """Return the score without its gradient."""
    return lambda x: torch.from_numpy(score(x).detach().numpy())


def box(dim):
    """Return a bounded noise that sets the first `dim` of 20 values."""
    return lr.CustomNoise(
        lambda u, x: x + torch.nn.functional.pad(2 * torch.special.ndtr(u) - 1, (0, 20 - dim)), dim
    )


def weighted_sites():
    """Return a case in which sixty sites count once, and twenty count three times."""
    weights = torch.tensor([1.0] * 60 + [3.0] * 20)
    p = sum(stats.binom.pmf(k, 20, 0.03) * stats.binom.sf(19 - 3 * k, 60, 0.03) for k in range(21))
    return lambda x: x @ weights - 19.5, 80, lr.Missing(0.03, 1.0), math.log10(p)


def pose_and_sensor():
    """Return a case whose noise has a block of one latent and a block of many."""
    p = integrate.quad(lambda t: stats.norm.sf(6 - 2 * t) / 2, -1, 1)[0]
    shift = lr.CustomNoise(lambda u, x: x + (2 * torch.special.ndtr(u) - 1) / 4, 1)
    return plane(6), 64, lr.Compose([shift, lr.Gaussian(1.0)]), math.log10(p)


def two_islands(x):
    """Fail within 0.12 of (0.5, 0.5, 0.5) or of (0.5, 0.5, -0.5)."""
    folded = torch.cat([x[:, :2], x[:, 2:3].abs()], 1)
    return 0.12 - (folded - 0.5).norm(dim=1)


# One island takes this share of the cube.
BALL = 4 / 3 * math.pi * 0.12**3 / 8
# Each case is a score, its dimension, the noise and the exact log10 p.
CASES = {
    "sparse": weighted_sites(),
    "mixed": pose_and_sensor(),
    "no gradient": (opaque(plane(4.5)), 100, lr.Gaussian(1.0), log10_tail(4.5)),
    "no gradient, few columns": (opaque(plane(4.5)), 6, lr.Gaussian(1.0), log10_tail(4.5)),
    "a corner": (lambda x: x.sum(1) - 2.8, 20, box(3), math.log10(0.2**3 / 6 / 8)),
    "two islands": (two_islands, 20, box(3), math.log10(2 * BALL)),
}


@pytest.mark.parametrize("calls", [800, 3000])
@pytest.mark.parametrize("name", CASES)
def test_bias_and_coverage(name, calls):
    score, dim, noise, truth = CASES[name]
    result = estimate(score, dim, lr.Auto(max_calls=calls), 100, noise)
    assert result.calls.max() <= calls
    assert_calibrated(result, truth)


@pytest.mark.parametrize("calls", [50, 150, 300])
@pytest.mark.parametrize("name", CASES)
def test_any_budget_is_honest(name, calls):
    score, dim, noise, truth = CASES[name]
    result = estimate(score, dim, lr.Auto(max_calls=calls), 60, noise)
    assert result.calls.max() <= calls
    missed = trusted(result) & ~covered(result, truth)
    assert missed.sum() <= stats.binom.ppf(0.999, len(result), 0.05)


def test_what_no_pose_breaks_is_below_the_floor():
    result = estimate(lambda x: x.sum(1) - 3.1, 20, lr.Auto(max_calls=800), 5, box(3))
    assert set(result.status) == {"below_floor"}
    assert not result.found.any()
    assert result.log10_upper.tolist() == [-30] * 5


def test_a_flat_score_shows_no_summit():
    def speck(x):
        return (0.003 - (x[:, :3] - 0.3).norm(dim=1)).sign()

    result = estimate(speck, 20, lr.Auto(max_calls=800), 20, box(3))
    assert set(result.status) == {"unreliable"}
    assert (10**result.log10_upper).tolist() == pytest.approx([3.7 / 316] * 20, rel=0.05)


@pytest.mark.parametrize(("dim", "gap"), [(1, 1e-4), (3, 0.02), (6, 0.3), (10, 1.0)])
def test_a_rare_corner_is_never_taken_for_a_summit(dim, gap):
    truth = math.log10((gap / 2) ** dim / math.factorial(dim))
    result = estimate(lambda x: x.sum(1) - dim + gap, 20, lr.Auto(max_calls=800), 60, box(dim))
    assert result.found.all()
    missed = trusted(result) & ~covered(result, truth)
    assert missed.sum() <= stats.binom.ppf(0.999, len(result), 0.05)


@pytest.mark.parametrize("step", [0.01, 0.25])
def test_splitting_that_stops_short_keeps_the_bound_of_its_last_level(step):
    """The outputs come in steps of up to a quarter of the noise's effect, as in an int8 model."""

    def coarse(distance):
        # Rounding fails half a step early.
        score = opaque(lambda x: (plane(distance + step / 2)(x) / step).round() * step)
        return estimate(score, 16, Splitting(max_calls=1000), 200)

    deep = coarse(9)
    assert deep.status.count("unreliable") > 100
    assert (deep.log10_upper < -6).sum() >= 170
    assert (deep.log10_upper < log10_tail(9)).sum() <= stats.binom.ppf(0.999, 200, 0.025)
    at_the_limit = coarse(stats.norm.isf(1e-6))
    assert (at_the_limit.log10_upper < -6).sum() <= stats.binom.ppf(0.999, 200, 0.025)


@pytest.mark.parametrize("name", ["sparse", "mixed", "a corner"])
def test_inputs_share_their_model_calls(name):
    score, dim, noise, _ = CASES[name]
    counts = []
    for runs in (1, 16):
        model = Metered(score)
        lr.failure_probability(
            model,
            torch.zeros(runs, dim),
            noise=noise,
            score=lambda s, _: s,
            estimator=lr.Auto(max_calls=2000),
        )
        counts.append(len(model.sizes))
    assert counts[1] <= 2 * counts[0]


def test_the_manual_repeats_the_table_of_methods():
    page = (Path(__file__).parents[3] / "docs" / "method.md").read_text(encoding="utf-8")
    assert "\n".join(f"| {method.when} | {method.name} |" for method in METHODS) in page


def test_what_a_shallow_input_leaves_of_its_calls_narrows_its_error():
    """One run takes about 350 of them, and errs by 0.4 decades."""
    result = estimate(torch.no_grad()(plane(2.8)), 50, lr.Auto(max_calls=800), runs=200)
    assert_calibrated(result, log10_tail(2.8))
    assert (result.log10_p - log10_tail(2.8)).square().mean().sqrt() < 0.33
    assert result.calls.max() <= 800


def test_the_bound_on_a_plateau_does_not_count_the_padding_of_short_chains(monkeypatch):
    """The first input is flat and has short chains. The second rises and has long ones."""
    conclude = SubsetSimulation.conclude
    pairs = []

    def conclude_with_and_without_padding(method, state, reasons):
        outcome = conclude(method, state, reasons)
        is_particle = state.particles.score[0].isfinite()
        if not is_particle.all():
            unpadded = replace(state, particles=state.particles.pick(is_particle.nonzero().T))
            pairs.append((outcome, conclude(method, unpadded, reasons)))
        return outcome

    monkeypatch.setattr(SubsetSimulation, "conclude", conclude_with_and_without_padding)
    result = lr.failure_probability(
        lambda x: x.detach(),
        torch.zeros(2, 16),
        torch.tensor([0.0, 1.0]),
        noise=lr.Gaussian(1.0),
        score=lambda x, rises: torch.where(rises > 0, plane(4.0)(x), x[:, 0].clamp(max=0.5) - 9),
        estimator=Splitting(max_calls=2000),
        seed=0,
    )
    assert "flat" in result.reasons[0]
    [(padded, unpadded)] = pairs
    assert float(padded.log_p) == pytest.approx(float(unpadded.log_p))
    assert float(padded.log_upper) == pytest.approx(float(unpadded.log_upper))


def test_strata_leave_room_for_the_one_change_that_was_not_tried():
    # The calls pay for nine in ten of the single changes, of which one fails.
    options = {"noise": lr.Missing(1e-6), "center": 1.0, "runs": 60}
    result = estimate(lambda x: 0.5 - x[:, 7], 128, lr.Auto(max_calls=200), **options)
    assert (result.log10_p < -8).any()
    assert (result.log10_upper >= -6.001).all()
