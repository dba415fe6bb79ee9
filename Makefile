PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench

demo: $(VENV)/has-jaxtex
	$(BIN)/jaxtex demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-jaxtex
	$(BIN)/python -m benchmarks.multifractal_speed
	$(BIN)/python -m benchmarks.multifractal_accuracy
	$(BIN)/python -m benchmarks.multifractal_artefacts
	$(BIN)/python -m benchmarks.multifractal_samplers

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Without bytecode, every import of JAX takes several times longer.
$(VENV)/has-jaxtex: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --compile --editable .
	touch $@

$(VENV)/has-test $(VENV)/has-lint: $(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --compile --editable ".[$*]"
	touch $@
