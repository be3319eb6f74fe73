PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test slow-tests lint notebooks refresh-notebooks

demo: $(READY)
	$(BIN)/python -m sclearn_torch._demo

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not notebook and not slow"

slow-tests: $(READY)
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

notebooks: $(READY)
	$(BIN)/pytest -q -n 2 -m notebook tests/test_notebooks.py

refresh-notebooks: $(READY)
	$(BIN)/python -m tests.notebooks

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The pins go in first, so that the project's wider ranges find them satisfied.
$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements-dev.txt
	$(BIN)/pip install --quiet -e .
	touch $@
