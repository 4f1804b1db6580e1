PYTHON ?= python3
BIN = .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PIP_INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test types-here types-windows

demo: .venv/run-installed
	$(BIN)/risctl demo

test: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --no-print-directory -j2 types-here types-windows
	$(BIN)/lint-imports --no-cache
	$(BIN)/python -m compileall -q drivers firmware_maps risctl sim
	$(BIN)/pytest -n 4 --dist worksteal

# Without a cache each of these takes half a minute, so `test` runs them side by side.
types-here: .venv/dev-installed
	$(BIN)/mypy

types-windows: .venv/dev-installed
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/run-installed: pyproject.toml .venv/pyvenv.cfg
	$(PIP_INSTALL) -e .
	touch $@

# uv installs the same versions as pip in a tenth of the time. pip steps in where only it knows the package index.
# The libraries are compiled without their own tests; a file that does not compile does no harm.
.venv/dev-installed: pyproject.toml risctl/pytest_plugin.py .venv/pyvenv.cfg
	$(PIP_INSTALL) uv && $(BIN)/python -m uv pip install --quiet -e ".[dev]" || $(PIP_INSTALL) -e ".[dev]"
	-$(BIN)/python -m compileall -qq -j0 -x "[^a-z_]tests[^a-z_]" .venv
	touch $@ .venv/run-installed
