PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test test-all bench paper notebooks

demo: .venv/has-all
	$(BIN)/jaxpdmp demo --out figures/demo.png --overwrite

test: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-all: test
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

# The headline table. For more: make bench PARTS="estimating simulating", or PARTS=all
bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(PARTS)

paper: .venv/has-dev
	JAXPDMP_FIGURES="$(CURDIR)/figures" $(BIN)/jupyter-execute notebooks/2_the_paper.ipynb

notebooks: .venv/has-dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
