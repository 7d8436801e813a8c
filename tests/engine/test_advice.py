"""A `budget` or `num_inputs` that a message suggests does what the message promises."""

import ast
import re
import warnings
from typing import NamedTuple

import pytest
import torch

import lightning_reliability as lr
from evaluating import UNIT, batches, evaluated, objection, opaque
from stepping import Bare, Net, rows_at
from training import trainer

TWO_NOISES = [UNIT, lr.Gaussian(0.9)]
# Rows at this distance from failure have p = 1e-6 under unit noise, the default `p_critical`.
CRITICAL_DISTANCE = 4.75


class Measured(NamedTuple):
    """What a user sees of one measurement under its first noise."""

    panel: int
    shrink_warning: str
    remedy: str
    median_width: float
    share_width: float


def logs_its_accuracy(module, batch):
    x, y = batch
    module.log("accuracy", (module.net(x).argmax(1) == y).float().mean())


class Fitted(Bare):
    def training_step(self, batch):
        return None

    def configure_optimizers(self):
        return None


def history_of(how, data, noise, options):
    """Measure through `fit`, `validate`, or `evaluate` with one of three kinds of model."""
    if how in ("fit", "validate"):
        monitor = lr.ReliabilityMonitor(noise, **options)
        module = Fitted(logs_its_accuracy)
        if how == "fit":
            trainer(monitor, max_epochs=1).fit(module, data, data)
        else:
            trainer(monitor).validate(module, data, verbose=False)
        return monitor.history
    models = {"plain": Net(), "no gradients": opaque(Net()), "own step": Bare(logs_its_accuracy)}
    return lr.evaluate(models[how], data, noise, progress_bar=False, **options).history


def measure(how, data, noise=UNIT, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        history = history_of(how, data, noise, options)
    messages = [str(warning.message) for warning in caught]
    summary = next(iter(history.summaries.values()))

    def width(figure):
        return summary.figures[f"{figure}_upper"] - summary.figures[f"{figure}_lower"]

    return Measured(
        panel=len(history) // len(history.summaries),
        shrink_warning="".join(message for message in messages if "panel shrinks" in message),
        remedy=summary.remedy,
        median_width=width("population_median_log10_p"),
        share_width=width("population_reliable_fraction"),
    )


def arguments_in(message):
    pairs = re.findall(r"(budget|num_inputs)=(\d+|None)", message)
    return {name: ast.literal_eval(text) for name, text in pairs}


def spread(rows):
    return batches(*rows_at(2 + 5 * torch.rand(rows)))


@pytest.mark.parametrize(
    ("how", "rows", "noise", "options"),
    [
        ("plain", 300, UNIT, {"budget": 3000}),
        ("plain", 40, TWO_NOISES, {"budget": 3000}),
        ("no gradients", 300, UNIT, {}),
        ("own step", 6000, UNIT, {"budget": 9000}),
        ("own step", 3000, TWO_NOISES, {"budget": 9000, "num_inputs": 16}),
        ("validate", 3000, UNIT, {"budget": 1500, "num_inputs": 8}),
        ("fit", 1000, TWO_NOISES, {"budget": 0.9, "num_inputs": 12}),
    ],
)
def test_each_way_out_of_a_shrunken_panel_works(how, rows, noise, options):
    data = spread(rows)
    shrunken = measure(how, data, noise, **options)
    suggested = arguments_in(shrunken.shrink_warning)
    asked = min(options.get("num_inputs", 64), rows)
    assert shrunken.panel < asked

    whole = measure(how, data, noise, **{**options, "budget": suggested["budget"]})
    assert whole.panel >= asked
    assert arguments_in(shrunken.remedy) == {"budget": suggested["budget"]}
    assert not whole.shrink_warning

    # The default budget would shrink with the panel, so there is no second way out of that.
    assert ("num_inputs" in suggested) == ("budget" in options)
    assert ("too small" in shrunken.shrink_warning) == ("budget" in options)
    if "num_inputs" in suggested:
        settled = measure(how, data, noise, **{**options, "num_inputs": suggested["num_inputs"]})
        assert settled.panel == shrunken.panel
        assert not settled.shrink_warning


@pytest.mark.parametrize(
    ("how", "rows", "noise", "options"),
    [
        ("plain", 300, UNIT, {"survey": 0}),
        ("own step", 2000, TWO_NOISES, {"num_inputs": 4}),
        ("validate", 300, UNIT, {"num_inputs": 4}),
        ("fit", 300, UNIT, {"budget": 3000}),
        ("no gradients", 8, UNIT, {"budget": 12_000}),
    ],
)
def test_the_arguments_that_are_to_narrow_the_ranges_do_so(how, rows, noise, options):
    data = spread(rows)
    rough = measure(how, data, noise, **options)
    finer = measure(how, data, noise, **{**options, **arguments_in(rough.remedy)})
    assert finer.median_width < 0.9 * rough.median_width
    assert finer.share_width <= rough.share_width


@pytest.mark.parametrize("copies", [1, 20])
@pytest.mark.parametrize("options", [{}, {"budget": None}, {"estimator": "fosm", "budget": 20_000}])
def test_nothing_is_suggested_where_every_input_had_calls_to_spare(options, copies):
    x, y = rows_at(CRITICAL_DISTANCE + 0.02 * torch.randn(12))
    data = batches(x.repeat(copies, 1), y.repeat(copies))
    measured = measure("plain", data, **options)
    assert measured.share_width > 0.5
    assert not arguments_in(measured.remedy)
    assert "with calls to spare" in measured.remedy


def stump(x):
    return (x[:, 0] > 0).long()


def stump_rows(distances):
    x = torch.randn(len(distances), 3)
    x[:, 0] = distances
    return x, torch.ones(len(x)).long()


@pytest.mark.parametrize("how", ["evaluate", "fit"])
def test_the_default_pays_for_the_panel_of_a_model_that_gives_labels(how):
    data = batches(*stump_rows(2 + 5 * torch.rand(2000)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", lr.ReliabilityWarning)
        if how == "evaluate":
            history = evaluated(data, stump, num_inputs=5).history
        else:
            monitor = lr.ReliabilityMonitor(UNIT, num_inputs=5, forward=lambda _, x: stump(x))
            trainer(monitor, max_epochs=1).fit(Fitted(lambda *_: None), data, data)
            history = monitor.history
    assert len(history) == 5


def test_the_warning_the_table_and_the_gate_name_one_budget_that_ends_all_three():
    data = stump_rows(7 + torch.rand(300))
    noises = [UNIT, lr.Gaussian(1.1)]
    with pytest.warns(lr.ReliabilityWarning, match="panel shrinks") as caught:
        small = evaluated(data, stump, noises, num_inputs=12, budget=12_000)
    gate = objection(small, min_reliable_fraction=0.6)
    messages = [str(caught.pop(lr.ReliabilityWarning).message), str(small), gate]
    (budget,) = {arguments_in(message)["budget"] for message in messages}

    with warnings.catch_warnings():
        warnings.simplefilter("error", lr.ReliabilityWarning)
        larger = evaluated(data, stump, noises, num_inputs=12, budget=budget)
    assert not objection(larger, min_reliable_fraction=0.6)


@pytest.mark.filterwarnings("ignore:.*panel shrinks")
def test_one_gate_names_one_budget_for_all_its_requirements():
    data = rows_at(torch.full((3000,), 8.0))
    limits = {"max_error_rate": 0.005, "min_reliable_fraction": 0.8}
    text = objection(evaluated(data, budget=1500), **limits)
    first, second = re.findall(r"budget=(\d+)", text)
    assert first == second
    assert not objection(evaluated(data, **arguments_in(text)), **limits)


def test_labels_that_a_bounded_noise_never_turns_are_explained_and_get_no_budget():
    data = stump_rows(2 + torch.rand(100))
    result = evaluated(data, stump, lr.Uniform(1.0), num_inputs=8)
    gate = objection(result, min_reliable_fraction=0.5)
    for message in (str(result), gate):
        assert "For 8 of 8 estimated inputs, no plain draw failed" in message
        assert "budget" not in message
        assert "the raw margin" not in message

    bound = float(re.search(r"unless p_critical is (\S+) or more", gate)[1])
    lenient = evaluated(data, stump, lr.Uniform(1.0), num_inputs=8, p_critical=bound)
    assert not objection(lenient, min_reliable_fraction=0.5)
    assert "no plain draw failed" not in str(lenient)


def test_a_bound_near_p_critical_gets_a_budget_that_lowers_it():
    data = stump_rows(2 + torch.rand(100))
    result = evaluated(data, stump, lr.Uniform(1.0), num_inputs=8, p_critical=2e-3)
    for message in (str(result), objection(result, min_reliable_fraction=0.5)):
        assert "no plain draw failed" in message
        assert arguments_in(message)["num_inputs"] == 8
        assert arguments_in(message)["budget"] >= 2 * result.figures()["calls"] - 1000


def test_inputs_that_never_failed_do_not_hide_the_budget_that_others_need():
    # A third of the rows cannot fail, and the others have p at `p_critical`.
    distances = torch.where(torch.arange(24) % 3 == 0, 3.0, 1 - 2e-4)
    result = evaluated(
        stump_rows(distances), stump, lr.Uniform(1.0), num_inputs=24, p_critical=1e-4
    )
    for message in (str(result), objection(result, min_reliable_fraction=0.5)):
        assert "no plain draw failed" in message
        assert "budget" in arguments_in(message)


def margin(outputs, labels):
    return (outputs.gather(1, 1 - labels[:, None]) - outputs.gather(1, labels[:, None]))[:, 0]


def saturating(outputs, labels):
    return torch.tanh(5 * margin(outputs, labels))


@pytest.mark.parametrize("score", [saturating, margin])
def test_only_a_score_that_saturates_is_told_to_return_the_raw_margin(score):
    result = evaluated(rows_at(5 + torch.rand(300)), score=score, num_inputs=16)
    assert ("the raw margin" in str(result)) == (score is saturating)


def test_where_most_estimates_are_flagged_each_gets_more_calls():
    result = evaluated(rows_at(5 + torch.rand(300)), score=saturating, num_inputs=16)
    table = arguments_in(str(result))
    assert table["num_inputs"] == 16
    assert table["budget"] >= 2 * 16 * 800
    assert arguments_in(objection(result, min_reliable_fraction=0.6)) == table


@pytest.mark.parametrize("budget", [20_000, None])
def test_a_gate_that_needs_surer_estimates_names_a_budget_if_there_was_one(budget):
    data = rows_at(torch.full((12,), CRITICAL_DISTANCE))
    gate = objection(evaluated(data, budget=budget), min_reliable_fraction=0.6)
    assert "Surer estimates" in gate
    assert "raise `budget`" not in gate
    if budget is None:
        assert not arguments_in(gate)
    else:
        assert arguments_in(gate)["budget"] >= 2 * budget
