"""The Last Particle test, against its paper's table and its promised error rate."""

import math

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from known import log10_tail, plane
from lightning_reliability.estimators.last_particle import iterations_to_certify

UNIT_NOISE = lr.Gaussian(1.0)


@pytest.mark.parametrize(
    ("particles", "p_critical", "counts"),
    [
        (20, 1e-10, [489, 512, 529]),
        (20, 1e-30, [1430, 1470, 1499]),
        (10, 1e-10, [251, 267, 280]),
        (10, 1e-30, [726, 754, 774]),
        (2, 1e-10, [56, 64, 69]),
        (2, 1e-30, [154, 167, 177]),
    ],
)
def test_table_1_of_the_last_particle_paper(particles, p_critical, counts):
    alphas = (0.1, 0.01, 0.001)
    assert [iterations_to_certify(p_critical, alpha, particles) for alpha in alphas] == counts


def certify(score, runs, p_critical, noise=UNIT_NOISE, dim=4, **options):
    return lr.certify(
        lambda x: x,
        torch.zeros(runs, dim),
        noise=noise,
        score=lambda outputs, _: score(outputs),
        p_critical=p_critical,
        batch_size=1 << 16,
        **options,
    )


@pytest.mark.parametrize(
    ("alpha", "particles"), [(0.1, 32), pytest.param(0.01, 32, marks=pytest.mark.slow), (0.1, 2)]
)
def test_false_positives_at_the_critical_level(alpha, particles):
    runs = 2000
    p = 10 ** log10_tail(4)
    certified = certify(plane(4), runs, p, alpha=alpha, num_particles=particles).certified.sum()
    assert (
        stats.binom.ppf(0.001, runs, alpha / 2) <= certified <= stats.binom.ppf(0.999, runs, alpha)
    )


def test_clear_cases():
    safe = certify(plane(7), 20, 1e-6)
    unsafe = certify(plane(3), 20, 1e-6)
    assert safe.certified.all()
    assert (safe.log10_p == -6).all()
    assert not unsafe.certified.any()
    assert unsafe.log10_p.median() == pytest.approx(log10_tail(3), abs=0.3)
    assert (unsafe.calls < safe.calls).all()
    assert "yes" in repr(safe)


def test_an_unreachable_failure_is_certified():
    assert certify(plane(5), 3, 1e-30, lr.Uniform(1.0), dim=1, mcmc_steps=8).certified.all()


def test_what_the_test_cannot_see_is_not_certified():
    flat = certify(lambda x: (x[:, 0] > 4.75).float() - 0.5, 10, 1e-9)
    assert not flat.certified.any()
    assert all(flat.reasons)
    assert not certify(plane(9), 3, 1e-9, max_calls=500).certified.any()
    assert not certify(plane(9), 3, 1e-9, max_calls=10).certified.any()


def test_an_empty_batch_and_bad_settings():
    assert len(certify(plane(1), 0, 0.1)) == 0
    for name, value in (("p_critical", 0), ("p_critical", math.nan), ("alpha", 1)):
        with pytest.raises(ValueError, match=name):
            certify(plane(1), 1, **{"p_critical": 0.1, name: value})


def test_a_probability_is_not_certified_as_if_it_were_a_logit():
    def model(x):  # Fails with p = 0.02.
        return ((2 + x[:, 0]).sigmoid() + (4 + 2 * x[:, 0]).sigmoid()) / 2

    result = lr.certify(
        model, torch.zeros(4, 3), torch.ones(4), noise=lr.Gaussian(1.0), p_critical=1e-6
    )
    assert not result.certified.any()


def test_without_noise_only_the_input_that_is_right_is_certified():
    inputs = torch.tensor([[1.0], [-1.0]])
    options = {"noise": lr.Uniform(0.0), "p_critical": 1e-6}
    result = lr.certify(lambda x: 3 * x, inputs, torch.ones(2), **options)
    assert result.certified.tolist() == [True, False]
