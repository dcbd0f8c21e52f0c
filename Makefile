PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo check test test-without-ray lint other-systems docs

demo: .venv/installed
	$(BIN)/creditsim run experiments/quickstart.yaml

check: lint test-without-ray

# The tests that start Ray take every core, so they run one after another.
test: test-without-ray
	$(BIN)/pytest --quiet -m ray

# Each test process gets one thread, so that they do not slow each other.
test-without-ray: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet -m 'not ray' --numprocesses auto --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed
	$(BIN)/zensical build --strict --clean

# Nothing runs on Windows or macOS in CI, but mypy can read the code as they would.
other-systems: .venv/installed
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
