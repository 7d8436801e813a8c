"""A printed interval holds the true one, so it never looks narrower than it is."""

import math
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from lightning_reliability.estimate import unknown_estimate
from lightning_reliability.report import text
from lightning_reliability.report.requirement import Requirement


def figures(name, value, lower, upper):
    key = f"population_{name}"
    return {key: value, f"{key}_lower": lower, f"{key}_upper": upper}


def median(*probabilities):
    return text.shown_median(figures("median_log10_p", *map(math.log10, probabilities)), 1e-30)


def metric(noisy, lower, upper):
    return text.metric_text(SimpleNamespace(noisy=noisy, lower=lower, upper=upper))


def estimate(_, lower, upper):
    ends = torch.tensor([[lower], [upper]], dtype=torch.float64)
    blank = unknown_estimate(torch.zeros(1, 1), 1e-30, "")
    return repr(replace(blank, log10_lower=ends[0], log10_upper=ends[1]))


def ends_in(printed):
    number = r"\s*([-+\d.e]+%?)"
    ends = re.search(rf"[(\[]{number}(?: to|,){number}[)\]]", str(printed)).groups()
    return [float(end[:-1]) / 100 if end.endswith("%") else float(end) for end in ends]


@pytest.mark.parametrize(
    "write",
    [
        median,
        estimate,
        text.shown_decades,
        lambda *shares: text.shown_error_rate(figures("error_rate", *shares)),
        lambda *shares: text.shown_share(figures("reliable_fraction", *shares)),
        metric,
        lambda *values: text.points_with_interval(*(value / 100 for value in values)),
    ],
)
def test_the_printed_ends_hold_the_interval(write):
    random = np.random.default_rng(0)
    for value, margin in 10 ** random.uniform([-5, -4], [-0.05, -1], (200, 2)):
        lower = value * (1 - margin)
        upper = value * (1 + margin)
        printed_lower, printed_upper = ends_in(write(value, lower, upper))
        # An end within a millionth of a round number counts as that number.
        assert printed_lower <= lower * (1 + 1e-6) < upper * (1 - 1e-6) <= printed_upper


def test_an_end_moves_no_further_than_to_the_next_round_number():
    assert str(median(8e-5, 7.8e-5, 8.3e-5)) == "8e-5 (7e-5 to 9e-5)"
    assert str(median(1e-3, 9.6e-4, 9.6e-3)) == "1e-3 (9e-4 to 1e-2)"
    assert str(median(1e-30, 1e-30, 1.2e-20)) == "below 2e-20"
    assert text.percent_range(0.0, float(np.float32(0.3))) == "0% to 30.0%"
    assert text.percent_range(0.99996, 1.0) == "99.9% to 100%"
    assert text.decimal_range(-4.104, -4.101, 2) == "-4.11 to -4.10"


def test_an_end_may_be_zero_or_too_small_for_a_float():
    assert text.probability_range(-math.inf, -330) == "0 to 1e-330"
    assert text.probability_range(-330.5, -330.5) == "3e-331 to 4e-331"


def test_an_end_that_rounds_to_zero_has_no_minus_sign():
    assert text.decimal_range(-0.5, -0.001, 2, "+") == "-0.50 to +0.00"


@pytest.mark.parametrize(
    ("fields", "limit", "bound"),
    [
        ({"limit": 0.1, "bound": 0.0834}, "10.0%", "most 8.4%"),
        ({"limit": 0.05, "bound": 0.2, "other_bound": 0.0836}, "5.0%", "least 8.3%"),
        ({"limit": 0.8, "bound": 0.9166, "on_error_rate": False}, "80.0%", "least 91.6%"),
        ({"limit": 0.1, "bound": 0.012341, "on_growth": True}, "10 percentage", "most 1.24 "),
        ({"limit": 0.05, "bound": 0.04951}, "5%", "most 4.96%"),
        ({"limit": 0.0834, "bound": 0.08321}, "8.34%", "most 8.33%"),
    ],
)
def test_a_gate_rounds_its_bound_outward_but_never_past_the_limit(fields, limit, bound):
    usual = {"noise": "n", "group": None, "on_error_rate": True, "confidence": 0.95, "inputs": 9}
    demand, _, shown = str(Requirement(**usual | fields)).partition("With")
    assert f" {limit}" in demand
    assert bound in shown
