# Every target makes its own virtual environment first. Pick the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST = $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal
PAPERS := mg-lstd alp parking samw spar
PAPER = $(BIN)/adprun paper $(1) $(if $(filter-out 0,$(QUICK)),--quick) $(ARGS)

.PHONY: run test test-slow test-all lint docs oldest bench papers leaderboard testbeds $(PAPERS)

run: $(VENV)/.has-core
	$(BIN)/adprun $(or $(ARGS),env=bdp algo=mg_lstd)

test: $(VENV)/.has-dev
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: $(VENV)/.has-dev
	$(PYTEST) -m slow $(ARGS)

test-all: $(VENV)/.has-dev
	$(PYTEST) $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual as a site, in outputs/site. A broken link is an error.
docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs $(or $(ARGS),build)

# A job of each kind, on the oldest versions that pyproject.toml allows.
oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-oldest/pins
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/pins .
	.venv-oldest/bin/adprun -m env=bdp algo=exact,lp,alp,mg_lstd,lagrangian report=false
	.venv-oldest/bin/adprun env=lost_sales env.lead_time=2 algo=rollout_pi algo.effort=0.02
	.venv-oldest/bin/adprun env=tabular env.path=experiments/data/press.csv env.discount=0.9

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(PAPERS) leaderboard: $(VENV)/.has-core
	$(call PAPER,$@)

testbeds: $(VENV)/.has-core
	$(call PAPER,$@) $(if $(AIRLINES),--data '$(AIRLINES)')

papers: $(VENV)/.has-core
	$(call PAPER,all)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; v = sys.version_info; (3, 11) <= v < (3, 15) or sys.exit( \
		"adprun needs Python 3.11 to 3.14, not %d.%d. Name one, as in: make run PYTHON=python3.13" % v[:2])'
	$(PYTHON) -m venv $(VENV)

# A stamp for each set of extras.
$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt \
		--editable '.$(if $(filter-out core,$*),[$*])'
	touch $@
