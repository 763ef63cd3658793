# Each target sets up what it needs in $(VENV). To use another Python:
#     make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXAMPLES := $(filter-out examples/gallery.py,$(wildcard examples/*.py))

.PHONY: demo examples test lint bench bench-quick docs
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-examples
	$(BIN)/python examples/demo.py

examples: $(VENV)/has-examples
	for example in $(EXAMPLES); do $(BIN)/python $$example || exit; done

# The tests are many and small, so processes use the cores better than BLAS threads do.
test: $(VENV)/has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/run.py

bench-quick: $(VENV)/has-bench
	$(BIN)/python benchmarks/run.py --quick

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build -q -E -W docs output/docs

$(VENV)/has-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
