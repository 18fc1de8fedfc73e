PYTHON ?= python3
BIN := .venv/bin
FAULTS ?= 200
SEED ?= 1

.PHONY: install demo test test-kafka chaos lint bench schemas clean

# Compiled here, since under PYTHONDONTWRITEBYTECODE each command would compile the source again.
install: .venv/.dev
	$(BIN)/python -m compileall -q ledger consumers

.venv/.demo: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[demo]'
	touch $@

.venv/.dev: .venv/.demo
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: .venv/.demo
	$(BIN)/python -m consumers.demo

test: install
	$(BIN)/pytest -q -n 3 --dist loadfile

test-kafka: install
	$(BIN)/python -c 'from tests.consumers.apache import jars; jars()'
	WESM_TEST_BROKER=apache $(BIN)/pytest -q -n 2 --dist loadfile tests/consumers tests/deploy

chaos: install
	$(BIN)/python -m tests.chaos $(FAULTS) $(SEED)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python -m benchmarks $(ONLY)

schemas: install
	$(BIN)/python -m ledger.messages.schemas schemas

clean:
	rm -rf .demo .bench .kafka build dist
