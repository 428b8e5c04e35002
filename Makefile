PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

# Most of the test tools' modules are never imported, so each is compiled at its first use, and then kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-lowest check check-deploy docs bench programs

demo: .venv/.product
	$(BIN)/gridrisk demo $(ARGS)

test: .venv/.tools programs
	@# Once, and not in each of pytest's processes.
	@$(BIN)/python -c 'from gridrisk_engine.warmup import warm_up_plans; warm_up_plans()'
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

test-quick: .venv/.tools
	@$(BIN)/python -c 'from gridrisk_engine.warmup import warm_up_plans; warm_up_plans()'
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet -m "not slow" $(ARGS)

# The quick tests, with the lowest version that pyproject.toml declares of each dependency.
# Kernels are compiled again for another numpy, and must not replace the usual ones.
test-lowest: export NUMBA_CACHE_DIR := $(CURDIR)/.venv/lowest-kernels
test-lowest: .venv/.tools
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --only-binary :all: --extra all \
		--output-file $(LOWEST)/versions.txt pyproject.toml >/dev/null
	$(BIN)/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/versions.txt --editable '.[dev]'
	@$(LOWEST)/bin/python -c 'from gridrisk_engine.warmup import warm_up_plans; warm_up_plans()'
	$(LOWEST)/bin/pytest --numprocesses 2 --dist worksteal --quiet -m "not slow" $(ARGS)

check-deploy: .venv/.tools .venv/deploy-tools
	$(BIN)/python tests/deploy_tools.py .venv/deploy-tools/bin

.venv/deploy-tools: | $(BIN)/python
	micromamba create --quiet --yes --prefix $(CURDIR)/$@ --override-channels --channel conda-forge \
		etcd kubernetes-server kubernetes-client docker-compose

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
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 15) or sys.exit("Python 3.11 to 3.14 is needed: make PYTHON=python3.11")'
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
