# Each target sets up what it needs, in .venv. Pass options with ARGS, as in: make sync ARGS=--strict

PYTHON ?= python3
VENV ?= .venv
SCALE ?= 1
SEEDS ?= 1000
SECONDS_EACH ?= 300
BIN := $(VENV)/bin
NEW_PYTHON := $(abspath $(VENV))/python-3.14
OLD_SQLITE := $(abspath $(VENV))/sqlite-3.34
# Python also links to two newer functions, which we never call. The system's library supplies them.
ON_OLD_SQLITE = LD_PRELOAD="$(OLD_SQLITE)/lib/libsqlite3.so.0 $(wildcard /usr/lib/*/libsqlite3.so.0)" \
	PATH="$(OLD_SQLITE)/bin:$$PATH"
SQL_TESTS := tests/store tests/released tests/export tests/ccr/test_writing.py tests/explain \
	tests/report tests/watch tests/sync/test_slurm.py tests/sync/test_stored_shares.py
CORES = $$($(BIN)/python -c 'from rpvalidator.sync.processes import usable_cores; print(usable_cores())')

.PHONY: sync demo test limits lint deb deb-check wheel-check lowest-check sqlite-check newest-check soak fuzz bench bench-serve bench-manual clean

sync: $(VENV)/.product
	$(BIN)/rpvalidator sync $(ARGS)

demo: $(VENV)/.product
	$(BIN)/rpvalidator demo $(ARGS)

test: $(VENV)/.development
	$(BIN)/pytest -q -n $(CORES) --dist worksteal $(ARGS)

limits: $(VENV)/.development
	$(BIN)/pytest -q -n $(CORES) --dist worksteal tests/limits $(ARGS)

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

deb: | $(BIN)/pip
	rm -f dist/rpvalidator_*.deb
	packaging/build-deb $(BIN)/pip dist

deb-check: deb
	packaging/check-deb dist/rpvalidator_*.deb

lowest-check: | $(BIN)/pip
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/python packaging/lowest_versions.py >"$$away/lowest.txt"; \
	$(PYTHON) -m venv --without-pip "$$away"; \
	$(BIN)/pip --python "$$away/bin/python" install -q --no-compile -r "$$away/lowest.txt" .; \
	"$$away/bin/rpvalidator" --help >/dev/null; \
	"$$away/bin/rpvalidator" demo --data-dir "$$away/demo" >"$$away/shown"; grep '^Published' "$$away/shown"; \
	timeout 120 packaging/check-serve "$$away/bin/rpvalidator"

sqlite-check: $(VENV)/.development | $(OLD_SQLITE)/bin/sqlite3
	$(ON_OLD_SQLITE) $(BIN)/python -c 'import sqlite3; assert sqlite3.sqlite_version_info[:2] == (3, 34)'
	$(ON_OLD_SQLITE) $(BIN)/pytest -q -n $(CORES) --dist worksteal $(SQL_TESTS) $(ARGS)

$(OLD_SQLITE)/bin/sqlite3:
	micromamba create -q -y -p $(OLD_SQLITE) -c conda-forge sqlite=3.34

newest-check:
	test -d $(NEW_PYTHON) || micromamba create -q -y -p $(NEW_PYTHON) -c conda-forge python=3.14
	$(MAKE) test PYTHON=$(NEW_PYTHON)/bin/python VENV=$(NEW_PYTHON)/venv ARGS="tests/store tests/simulation $(ARGS)"

wheel-check: $(VENV)/.development
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/python -m build --outdir "$$away" . >/dev/null; \
	cd "$$away"; \
	$(PYTHON) -m venv venv; venv/bin/pip install -q ./*.whl; \
	venv/bin/rpvalidator demo --data-dir demo | grep '^Published'; \
	test "$$(ls venv/lib/*/site-packages/rpvalidator/tal | wc -l)" -eq 5

soak: $(VENV)/.development
	$(BIN)/python -m tests.support.kills 200
	PYTHONHASHSEED=0 $(BIN)/pytest -q -n $(CORES) tests/simulation/undoing.py
	PYTHONHASHSEED=0 $(BIN)/python -m tests.simulation $(SEEDS)

fuzz: $(VENV)/.development
	$(BIN)/pip install -q atheris
	set -e; for target in $$($(BIN)/python -c 'from tests.support.fuzzing import TARGETS; print(*TARGETS)'); do \
		$(BIN)/python -m tests.support.fuzzing $$target $(SECONDS_EACH); \
	done

bench: $(VENV)/.development
	$(BIN)/python -m benchmarks.sync --scale $(SCALE) $(ARGS)

bench-serve bench-manual: bench-%: $(VENV)/.development
	$(BIN)/python -m benchmarks.$* --scale $(SCALE) $(ARGS)

bench-%: $(VENV)/.development
	$(BIN)/python -m benchmarks.$* $(ARGS)

clean:
	rm -rf $(VENV) .bench .fuzz dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rpvalidator needs Python 3.11 or later; name one with PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	@touch $@

$(VENV)/.development: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev]'
	@touch $@ $(VENV)/.product
