"""How a region that a fit has overlooked enters its result."""

import pytest
import torch

from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.tilt.overlooked import with_overlooked


def outcome(p, lower, upper, doubt=Doubt.NONE):
    values = torch.tensor([[p], [lower], [upper]], dtype=torch.float64).log()
    return Outcome.of(*values).flag(torch.tensor([True]), doubt)


def fitted():
    return outcome(1e-6, 0.8e-6, 1.25e-6)


def test_two_regions_of_one_size_add_up():
    both = with_overlooked(fitted(), [fitted()])
    assert float(both.log_p.exp()) == pytest.approx(2e-6)
    assert float(both.log_upper.exp()) == pytest.approx(2.5e-6)
    assert both.trusted


def test_a_region_for_which_the_interval_has_room_changes_nothing():
    both = with_overlooked(fitted(), [outcome(1e-8, 1e-9, 1e-7, Doubt.FEW_SAMPLES)])
    assert both.log_p.equal(fitted().log_p)
    assert both.trusted


@pytest.mark.parametrize(
    "region", [outcome(1e-4, 0.5e-4, 2e-4), outcome(1e-4, 1e-6, 1e-2, Doubt.FEW_SAMPLES)]
)
def test_a_region_that_outweighs_the_result_or_is_in_doubt_flags_it(region):
    both = with_overlooked(fitted(), [region])
    assert float(both.log_p.exp()) == pytest.approx(1.01e-4)
    assert both.doubt == Doubt.OVERLOOKED


def test_a_fit_that_has_given_up_is_left_to_the_next_method():
    given_up = outcome(1.0, 0.0, 1.0, Doubt.OUT_OF_CALLS)
    both = with_overlooked(given_up, [outcome(1e-9, 0.5e-9, 2e-9), fitted()])
    assert float(both.log_p.exp()) == pytest.approx(1.001e-6)
    assert both.doubt == Doubt.OUT_OF_CALLS
    assert both.log_upper >= 0
