# Each target sets up what it needs in $(VENV). It takes only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 8

# The tests that depend on how XLA compiles. `--quick` turns most of its optimisations off.
COMPILED := tests/boundary/test_as_users_compile.py tests/boundary/test_compiled_code.py tests/boundary/test_fusion.py \
	tests/boundary/test_powers.py tests/core/test_batching.py \
	tests/traffic/test_assign.py tests/traffic/test_hint.py

.PHONY: demo test test-slow test-compiled lint docs bench

demo: $(VENV)/.has-core
	$(BIN)/python examples/cournot.py

test: $(VENV)/.has-test
	$(PYTEST) --quick -m "not slow" --dist loadfile --no-loadscope-reorder $(TESTS)
	$(if $(TESTS),,$(PYTEST) --dist worksteal tests/boundary/test_as_users_compile.py)

test-slow: $(VENV)/.has-test
	$(PYTEST) --quick -m slow --dist worksteal $(TESTS)

test-compiled: $(VENV)/.has-test
	$(PYTEST) -m "not slow" --dist worksteal $(COMPILED)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A broken link, or any other warning, fails the build.
docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs/_site \
		--doctree-dir build/doctrees . build/site
	@echo "The manual is in build/site/index.html"

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(BENCHMARKS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
