# Needs only Python 3.11+ and make. uv is installed into .tools, and the environment into .venv.
PYTHON ?= python3
UV := .tools/bin/uv
RUN := $(UV) run --frozen --quiet
# The tests start many processes, and without bytecode each takes seconds.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint chaos bench

demo: $(UV)
	@$(RUN) --no-default-groups --group demo python -m sagaproject.demo $(ARGS)

test: $(UV)
	@$(RUN) pytest --numprocesses 3 --dist worksteal $(ARGS)

lint: $(UV)
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) lint-imports
	$(RUN) python manage.py makemigrations --check --dry-run

chaos: $(UV)
	@$(RUN) python -m tests.chaos $(ARGS)

bench: $(UV)
	@$(RUN) --group peers --group mysql python -m tests.benchmarks $(ARGS)

$(UV):
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "Python 3.11 or later is needed.")'
	$(PYTHON) -m venv .tools
	.tools/bin/python -m pip install --quiet --disable-pip-version-check 'uv>=0.13,<0.14'
