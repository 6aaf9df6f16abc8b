PYTHON ?= python3
BIN := .venv/bin

.PHONY: train forecast test lint pytest gpu

train: .venv/installed
	$(BIN)/python scripts/train.py $(ARGS)

forecast: .venv/installed
	$(BIN)/python scripts/forecast.py $(ARGS)

test: .venv/tools-installed
	$(MAKE) -j2 lint pytest

lint: .venv/tools-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

pytest: .venv/tools-installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# It installs nothing. BIN is the folder of a Python that has a CUDA build of torch and the extras dev and gpu-peers.
gpu:
	$(BIN)/python -m pytest -q -m gpu --require-gpu -n 4
	$(BIN)/python scripts/benchmarks/gpu.py $(ARGS)

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable .
	touch $@

# uv installs the rest several times as fast, but only pip's settings may point to a CPU build of torch.
.venv/tools-installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --no-deps torch uv
	$(BIN)/python -m uv pip install --quiet --constraint constraints.txt --editable ".[dev,joblib,ray]"
	touch .venv/installed $@
