PYTHON ?= python3
VENV ?= .venv
# The extra that the tests install.
EXTRA ?= test
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := $(BIN)/python -m pytest -n 2

.PHONY: demo notebooks test test-proofs test-examples test-arviz test-pandas test-jax test-slow lint

demo: $(VENV)/.installed
	$(BIN)/cytobayes demo

# Run the notebooks, and store them with their outputs.
notebooks: $(VENV)/.installed-$(EXTRA)
	$(BIN)/python notebooks/refresh.py

test: $(VENV)/.installed-$(EXTRA)
	$(PYTEST) --dist loadfile -m "not slow"

# Neighbouring tests share their draws, so each worker takes a run of them; one that is idle takes over the other's last.
test-proofs: $(VENV)/.installed-$(EXTRA)
	$(PYTEST) --dist worksteal -m proof

# The longest come first, so that neither worker ends alone.
test-examples: $(VENV)/.installed-$(EXTRA)
	$(PYTEST) --dist load --maxschedchunk 1 -m example tests/test_notebooks.py tests/test_manual.py tests/experiments/test_studies.py

# Those tests of `test` and `test-examples` that must be repeated with the other major version of ArviZ.
test-arviz: $(VENV)/.installed-$(EXTRA)
	$(PYTEST) --dist loadfile -m "arviz and (example or not slow)"

# The tables that are read and saved, which must be repeated with the other major version of pandas.
test-pandas: $(VENV)/.installed-$(EXTRA)
	$(PYTEST) --dist loadfile -m "not slow" tests/cytometry/readers tests/cytometry/metadata tests/gating/storage/test_saved_run.py

# What reaches into JAX's internals, which must be repeated with its newest version.
test-jax: $(VENV)/.installed-$(EXTRA)
	$(PYTEST) -m "not slow" tests/inference/test_programs.py tests/inference/test_compiled.py

test-slow: $(VENV)/.installed-$(EXTRA)
	$(PYTEST) --dist worksteal -m "slow and not proof and not example"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cytobayes needs Python 3.11 or later; set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[flowjo]'
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	touch $@
