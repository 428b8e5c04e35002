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

check: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.tools
	$(BIN)/mkdocs build

bench: .venv/.tools
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/run.py $(ARGS)

programs:
	@sh .ci/install-tools

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/.tools: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile --editable '.[dev]'
	@touch .venv/.product $@
