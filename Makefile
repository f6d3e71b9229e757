# Needs only Python 3.11 or newer, and make. The README has the same steps for Windows.
PYTHON ?= python3
BIN := .venv/bin
# pip compiles the packages that it copies, but not an editable one.
BYTECODE := $(BIN)/python -m compileall -q sdla_xr

.PHONY: demo test lint docs schema benchmark

demo: .venv/.package
	$(BIN)/sdla-xr demo

test: .venv/.test
	$(BIN)/python -m pytest -n auto $(PYTEST_OPTIONS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "Open build/docs/index.html"

schema: .venv/.package
	$(BIN)/sdla-xr schema -o sdla_xr/link/config/json_schema/link.schema.json

# PyBERT's DFE needs none of its GUI's dependencies.
benchmark: .venv/.benchmark
	$(BIN)/python -m pip install --quiet --no-deps "pipbert>=11.2"
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BYTECODE)
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	$(BYTECODE)
	touch $@
