"""Run the device tests and the benchmark on this machine's GPU, and write one file to send us."""

import subprocess
import sys
from pathlib import Path

import torch

OUT = Path("runs/gpu_report")


def main() -> None:
    device = (
        "cuda"
        if torch.cuda.is_available()
        else "mps"
        if torch.backends.mps.is_available()
        else None
    )
    if device is None:
        raise SystemExit(
            f"torch {torch.__version__} sees no GPU. Install a build for yours into .venv."
        )
    OUT.mkdir(parents=True, exist_ok=True)
    commands = {
        "Device tests": ["pytest", "-q", "-m", "gpu", "--tb=short"],
        "Time that the device is busy": ["benchmarks.busy", "--device", device],
        "Benchmark": ["benchmarks", "--device", device, "--out", str(OUT), *sys.argv[1:]],
    }
    sections = []
    for title, command in commands.items():
        print(f"{title}...", flush=True)
        # A failure is worth sending too.
        done = subprocess.run(
            [sys.executable, "-m", *command], capture_output=True, text=True, check=False
        )
        errors = done.stderr[-3000:] if done.returncode else ""
        sections.append(f"## {title}\n\n```\n{done.stdout[-20_000:]}{errors}```\n")
    (OUT / "report.md").write_text("\n".join(sections), encoding="utf-8")
    print(*sections, f"Please send us {OUT / 'report.md'}.", sep="\n")


if __name__ == "__main__":
    main()
