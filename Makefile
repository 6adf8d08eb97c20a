PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
# More arguments for pytest, as in: make test PYTEST="tests/ingest -x"
PYTEST ?=
run_tests = PYTHONDONTWRITEBYTECODE= $(1)/pytest --quiet -n auto --dist worksteal -m $(2) $(PYTEST)

.PHONY: demo test test-long test-lowest lint

demo: .venv/installed
	$(BIN)/gaugebook demo

test: .venv/installed-dev
	$(call run_tests,$(BIN),"not long")

test-long: .venv/installed-dev
	$(call run_tests,$(BIN),long)

# The quick tests, with the oldest version of each dependency that pyproject.toml allows.
# Those old versions call what their own, newer dependencies have deprecated, which is no fault of Gaugebook's.
test-lowest: $(LOWEST)/installed
	$(call run_tests,$(LOWEST)/bin,"not long") -W ignore::DeprecationWarning -W ignore::PendingDeprecationWarning

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@ .venv/installed

# The test tools have no lower bounds, so they are resolved in a second step, as new as the first allows.
$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct \
		--extra postgres --extra opcua --extra gas --output-file $(LOWEST)/lowest.txt pyproject.toml
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/lowest.txt --editable ".[dev]"
	touch $@
