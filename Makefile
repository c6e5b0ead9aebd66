# Each target sets up what it needs in $(VENV). To use another: make test VENV=path/to/venv
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.xshooter-installed

.PHONY: demo test bench validation lint docs installs

demo: $(INSTALLED)
	$(BIN)/xshooter demo --output demo

test: $(INSTALLED)-dev
	$(BIN)/python -m pytest -p no:benchmark -n auto --maxprocesses 4 --dist loadfile $(ARGS)

bench: $(INSTALLED)-dev
	$(BIN)/python -m pytest benchmarks $(ARGS)

validation: $(INSTALLED)-dev
	$(BIN)/python -m benchmarks.validation

lint: $(INSTALLED)-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(INSTALLED)-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

installs:
	PYTHON=$(PYTHON) .ci/installs

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(INSTALLED)-dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(INSTALLED)

$(INSTALLED)-docs: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ $(INSTALLED)
