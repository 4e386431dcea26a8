PYTHON ?= python3
BIN := .venv/bin
# Installs skip byte-compiling, so imports must be free to cache it: every worker process would pay otherwise.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench clean

demo: .venv/plot.ready
	$(BIN)/dtl run pipelines/terrain.yaml

test: .venv/test.ready
	$(BIN)/python tests/warm_up.py
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: .venv/lint.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/plot.ready
	$(BIN)/pip install --quiet --no-compile cgal shull triangle startinpy
	$(BIN)/python benchmarks/speed.py

clean:
	rm -rf .venv output

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dtl-dist needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/%.ready: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
