PYTHON ?= python3
# The release that the docs' figures were measured with.
TORCH ?= torch==2.13.0
EXTRAS ?= $(if $(shell command -v nvidia-smi),cuda)
BIN := .venv/bin

.PHONY: sweep test test-slow lint notebooks

sweep: .venv/installed
	$(BIN)/python -m torchpol +experiment=pdl_sweep $(ARGS)

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 -m 'not slow' $(ARGS)

# pytest exits with 5 when it selects no test.
test-slow: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 -m slow $(ARGS) || test $$? = 5

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter execute notebooks/*.ipynb

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "torchpol needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet '$(TORCH)'
	$(BIN)/pip install --quiet --editable '.$(if $(EXTRAS),[$(EXTRAS)])'
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
