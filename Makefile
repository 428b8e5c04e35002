PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

# Most of the test tools' modules are never imported, so each is compiled at its first use, and then kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick check docs bench programs

demo: .venv/.product
	$(BIN)/gridrisk demo $(ARGS)

test: .venv/.tools programs
	@# Once, and not in each of pytest's processes.
	@$(BIN)/python -c 'from gridrisk_engine.warmup import warm_up_plans; warm_up_plans()'
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

test-quick: .venv/.tools
	@$(BIN)/python -c 'from gridrisk_engine.warmup import warm_up_plans; warm_up_plans()'
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet -m "not slow" $(ARGS)

check: .venv/.tools node_modules/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	node_modules/.bin/biome check --error-on-warnings --no-errors-on-unmatched
	$(BIN)/python .ci/check_javascript_types.py

docs: .venv/.tools
	$(BIN)/mkdocs build

bench: .venv/.tools
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/run.py $(ARGS)

# The tests start these real programs. Without one its tests are skipped, or in CI they fail.
programs:
	@sh .ci/install-tools mosquitto:mosquitto prometheus:prometheus systemd-analyze:systemd chromium:chromium curl:curl

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/.tools: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile --editable '.[dev]'
	@touch .venv/.product $@

node_modules/.tools: package.json
	@sh .ci/install-tools npm:npm
	npm install --no-audit --no-fund --loglevel error
	@touch $@
