PYTHON ?= python3
# The integration tests mostly wait, so they are shared out among this many clusters.
CLUSTERS ?= 3
SEED ?= 1
BIN := .venv/bin
INSTALLED := .venv/.installed
PIP := $(BIN)/pip install --quiet --disable-pip-version-check
PACKAGES := --requirement requirements.txt --editable .

.PHONY: help install demo test lint unit simulation integration test-live simulate sabotage soak necessity mutate bench up down stop-operator start-operator kind generate lock

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-15s %s\n", $$1, $$2 }' Makefile

install: $(INSTALLED) ## Set up .venv

$(INSTALLED): pyproject.toml requirements.txt
	@$(PYTHON) -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
		|| { echo "Install Python 3.11 or later with its venv module, or name one: make PYTHON=python3.12" >&2; exit 2; }
	@echo "Setting up .venv (about half a minute)" >&2
	@$(PYTHON) -m venv .venv
	@$(PIP) --no-compile --constraint requirements.txt uv
	@# uv is many times faster, but only pip follows a mirror or CA that is set in pip's configuration.
	@$(BIN)/uv pip install --quiet --python $(BIN)/python $(PACKAGES) || { echo "Trying pip instead" >&2; $(PIP) $(PACKAGES); }
	@# Most of kubernetes is never imported, so an import compiles the part that is.
	@$(BIN)/python -m compileall -qq -j0 -x '/site-packages/(kubernetes|mypyc?|pip|setuptools)/' operator .venv/lib || true
	@PYTHONDONTWRITEBYTECODE= $(BIN)/python -c 'import gbac.controller.main'
	@touch $@

demo: install ## Walk through the product on real servers, then clean up
	@exec $(BIN)/python -m tests.testbed demo

test: lint unit simulation integration ## Run lint, types, the unit tests, the simulation and the integration tests

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

unit: install
	$(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal tests/unit

simulation: install
	PYTHONHASHSEED=0 $(BIN)/pytest -q --numprocesses 2 --dist worksteal tests/simulation

integration: install
	@$(BIN)/python -m tests.testbed build
	$(BIN)/pytest -q --numprocesses $(CLUSTERS) --dist worksteal tests/integration

test-live: install ## Run the broker contract against the cluster in CONNECTION=file.yaml
	@test -f "$(CONNECTION)" || { echo "Name a file with a ClusterConnection and its Secrets: CONNECTION=..." >&2; exit 2; }
	GBAC_LIVE="$(CONNECTION)" $(BIN)/pytest -q tests/integration/test_contract.py

simulate: install ## Run the simulation with FAULTS faults from SEED
	$(BIN)/python -m tests.simulation --faults $(or $(FAULTS),2000) --seed $(SEED)

sabotage: install ## Plant each known fault in turn, and fail unless random worlds from SEED find it
	$(BIN)/python -m tests.simulation.sabotage --seed $(SEED)

soak: install ## Run the fault suite on real servers with FAULTS faults (about 15 minutes)
	@$(BIN)/python -m tests.testbed build
	GBAC_FAULTS=$(or $(FAULTS),200) GBAC_SEED=$(SEED) $(BIN)/pytest -q -rP tests/integration/test_soak.py

necessity: install ## Show that real applications need each ACL that gbac create gives them (about 10 minutes)
	$(BIN)/python -m tests.necessity

mutate: install ## Try MUTANTS small faults from SEED against the unit tests
	@$(PIP) --constraint requirements.txt --editable '.[mutate]'
	PYTHONHASHSEED=0 $(BIN)/python -m tests.mutation --mutants $(or $(MUTANTS),200) --seed $(SEED)

bench: install ## Measure the operator and the commands beside their baselines
	@$(PIP) --constraint requirements.txt --editable '.[bench]'
	@exec $(BIN)/python -m benchmarks $(OPTIONS)

up: install ## Start the demo's cluster, empty, and leave it running
down: install ## Stop it
stop-operator: install ## Stop its operator alone
start-operator: install ## Start its operator again
up down stop-operator start-operator:
	@exec $(BIN)/python -m tests.testbed $@

kind: ## Put the image, the chart and a Redpanda on kind (needs Docker)
	@scripts/kind.sh

generate: install ## Generate the CRDs, the JSON Schemas and the references
	$(BIN)/python scripts/generate.py

lock: install ## Pin the dependencies in requirements.txt
	$(BIN)/uv pip compile --quiet pyproject.toml --extra dev --universal --python-version 3.11 --no-annotate \
		--custom-compile-command "make lock" --output-file requirements.txt
