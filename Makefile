PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs benchmark live

demo: .venv/installed
	$(BIN)/stormgrid demo

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/python docs/generate.py
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --nitpicky docs site

# namespaces.py is left out, since it needs root.
BENCHMARKS := kernel classes median forest methods imperviousness impervious water \
	intervals outfalls removal_rates drainage gauges routing priorities change history pucallpa \
	looks continent remote whole_run

benchmark: .venv/installed-dev
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit; done

# Uses the real public catalogs. LIVE=--requester-pays also reads the files that AWS bills for.
live: .venv/installed
	$(BIN)/python benchmarks/live.py $(LIVE)

# A current pip installs twice as fast as the one that comes with Python 3.11.
$(BIN)/python:
	$(PYTHON) -m venv --upgrade-deps .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# The demo's wheel is fetched here, and never installed, so that the tests need no network.
.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	$(BIN)/python -c 'from stormgrid.commands.demo.data import download_wheel; download_wheel(".venv/demo-wheel")'
	touch $@ .venv/installed
