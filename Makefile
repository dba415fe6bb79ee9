PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test examples lint docs pictures bench calibrate gpu-check

demo: $(VENV)/has-jaxtex
	$(BIN)/jaxtex demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not example"

# The Python on the pages of the manual, and the notebooks.
examples: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n 2 -m example tests/test_docs.py tests/test_notebooks.py

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	$(BIN)/python -m mkdocs build

# Redraws docs/images/. `ONLY="flow terrain"` picks pictures. The test extra brings the sample data.
pictures: $(VENV)/has-test
	JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/compiled $(BIN)/python -m docs.pictures $(ONLY)

# `make bench QUICK=1` takes fewer images and sizes. `ONLY="flow.speed scale"` picks benchmarks.
bench: $(VENV)/has-bench
	JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/compiled $(BIN)/python -m benchmarks $(ONLY)

# Rebuilds the learnt arrays in jaxtex/ from seeded simulations. `ONLY=multifractal` picks a family.
calibrate: $(VENV)/has-bench
	$(BIN)/python -m calibration $(ONLY)

# Compiles every kernel for two cards, with no GPU. Its environment takes 6 GB. `ONLY=A100` or `ONLY=flow` picks rows.
gpu-check: $(VENV)/cuda/has-jaxtex
	JAX_PLATFORMS=cpu $(VENV)/cuda/bin/python -m benchmarks.gpu_check $(ONLY)

$(VENV)/cuda/has-jaxtex: pyproject.toml
	$(PYTHON) -m venv $(VENV)/cuda
	$(VENV)/cuda/bin/python -m pip install --quiet --editable ".[cuda]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Without bytecode, every import of JAX takes several times longer.
$(VENV)/has-jaxtex: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --compile --editable .
	touch $@

$(VENV)/has-test $(VENV)/has-lint $(VENV)/has-docs $(VENV)/has-bench: $(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --compile --editable ".[$*]"
	touch $@
