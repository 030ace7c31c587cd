PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-quick lint figures benchmark test-install test-lowest

demo: .venv/with-test
	$(BIN)/bbjax sweep --T 1,5,10,20 --plot demo.png

test: .venv/with-test
	$(BIN)/python -m compileall -q bbjax
	$(BIN)/pytest -n 2

test-quick: .venv/with-test
	$(BIN)/python -m compileall -q bbjax
	$(BIN)/pytest -n 2 -m quick

lint: .venv/with-lint .venv/with-experiments
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports
	$(BIN)/mypy

figures: .venv/with-experiments
	for script in experiments/figure_*.py experiments/study_*.py; do $(BIN)/python $$script || exit; done

benchmark: .venv/with-experiments
	$(BIN)/python experiments/benchmark.py

test-install:
	PYTHON=$(PYTHON) bash .ci/install

test-lowest:
	PYTHON=$(PYTHON) bash .ci/lowest

.venv/with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
