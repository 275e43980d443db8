PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv

.PHONY: setup demo up test quick bench lint references lock

setup: .venv/.installed

# uv installs in seconds what pip takes minutes for, so pip only fetches uv.
.venv/.installed: requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("DataFlow needs Python 3.11 or later: make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "$$(grep '^uv==' requirements.lock)"
	$(UV) pip install --quiet --python $(BIN)/python --compile-bytecode -r requirements.lock
	$(UV) pip install --quiet --python $(BIN)/python --no-deps --editable .
	$(BIN)/python -m compileall -q dataflow_core operators
	touch $@

demo: setup
	@$(BIN)/dataflow demo

up: setup
	@$(BIN)/dataflow up

test: setup
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

quick: setup
	$(BIN)/pytest -n 2 -m "not slow"

# csp and mlforecast need an older pandas, so they get an environment of their own.
.venv/peers/.installed: benchmarks/peers.lock | setup
	$(UV) venv --quiet --allow-existing --python $(BIN)/python .venv/peers
	$(UV) pip install --quiet --python .venv/peers/bin/python -r benchmarks/peers.lock
	touch $@

bench: setup .venv/peers/.installed
	@$(BIN)/python benchmarks/batch.py
	@$(BIN)/python benchmarks/streaming.py .venv/peers/bin/python
	@$(BIN)/python benchmarks/refit.py .venv/peers/bin/python
	@$(BIN)/python benchmarks/overheads.py
	@$(BIN)/python benchmarks/accuracy.py .venv/peers/bin/python
	@$(BIN)/python benchmarks/forecast_scale.py

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

references: setup
	$(BIN)/python -m tests.references

lock: setup
	$(UV) pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file requirements.lock
