VENV ?= .venv
ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := $(VENV)/Scripts
EXE := .exe
else
PYTHON ?= python3
BIN := $(VENV)/bin
endif
TOUCH := $(BIN)/python -c "import pathlib, sys; [pathlib.Path(name).touch() for name in sys.argv[1:]]"
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
FAST := tests/protocols tests/scoring tests/study tests/analysis tests/test_architecture.py \
	$(addprefix tests/data/test_,events.py event_files.py named_events.py preprocess.py tables.py) \
	tests/models/test_models.py tests/training/test_training.py tests/sweep/test_sweeps.py

.PHONY: demo test test-fast coverage lint docs setup

demo: $(VENV)/.runtime
	$(BIN)/p300lit run quickstart

test: setup
	$(PYTEST)

test-fast: export P300LIT_DATA :=
test-fast: setup
	$(PYTEST) $(FAST)

coverage: setup
	$(PYTEST) --cov p300lit --cov-report term-missing:skip-covered

docs: setup
	$(BIN)/mkdocs build --strict

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

setup: $(VENV)/.dev

$(BIN)/python$(EXE):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/python$(EXE)
	$(INSTALL) --editable .
	$(TOUCH) $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python$(EXE)
	$(INSTALL) --editable ".[dev]"
	$(TOUCH) $@ $(VENV)/.runtime
