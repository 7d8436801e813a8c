"""Data frames and scikit-learn's models, through `evaluate`, `compare` and the functions."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.tree import DecisionTreeClassifier
from torch.utils.data import DataLoader
from torchmetrics.classification import BinaryCalibrationError, BinaryRecall, MulticlassAccuracy

import lightning_reliability as lr
from evaluating import text_of
from known import FEWEST_RUNS, assert_calibrated, log10_tail
from tables import all_well, assert_rate, clinic, measured, people

FRAME = people()
DATA = all_well(FRAME)
CLINIC = clinic(FRAME)
FEVER = lr.Columns({"fever": lr.Gaussian(0.5)})
BOTH = lr.Columns({"fever": lr.Gaussian(0.5), "age": lr.Gaussian(5), "town": lr.CategorySwap(0.2)})
# One row lives in the north, where one standard deviation is enough.
FEVER_RATE = (299 * stats.norm.sf(2) + stats.norm.sf(1)) / 300


class ByRule:
    """It has scikit-learn's interface, and overrules its probabilities for the eldest."""

    classes_ = np.array(["ill", "well"])

    def __init__(self):
        self.frames = []

    def predict_proba(self, frame):
        self.frames.append(frame)
        return np.tile([0.1, 0.9], (len(frame), 1))

    def predict(self, frame):
        return np.where(frame["age"] > 79, "ill", "well")


@pytest.mark.parametrize(
    "model",
    [CLINIC, CLINIC.predict, CLINIC.predict_proba, lambda frame: CLINIC.predict(frame)],
    ids=["pipeline", "predict", "predict_proba", "function"],
)
def test_a_pipeline_its_methods_and_a_function_of_the_frame(model):
    assert_rate(measured(model, DATA, FEVER), FEVER_RATE)


def test_the_model_gets_the_frames_names_dtypes_and_untouched_values():
    model = ByRule()
    before = FRAME.copy(deep=True)
    measured(model, DATA, BOTH)
    pd.testing.assert_frame_equal(FRAME, before)
    assert all((frame.dtypes == FRAME.dtypes).all() for frame in model.frames)
    seen = pd.concat(model.frames)
    clean = FRAME.set_index("passport").loc[seen["passport"]]
    assert seen["visited"].tolist() == clean["visited"].tolist()
    np.testing.assert_array_equal(seen["weight"], clean["weight"])


def test_a_predict_of_the_users_own_has_the_last_word():
    truth = stats.norm.sf((79.5 - FRAME["age"]) / 5).mean()
    assert_rate(measured(ByRule(), DATA, BOTH), truth)


@pytest.mark.parametrize("threshold", [0.4, 0.6])
def test_a_threshold_that_no_clean_row_shows_is_followed(threshold):
    model = FixedThresholdClassifier(FrozenEstimator(CLINIC), threshold=threshold)
    model.fit(FRAME, CLINIC.classes_[np.arange(300) % 2])
    frame = FRAME[2:]
    assert_rate(
        measured(model, all_well(frame), FEVER), stats.norm.sf(2 - stats.logistic.ppf(threshold))
    )


@pytest.mark.parametrize("classes", [["b", "a"], [7, -1], [True, False], [2.0, 1.0]])
def test_labels_are_matched_through_the_models_classes(classes):
    """The first label is the second class, which numbering them as they come would swap."""
    x = np.repeat([[1.0, 0.0], [-1.0, 0.0]], 100, 0) + np.arange(200)[:, None] * 1e-9
    labels = np.repeat(classes, 100)
    result = measured(LogisticRegression().fit(x, labels), (x, labels), lr.Gaussian(0.5))
    assert result.figures()["clean_error_rate"] == 0
    assert_rate(result, stats.norm.sf(2))
    assert result.rows()["label"].tolist() == labels.tolist()
    weakest = result.weakest()[0]
    assert weakest.label == str(labels[weakest.index])
    assert {weakest.clean_class, weakest.failure_class} == set(classes)


def numbered_problem(classes):
    frame = pd.DataFrame({"a": np.repeat([1.0, -1.0], 20) + np.arange(40) * 1e-9})
    labels = np.repeat(classes, 20)
    return LogisticRegression().fit(frame.to_numpy(), labels), frame, labels


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("classes", [[2, 1], [1, -1], [1, 0]])
@pytest.mark.parametrize("form", ["predict", "predict_proba", "function of a tensor"])
def test_another_form_of_the_same_model_does_not_differ(classes, form):
    model, frame, labels = numbered_problem(classes)
    other = getattr(model, form, lambda x: model.predict(x.numpy()))
    options = {"progress_bar": False, "num_inputs": 2, "budget": 20_000}
    figures = lr.compare(model, other, (frame, labels), lr.Gaussian(0.5), **options).figures()
    assert figures["error_rate_difference"] == figures["clean_error_rate_difference"] == 0


@pytest.mark.filterwarnings("ignore:X has feature names")
def test_a_method_by_itself_matches_negative_labels_through_the_classes():
    model, frame, labels = numbered_problem([1, -1])
    result = measured(model.predict_proba, (frame, labels), lr.Gaussian(0.5))
    assert len(result.rows()["label"]) == 40
    assert result.figures()["clean_error_rate"] == 0


@pytest.mark.parametrize("order", [1, -1])
def test_metrics_of_a_function_do_not_depend_on_the_first_rows(order):
    frame = pd.DataFrame({"a": np.repeat([5.0, -5.0], 20), "word": "w"})[::order]
    labels = np.repeat([1, 0], [30, 10])[::order]
    result = measured(
        lambda frame: (frame["a"] > 0).to_numpy().astype(int),
        (frame, labels),
        lr.Gaussian(3.0),
        metrics={"recall": BinaryRecall()},
        num_inputs=1,
        budget=4000,
    )
    assert result.metrics()["recall"].clean == pytest.approx(20 / 30)


def test_binary_metrics_get_the_second_classs_probability():
    model, frame, labels = numbered_problem(["yes", "no"])
    metrics = {"calibration": BinaryCalibrationError(), "recall": BinaryRecall()}
    data = frame.to_numpy(), labels
    found = measured(model, data, lr.Gaussian(0.5), metrics=metrics, budget=20_000).metrics()
    assert found["calibration"].clean == pytest.approx(
        model.predict_proba([[-1.0]])[0, 1], abs=1e-4
    )
    assert found["recall"].noisy == pytest.approx(stats.norm.cdf(2), abs=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": (FRAME, DATA[1][::-1])}, "in another order"),
        ({"noise": {"fever": lr.Gaussian(0.5)}}, "'fever' only names a noise"),
    ],
)
def test_likely_slips_get_a_warning(change, message):
    with pytest.warns(lr.ReliabilityWarning, match=message):
        measured(**{"model": CLINIC, "data": DATA, "noise": FEVER, "budget": 20_000} | change)


def test_the_description_says_when_rounding_erases_a_noise():
    noise = lr.Columns({"fever": lr.Gaussian(0.5), "age": lr.Uniform(0.4)})
    assert (
        "Rounded to whole numbers, it changes 0% of them"
        in measured(CLINIC, DATA, noise).describe()
    )


def without_pandas_and_scikit_learn():
    script = """
import sys
sys.modules["pandas"] = sys.modules["sklearn"] = None
import numpy as np
import lightning_reliability as lr

class Model:
    classes_ = ["no", "yes"]

    def predict(self, x):
        return np.where(x[:, 0] > 0, "yes", "no")

data = (np.c_[np.ones(100), np.arange(100)], ["yes"] * 100)
result = lr.evaluate(Model(), data, lr.Columns({0: lr.Gaussian(0.5)}), num_inputs=4)
print(result.figures()["population_error_rate"])
"""
    return subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )


def test_pandas_and_scikit_learn_are_optional():
    rate = float(without_pandas_and_scikit_learn().stdout)
    assert rate == pytest.approx(stats.norm.sf(2), abs=0.008)


def test_a_sweep_has_short_titles():
    assert "x2 = 2 times each column's noise" in str(measured(CLINIC, DATA, BOTH.sweep(1, 2)))


def test_metrics_that_see_overruled_probabilities_come_with_a_warning():
    with pytest.warns(lr.ReliabilityWarning, match="pass `model.predict_proba` as the model"):
        measured(ByRule(), DATA, BOTH, metrics={"accuracy": MulticlassAccuracy(2)}, budget=20_000)


@pytest.mark.filterwarnings("ignore:The module gives no input gradient")
def test_other_forms_of_data_are_read_as_ever():
    model, frame, labels = numbered_problem([1, 0])
    batches = list(torch.tensor(frame.to_numpy()).split(25))
    noise = lr.Gaussian(0.5)
    result = measured(model.predict_proba, batches, noise, reference="prediction")
    assert len(result.rows()["index"]) == 40

    tables = {
        name: {"x": frame.add_prefix(name), "y": labels, "side": labels} for name in ("p", "q")
    }
    assert len(measured(model.predict_proba, tables, noise, group_by="side").groups()) == 4


def test_missing_labels_stay_out_and_unknown_ones_count_as_wrong():
    labels = pd.Series(["well"] * 240 + [None] * 30 + ["gone"] * 30)
    with pytest.warns(lr.ReliabilityWarning, match=r"hold \['gone'\].*30 row"):
        figures = measured(CLINIC, (FRAME, labels), FEVER).figures()
    assert figures["unlabelled_rows"] == 30
    assert figures["clean_error_rate"] == pytest.approx(30 / 270)


def test_a_pipeline_that_changes_its_frame_in_place():
    def from_fahrenheit(frame):
        frame["fever"] = (frame.pop("fahrenheit") - 32) / 1.8
        return frame

    model = make_pipeline(FunctionTransformer(from_fahrenheit), CLINIC)
    frame = FRAME.assign(fahrenheit=98.6).drop(columns="fever")
    noise = lr.Columns({"fahrenheit": lr.Gaussian(0.9)})
    assert_rate(measured(model, all_well(frame), noise), FEVER_RATE)
    assert "fahrenheit" in frame


def test_a_regressor():
    frame = pd.DataFrame({"size": np.arange(200.0), "rooms": np.arange(200) % 4})
    prices = 3 * frame["size"] + frame["rooms"]
    model = LinearRegression().fit(frame, prices)
    noise = lr.Columns({"size": lr.Gaussian(1.0)})
    assert_rate(
        measured(model, (frame, prices), noise, score=lr.Tolerance(6)), 2 * stats.norm.sf(2)
    )
    with pytest.raises(ValueError, match="is a regressor.*Tolerance"):
        measured(model, frame, noise, reference="prediction")


def test_a_pipeline_of_texts():
    texts = pd.Series([f"good number{row}" for row in range(40)] + ["bad"] * 60, name="review")
    labels = np.where(texts == "bad", "no", "yes")
    model = make_pipeline(CountVectorizer(vocabulary=["good"]), LogisticRegression())
    model.fit(texts, labels)
    noise = lr.Typos(rate=0.1, variants=lambda word: [word + "x"])
    assert_rate(measured(model, (texts[:40], labels[:40]), noise), 0.1)
    with pytest.raises(TypeError, match="'review' has no text"):
        measured(model, (texts.where(texts != "bad"), labels), noise)


@pytest.mark.parametrize("is_a_module", [False, True])
def test_a_model_of_tensors_still_gets_one_with_the_noise_of_each_column(is_a_module):
    frame = pd.DataFrame({"count": np.arange(200), "level": 2})
    seen = []

    def function(x):
        seen.append(x)
        return torch.stack([x[:, 1].nan_to_num() - 0.5, 0 * x[:, 0]], 1)

    module = torch.nn.Identity()
    module.forward = function
    noise = lr.Columns({"count": lr.Gaussian(3.0), "level": lr.Missing(0.1)})
    result = measured(module if is_a_module else function, (frame, np.zeros(200, int)), noise)
    assert_rate(result, 0.1)
    assert all(x.dtype == torch.float32 and x[:, 0].equal(x[:, 0].round()) for x in seen)
    assert isinstance(result.latest().inputs, torch.Tensor)


def test_missing_by_itself_still_gives_a_model_of_tensors_zeros():
    def model(x):
        assert not x.isnan().any()
        return torch.cat([x - 0.5, 0 * x], 1)

    frame = pd.DataFrame({"level": 1 + np.arange(200.0)})
    assert_rate(measured(model, (frame, np.zeros(200, int)), lr.Missing(0.1)), 0.1)


def test_one_column_of_categories():
    frame = pd.DataFrame({"kind": np.arange(129) % 3})
    result = measured(lambda x: x[:, 0].long(), (frame, frame["kind"]), lr.CategorySwap(0.1, 3))
    assert_rate(result, 0.1)
    assert "kind" in text_of(result.report("report.html")).split("Most changed")[1]


def test_results_speak_in_columns():
    result = pickle.loads(pickle.dumps(measured(CLINIC, DATA, BOTH)))
    assert_rate(result, 0.9 * stats.norm.sf(2) + 0.1 * stats.norm.sf(1))
    shares = pd.Series(result.importance(), FRAME.columns)
    assert shares["fever"] > shares["town"] > 0.1
    assert shares.drop(["fever", "town"]).sum() < 0.03

    weakest = result.latest().weakest
    rows = FRAME.iloc[[record.index for record in result.weakest()]]
    pd.testing.assert_frame_equal(weakest.inputs, rows)
    assert set(weakest.targets) == {"well"}
    assert weakest.pair(0)[1]["visited"] == rows["visited"].iloc[0]
    failing = weakest.estimate[weakest.estimate.found].counterexamples
    assert set(CLINIC.predict(failing)) == {"ill"}

    assert "town: CategorySwap(rate=0.2), among its 3 categories" in result.describe()
    assert "The other 8 columns stay as they are" in result.describe()
    page = text_of(result.report("report.html"))
    assert "well turns into ill" in page
    assert "town south north" in page


def test_a_gap_is_a_cause_and_is_shown_as_one():
    frame = FRAME.assign(fever=np.where(np.arange(300) % 2, 37.0, 45.0))
    labels = np.where(frame["fever"] > 38, "ill", "well")
    noise = lr.Columns({"fever": lr.Missing(0.1), "age": lr.Gaussian(5.0)})
    result = measured(CLINIC, (frame, labels), noise, num_inputs=64, budget=200_000)
    assert_rate(result, 0.05)
    assert result.importance()[1] > 0.95
    assert "fever 45 missing" in text_of(result.report("report.html"))


def test_groups_by_a_column_or_by_a_dict_of_tables():
    assert set(measured(CLINIC, DATA, FEVER, group_by="plan").groups()) == {"a", "b"}
    by_age = measured(CLINIC, DATA, FEVER, group_by=lambda batch: batch[0]["age"] >= 30).groups()
    assert {group: figures["inputs"] for group, figures in by_age.items()} == {False: 50, True: 250}
    tables = {"mild": all_well(FRAME), "hot": all_well(FRAME.assign(fever=39.0))}
    groups = measured(CLINIC, tables, FEVER).groups()
    assert [figures["clean_error_rate"] for figures in groups.values()] == [1, 0]


def test_two_pipelines_are_compared_in_the_users_classes():
    stricter = clinic(FRAME)
    stricter[-1].intercept_[:] = 75.5
    options = {"progress_bar": False, "num_inputs": 4, "budget": 60_000}
    result = lr.compare(CLINIC, stricter, DATA, FEVER, **options)
    growth = stats.norm.sf(1.5) - stats.norm.sf(2)
    assert result.figures()["error_rate_difference"] == pytest.approx(growth, abs=0.005)
    assert list(result.classes()) == ["well"]
    assert result.regressions()[0].candidate.label == "well"
    assert "2020-01-02" in text_of(result.report("sign_off.html"))


@pytest.mark.parametrize("is_a_tree", [False, True])
def test_rare_failures_of_single_rows(is_a_tree):
    fitted = pd.DataFrame({"a": [-1.0, 1.0], "b": 0.0})
    model = DecisionTreeClassifier() if is_a_tree else LogisticRegression()
    model.fit(fitted, ["no", "yes"])
    frame = pd.DataFrame({"a": np.full(FEWEST_RUNS, 4.5), "b": 0.0})
    result = lr.failure_probability(
        model,
        frame,
        ["yes"] * FEWEST_RUNS,
        noise=lr.Gaussian(1.0),
        estimator=lr.Auto(max_calls=3000),
    )
    assert_calibrated(result, log10_tail(4.5))
    assert (result.counterexamples["a"] <= 1e-3).all()


def test_the_critical_scale_and_the_certificate_of_a_frame():
    frame, labels = all_well(FRAME[2:4])
    scale = lr.critical_scale(CLINIC, frame, labels, noise=FEVER, p_critical=1e-2).scale
    assert scale.tolist() == pytest.approx([2 / stats.norm.isf(1e-2)] * 2, rel=0.1)
    verdict = lr.certify(
        CLINIC, frame, labels, noise=FEVER, p_critical=1e-2, num_particles=4, mcmc_steps=5
    )
    assert not verdict.certified.any()


def test_the_default_budget_pays_for_the_whole_panel_without_a_warning():
    assert len(lr.evaluate(CLINIC, DATA, FEVER, num_inputs=16, progress_bar=False).history) == 16


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": (FRAME, np.zeros(300))}, r"labels hold \[0.0\].*\['ill', 'well'\]"),
        ({"data": DataLoader(range(3))}, r"takes its rows as `\(x, y\)`"),
        ({"data": all_well(FRAME[:0])}, "no rows"),
        ({"group_by": "twon"}, "Did you mean 'town'"),
        ({"model": torch.nn.Linear(11, 2)}, "column 'visited' holds values that are no numbers"),
        ({"model": RandomForestClassifier()}, "not fitted"),
        (
            {
                "model": clinic(FRAME, imputes=False),
                "noise": lr.Missing(1e-4),
            },
            "refuses a gap in 'fever'.*imputer",
        ),
        ({"noise": lr.Columns({"town": lr.Missing(1e-4, "?")})}, "refuses .* in 'town'"),
    ],
)
def test_mistakes_are_named_before_any_work(change, message):
    with pytest.raises((ValueError, TypeError, NotFittedError), match=message):
        measured(**{"model": CLINIC, "data": DATA, "noise": FEVER} | change)


def test_the_advice_on_words_as_labels_cannot_swap_the_classes():
    with pytest.raises(ValueError, match=r"number of its output, as in `labels.map"):
        measured(torch.nn.Linear(1, 2), (FRAME[["fever"]], DATA[1]), lr.Gaussian(1.0))
