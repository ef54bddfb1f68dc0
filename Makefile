PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs test test-slow test-lowest test-newest lint

demo: .venv/core
	$(BIN)/jaxlrr demo

docs: .venv/dev
	$(BIN)/python -m experiments.reference output/api

test: .venv/dev
	$(BIN)/pytest -n 2 -m "not slow" $(ARGS)

# The manual's examples, new processes, the benchmark data's results, the soaks, and the tests that
# compile for longest. CI runs these too.
test-slow: .venv/dev
	$(BIN)/pytest -n 2 -m slow $(ARGS)

# All the tests, with each lower bound of pyproject.toml as an exact version. The checks of
# scikit-learn 1.6 need SCIPY_ARRAY_API beside anndata's dependencies.
test-lowest:
	$(PYTHON) -m venv .venv/lowest
	.venv/lowest/bin/pip install --quiet --editable ".[dev]" \
		$$(grep -v '^requires' pyproject.toml | grep -oE '[a-z0-9-]+>=[0-9.]+' | sed 's/>=/==/')
	SCIPY_ARRAY_API=1 .venv/lowest/bin/pytest -n 2 $(ARGS)

# All the tests on the newest JAX, which needs a newer Python than the oldest that we support.
NEWEST_PYTHON ?= python3.13
test-newest:
	$(NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/pip install --quiet --upgrade jax jaxlib --editable ".[dev]"
	.venv/newest/bin/pytest -n 2 $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev: .venv/core
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
