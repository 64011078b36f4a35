PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint browser

demo: .venv/.runtime
	@if $(BIN)/ffmpcc setup-acados; then solver=acados; \
	else echo "acados cannot be set up here, so this flight uses the casadi solver."; solver=casadi; fi; \
	$(BIN)/ffmpcc run sine_triangle_line_triangle --solver $$solver --out flights/demo-$$(date +%Y%m%d-%H%M%S)

test: .venv/.development browser
	$(BIN)/ffmpcc setup-acados
	$(BIN)/ffmpcc run line_triangle --json
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The reports are tested in Chromium. As root on Debian it is installed; anyone else is told to.
browser:
	@[ -n "$$FFMPCC_BROWSER" ] || command -v chromium >/dev/null \
	|| command -v chromium-browser >/dev/null || command -v google-chrome >/dev/null \
	|| { [ "$$(id -u)" = 0 ] && apt-get update -qq && apt-get install -y -qq chromium; } \
	|| { echo "The tests need Chromium: install it, or set FFMPCC_BROWSER to its path."; exit 1; }

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	@touch $@

.venv/.development: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[dev,rl,cluster,video]"
	@touch $@ .venv/.runtime
