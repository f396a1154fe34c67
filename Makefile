PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml CMakeLists.txt $(wildcard kernels/*.h kernels/cpu/*)

.PHONY: demo test lint benchmarks quality paper

demo: $(VENV)/.installed
	$(BIN)/nkm-gpu demo -o out/demo --overwrite

test: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# These three rewrite their tables and figures in docs/.
benchmarks: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.speed --write

quality: $(VENV)/.installed
	$(BIN)/python -m benchmarks.quality --write

paper: $(VENV)/.installed
	$(BIN)/python -m benchmarks.paper configs/paper.yaml --write

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Building inside the environment lets later builds reuse the compiled kernels.
$(VENV)/.installed: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet scikit-build-core nanobind cmake ninja
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pip install --quiet --no-build-isolation --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pip install --quiet --no-build-isolation --editable '.[dev]'
	touch $@
