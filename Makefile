PYTHON ?= python3
BIN := .venv/bin
SIZE ?= default

.PHONY: demo test lint bench notebooks

demo: .venv/core
	$(BIN)/python -m jaxprox

test: .venv/dev
	$(BIN)/python -m pytest -q -n 2

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxprox

bench: .venv/bench
	$(BIN)/python -m benchmarks.epochs

# SIZE is small, default or paper.
notebooks: .venv/notebooks
	$(BIN)/python notebooks/run.py --size $(SIZE)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Each stamp records that a set of dependencies is installed.
.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/dev .venv/bench .venv/notebooks: .venv/%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
