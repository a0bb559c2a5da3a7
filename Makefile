PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
# With ruff on the PATH, the API's long signatures are wrapped.
MANUAL := NO_MKDOCS_2_WARNING=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict

.PHONY: demo test long-tests examples lint bench docs messages lowest

demo: .venv/installed
	$(BIN)/mapcube demo

test: lint
	$(BIN)/python -m compileall -q mapcube
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile -m "not long"

long-tests: .venv/installed-dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile -m long

examples: .venv/installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m validation.examples $(ONLY)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(MANUAL)

docs: .venv/installed-dev
	$(BIN)/python docs/generate_config.py
	$(MANUAL)

messages: .venv/installed
	$(BIN)/python -m tools.catalogues

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ONLY)

# The oldest release of each library that pyproject.toml allows, in an environment of its own.
lowest: build/lowest/installed
	rm -rf build/lowest-run
	build/lowest/bin/python -m mapcube demo --output build/lowest-run
	build/lowest/bin/python -m mapcube export build/lowest-run --to build/lowest-run/export

build/lowest/installed: pyproject.toml
	$(PYTHON) -m venv --clear build/lowest
	sed -n '/^dependencies = /,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml >build/lowest/oldest.txt
	build/lowest/bin/pip install --quiet --disable-pip-version-check --no-compile --only-binary :all: --requirement build/lowest/oldest.txt
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

# CuPy itself is tested, with a GPU or without. The gpu extra would add gigabytes of CUDA's libraries.
.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable ".[dev,docs,s3,slurm]" cupy-cuda12x
	touch $@ .venv/installed
