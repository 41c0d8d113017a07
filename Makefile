PYTHON ?= python3
BIN = .venv/bin
SIMULATOR = -q -n 2 --dist loadfile -m "not slow" tests/simulation tests/test_models.py

.PHONY: demo test test-ci test-defaults test-back-ends test-newest test-all gpu bench bench-gpu-compile docs images paper notebooks

demo: .venv/has-all
	$(BIN)/jaxpdmp demo --out figures/demo.png --overwrite

test: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-ci: test test-defaults
	$(BIN)/pytest -q -n 2 --dist loadfile -m ci --ignore tests/test_released.py

# The other targets lower XLA's optimization, to compile faster. This runs what users run.
test-defaults: .venv/has-dev
	JAXPDMP_DEFAULT_XLA=1 $(BIN)/pytest -q -n 2 --dist loadfile -m "ci or not slow" \
		tests/test_released.py tests/estimation/test_estimate.py tests/simulation/test_simulate.py

# The simulator's tests on XLA, and with the vectors of other processors; and many random programs.
test-back-ends: .venv/has-dev
	JAXPDMP_BACKEND=xla $(BIN)/pytest $(SIMULATOR)
	JAXPDMP_VECTOR_BYTES=16 $(BIN)/pytest $(SIMULATOR)
	JAXPDMP_VECTOR_BYTES=64 $(BIN)/pytest $(SIMULATOR)
	JAXPDMP_PROGRAMS=1000 $(BIN)/pytest -q tests/native/test_random_programs.py

# The newest JAX needs Python 3.12 or later: make test-newest PYTHON=python3.13
test-newest:
	$(PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --editable ".[dev]" jax
	JAX_CUSTOM_JVP3=1 JAX_REMAT3=1 .venv-newest/bin/pytest -q -n 2 --dist loadfile -m "ci or not slow"

test-all: test test-defaults test-back-ends
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

# The headline table. For more: make bench PARTS="estimating simulating", or PARTS=all
bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(PARTS)

# On an NVIDIA card: the tests that matter there, and the headline benchmarks.
gpu: export XLA_PYTHON_CLIENT_PREALLOCATE = false
gpu: .venv/has-gpu-bench
	$(BIN)/python -c 'import jax; jax.devices("gpu")'
	$(BIN)/jaxpdmp check
	JAXPDMP_GPU_KERNELS=1 JAXPDMP_DEFAULT_XLA=1 $(BIN)/pytest -q -n auto --maxprocesses 8 -m "not slow" \
		tests/native tests/simulation tests/estimation/test_estimate.py tests/test_online.py
	JAXPDMP_BACKEND=native $(BIN)/python -m benchmarks gpu

# Needs Linux and Python 3.12 or later, but no GPU: make bench-gpu-compile PYTHON=python3.13
bench-gpu-compile:
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --editable ".[gpu-compile]"
	.venv-gpu/bin/python -m benchmarks.accelerator

docs: .venv/has-docs
	rm -rf site docs/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees --fresh-env . site

images: .venv/has-all
	$(BIN)/python docs/draw_images.py

paper: .venv/has-dev
	JAXPDMP_FIGURES="$(CURDIR)/figures" $(BIN)/jupyter-execute notebooks/2_the_paper.ipynb

notebooks: .venv/has-dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
