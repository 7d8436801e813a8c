"""What every estimator promises."""

import dataclasses
import math

import pytest
import torch

import lightning_reliability as lr
from known import Metered, Synchronisations, estimate, log10_tail, plane, small_network
from lightning_reliability.estimators import ESTIMATORS

QUICK = {
    **{name: kind() for name, kind in ESTIMATORS.items()},
    "last-particle": lr.LastParticle(num_particles=48, mcmc_steps=8),
    "ams": lr.AMS(num_particles=128, mcmc_steps=20),
    "smc": lr.TemperedSMC(num_particles=64),
    "smc-mala": lr.TemperedSMC(kernel="mala", num_particles=64),
    "smc-walk": lr.TemperedSMC(kernel="random-walk", num_particles=64),
    "cross-entropy": lr.CrossEntropyIS(num_samples=2000),
    "adv-is-hlrf": lr.AdversarialIS(attack="hlrf"),
    "adv-is-cw": lr.AdversarialIS(attack="carlini-wagner"),
}


def with_a_short_attack(estimator):
    has_an_attack = hasattr(estimator, "attack_steps")
    return dataclasses.replace(estimator, attack_steps=30) if has_an_attack else estimator


# For the tests that do not look at accuracy.
ROUGH = {
    **{name: with_a_short_attack(estimator) for name, estimator in QUICK.items()},
    "pi-mais": lr.PIMAIS(num_chains=64, iterations=10),
    "last-particle": lr.LastParticle(num_particles=24, mcmc_steps=6),
}
NEED_GRADIENTS = {"annealed-tilt", "smc", "smc-mala", "line-sampling", "form", "sorm", "fosm"}
pytestmark = pytest.mark.parametrize("name", QUICK)


def classify(name, model, x, **options):
    options = {"noise": lr.Uniform(0.6), "estimator": ROUGH[name], "p_min": 1e-8, **options}
    return lr.failure_probability(model, x, **options)


def assert_well_formed(result, count):
    assert len(result) == len(result.reasons) == len(result.counterexamples) == count
    for column in (result.log10_p, result.log10_lower, result.log10_upper):
        assert (column.shape, column.dtype, column.device.type) == ((count,), torch.float64, "cpu")
    floor = math.log10(result.p_min)
    assert ((floor <= result.log10_p) & (result.log10_p <= result.log10_upper)).all()
    assert ((result.log10_lower <= result.log10_p) & (result.log10_upper <= 0)).all()
    for row, status in enumerate(result.status):
        assert bool(result.reasons[row]) == (status == "unreliable")
        if status == "below_floor":
            assert (result.log10_p[row], result.log10_lower[row]) == (floor, -math.inf)
    assert result.counterexamples.isnan().flatten(1).all(1).cpu().equal(~result.found)
    assert all(column.shape == (count,) for column in result.diagnostics.values())


def test_a_classifier_with_the_default_device_elsewhere(name, device):
    model = Metered(small_network()).to(device).train()
    x = torch.randn(5, 20).to(device)
    labels = model(x).argmax(1)
    model.calls = 0
    rng_state = torch.get_rng_state()
    clean = x.clone()
    with torch.device("meta"):
        result = classify(name, model, x, batch_size=1000)
    assert_well_formed(result, 5)
    if name != "sorm":  # The hook does not see the second derivative.
        assert result.calls.sum() == model.calls
    assert max(model.sizes) <= 1000
    assert model.training
    assert all(parameter.grad is None for parameter in model.parameters())
    assert torch.get_rng_state().equal(rng_state)
    assert x.equal(clean)
    examples = result.counterexamples[result.found]
    found = result.found.to(device)
    assert found.any() or name == "fosm"
    assert ((examples - x[found]).abs() <= 0.6 + 1e-6).all()
    logits = model(examples)
    rivals = logits.scatter(1, labels[found, None], -math.inf).amax(1)
    assert (rivals - logits.gather(1, labels[found, None])[:, 0] >= -1e-5).all()


def test_a_seed_repeats_also_in_inference_mode(name):
    model = small_network()
    x = torch.randn(2, 20)
    first = classify(name, model, x, seed=3)
    with torch.inference_mode():
        second = classify(name, model, x.clone(), seed=3)
    assert first.log10_p.equal(second.log10_p)


def test_each_input_gets_its_own_answer(name):
    betas = torch.tensor([2.5, 1.0, -1.0, 2.0])
    result = lr.failure_probability(
        lambda x: x.sum(1) / 4,
        torch.zeros(4, 16, dtype=torch.float64),
        betas,
        noise=lr.Gaussian(1.0),
        score=lambda outputs, beta: outputs - beta,
        estimator=QUICK[name],
    )
    assert result.log10_p.tolist() == pytest.approx(
        [log10_tail(b) for b in betas.tolist()], abs=0.5
    )


def test_synchronisations_and_model_calls_do_not_grow_with_the_inputs(name, device):
    model = small_network().to(device)
    x = torch.randn(1, 20).to(device)
    synchronisations = {}
    model_calls = {}
    for copies in (3, 48):
        metered = Metered(model)
        with Synchronisations() as waits:
            classify(name, metered, x.repeat(copies, 1), batch_size=1 << 20)
        synchronisations[copies] = waits.count
        model_calls[copies] = len(metered.sizes)
    assert synchronisations[48] <= 2 * synchronisations[3]
    assert model_calls[48] <= 3 * model_calls[3]


@pytest.mark.parametrize("budget", [10, 150, 1500])
def test_the_budget_holds_and_running_out_is_not_safety(name, budget):
    estimator = dataclasses.replace(QUICK[name], max_calls=budget)
    result = estimate(plane(7), 16, estimator, runs=2)
    assert_well_formed(result, 2)
    assert (result.calls <= budget).all()
    assert "below_floor" not in result.status


@pytest.mark.parametrize("dim", [1, 16])
def test_certain_impossible_and_constant(name, dim):
    def run(score):
        estimator = with_a_short_attack(QUICK[name])
        result = estimate(score, dim, estimator, noise=lr.Uniform(1.0), p_min=1e-12)
        assert_well_formed(result, 1)
        return result

    assert run(lambda x: x.mean(1) + 20).log10_p > -0.01
    assert run(lambda x: 0 * x.sum(1)).log10_p > -0.01
    impossible = run(lambda x: x.mean(1) - 5)
    assert not impossible.found
    assert impossible.status != ["ok"]
    if name in ("auto", "annealed-tilt", "ams", "last-particle", "smc", "pi-mais"):
        assert impossible.status == ["below_floor"]
    assert run(lambda x: 0 * x.sum(1) - 1).status == ["unreliable"]


def test_an_empty_batch(name):
    assert_well_formed(classify(name, small_network(), torch.zeros(0, 20)), 0)


def test_a_model_without_gradients(name):
    def black_box(x):
        return torch.from_numpy(x.numpy().sum(1) / 4 - 2)

    if name in NEED_GRADIENTS or name.startswith("adv-is"):
        with pytest.raises(ValueError, match="needs the gradient.*'ams'"):
            estimate(black_box, 16, QUICK[name])
    else:
        result = estimate(black_box, 16, QUICK[name])
        assert result.log10_p.item() == pytest.approx(log10_tail(2), abs=0.5)


def test_settings_are_frozen_and_checked(name):
    with pytest.raises(dataclasses.FrozenInstanceError):
        QUICK[name].max_calls = 5
    with pytest.raises(ValueError, match="max_calls"):
        dataclasses.replace(QUICK[name], max_calls=0)
