"""The examples that need pretrained models."""

import subprocess
import sys
from pathlib import Path


def example(name, *arguments):
    script = Path(__file__).parents[2] / "examples" / f"{name}.py"
    done = subprocess.run([sys.executable, script, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_common_corruptions():
    assert "speckle_noise" in example("corruptions", "--size", "48", "--budget", "2400")
    assert "data:image/png" in Path("runs/corruptions.html").read_text(encoding="utf-8")


def test_typos():
    assert "fail under noise" in example("typos", "--budget", "1500", "--rate", "0.1")
    assert "<mark>" in Path("runs/typos.html").read_text(encoding="utf-8")
