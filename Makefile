PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

OPTIMIZED := tests/solver tests/runtime tests/model tests/apps

.PHONY: demo test test-all test-slow test-optimized lint bench

demo: $(VENV)/.core
	$(BIN)/fpjax simulate secrecy --links 5 --eavesdroppers 2 --draws 100000

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.dev
	$(PYTEST)

# The slow tests of the OPTIMIZED folders run in test-optimized.
test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(addprefix --ignore=,$(OPTIMIZED))

test-optimized: $(VENV)/.dev
	FPJAX_TEST_OPTIMIZED=1 $(PYTEST) $(OPTIMIZED)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@ $(VENV)/.core
