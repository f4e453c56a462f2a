# Needs Python 3.11 or later. Everything else is installed into $(VENV).
PYTHON ?= python3
VENV ?= .venv
# Extra arguments for the demo, pytest or the benchmarks: make demo ARGS="--seconds 30"
ARGS ?=
JOBS ?= 2

BIN := $(VENV)/bin
PINS := deploy/constraints.txt
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint bench soak

demo: $(VENV)/.installed
	$(BIN)/gridhelm demo $(ARGS)

test: lint
	$(BIN)/pytest -n $(JOBS) --dist worksteal -ra $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

soak: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.soak $(ARGS)

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

# A Python or a platform for which a pinned version has no wheel gets the newest versions that
# pyproject.toml allows, rather than a compiler error. CI takes the pins or fails.
define install
	@echo "Installing $(1) into $(VENV); this takes a minute or two, once."
	@$(PIP) --constraint $(PINS) --only-binary :all: --editable '$(1)' || { \
		test -z "$$GRIDHELM_REQUIRE_PINS" && \
		echo "The versions in $(PINS) did not install here. Trying without them." && \
		$(PIP) --prefer-binary --editable '$(1)'; }
	@touch $@
endef

$(VENV)/.installed: pyproject.toml $(PINS) | $(BIN)/pip
	$(call install,.)

$(VENV)/.installed-dev: pyproject.toml $(PINS) | $(BIN)/pip
	$(call install,.[dev])
	@touch $(VENV)/.installed

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit(sys.argv[1])' \
		"gridhelm needs Python 3.11 or later. Name one: make PYTHON=python3.12"
	$(PYTHON) -m venv $(VENV)
