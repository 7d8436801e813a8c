"""The examples, the benchmark and the code in the docs all run."""

import copy
import gzip
import inspect
import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import custom_noise
import digits
import lightning_reliability as lr
import table
import wong_kolter
from processes import run_script
from training import trainer

ROOT = Path(__file__).parents[2]


def run(*arguments, cwd=None):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def example(name, *arguments):
    return run_script(ROOT / "examples" / f"{name}.py", *arguments)


def test_the_demo():
    printed = example("mnist", "--epochs", 2).splitlines()
    assert not any("too uncertain" in line for line in printed)
    lines = [line for line in printed if "log10 p" in line and "decades" not in line]
    assert len(lines) == 2
    assert list(Path("runs/demo").rglob("events.out.tfevents.*"))
    (report,) = (line for line in printed if line.startswith("Report: "))
    assert Path(report.removeprefix("Report: ")).stat().st_size < 500_000
    (change,) = (line for line in printed if line.startswith("  fail under noise"))
    assert re.search(r"% +-\d", change)  # The second model fails less often.


def test_idx_files_are_read_plain_or_compressed(tmp_path):
    def header(*shape):
        return bytes([0, 0, 8, len(shape)]) + b"".join(size.to_bytes(4, "big") for size in shape)

    for part, pack, end in (("train", bytes, ""), ("t10k", gzip.compress, ".gz")):
        images = header(2, 28, 28) + bytes([255] * 784 + [0] * 784)
        Path(f"{part}-images-idx3-ubyte{end}").write_bytes(pack(images))
        Path(f"{part}-labels-idx1-ubyte{end}").write_bytes(pack(header(2) + bytes([7, 3])))
    for part in digits.load_digits(tmp_path):
        assert (part.tensors[0].mean((1, 2, 3)).tolist(), part.tensors[1].tolist()) == (
            [1, 0],
            [7, 3],
        )
    Path("train-labels-idx1-ubyte").write_bytes(header(2))
    with pytest.raises(SystemExit, match="not a whole IDX file"):
        digits.load_digits(tmp_path)


@pytest.mark.slow
def test_wong_kolter_at_a_tiny_setting():
    tiny = ("--plain-epochs", 8, "--robust-epochs", 1, "--batches", 3, "--inputs", 4)
    cheap = ("--second-opinions", 1, "--particles", 16, "--survey", 50, "--budget", 12_000)
    assert "SMC" in example("wong_kolter", *tiny, *cheap)
    assert len(list(Path("runs/wong_kolter").glob("*.png"))) == 2


def test_the_certificate_cross_check_can_fail():
    network, data = (
        wong_kolter.cnn(),
        torch.utils.data.TensorDataset(torch.rand(2, 1, 28, 28), torch.zeros(2).long()),
    )
    network[-1].bias.data[0] = 1e3
    # The monitor is shown another model than the one that is certified.
    monitor = lr.ReliabilityMonitor(wong_kolter.NOISES, forward=lambda module, x: -module(x))
    checked = trainer(monitor, wong_kolter.Certificates(monitor, data))
    with pytest.raises(SystemExit, match="certified, yet has a counterexample"):
        checked.validate(digits.Classifier(network), torch.utils.data.DataLoader(data))


@pytest.mark.slow
def test_early_stopping():
    table = example(
        "early_stopping", "--epochs", 2, "--test-inputs", 20, "--seeds", 1
    ).splitlines()[-3:]
    assert [row.split()[0] for row in table] == [
        "accuracy",
        "reliability/mean_log10_p",
        "reliability/population_mean_log10_p",
    ]


@pytest.mark.slow
def test_the_safety_property_and_the_forest():
    verdicts = example("safety_property")
    assert "brakes too little" in verdicts
    assert "no violation found" in verdicts
    assert example("forest").count(" ok") >= 4


def test_the_table_example_agrees_with_a_brute_force_count():
    assert "a noisy copy of it that the pipeline gets wrong" in example("table")
    pipeline, frame, labels = table.fitted_pipeline()
    result = lr.evaluate(pipeline, (frame, labels), table.NOISE, progress_bar=False)

    random = np.random.default_rng(0)
    rounds = 2000
    noisy = pd.concat([frame] * rounds, ignore_index=True)
    noisy["bmi"] += random.normal(0, 0.5, len(noisy))
    noisy["bp"] += random.normal(0, 5.0, len(noisy))
    noisy["s5"] = noisy["s5"].mask(random.random(len(noisy)) < 0.05)
    other_sex = noisy["sex"].map({"first": "second", "second": "first"})
    noisy["sex"] = noisy["sex"].mask(random.random(len(noisy)) < 0.01, other_sex)
    chances = (pipeline.predict(noisy).reshape(rounds, -1) != labels.to_numpy()).mean(0)

    assert result.figures()["population_error_rate"] == pytest.approx(chances.mean(), abs=0.004)
    is_right = pipeline.predict(frame) == labels.to_numpy()
    weakest = [record.index for record in result.weakest()]
    assert set(weakest[:5]) <= set(np.argsort(-chances * is_right)[:7])
    listed = [10**record.log10_p for record in result.weakest()]
    assert listed == pytest.approx(chances[weakest], abs=0.06)


def test_the_rosenblatt_map_has_its_law_and_the_torus_its_probability():
    points = custom_noise.dependent_point(torch.randn(2_000_000, 3), None)
    assert stats.kstest(points[:20_000, 0].numpy(), stats.t(2, scale=0.5).cdf).pvalue > 1e-4
    plain = math.log10((custom_noise.inside_torus(points) >= 0).double().mean())
    assert custom_noise.correlated_torus().log10_p.item() == pytest.approx(plain, abs=0.03)


@pytest.mark.parametrize("name", ["learned_sensor_errors", "corrupted_digits"])
@pytest.mark.slow
def test_flows_and_corruptions_agree_with_monte_carlo(name, monkeypatch):
    def with_a_plain_check(*arguments, **options):
        ours = lr.failure_probability(*arguments, **{**options, "p_min": 1e-5})
        plain = lr.failure_probability(
            *arguments, **{**options, "estimator": lr.MonteCarlo(num_samples=40_000)}
        )
        assert (
            (ours.log10_lower <= plain.log10_upper) & (plain.log10_lower <= ours.log10_upper)
        ).all()
        return ours

    monkeypatch.setattr(custom_noise, "failure_probability", with_a_plain_check)
    assert getattr(custom_noise, name)().found.any()


@pytest.mark.slow
def test_the_benchmark(tmp_path):
    small = ("--networks", "MLP", "--methods", "auto", "form", "--inputs", 2, "--epochs", 2)
    assert "| form |" in run("-m", "benchmarks", *small, "--out", tmp_path, cwd=ROOT)
    assert "| Recipe |" in run("-m", "benchmarks.recipe", *small[:2], "--inputs", 2, cwd=ROOT)
    assert re.search(r"MLP \| \d\d%", run("-m", "benchmarks.busy", *small[:2], cwd=ROOT))
    assert (tmp_path / "benchmark.png").exists()
    quick = ("--settings", "MLP, Gaussian", "--seeds", 1, "--epochs", 2, "--inputs", 4)
    assert "A whole evaluation" in run("-m", "benchmarks.slow", "--clips", 8, cwd=ROOT)
    assert "| tilted |" in run("-m", "benchmarks.training", *quick, cwd=ROOT)


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if python_blocks(page)]


@pytest.fixture(scope="module")
def readme(tmp_path_factory):
    """The README's code runs once. This has the names and the folder that it leaves."""
    names, folder = {"__name__": "docs"}, tmp_path_factory.mktemp("readme")
    torch.manual_seed(0)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for block in python_blocks(ROOT / "README.md"):
            exec(block, names)
    return {name: value for name, value in names.items() if name != "__builtins__"}, folder


@pytest.mark.filterwarnings("ignore::UserWarning:lightning.pytorch")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_run_after_the_readmes_example(page, readme):
    left, folder = readme
    modules = {id(value): value for value in left.values() if inspect.ismodule(value)}
    names = copy.deepcopy(left, modules)
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    for block in python_blocks(page):
        exec(block, names)
    assert len(names["monitor"].history) > 0


def test_the_api_page_names_every_export():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in lr.__all__ if not re.search(rf"`{name}\b", page)] == []
