"""The population's figures: bias, and whether two standard errors cover, over many panels."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from lightning_reliability.engine.figures.population import as_earlier, change, population

SIZE, REPEATS, ERROR = 1000, 400, 0.4


def depths(random):
    """Skewed as on real networks: some inputs fail outright, and some are at the floor."""
    return -(random.normal(5, 4.5, SIZE).clip(min=0) ** 2) / 4.6


def simulated(truth, random):
    values = torch.tensor((truth + random.normal(0, ERROR, len(truth)) * (truth < -1)).clip(-30, 0))
    lower = (values - 1.96 * ERROR * (values < -1)).masked_fill(values == -30, -math.inf)
    count, upper = len(truth), (values + 1.96 * ERROR).clamp(max=0)
    status, nothing = [lr.Status.OK] * count, torch.zeros(count)
    return lr.Estimate(values, lower, upper, status, [""] * count, nothing, nothing, nothing, 1e-30)


SKETCHES = {
    "good": lambda truth, random: 0.6 * truth * random.lognormal(0, 0.15, SIZE),
    "useless": lambda truth, random: random.permutation(truth),
    "misleading": lambda truth, random: (-40 - truth).clip(max=0),
    "constant": lambda truth, random: 0 * truth - 3,
    "off": lambda truth, random: None,
}


def assert_honest(errors, stderrs):
    errors, stderrs = np.array(errors), np.array(stderrs)
    assert abs(errors.mean()) < errors.std() * (0.1 + 4 / math.sqrt(len(errors)))
    assert (np.abs(errors) <= 2 * stderrs).sum() >= stats.binom.ppf(0.001, len(errors), 0.94)


def means(name, panel):
    random, errors, stderrs = np.random.default_rng(0), [], []
    for _ in range(REPEATS):
        truth = depths(random)
        sketches = SKETCHES[name](truth, random)
        figures = population(simulated(truth[:panel], random), sketches, SIZE).figures
        errors.append(figures["population_mean_log10_p"] - truth.clip(min=-30).mean())
        stderrs.append(figures["population_mean_stderr"])
    return errors, stderrs


@pytest.mark.parametrize("panel", [20, 64])
@pytest.mark.parametrize("name", SKETCHES)
def test_the_mean(name, panel):
    errors, stderrs = means(name, panel)
    assert_honest(errors, stderrs)
    # Where the line does not hold beyond the panel, a cautious standard error is right.
    assert np.median(stderrs) < 1.6 * np.std(errors) or name == "misleading"


def test_a_good_sketch_helps_and_a_useless_one_costs_little():
    good, useless, off = (np.std(means(name, 64)[0]) for name in ("good", "useless", "off"))
    assert 4 * good < off
    assert useless < 1.15 * off


@pytest.mark.parametrize("name", ["good", "useless", "off"])
def test_the_change_is_paired(name):
    random, errors, stderrs, ids = np.random.default_rng(0), [], [], list(map(str, range(64)))
    for _ in range(REPEATS):
        first = depths(random)
        second = first * random.lognormal(0.1, 0.2, SIZE)
        before, now = (
            population(simulated(truth[:64], random), SKETCHES[name](truth, random), SIZE)
            for truth in (first, second)
        )
        figures = change(now, ids, as_earlier(before, ids), -30)
        errors.append(figures["population_change"] - np.mean(second.clip(-30) - first.clip(-30)))
        stderrs.append(figures["population_change_stderr"])
    assert_honest(errors, stderrs)
    assert np.mean(stderrs) < 0.5


def test_a_panel_at_the_floor_does_not_hide_the_few_weak_inputs():
    truth = np.full(SIZE, -60.0)
    truth[-20:] = 0
    panel = simulated(truth[:64], np.random.default_rng(0))
    seen = population(panel, truth, SIZE).figures
    assert seen["population_mean_log10_p"] == pytest.approx(-29.4)
    assert population(panel, None, SIZE).figures["population_mean_stderr"] > 0.2
