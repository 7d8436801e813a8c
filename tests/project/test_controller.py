"""A controller in closed loop is estimated rightly, or flagged."""

import math

import pytest
import torch

import controller
import lightning_reliability as lr

SCORES = {
    "largest angle": controller.beyond_the_safe_angle,
    "a column a step": lambda angles, _: angles.abs() - controller.SAFE_ANGLE,
}
REPEATS = 4


@pytest.fixture(scope="module")
def loop():
    torch.manual_seed(0)
    return controller.train_closed_loop().requires_grad_(False)


def estimate(loop, start, score):
    """Estimate one start several times, each from draws of its own."""
    inputs = torch.tensor([start] * REPEATS), torch.zeros(REPEATS, controller.STEPS)
    noise = lr.Gaussian(controller.GUST_STD)
    return lr.failure_probability(loop, inputs, noise=noise, perturb=1, score=SCORES[score])


def tips(loop, start, latents):
    angles = loop(torch.tensor(start).expand(len(latents), 2), controller.GUST_STD * latents)
    return angles.abs().amax(1) >= controller.SAFE_ANGLE


def log10_p_of_a_swing_back(loop, start):
    """Sample gusts that set in at one of the first steps, push backward, and die away.

    This ignores all other ways to fail, so it errs low if at all.
    """
    delay = torch.arange(controller.STEPS) - torch.arange(10)[:, None]
    shifts = -6.5 * torch.nn.functional.normalize(0.85**delay * (delay >= 0))
    latents = shifts.repeat(4000, 1) + torch.randn(40_000, controller.STEPS)
    ratios = ((latents @ shifts.T).double() - 6.5**2 / 2).exp().mean(1)
    return math.log10((tips(loop, start, latents) / ratios).mean())


def test_the_example_agrees_with_plain_sampling(monkeypatch, capsys, loop):
    monkeypatch.setattr(controller, "train_closed_loop", lambda: loop)
    monkeypatch.setattr(controller, "PLAIN_DRAWS", 10_000)
    controller.main()
    printed = capsys.readouterr().out
    assert printed.count("calls, ok") == 3
    assert printed.count("calls, unreliable") == 1
    assert "plain sampling: 0 of 10,000 fail" in printed

    start = controller.STARTS["leaning and falling"]
    draws = [tips(loop, start, torch.randn(20_000, controller.STEPS)) for _ in range(15)]
    plain = math.log10(torch.cat(draws).double().mean())
    for score in SCORES:
        ours = estimate(loop, start, score)
        assert ours.status == ["ok"] * REPEATS
        # Some 200 hits err by 0.03 decades, and so does the mean of the repeats.
        assert ours.log10_p.mean().item() == pytest.approx(plain, abs=0.15)


@pytest.mark.parametrize("score", SCORES)
def test_an_overshoot_to_the_far_side_is_not_missed_in_silence(loop, score):
    start = controller.STARTS["nearly upright"]
    least = log10_p_of_a_swing_back(loop, start)
    assert least > -10.5  # The near side alone has 10^-12.4.
    ours = estimate(loop, start, score)
    for status, upper in zip(ours.status, ours.log10_upper, strict=True):
        assert status == "unreliable" or upper > least


def test_a_late_step_that_an_early_push_topples_is_not_below_the_floor(loop):
    assert log10_p_of_a_swing_back(loop, (0.0, 0.0)) > -20
    assert "below_floor" not in estimate(loop, (0.0, 0.0), "a column a step").status
