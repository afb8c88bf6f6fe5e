PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2

.PHONY: demo test test-proofs test-examples test-arviz test-slow lint

demo: $(VENV)/.installed
	$(BIN)/cytobayes demo

test: $(VENV)/.installed-test
	$(PYTEST) --dist loadfile -m "not slow"

# Neighbouring tests share their draws, so each worker takes a run of them; one that is idle takes over the other's last.
test-proofs: $(VENV)/.installed-test
	$(PYTEST) --dist worksteal -m proof

# The longest come first, so that neither worker ends alone.
test-examples: $(VENV)/.installed-test
	$(PYTEST) --dist load --maxschedchunk 1 -m example tests/test_notebooks.py tests/test_manual.py tests/experiments/test_studies.py

# Those tests of `test` and `test-examples` that must be repeated with the other major version of ArviZ.
test-arviz: $(VENV)/.installed-test
	$(PYTEST) --dist loadfile -m "arviz and (example or not slow)"

test-slow: $(VENV)/.installed-test
	$(PYTEST) --dist worksteal -m "slow and not proof and not example"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cytobayes needs Python 3.11 or later; set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[flowjo]'
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
