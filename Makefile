PYTHON ?= python3
BIN := .venv/bin

# CUDA 13 needs driver 580 and a card of sm_75, so the oldest card and the driver choose the extra.
# A driver too old for CUDA 12 (525), or a card before sm_70, gets none.
CHOOSE_EXTRA := /^[0-9]/ { n++; if ($$1 + 0 < 525 || $$2 + 0 < 7) old++; \
	else if ($$1 + 0 < 580 || $$2 + 0 < 7.5) twelve++ } \
	END { if (n > old) print twelve ? "cuda12" : "cuda" }
ifeq ($(origin EXTRAS),undefined)
EXTRAS := $(shell nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader \
	2> /dev/null | awk -F, '$(CHOOSE_EXTRA)')
endif
# The docs' figures were measured with 2.13.0. 2.10.0 is the last default build for CUDA 12.
TORCH ?= $(if $(findstring cuda12,$(EXTRAS)),torch==2.10.0,torch==2.13.0)

.PHONY: sweep test test-slow lint notebooks docs which-torch

sweep: .venv/installed
	$(BIN)/python -m torchpol +experiment=pdl_sweep $(ARGS)

test: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 -m 'not slow' $(ARGS)

# pytest exits with 5 when it selects no test.
test-slow: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 -m slow $(ARGS) || test $$? = 5

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter execute notebooks/*.ipynb

# It fails on a broken link or anchor.
docs: .venv/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

which-torch:
	@echo '$(TORCH)'

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "torchpol needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet '$(TORCH)'
	$(BIN)/pip install --quiet --editable '.$(if $(EXTRAS),[$(EXTRAS)])' '$(TORCH)'
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

.venv/installed-docs: .venv/installed
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@
