PYTHON_VERSION := $(shell cat .python-version)
# A version or a path. uv finds that interpreter, or downloads it.
PYTHON ?= $(PYTHON_VERSION)
VENV ?= .venv
COMPILE ?= --compile-bytecode
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.ready
# The system's uv, if it runs here (a pyenv shim may not). The one in $(VENV) is deleted with it, so it does not count.
SYSTEM_UV := $(shell PATH="$(subst $(BIN):,,$(PATH))"; uv --version >/dev/null 2>&1 && command -v uv)
UV := $(or $(SYSTEM_UV),.uv/bin/uv)
export PATH := $(BIN):$(PATH)

.PHONY: install demo test test-system coverage lint bench docs pins

install: $(READY)

# Any python3 can install uv. It starts in /, because here a pyenv shim fails unless pyenv has .python-version's Python.
.uv/bin/uv:
	cd / && python3 -m venv --clear "$(CURDIR)/.uv"
	.uv/bin/python -m pip install --quiet uv

# This also replaces an environment of another Python version.
$(VENV)/bin/python$(PYTHON_VERSION): | $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON) $(VENV)

$(READY): pyproject.toml requirements.txt $(VENV)/bin/python$(PYTHON_VERSION) | $(UV)
	$(UV) pip install --quiet $(COMPILE) --python $(BIN)/python -r requirements.txt -e .
	$(BIN)/python -m compileall -q dags pipelines reports sql validation
	touch $@

demo: $(READY)
	$(BIN)/kilnledger demo demo

test: $(READY)
	$(BIN)/pytest -n auto --dist worksteal -m "not system"

# Needs Chromium, LibreOffice Calc, PostgreSQL and Redis: see .ci/run.
test-system: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile -m system

coverage: $(READY)
	$(BIN)/coverage run --branch --source dags,pipelines,reports,sql,validation -m pytest -m "not system"
	$(BIN)/coverage report --skip-covered --show-missing

# mypy and import-linter must see the checkout under the name it installs as.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/sqlfluff lint --processes 0 sql
	@set -e; view=$$(mktemp -d); trap 'rm -rf "$$view"' EXIT; mkdir "$$view/kilnledger"; \
	for package in dags pipelines reports sql validation; do ln -s "$(CURDIR)/$$package" "$$view/kilnledger/"; done; \
	ln -s "$(CURDIR)/benchmarks" "$$view/"; cd "$$view"; \
	$(BIN)/mypy --config-file "$(CURDIR)/pyproject.toml" --cache-dir "$(CURDIR)/.mypy_cache" -p kilnledger -p benchmarks; \
	$(BIN)/lint-imports --config "$(CURDIR)/pyproject.toml" --no-cache --no-logo

bench: $(READY)
	$(BIN)/python -m benchmarks.run $(ARGS)

docs: $(READY)
	$(BIN)/python -m kilnledger.pipelines.cli.dictionary > docs/reference/dictionary.md
	$(BIN)/python -m kilnledger.pipelines.cli.findings_reference > docs/reference/findings.md

# Keeps each pin that still fits. `make pins ARGS=--upgrade` takes the latest release of everything.
COMPILE_PINS = $(UV) pip compile --quiet --universal --no-header --no-annotate --python-version $(PYTHON_VERSION)
pins: | $(UV)
	$(COMPILE_PINS) $(ARGS) --all-extras pyproject.toml -o requirements.txt
	$(COMPILE_PINS) -c requirements.txt pyproject.toml -o requirements-verifier.txt
