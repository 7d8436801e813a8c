"""The examples that need pretrained models."""

import subprocess
import sys
from pathlib import Path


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


def test_an_int8_export_passes_a_fair_gate_and_fails_one_that_asks_for_a_gain():
    assert "may be released" in example("int8_export")
    assert "Pass: with 95%" in Path("runs/int8/report.html").read_text(encoding="utf-8")
    assert "may be released" not in example("int8_export", "--max-increase", "-0.02", code=1)
    assert "Fail: the growth" in Path("runs/int8/report.html").read_text(encoding="utf-8")
