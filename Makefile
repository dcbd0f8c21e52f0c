PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo install check test test-without-ray lint other-systems docs

demo: .venv/installed-for-demo
	$(BIN)/creditsim run experiments/quickstart.yaml

install: | $(BIN)/pip
	$(INSTALL) --editable .

check: lint test-without-ray

# The tests that start Ray wait half of the time, so two files run at once. More would starve them.
test: test-without-ray
	$(BIN)/pytest --quiet -m ray --numprocesses 2 --dist loadfile

# Each test process gets one thread, so that they do not slow each other. The tests start hundreds
# of processes, and under PYTHONDONTWRITEBYTECODE each would compile the source again.
test-without-ray: .venv/installed
	$(BIN)/python -m compileall -q engine tasks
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

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	touch $@

# PyTorch is left out: on Linux it brings gigabytes of CUDA, and the demo never imports it.
.venv/installed-for-demo: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -c 'import sys, tomllib; \
		print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
		< pyproject.toml | grep -v '^torch' > .venv/for-demo.txt
	$(INSTALL) --requirement .venv/for-demo.txt
	$(INSTALL) --no-deps --editable .
	touch $@

# An environment is made only once, since making it again with another Python would mix the two.
$(BIN)/pip:
	@test -z "$$(ls -A .venv 2> /dev/null)" || \
		{ echo ".venv has no pip. Install pip into it, or remove .venv." >&2; exit 1; }
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 15) else \
		"creditsim needs Python 3.11 to 3.14. Name one, as in: make demo PYTHON=python3.13")'
	$(PYTHON) -m venv .venv
