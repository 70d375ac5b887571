PYTHON ?= python3
SCREENING_DATA ?= ../shared/data
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo models test lint browser

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "uv>=0.8,<1"
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable ".[dev]"
	$(BIN)/python -m compileall -q screening
	touch $@

demo: $(INSTALLED)
	$(BIN)/screening demo --out demo

# Needs the public data of docs/data.md in SCREENING_DATA. STAGE=NAME stops at that stage.
models: $(INSTALLED)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[rebuild]"
	ln -sfn "$(abspath $(SCREENING_DATA))" models/shipped/public
	cd models/shipped && PATH="$(abspath $(BIN)):$$PATH" dvc repro $(STAGE)

# The report's tests drive Chromium, and skip visibly where it cannot be installed.
browser:
	@command -v chromium >/dev/null || ! command -v apt-get >/dev/null || [ "$$(id -u)" != 0 ] \
		|| (apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq chromium >/dev/null)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

test: lint browser
	$(BIN)/pytest --numprocesses 2 --dist loadfile
