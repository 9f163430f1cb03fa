PYTHON ?= python3
BIN := .venv/bin
CUDA := $(shell nvidia-smi -L >/dev/null 2>&1 && echo cuda)
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e
WORKERS ?= 2

.PHONY: install demo test quick lint pins

install: .venv/installed

demo: .venv/installed
	$(BIN)/python launch.py --config configs/demo.py --workdir runs/demo

test: lint
	$(BIN)/pytest -n $(WORKERS) --dist loadgroup

quick: lint
	$(BIN)/pytest -n $(WORKERS) --dist loadgroup -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pins: .venv/installed-dev
	sed -i.old '2,$$d' constraints.txt && rm constraints.txt.old
	$(BIN)/pip freeze --exclude-editable | sed -e 's/+cpu$$//' -e '/^tensorflow_cpu/{p;s/_cpu//;}' >> constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.$(if $(CUDA),[cuda])'
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[dev$(if $(CUDA),$(shell echo ,cuda))]'
	touch $@ .venv/installed
