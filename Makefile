PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo check test lint

demo: .venv/installed
	$(BIN)/creditsim run experiments/quickstart.yaml

# The quick loop. Each test process gets one thread, so that they do not slow each other.
check: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet -m 'not ray' --numprocesses auto --dist worksteal

test: .venv/installed
	$(BIN)/pytest

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
