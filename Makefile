PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed
DIST ?= dist
PYTEST := $(BIN)/python -m pytest
SIDE_BY_SIDE := --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
STUDIES := $(shell ls config/studies/*.yaml | xargs -n 1 basename | sed 's/.yaml$$//' | paste -sd , -)

# Without cached bytecode, every process would spend a second on compiling jmsim's source.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: all studies install check test test-slow test-slurm test-install lint docs docs-refresh bench wheel pins schema

# Pass Snakemake more with ARGS: make ARGS='--config replicates=20'
all: $(READY)
	$(BIN)/snakemake --cores all $(ARGS)

# Every bundled study, and not only those of config/config.yaml, with the optional methods.
studies: $(READY)
	$(BIN)/snakemake --cores all --config "studies=[$(STUDIES)]" optional=true $(ARGS)

install: $(READY)

$(READY): pyproject.toml envs/pins.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint envs/pins.txt --editable '.[dev]'
	touch $@

# What to run before a commit: lint, the quick tests, all twins and one workflow.
check: lint
	$(PYTEST) $(SIDE_BY_SIDE) -m 'not slow or check' $(ARGS)

test: $(READY)
	$(PYTEST) $(SIDE_BY_SIDE) $(ARGS)

# Whole workflows, whole studies, the manual's examples and other long checks.
test-slow: $(READY)
	$(PYTEST) $(SIDE_BY_SIDE) -m 'slow and not slurm and not install' $(ARGS)

test-slurm: $(READY)
	$(PYTEST) -m slurm tests/workflow $(ARGS)

test-install: $(READY)
	$(PYTEST) -m install tests/workflow $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

# The manual, as a site that works offline: open build/site/index.html. It runs the tutorials, and
# fails on a stale output or a broken link.
docs: $(READY)
	rm -rf build/figures build/site build/doctrees
	$(BIN)/python -m tests.manual tutorials
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees . build/site

# Rewrite the manual's stale outputs, and its figures. For one page: ARGS=docs/fitting.md
docs-refresh: $(READY)
	$(BIN)/python -m tests.manual refresh $(ARGS)

bench: $(READY)
	$(BIN)/python -m tests.benchmarks $(ARGS)

# A wheel in dist/ with machine code for a baseline CPU, so that its first fit need not compile.
wheel: $(READY)
	trap 'rm -rf jmsim/_machine_code' EXIT; \
	JMSIM_CACHE_DIR=jmsim/_machine_code $(BIN)/jmsim compile --portable $(ARGS) && \
	$(BIN)/python -m hatchling build --target wheel --directory $(DIST)

schema: $(READY)
	$(BIN)/jmsim schema study > config/study.schema.json

# Pin what .venv holds now.
pins:
	$(BIN)/python -m pip freeze --exclude-editable > envs/pins.txt
