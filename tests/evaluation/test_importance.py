"""Each value's share in the failures."""

import pickle

import openturns as ot
import pandas as pd
import pytest
import torch

import lightning_reliability as lr
from evaluating import UNIT, batches, evaluated, opaque, text_of
from stepping import Net

STDS = [0.01, 100.0, 2.0, 50.0]
SLOPES = torch.tensor([80, 0.005, 0.15, 0])


def logits(margin):
    return torch.stack([margin, 0 * margin], 1)


def table(count=300):
    return torch.cat([torch.zeros(count, 3), torch.randn(count, 1)], 1), torch.zeros(count).long()


def form_factors(formula, laws):
    law = ot.JointDistribution(laws)
    function = ot.SymbolicFunction(list("abcd"), [formula])
    margin = ot.CompositeRandomVector(function, ot.RandomVector(law))
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(law.getMean())
    form = ot.FORM(solver, ot.ThresholdEvent(margin, ot.Less(), 0))
    form.run()
    return list(form.getResult().getImportanceFactors(ot.AnalyticalResult.CLASSICAL))


@pytest.mark.parametrize(("distance", "wrap"), [(1.5, None), (6, None), (2, opaque), (4, opaque)])
@pytest.mark.filterwarnings("ignore:The module gives no input gradient", "ignore:To save time")
def test_against_openturns(distance, wrap):
    def model(x):
        return logits(distance + x @ SLOPES)

    right = form_factors(f"{distance}+80*a+0.005*b+0.15*c", [ot.Normal(0, x) for x in STDS])
    net = wrap(model) if wrap else model
    noise = lr.Gaussian(STDS)
    found = [evaluated(table(), net, noise, seed=x, budget=50_000).importance() for x in range(3)]
    assert torch.stack(found).mean(0).tolist() == pytest.approx(right, abs=0.05)
    assert found[0].sum() == pytest.approx(1)


def test_a_value_that_fails_both_ways_and_rows_that_are_wrong_anyway():
    x, y = table()
    x[:100, 1] = 20
    found = evaluated((x, y), lambda x: logits(2.5 - x[:, 0].abs() - x[:, 1] * (x[:, 1] > 10)))
    assert found.importance()[0] > 0.9


def test_many_values_that_cause_nothing_get_next_to_no_share():
    data = (torch.randn(300, 64) / 100, torch.zeros(300).long())
    found = evaluated(data, lambda x: logits(1.5 + x[:, :4].sum(1).detach() / 2), budget=20_000)
    assert found.importance()[4:].sum() < 0.06


def test_a_sparse_noise():
    x, y = table()
    x[:, :3] = 1
    found = evaluated(
        (x, y), lambda x: logits(x[:, :2].sum(1) - 0.5), lr.Missing(0.1), budget=20_000
    )
    assert found.importance().tolist() == pytest.approx([0.5, 0.5, 0, 0], abs=0.05)


def test_the_report_names_columns_and_ranks_changes_in_units_of_the_noise():
    x, y = table()
    frame = pd.DataFrame(x.numpy(), columns=["<dose>", "income", "age", "zip"])
    result = evaluated((frame, y), lambda x: logits(4 + 100 * x[:, 0]), lr.Gaussian(STDS))
    text = text_of(pickle.loads(pickle.dumps(result)).report("report.html"))
    assert "Value Share <dose> " in text
    assert text.count("Most changed Input Failure <dose>") == text.count("Most changed") > 0


def test_an_image_gets_a_heat_map():
    x = torch.randn(100, 1, 8, 8) / 100
    y = torch.zeros(100).long()
    result = evaluated((x, y), lambda x: logits(4 + x[:, 0, :2, :2].sum((1, 2))), budget=10_000)
    assert result.importance()[0, :2, :2].sum() > 0.8
    assert 'class="heat"' in result.report("report.html").read_text()


def test_where_there_is_none_it_says_why():
    data = [(torch.randn(20, size) / 10, torch.zeros(20).long()) for size in (16, 17)]
    result = evaluated(data, Net())
    with pytest.raises(ValueError, match="differ in shape"):
        result.importance()
    assert "differ in shape" in text_of(result.report("report.html"))
    safe = evaluated(batches(*table()), lambda x: logits(9 + x[:, 0]), lr.Uniform(1.0))
    with pytest.raises(ValueError, match="Too few draws"):
        safe.importance()


def test_each_noise_has_its_own():
    noises = {"first": lr.Gaussian([1.0, 0.01, 1, 1]), "both": UNIT}
    result = evaluated(table(), lambda x: logits(2 + x[:, :2].sum(1)), noises, budget=20_000)
    assert [result.importance(x)[0] for x in noises] == pytest.approx([1, 0.5], abs=0.08)


@pytest.mark.filterwarnings("ignore:The module gives no input gradient", "ignore:To save time")
def test_few_failing_draws_are_said_to_be_few():
    result = evaluated(table(), opaque(lambda x: logits(2 + x @ SLOPES)), lr.Gaussian(STDS))
    with pytest.warns(lr.ReliabilityWarning, match="Raise `budget`"):
        result.importance()
