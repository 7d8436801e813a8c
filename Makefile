PYTHON ?= python3
BIN := .venv/bin

# Each process that a test starts would otherwise compile the package anew.
unexport PYTHONDONTWRITEBYTECODE
# With these, glibc reuses freed tensors' memory, and does not fetch it from the kernel each time.
test test-slow: export MALLOC_MMAP_THRESHOLD_ = 33554432
test test-slow: export MALLOC_TRIM_THRESHOLD_ = 536870912

.PHONY: demo test test-slow test-libraries lint benchmark gpu-report pictures

demo: .venv/examples.installed
	$(BIN)/python examples/mnist.py $(ARGS)

test: .venv/dev.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal --ignore tests/libraries -m "not slow" $(ARGS)

test-slow: .venv/dev.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal --ignore tests/libraries -m slow $(ARGS)

# Pretrained models and heavy libraries. torchvision needs another torch, so they get their own venv.
test-libraries: .venv-libraries/installed
	NO_ALBUMENTATIONS_UPDATE=1 .venv-libraries/bin/python -m pytest -n 2 tests/libraries $(ARGS)

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

benchmark: .venv/dev.installed
	$(BIN)/python -m benchmarks $(ARGS)

# The pictures of the README and the guide. Those of the benchmark and the experiments come from their runs.
pictures: .venv/dev.installed
	$(BIN)/python examples/mnist.py --out runs/pictures
	$(BIN)/python examples/pictures.py runs/pictures
	$(BIN)/python examples/noise_gallery.py --out docs/images/noises.png

gpu-report: .venv/dev.installed
	$(BIN)/python -m benchmarks.gpu_report $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@

.venv-libraries/installed: pyproject.toml tests/libraries/constraints.txt
	$(PYTHON) -m venv .venv-libraries
	.venv-libraries/bin/python -m pip install --quiet -c tests/libraries/constraints.txt -e ".[libraries]"
	touch $@
