PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

OLDEST := .venv-oldest
# `make oldest` leaves out slow tests that use no further library, the browser tests, and two tests that need
# PettingZoo's registry.
OLDEST_TESTS ?= tests/platforms tests/test_formats.py tests/ffmpcc_env tests/agents --ignore tests/agents/report \
	--ignore tests/agents/mpc/test_flights.py --ignore tests/agents/learned/test_shipped.py \
	--deselect tests/ffmpcc_env/envs/test_parallel.py::test_pettingzoos_own_tests_pass \
	--deselect tests/ffmpcc_env/envs/test_hooks_of_the_world.py::test_the_aec_form_is_registered

CLIENTS := .venv-clients
CRAZYFLOW := .venv-crazyflow

.PHONY: demo quick test deployment lint docs pictures platforms arm oldest clients crazyflow px4 browser

demo: .venv/.runtime
	$(BIN)/ffmpcc run sine_triangle_line_triangle --out flights/demo-$$(date +%Y%m%d-%H%M%S)

# The tests that tests/quick.txt lists: under 90 s once compiled, with no Chromium and no acados. The Windows and macOS
# jobs of .github/workflows/tests.yml run the same list, so keep tests that need POSIX out of it.
quick: .venv/.development
	$(BIN)/pytest --numprocesses 2 --dist loadfile @tests/quick.txt

test: .venv/.development browser
	$(BIN)/ffmpcc setup-acados
	$(BIN)/ffmpcc run line_triangle --json
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -m "not deployment"

# Installs the wheel in a new virtual environment and flies with an empty cache, and uses a Dask cluster on this machine.
deployment: .venv/.development
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m deployment

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the manual as a site: open build/docs/index.html. The labs run first, so that the site shows their outputs.
docs: .venv/.development
	$(BIN)/python docs/tools/labs.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# Draws the manual's pictures again.
pictures: .venv/.development
	$(BIN)/python docs/tools/pictures.py

# Compiles every kernel for Windows, macOS and Linux on ARM, and checks what each calls.
platforms: .venv/.development
	$(BIN)/python tests/platforms/test_symbols.py

# Flies on emulated ARM. It needs Debian's mmdebstrap and qemu-user-static.
arm: .venv/.runtime
	$(BIN)/python tests/platforms/arm.py

# Tests with each dependency at the lower bound that pyproject.toml declares.
oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/ffmpcc setup-acados
	$(OLDEST)/bin/pytest $(OLDEST_TESTS)

$(OLDEST)/.installed: pyproject.toml constraints.txt tests/platforms/oldest.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python tests/platforms/oldest.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/pins.txt --editable ".[rl,cluster,video,rotorpy,px4]" \
	pytest moviepy sb3-contrib supersuit
	@touch $@

# Tries BenchMARL, skrl and Minari. BenchMARL needs an older TorchRL than the tests do, so they have a venv of their own.
clients: $(CLIENTS)/.installed
	$(CLIENTS)/bin/pytest tests/clients/others.py

$(CLIENTS)/.installed: pyproject.toml constraints.txt tests/clients/requirements.txt
	$(PYTHON) -m venv --clear $(CLIENTS)
	grep -v -e ^torchrl= -e ^tensordict= constraints.txt > $(CLIENTS)/pins.txt
	$(CLIENTS)/bin/python -m pip install --quiet --no-compile --constraint $(CLIENTS)/pins.txt --editable . \
	--requirement tests/clients/requirements.txt
	@touch $@

# Flies in Crazyflow. It brings JAX and MuJoCo, so it has a venv of its own.
crazyflow: $(CRAZYFLOW)/.installed
	$(CRAZYFLOW)/bin/pytest tests/ffmpcc_env/simulators/in_crazyflow.py

$(CRAZYFLOW)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv --clear $(CRAZYFLOW)
	$(CRAZYFLOW)/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[crazyflow]" pytest
	@touch $@

# Flies the PX4 SITL build that FFMPCC_PX4 names, and fails if there is none. See docs/px4.md.
px4: .venv/.development
	$(BIN)/pytest tests/ffmpcc_env/simulators/px4/in_px4.py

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
