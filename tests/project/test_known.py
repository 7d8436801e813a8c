"""The assertions that judge estimators keep their false-alarm rate, and have power."""

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from known import assert_all_flagged, assert_calibrated, assert_never_confidently_wrong

TRIALS = 1000


def simulated(runs, width=1.0, bias=0.0, flagged=0):
    """Estimates of -9 with a standard error of 0.1, in intervals of `width` times the right one."""
    values, none = -9 + 0.1 * (torch.randn(runs).double() + bias), torch.zeros(runs)
    status = [lr.Status.UNRELIABLE] * flagged + [lr.Status.OK] * (runs - flagged)
    ends = values - 0.196 * width, values + 0.196 * width
    return lr.Estimate(values, *ends, status, [""] * runs, none, none, none, 1e-30)


def alarms(check, trials=TRIALS, **options):
    count = 0
    for _ in range(trials):
        try:
            check(simulated(**options), -9)
        except AssertionError:
            count += 1
    return count


@pytest.mark.parametrize("runs", [30, 100])
@pytest.mark.parametrize(("width", "rate"), [(1.0, 0.001), (1.645 / 1.96, 0.01)])
def test_false_alarms(runs, width, rate):
    assert alarms(assert_calibrated, runs=runs, width=width) <= stats.binom.ppf(0.999, TRIALS, rate)


@pytest.mark.parametrize(
    ("options", "power"),
    [
        ({"runs": 30, "width": 0.5}, 0.85),
        ({"runs": 100, "width": 0.5}, 0.99),
        ({"runs": 100, "bias": 1.0}, 0.99),
        ({"runs": 100, "flagged": 20}, 1.0),
        ({"runs": 20}, 1.0),
    ],
)
def test_power(options, power):
    assert alarms(assert_calibrated, 300, **options) >= power * 300


def test_flags_are_no_answers_and_answers_no_flags(monkeypatch):
    monkeypatch.setattr(lr.Estimate, "__repr__", lambda _: "")
    assert alarms(assert_never_confidently_wrong, 1, runs=40, flagged=40) == 1
    assert alarms(assert_all_flagged, 1, runs=40, flagged=39, width=9) == 1
    assert alarms(assert_all_flagged, 1, runs=40, flagged=40, bias=-9) == 1
