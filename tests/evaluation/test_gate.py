"""`require` keeps its confidence, and passes on no row that it did not measure."""

import math
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from evaluating import batches, evaluated, objection, opaque, text_of
from stepping import Net, rows_at

# Each gives new rows' distances from failure, whose mean p follows it.
SOURCES = {
    "rare and certain": (lambda n: torch.where(torch.rand(n) < 0.01, -9.0, 9.0), 0.01),
    "skewed": (lambda n: 3 + torch.randn(n), stats.norm.sf(3 / 2**0.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("name", SOURCES)
def test_a_gate_at_the_true_rate_errs_no_more_often_than_it_says(name, grouped):
    """At 80% a few dozen runs can show a fault. A small group is safe beside a large one."""
    source, rate = SOURCES[name]
    runs = 30
    passed = 0
    violated = 0
    for seed in range(runs):
        z = torch.cat([source(150), torch.full((450 * grouped,), 9.0)])
        options = {"unpack": (0, 1), "group_by": 2 if grouped else None}
        data = batches(*rows_at(z), torch.arange(len(z)) < 150)
        result = evaluated(
            data, seed=seed, survey=100, num_inputs=2, estimator=lr.Auto(max_calls=300), **options
        )
        text = objection(result, max_error_rate=rate, confidence=0.8)
        if not text:
            passed += 1
        if "Violated" in text:
            violated += 1
    assert max(passed, violated) <= stats.binom.ppf(0.999, runs, 0.2)


def test_the_three_outcomes_and_the_rows_that_would_show_it():
    result = evaluated(rows_at(torch.full((1000,), 8.0)))
    assert not objection(result, max_error_rate=0.004)
    text = objection(result, max_error_rate=0.001)
    assert text.startswith("Inconclusive.")
    needed = int(re.search(r"About ([\d,]+) inputs may", text)[1].replace(",", ""))
    assert needed < 6000
    assert not objection(evaluated(rows_at(torch.full((needed,), 8.0))), max_error_rate=0.001)
    weak = evaluated(rows_at(torch.full((1000,), 1.0)))
    assert re.match("Violated.*at least 1[345]", objection(weak, max_error_rate=0.1))
    assert (
        text_of(weak.report("weak.html"))
        .split("Reliability report ")[2]
        .startswith("Fail: the error rate")
    )


@pytest.mark.filterwarnings("ignore:.*panel shrinks")
def test_the_budget_that_a_gate_names_shows_it():
    data = rows_at(torch.full((8000,), 8.0))
    text = objection(evaluated(data, budget=2000), max_error_rate=0.001)
    budget = int(re.search(r"budget=(\d+)", text)[1])
    assert not objection(evaluated(data, budget=budget), max_error_rate=0.001)


def out_of_bounds(x, y):
    x[700:] -= 50
    return {"noise": lr.Gaussian(1.0, bounds=(-20, 20))}, "outside `bounds`"


def bad_labels(x, y):
    y[700:] = 2
    return {}, "label 2"


def not_numbers(x, y):
    x[700:, 3] = math.nan
    return {}, "NaN"


def raising(x, y):
    def checked(x):
        if (x[:, 0] < -50).any():
            raise ValueError("negative reading")
        return Net()(x)

    x[700:, 0] = -90
    return {"model": checked}, "negative reading"


@pytest.mark.parametrize(
    ("survey", "passing_or_waiting"),
    # The larger survey holds every row, so that none can pass.
    [(100, "rows wait in memory"), (100, "rows pass"), (2048, "rows wait in memory")],
    indirect=["passing_or_waiting"],
)
@pytest.mark.parametrize("spoil", [out_of_bounds, bad_labels, not_numbers, raising])
@pytest.mark.usefixtures("passing_or_waiting")
def test_rows_at_fault_count_against_it_and_cost_no_other_row_its_place(spoil, survey):
    x, y = rows_at(torch.full((750,), 8.0))
    options, cause = spoil(x, y)
    with pytest.warns(
        lr.ReliabilityWarning, match="50 of 750 rows could not be measured"
    ) as caught:
        result = evaluated((x, y), survey=survey, estimator="fosm", **options)
    assert not any("raining" in str(warning.message) for warning in caught)
    assert result.figures()["population_error_rate_upper"] >= 50 / 750
    assert not objection(result, max_error_rate=0.11)
    text = objection(result, max_error_rate=0.05)
    assert re.match(f"Inconclusive.* 50 of them could not be measured.*row 700, .*{cause}", text)
    assert "50 rows could not be measured" in text_of(result.report("report.html"))


@pytest.mark.filterwarnings("ignore:The reliability estimate failed")
def test_a_mistake_in_most_rows_is_an_error():
    x, y = rows_at(torch.full((300,), 8.0))
    y[100:] = 2
    with pytest.raises(ValueError, match="200 of 300 rows.*label 2"):
        evaluated((x, y))


@pytest.mark.filterwarnings(
    "ignore:.*could not be measured", "ignore:The reliability estimate failed"
)
@pytest.mark.parametrize(
    ("column", "words"), [(0, "could not be measured"), (1, "no row with a label")]
)
def test_a_group_of_which_nothing_was_measured_fails(column, words):
    x, y = rows_at(torch.full((600,), 8.0))
    columns = [x, y.float(), torch.arange(600) >= 590]
    columns[column][590:] = math.nan
    result = evaluated(batches(*columns), unpack=(0, 1), group_by=2)
    assert re.fullmatch(
        f"Inconclusive.*group True.*{words}.*", objection(result, max_error_rate=0.1)
    )
    assert "True" in text_of(result.report("report.html"))


TWO_RANKS = """
import sys
sys.path.insert(0, {tests!r})
import torch
from scipy import stats
from torch.nn.functional import cross_entropy
import lightning_reliability as lr
from evaluating import UNIT, batches, objection
from lightning_reliability.evaluation.contents import EvaluationContents
from stepping import Bare, Net, rows_at
from training import trainer

def step(module, batch):
    cross_entropy(module.net(batch[0]), batch[1])

if __name__ == "__main__":
    torch.manual_seed(0)
    module, passed, runs = Bare(step), 0, 20
    for seed in range(runs):
        z = torch.where(torch.rand(301) < 0.02, 0.0, 9.0)
        x, y = rows_at(z)
        x[z == 0] = x[z == 0][:1]
        watcher = lr.ReliabilityMonitor(UNIT, num_inputs=2, survey=60, seed=seed, estimator="fosm")
        run = trainer(watcher, strategy="ddp", devices=2) if not seed else run
        run.callbacks[:] = [watcher]
        results = []
        keep = watcher._reporter.record
        watcher._reporter.record = lambda *given: results.append(given[2]) or keep(*given)
        run.validate(module, batches(x, y, size=50), verbose=False)
        result = lr.Evaluation._of(EvaluationContents.of(results[0], {{}}, {{}}, ""))
        # The row with which the sampler pads does not count.
        assert "301 inputs" in objection(result, max_error_rate=1e-6)
        passed += not objection(result, max_error_rate=0.01, confidence=0.8)
    assert passed <= stats.binom.ppf(0.999, runs, 0.2)
"""


@pytest.mark.slow
def test_on_two_ranks_with_copies_on_both():
    Path("run.py").write_text(TWO_RANKS.format(tests=str(Path(__file__).parents[1] / "support")))
    subprocess.run([sys.executable, "run.py"], check=True, timeout=240)


@pytest.mark.filterwarnings("ignore:.*panel shrinks", "ignore:.*no input gradient")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Net(), {"budget": 2300, "num_inputs": "auto"}),
        (Net(), {"budget": 20_000, "num_inputs": 3}),
        (opaque(Net()), {"budget": 20_000, "num_inputs": 3}),
    ],
)
def test_the_arguments_that_a_gate_suggests_bring_the_inputs_that_it_needs(model, options):
    data = rows_at(torch.full((500,), 7.0))
    text = objection(evaluated(data, model, **options), min_reliable_fraction=0.6)
    inputs, budget = map(int, re.search(r"num_inputs=(\d+) and budget=(\d+)", text).groups())
    again = evaluated(data, model, num_inputs=inputs, budget=budget)
    assert len(again.history) == inputs
    assert not objection(again, min_reliable_fraction=0.6)


@pytest.mark.filterwarnings("ignore:.*panel shrinks")
def test_the_budget_for_a_panel_allows_for_the_draws_of_a_large_set():
    data = rows_at(torch.full((20_000,), 7.0))
    text = objection(evaluated(data, budget=5000), min_reliable_fraction=0.9)
    inputs, budget = map(int, re.search(r"num_inputs=(\d+) and budget=(\d+)", text).groups())
    again = evaluated(data, num_inputs=inputs, budget=budget)
    assert len(again.history) == inputs
    assert not objection(again, min_reliable_fraction=0.9)


def test_a_gate_names_no_budget_where_none_would_draw_from_more_rows():
    result = evaluated(rows_at(torch.full((500,), 8.0)), survey=0)
    text = objection(result, max_error_rate=0.05)
    assert "may settle it" in text
    assert "budget=" not in text


@pytest.mark.filterwarnings("ignore:.*panel shrinks")
def test_the_budget_that_a_pickled_comparison_names_settles_it():
    data = rows_at(torch.full((8000,), 8.0))

    def compared(budget):
        options = {"num_inputs": 4, "budget": budget, "progress_bar": False}
        return lr.compare(Net(), Net(), data, lr.Gaussian(1.0), **options)

    text = objection(pickle.loads(pickle.dumps(compared(2000))), max_increase=0.002)
    budget = int(re.search(r"budget=(\d+)", text)[1])
    assert not objection(compared(budget), max_increase=0.002)


def test_a_group_that_the_panel_missed_is_not_said_to_lack_labels():
    x, y = rows_at(torch.full((600,), 8.0))
    result = evaluated(
        batches(x, y, torch.arange(600) // 5), unpack=(0, 1), group_by=lambda b: b[2] < 1
    )
    objections = objection(result, min_reliable_fraction=0.9)
    assert "0 estimated inputs show" in objections
    assert "no row with a label" not in objections


@pytest.mark.filterwarnings("ignore:.*could not be measured")
def test_one_row_at_fault_does_not_make_the_set_a_sample():
    x, y = rows_at(torch.full((300,), 8.0))
    x[7] = math.nan
    (summary,) = evaluated((x, y)).history.summaries.values()
    assert summary.bound_of_a_class(summary.classes[0]) is None


def test_a_reliable_share_asks_for_estimates_only_while_rows_lack_them():
    data = rows_at(torch.where(torch.arange(60) % 10 == 0, 2.0, 8.0))
    few = objection(evaluated(data, num_inputs=10), min_reliable_fraction=0.89)
    assert int(re.search(r"num_inputs=(\d+) and budget=", few)[1]) <= 60
    every = objection(evaluated(data, num_inputs=60), min_reliable_fraction=0.91)
    assert "unlikely to meet the limit" in every
    assert "budget" not in every
