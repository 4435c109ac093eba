# Needs only Python 3.11+ and make. Each target installs the pins that it needs into .venv.
PYTHON ?= python3
INSTALL := $(PYTHON) -m pins.install
BIN := .venv/bin
# The tests start many processes, and without bytecode each takes seconds.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint chaos bench pins

demo:
	@$(INSTALL) .venv demo
	@$(BIN)/python -m sagaproject.demo $(ARGS)

test:
	@$(INSTALL) .venv demo dev
	@$(BIN)/pytest --numprocesses 3 --dist worksteal $(ARGS)

lint:
	@$(INSTALL) .venv demo dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python manage.py makemigrations --check --dry-run

chaos:
	@$(INSTALL) .venv demo dev
	@$(BIN)/python -m tests.chaos $(ARGS)

bench:
	@$(INSTALL) .venv demo dev mysql peers
	@$(BIN)/python -m tests.benchmarks $(ARGS)

pins:
	@$(INSTALL) .tools tools
	@.tools/bin/python -m pins.update $(ARGS)
