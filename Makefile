# `make demo` serves a small catalogue, and `make test` runs the tests. Each sets up .venv first.

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --quiet -c constraints.txt

.PHONY: demo test quick coverage lint docs clean

# The demo's works are real, but its records were written for it and its holdings are invented.
# FLAGS go to `amicus serve`, as in: make demo FLAGS="--port 2200"
demo: .venv/.runs
	$(BIN)/amicus load deploy/demo.mrk --data demo-data
	exec $(BIN)/amicus serve --data demo-data $(FLAGS)

# TESTS go to pytest, as in: make test TESTS=tests/common
test: .venv/.develops
	$(BIN)/pytest -n 2 $(TESTS)

# Skips the tests that need whole commands, a fleet, PostgreSQL, an outside program or the corpus.
quick: .venv/.develops
	AMICUS_QUICK_TESTS=1 $(BIN)/pytest -n 2 -q -rfE $(TESTS)

# Branch coverage of the tests and of every process that they start. The pages go to htmlcov/.
coverage: .venv/.develops
	$(BIN)/coverage erase
	$(BIN)/coverage run -m pytest -n 2 $(TESTS)
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage html --quiet --fail-under=0
	$(BIN)/coverage report

lint: .venv/.develops
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.runs
	$(BIN)/python -m docs.settings_page > docs/settings.md
	$(BIN)/python -m docs.attributes_page > docs/attributes.md

clean:
	rm -rf .coverage-data .venv demo-data dist htmlcov

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
	  { echo "amicus needs Python 3.11 or later; name one, as in: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.runs: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e .
	$(BIN)/python -m compileall -q amicus common services
	touch $@

.venv/.develops: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e '.[dev]'
	$(BIN)/python -m compileall -q amicus common services
	touch .venv/.runs $@
