"""The examples that need pretrained models."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import int8_export
from digits import load_digits


def example(name, *arguments, code=0):
    script = Path(__file__).parents[2] / "examples" / f"{name}.py"
    done = subprocess.run([sys.executable, script, *arguments], capture_output=True, text=True)
    assert done.returncode == code, done.stderr
    return done.stdout


def test_common_corruptions():
    assert "speckle_noise" in example("corruptions", "--size", "48", "--budget", "2400")
    assert "data:image/png" in Path("runs/corruptions.html").read_text(encoding="utf-8")


def test_typos():
    assert "fail under noise" in example("typos", "--budget", "1500", "--rate", "0.1")
    assert "<mark>" in Path("runs/typos.html").read_text(encoding="utf-8")


def test_an_int8_export_agrees_with_a_count_by_brute_force():
    train, held_out = load_digits()
    model = int8_export.trained(train)
    export = int8_export.exported(model, train.tensors[0][:500], Path("int8"))
    result = int8_export.compared(model, export, held_out)

    x, y = held_out.tensors
    draws = 1000

    @torch.no_grad()
    def failures(images):
        return torch.stack([network(images).argmax(1) != y for network in (model, export)]).float()

    clean = failures(x)
    p = sum(failures((x + 0.15 * torch.randn_like(x)).clamp(0, 1)) for _ in range(draws)) / draws
    growth = p[1] - p[0]

    figures = result.figures()
    rows = result.rows()
    assert rows["baseline_clean_failure"].tolist() == clean[0].bool().tolist()
    assert rows["candidate_clean_failure"].tolist() == clean[1].bool().tolist()
    assert figures["broken_inputs"] == (clean[1] > clean[0]).sum()
    assert figures["mended_inputs"] == (clean[1] < clean[0]).sum()
    assert figures["error_rate_difference_lower"] <= growth.mean()
    assert figures["error_rate_difference_upper"] >= growth.mean()
    error = ((p * (1 - p)).mean(1) / rows["baseline_draws"].sum()).sqrt()
    for role, rate, its_error in zip(("baseline", "candidate"), p.mean(1), error, strict=True):
        assert figures[f"{role}_error_rate"] == pytest.approx(float(rate), abs=4 * float(its_error))
    by_the_draws = torch.from_numpy(rows["regressed"]) & (clean[1] == clean[0])
    assert (growth[by_the_draws] < 0).sum() <= 1
    assert rows["regressed"][(growth > 0.3).numpy()].all()


def test_an_int8_export_passes_a_fair_gate_and_fails_one_that_asks_for_a_gain():
    assert "may be released" in example("int8_export")
    assert "Pass: with 95%" in Path("runs/int8/report.html").read_text(encoding="utf-8")
    assert "may be released" not in example("int8_export", "--max-increase", "-0.02", code=1)
    assert "Fail: the growth" in Path("runs/int8/report.html").read_text(encoding="utf-8")


def test_a_planted_secret_is_still_rare_after_one_epoch():
    printed = example("secret", "--epochs", "1")
    values = re.findall(r"Epoch \d: log10 p (\S+)", printed)
    assert [-15 < float(value) < -6 for value in values] == [True]
    assert Path("runs/secret/secret.png").exists()
    assert "<mark>4417 1234</mark>" in Path("runs/secret/report.html").read_text(encoding="utf-8")
