PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
VENV ?= .venv
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin
# Idle BLAS threads would spin on the cores of the other workers.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

# With the optimiser on, the newest JAX runs all numerical tests, and the oldest a cross-section.
OPTIMIZED := $(addprefix tests/,runtime/test_kernel_solves.py runtime/test_any_batch_size.py apps/test_secrecy.py \
	apps/test_radar.py solver/test_maximize.py solver/test_constraints.py solver/test_smooth_sets.py solver/test_float32.py)
BY_LLVM := $(OPTIMIZED) $(addprefix tests/runtime/,test_kernel.py test_backends.py test_direct.py test_interrupts.py)
NUMERICAL := tests/runtime tests/model tests/transforms tests/solver tests/apps

.PHONY: demo test test-all test-slow test-optimized test-llvm test-newest test-torch test-gpu-compile test-platforms test-windows test-arm lint bench

demo: $(VENV)/.core
	$(BIN)/fpjax simulate secrecy --links 5 --eavesdroppers 2 --draws 100000

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.dev
	$(PYTEST)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

test-optimized: $(VENV)/.dev
	FPJAX_TEST_OPTIMIZED=1 $(PYTEST) -m "not slow" $(OPTIMIZED)

# With AVX-512, kernels are written in assembly language. This tests the way of all other processors.
test-llvm: $(VENV)/.dev
	FPJAX_NO_ASSEMBLY=1 $(PYTEST) -m "not slow" $(BY_LLVM)

test-platforms: test-windows test-arm

test-windows test-arm:
	PYTHON=$(PYTHON) .ci/platforms/run $(@:test-%=%)

# Python 3.11 stops at JAX 0.10, so the newest needs a later Python and an environment of its own.
test-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --no-compile --upgrade jax jaxlib --editable ".[cvxpy,jaxopt]" numba pytest pytest-xdist
	FPJAX_TEST_OPTIMIZED=1 $(subst $(BIN),.venv-newest/bin,$(PYTEST)) -m "not slow" $(NUMERICAL)

test-torch: $(VENV)/.dev .venv-torch/.torch
	PYTHONPATH=.venv-torch OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q tests/pytorch/test_*.py

# It needs Linux, and no GPU. ARGS="-m slow" compiles the other models.
test-gpu-compile: $(VENV)/.dev .venv-gpu/.cuda
	PYTHONPATH=.venv-gpu JAX_PLATFORMS=cpu FPJAX_TEST_OPTIMIZED=1 $(PYTEST) --dist worksteal -m "not slow" tests/gpu_compile $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev .venv-torch/.peers
	PYTHONPATH=.venv-torch $(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@ $(VENV)/.core

# PyTorch has a folder of its own, so that the other tests show that nothing else needs it.
.venv-torch/.torch: | $(VENV)/.dev
	$(BIN)/pip install --quiet --no-compile --target .venv-torch $(TORCH)
	touch $@

.venv-torch/.peers: .venv-torch/.torch | $(VENV)/.dev
	$(BIN)/pip install --quiet --no-compile --no-deps --target .venv-torch cvxpylayers diffcp threadpoolctl
	touch $@

# XLA's GPU compiler, with NVIDIA's assembler and mathematical functions. CUDA's libraries are needed only to run.
.venv-gpu/.cuda: $(VENV)/.dev
	rm -rf .venv-gpu
	version=$$($(BIN)/python -c "import jaxlib.version as v; print(v.__version__)") && \
	$(BIN)/pip install --quiet --no-compile --no-deps --target .venv-gpu \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version "nvidia-cuda-nvcc==13.0.*" "nvidia-nvvm==13.0.*"
	touch $@
