PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-long lint wheel bench

demo: $(VENV)/.run
	$(BIN)/hwsim demo $(if $(KEEP),--keep-running)

# The tests of the service mostly wait on other processes, so more workers than cores is faster.
# They start hundreds, which would each compile the sources where PYTHONDONTWRITEBYTECODE is set.
test: MARKS = not long
test-long: MARKS = long
test test-long: $(VENV)/.dev
	$(BIN)/python -m compileall -q flickerd hwsim
	$(BIN)/pytest --numprocesses 3 --dist worksteal --quiet -m "$(MARKS)"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: $(VENV)/.run
	PYTHON=$(abspath $(BIN)/python) bash .ci/wheel

bench: $(VENV)/.bench
	$(BIN)/python -m compileall -q flickerd hwsim
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/archive.py
	$(BIN)/python benchmarks/live.py --seconds 30

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	touch $@ $(VENV)/.run
