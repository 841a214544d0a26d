PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: run test test-all lint docs benchmark

run: .venv/installed-run
	$(BIN)/jaxsketch run

test: .venv/installed-dev
	$(PYTEST)

# The last line tests rounding once more, with exactly the compiler settings that users have.
test-all: test
	$(PYTEST) --slow -m slow
	XLA_FLAGS= $(PYTEST) --slow tests/core/test_accuracy.py tests/core/test_rounding.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/mkdocs build

benchmark: .venv/installed-peers
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter run,$*),,[$*])'
	touch $@
