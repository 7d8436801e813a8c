"""The law of `Columns`, on data frames, on the columns of a tensor and on the keys of a batch."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import lightning_reliability as lr
from known import FEWEST_RUNS, assert_calibrated, assert_never_confidently_wrong, log10_tail
from lightning_reliability.noise.base import bind
from lightning_reliability.noise.mixed import LatentPerOption, MixedLatent
from tables import TOWNS, people

ROWS = 6000


def assert_share(mask, share):
    assert stats.binomtest(int(mask.sum()), len(mask), share).pvalue > 1e-4


def logits(lead):
    return torch.stack([lead, torch.zeros_like(lead)], 1)


def test_each_column_of_a_frame_gets_its_own_noise_and_the_others_stay():
    frame = people(ROWS)
    noises = {"fever": lr.Gaussian(0.5), "weight": lr.Missing(0.2), "town": lr.CategorySwap(0.3)}
    noisy = lr.Columns(noises).sample(frame)
    pd.testing.assert_frame_equal(noisy.drop(columns=[*noises]), frame.drop(columns=[*noises]))
    assert (noisy.dtypes == frame.dtypes).all()
    assert stats.kstest((noisy["fever"] - frame["fever"]) / 0.5, "norm").pvalue > 1e-4
    assert_share(noisy["weight"][frame["weight"].notna()].isna(), 0.2)
    for town, share in zip(TOWNS, (0.15, 0.15, 0.7), strict=True):
        assert_share(noisy["town"][2:] == town, share)


def test_whole_numbers_stay_whole_and_within_their_dtype():
    frame = people(ROWS)
    noisy = lr.Columns({"age": lr.Gaussian(300.0), "children": lr.Gaussian(0.5)}).sample(frame)
    assert (noisy.dtypes == frame.dtypes).all()
    assert_share(noisy["age"] == 255, stats.norm.sf((254.5 - frame["age"]) / 300).mean())
    assert noisy["children"].isna().equals(frame["children"].isna())
    assert_share((noisy["children"] != frame["children"]).dropna(), 2 * stats.norm.sf(1))


def test_a_swap_goes_among_a_columns_values_or_its_declared_categories_and_leaves_gaps():
    frame = people(ROWS).assign(floor=lambda frame: np.resize([10, 20, 50], len(frame)))
    swapped = dict.fromkeys(["floor", "plan", "smokes", "children"], lr.CategorySwap(1.0))
    noisy = lr.Columns(swapped).sample(frame)
    assert set(noisy["floor"]) == {10, 20, 50}
    assert (noisy["floor"] != frame["floor"]).all()
    assert_share(noisy["plan"] == "c", 0.5)
    assert noisy["smokes"].equals(~frame["smokes"])
    assert noisy["children"].isna().equals(frame["children"].isna())


def test_a_fill_takes_the_place_of_the_gap_and_no_swap_leads_to_it():
    town = lr.Compose([lr.Missing(0.5, fill="unknown"), lr.CategorySwap(1.0)])
    noises = {"town": town, "plan": lr.Missing(1.0, "none"), "age": lr.Missing(1.0, fill=0.0)}
    noisy = lr.Columns(noises).sample(people(ROWS))
    assert_share(noisy["town"] == "unknown", 0.5)
    assert set(noisy["plan"]) == {"none"}
    assert set(noisy["age"]) == {0}


def test_a_noise_without_names_goes_on_the_columns_that_it_suits():
    frame = people()[["fever", "town", "age"]]

    def changed(noise):
        return list(frame.columns[(noise.sample(frame) != frame).any()])

    assert changed(lr.Gaussian(1.0)) == ["fever", "age"]
    assert changed(lr.CategorySwap(0.5)) == ["town"]
    assert changed(lr.Missing(0.5)) == ["fever", "town", "age"]
    assert changed(lr.Gaussian([0, 0, 2.0])) == ["age"]


def test_a_series_goes_by_its_names_in_a_frame_and_by_its_order_in_a_tensor():
    frame = pd.DataFrame({"a": np.zeros(ROWS), "word": "w", "b": 0.0})
    sizes = pd.Series({"b": 10.0, "a": 1.0})
    noise = lr.Uniform(sizes, bounds=(-sizes, 0 * sizes))
    assert noise.sample(frame)[["a", "b"]].mean().tolist() == pytest.approx([-0.5, -5], rel=0.05)
    assert noise.sample(torch.zeros(ROWS, 2)).mean(0).tolist() == pytest.approx(
        [-5, -0.5], rel=0.05
    )


def test_several_columns_can_share_one_correlated_noise():
    frame = pd.DataFrame({"a": np.zeros(ROWS), "b": 0.0, "c": 0.0})
    joint = lr.Nataf([Normal(0.0, 1.0), Normal(0.0, 3.0)], [[1, 0.8], [0.8, 1]])
    noisy = lr.Columns({("c", "a"): joint}).sample(frame)
    assert noisy.std().tolist() == pytest.approx([3, 0, 1], rel=0.05)
    assert noisy["a"].corr(noisy["c"]) == pytest.approx(0.8, abs=0.02)


def test_a_sweep_multiplies_every_column():
    noise = lr.Columns({"fever": lr.Gaussian(0.1), "town": lr.CategorySwap(0.1)}).sweep(3)["x3"]
    frame = people(ROWS)
    noisy = noise.sample(frame)
    assert noisy["fever"].std() == pytest.approx(0.3, rel=0.05)
    assert_share(noisy["town"] != frame["town"], 0.3)


def test_the_columns_of_a_series_go_by_their_numbers():
    noisy = lr.Columns({2: lr.Gaussian(2.0), 0: lr.Missing(1.0, 5)}).sample(torch.zeros(500, 8, 3))
    assert noisy.mean((0, 1))[:2].tolist() == [5, 0]
    assert noisy[..., 2].std() == pytest.approx(2, rel=0.05)


def test_the_tensors_of_a_dict_keep_their_shapes_and_dtypes():
    batch = {
        "image": torch.zeros(ROWS, 1, 2, 2, dtype=torch.half),
        "kind": torch.zeros(ROWS, dtype=torch.long),
        "id": 2**40 + torch.arange(ROWS),
        "label": torch.ones(ROWS),
    }
    noises = {"image": lr.Gaussian(1.0), "kind": lr.CategorySwap(0.2, 3), "id": lr.Missing(0.0)}
    noisy = lr.Columns(noises).sample(batch)
    assert all(noisy[key].dtype == batch[key].dtype for key in batch)
    assert noisy["image"].shape == batch["image"].shape
    assert_share(noisy["kind"] == 2, 0.1)
    assert noisy["id"].equal(batch["id"])
    assert noisy["label"] is batch["label"]


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lr.Columns({"Feever": lr.Gaussian(1.0)}), "no column 'Feever'. Did you mean 'fever'"),
        (lr.Columns({"xyz": lr.Gaussian(1.0)}), "Use one of 'visited', 'fever'"),
        (lr.Gaussian(pd.Series({"wieght": 1.0})), "Did you mean 'weight'"),
        (lr.Columns({"town": lr.Gaussian(1.0)}), "needs numbers, but the column 'town'.*'east'"),
        (lr.Columns({"visited": lr.Uniform(1.0)}), "needs numbers, but the column 'visited'"),
        (lr.Columns({"town": lr.Missing(0.1, 0.0)}), "does not suit the column 'town'"),
        (lr.Columns({"age": lr.Missing(0.1, "old")}), "does not suit the column 'age'"),
        (lr.Columns({"note": lr.CategorySwap(0.1)}), "'note' has no second category"),
        (lr.Columns({"fever": lr.Uniform(0.1, bounds=(0, 1))}), "In 'fever': .*outside `bounds`"),
        (lr.Typos(), "one column of texts"),
    ],
)
def test_a_mistake_names_its_column(noise, message):
    with pytest.raises(ValueError, match=message):
        noise.sample(people())


@pytest.mark.parametrize(
    ("noise", "batch", "message"),
    [
        (lr.Columns({"a": lr.Gaussian(1.0)}), torch.zeros(3, 2), "have no names"),
        (lr.Columns({2: lr.Gaussian(1.0)}), torch.zeros(3, 2), "numbered from 0 to 1"),
        (lr.Columns({"knid": lr.Missing(0.1)}), {"kind": torch.zeros(3)}, "Did you mean 'kind'"),
        (lr.Columns({"kind": lr.CategorySwap(0.1)}), {"kind": torch.zeros(3)}, "'kind'.*how many"),
        (lr.Columns({0: lr.Missing(0.1, math.nan)}), torch.zeros(3, 2).long(), "cannot hold NaN"),
    ],
)
def test_a_mistake_with_tensors_is_named_too(noise, batch, message):
    with pytest.raises(ValueError, match=message):
        noise.sample(batch)


@pytest.mark.parametrize("noises", [{}, [lr.Gaussian(1.0)], {"a": 0.1}, {"a": lr.Typos()}])
def test_bad_arguments_are_refused_at_once(noises):
    with pytest.raises((TypeError, ValueError), match="Columns|column 'a'"):
        lr.Columns(noises)


def test_rare_failures_under_noises_in_very_different_units():
    noise = lr.Columns({0: lr.Uniform(1e6), 2: lr.Gaussian(0.001)})
    x = torch.zeros(FEWEST_RUNS, 4)
    result = lr.failure_probability(
        lambda x: logits(9 - 1000 * x[:, 2]), x, noise=noise, estimator=lr.Auto(max_calls=3000)
    )
    assert_calibrated(result, log10_tail(9))


@pytest.mark.parametrize("gives_labels", [False, True])
def test_a_rare_failure_that_takes_a_swap_and_a_large_error(gives_labels):
    def model(numbers, kinds):
        lead = 6 - numbers[:, 0] - 3 * (kinds[:, 0] == 1)
        return (lead < 0).long() if gives_labels else logits(lead)

    inputs = {"numbers": torch.zeros(FEWEST_RUNS, 3), "kinds": torch.zeros(FEWEST_RUNS, 2).long()}
    noise = lr.Columns({"numbers": lr.Gaussian(1.0), "kinds": lr.CategorySwap(0.002, 3)})
    result = lr.failure_probability(model, inputs, noise=noise, estimator=lr.Auto(max_calls=4000))
    truth = math.log10(0.001 * stats.norm.sf(3) + 0.999 * stats.norm.sf(6))
    assert_never_confidently_wrong(result, truth)


@pytest.mark.parametrize("classes", [2, 4])
def test_a_rare_failure_that_takes_three_changes_at_once(classes):
    """Each change alone brings failure three standard deviations nearer, of eleven."""

    def model(x):
        changes = (x[:, 1] == 2).float() + (x[:, 2] == 1) + x[:, 3].isnan()
        lead = 11 - x[:, 0] - 3 * changes
        return torch.stack([lead, *(0 * lead - rival for rival in range(classes - 1))], 1)

    sparse = {
        1: lr.CategorySwap(0.08, 5),
        2: lr.CategorySwap(0.02, 2),
        3: lr.Missing(0.02, math.nan),
    }
    noise = lr.Columns({0: lr.Gaussian(1.0), **sparse})
    result = lr.failure_probability(model, torch.zeros(4 * FEWEST_RUNS, 4), noise=noise)
    counts = np.arange(4)
    truth = stats.binom.pmf(counts, 3, 0.02) @ stats.norm.sf(11 - 3 * counts)
    assert_calibrated(result, math.log10(truth))
    assert result.calls.max() < 1000


def test_the_fit_meets_each_of_many_categories_and_ignores_a_mode_that_never_moves():
    result = lr.failure_probability(
        lambda x: x[:, 0] + 6 * (x[:, 1] == 7) - 7,
        torch.zeros(150, 2),
        noise=lr.Columns({0: lr.Gaussian(1.0), 1: lr.CategorySwap(0.001, 40)}),
        score=lambda excess, _: torch.stack([excess, 0 * excess - 1], 1),
    )
    truth = math.log10(0.001 / 39 * stats.norm.sf(1))
    assert_calibrated(result, truth)
    assert (result.log10_p - truth).abs().max() < 0.5
    assert result.calls.max() < 1000


def test_a_gap_erases_the_noise_of_its_own_column():
    """The first column's gap brings failure nearer, and the second's noise does the rest."""
    each = lr.Compose([lr.Gaussian(1.0), lr.Missing(0.002, math.nan)])
    x = torch.tensor([5.0, 0.0]).expand(4 * FEWEST_RUNS, -1)
    result = lr.failure_probability(
        lambda x: logits(4 + x.nan_to_num().sum(1)), x, noise=lr.Columns({0: each, 1: each})
    )
    one_gap = 0.002 * 0.998 * (stats.norm.sf(4) + stats.norm.sf(9))
    assert_calibrated(result, math.log10(one_gap + 0.998**2 * stats.norm.sf(9 / math.sqrt(2))))
    assert result.calls.max() < 1000


def test_a_score_that_is_no_sum_of_effects_is_not_taken_for_one():
    noise = lr.Columns({0: lr.Gaussian(1.0), 1: lr.Missing(0.1, 1.0)})
    result = lr.failure_probability(
        lambda x: logits(5 - (x[:, 0] + 0.05).abs()),
        torch.zeros(FEWEST_RUNS, 2),
        noise=noise,
        estimator=lr.Auto(max_calls=2000),
    )
    assert_calibrated(result, math.log10(stats.norm.sf(4.95) + stats.norm.sf(5.05)))


def test_a_latent_for_each_option_keeps_the_law():
    own = bind(
        lr.Columns({0: lr.Gaussian(1.0), (1, 2): lr.CategorySwap(0.3, [4, 2])}), torch.zeros(1, 3)
    )
    noise_map = LatentPerOption.of(own, MixedLatent.of(own, torch.zeros(1, 1, 0)))
    (noisy,) = noise_map(torch.randn(1, ROWS, noise_map.dim))
    assert noise_map.dim == 5
    for category, share in enumerate([0.7, 0.1, 0.1, 0.1]):
        assert_share(noisy[:, 1] == category, share)
    assert_share(noisy[:, 2] == 1, 0.3)


def test_sparse_noises_alone_are_summed_exactly():
    noise = lr.Columns({1: lr.Missing(1e-3, 5.0), 3: lr.CategorySwap(2e-3, 3)})
    result = lr.failure_probability(
        lambda x: logits(6.5 - x[:, 1] - x[:, 3]), torch.zeros(2, 5), noise=noise
    )
    assert result.log10_p.tolist() == pytest.approx([-6, -6], abs=1e-3)


def test_a_transform_that_draws_for_itself_is_noticed_inside_a_column():
    noise = lr.Columns({0: lr.CustomNoise(lambda u, x: x + torch.randn_like(x))})
    with pytest.warns(lr.ReliabilityWarning, match="draws random numbers of its own"):
        lr.failure_probability(lambda x: logits(1 - x[:, 0]), torch.zeros(1, 2), noise=noise)
