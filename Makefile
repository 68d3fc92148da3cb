# Each target makes the virtual environment that it needs.
PYTHON ?= python3

.PHONY: demo test test-floors lint bench clean

demo: .venv-demo/installed
	.venv-demo/bin/const-run examples/demo/mttkrp.tn T=examples/demo/t.tns B=examples/demo/b.txt C=examples/demo/c.txt --explain

test: .venv/installed
	PATH="$(CURDIR)/.venv/bin:$$PATH" pytest -q -n auto --dist worksteal
	PATH="$(CURDIR)/.venv/bin:$$PATH" lit -sv lit_tests

# With the oldest release that pyproject.toml admits of each required dependency, and of pyarrow, whose newest
# needs NumPy 2. TESTS may name some test files.
test-floors: .venv-floors/installed
	PATH="$(CURDIR)/.venv-floors/bin:$$PATH" pytest -q -n auto --dist worksteal $(TESTS)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

bench: .venv/installed
	.venv/bin/python -m benchmarks $(SUITES)

clean:
	rm -rf .venv .venv-demo .venv-floors build *.egg-info

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable '.[dev]'
	touch $@

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable .
	touch $@

.venv-floors/installed: pyproject.toml
	$(PYTHON) -m venv .venv-floors
	sed -n '/^dependencies = /,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-floors/floors.txt
	sed -n 's/^tables = \["\(.*\)>=\(.*\)"]/\1==\2/p' pyproject.toml >> .venv-floors/floors.txt
	.venv-floors/bin/pip install --quiet --constraint .venv-floors/floors.txt --editable '.[test]'
	touch $@
