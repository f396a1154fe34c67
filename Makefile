PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml CMakeLists.txt $(wildcard kernels/*/*.h kernels/cpu/*.cpp)
# `make headers` writes the arguments.h files.
FORMATTED := $(filter-out %/arguments.h,$(wildcard kernels/*/*))
# Many tests start Python anew, which without bytecode compiles every library again.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses 2

.PHONY: demo test exhaustive quick lint format headers wheel oldest benchmarks quality paper

demo: $(VENV)/.installed
	$(BIN)/nkm-gpu demo --lab -o out/demo --overwrite

test: $(VENV)/.installed-dev
	$(PYTEST) --dist worksteal -m 'not exhaustive'

exhaustive: $(VENV)/.installed-dev
	$(PYTEST) -m exhaustive

quick: $(VENV)/.installed-dev
	$(PYTEST) --dist worksteal -m 'not slow' --quiet

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(FORMATTED)

format: $(VENV)/.installed-dev
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(FORMATTED)

# The C++ structs of the kernels' arguments, from their Python classes.
headers: | $(VENV)/.installed
	$(BIN)/python -m nkm_gpu.backends.kernels.headers

# A wheel for any x86-64 machine, in dist/.
wheel: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m build --wheel --no-isolation -C cmake.define.NKM_PORTABLE=ON -C build-dir=build/portable

# The readers' and commands' tests with the oldest declared version of every direct dependency, in an environment of their own.
oldest: | $(BIN)/python
	$(PYTHON) -m venv --clear build/oldest
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml > build/oldest/pins.txt
	build/oldest/bin/pip install --quiet --requirement build/oldest/pins.txt pydicom==3.0.1 pytest pytest-xdist --editable .
	build/oldest/bin/pytest --numprocesses 2 -m 'not slow' --quiet tests/importers tests/physics tests/cli/test_commands.py

# These three rewrite their tables and figures in docs/.
benchmarks: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.speed --write
	$(BIN)/python -m benchmarks.volumes --write
	$(BIN)/python -m benchmarks.cuda_counts --write
	$(BIN)/python -m benchmarks.cuda_resources --write
	$(BIN)/python -m benchmarks.cuda_instructions --write

quality: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.quality --write
	$(BIN)/python -m benchmarks.agents --write
	$(BIN)/python -m benchmarks.survey --write
	$(BIN)/python -m benchmarks.survey --flawed --write
	$(BIN)/python -m benchmarks.flaws --write

paper: $(VENV)/.installed
	$(BIN)/python -m benchmarks.paper configs/paper.yaml --write

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Building inside the environment lets later builds reuse the compiled kernels.
$(VENV)/.installed: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet scikit-build-core cmake ninja
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pip install --quiet --no-build-isolation --editable .
	touch $@

# Little of these large packages is ever imported, so it is not compiled ahead.
$(VENV)/.installed-dev: $(VENV)/.installed
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pip install --quiet --no-compile --no-build-isolation --editable '.[dev]'
	touch $@
