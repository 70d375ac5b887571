PYTHON ?= python3
SCREENING_DATA ?= ../shared/data
BIN := .venv/bin
INSTALLED := .venv/.installed
ESLINT := .venv/eslint/node_modules
# Installs a Debian package where that is possible without asking, one at a time.
debian = ! command -v apt-get >/dev/null || [ "$$(id -u)" != 0 ] \
	|| DEBIAN_FRONTEND=noninteractive flock Makefile \
		sh -c 'apt-get update -qq && apt-get install -y -qq $(1) >/dev/null'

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
	@command -v chromium >/dev/null || $(call debian,chromium)
	-@command -v chromium-headless-shell >/dev/null || $(call debian,chromium-headless-shell)

$(ESLINT): | $(INSTALLED)
	@command -v npm >/dev/null || $(call debian,npm)
	@command -v npm >/dev/null || { echo "Linting the JavaScript needs npm: install Node.js."; exit 1; }
	npm install --silent --no-save --no-package-lock --prefix $(@D) eslint@9 @eslint/js@9 globals@16

lint: $(INSTALLED) $(ESLINT)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	NODE_PATH=$(abspath $(ESLINT)) $(ESLINT)/.bin/eslint --config tests/eslint.config.cjs screening

# Three workers fill two cores, since the browser's tests mostly wait. In the files' own order those
# come first. Spare BLAS threads would only spin on another test's core.
# Huge pages spare glibc most of its page faults on a night's arrays.
test:
	$(MAKE) --jobs 2 lint browser
	OPENBLAS_NUM_THREADS=1 GLIBC_TUNABLES=glibc.malloc.hugetlb=1 \
		$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder
