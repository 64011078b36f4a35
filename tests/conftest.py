import gc
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import ffmpcc_env
from ffmpcc_agents.cli import main
from ffmpcc_env.compiler import decorators

DATA = Path(__file__).parent / "data"
SLOW_FILES = ("test_labs.py", "test_docs.py", "test_released.py", "test_site.py", "test_formats.py", "test_install.py")


def pytest_configure():
    """Save time in this process and in all that it starts, among them the workers of `pytest --numprocesses`."""
    # Many containers turn Python's bytecode cache off. Each process would then compile the package and the tests again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    sys.dont_write_bytecode = False
    # Idle threads of OpenBLAS and torch spin, on a core that the other worker needs.
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """Run the slow files first, so that no core is left idle at the end."""
    items.sort(key=lambda item: item.path.name not in SLOW_FILES)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector from going through the imported libraries again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def no_slow_compiling():
    """Fail if a kernel falls back to Numba's own pipeline. It would still run, but the first flight would be slower."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(decorators, "_report_fallback", pytest.fail)
        yield


@pytest.fixture(scope="session")
def data():
    return DATA


@pytest.fixture(scope="session")
def reference():
    return lambda name: json.loads((DATA / name).read_text())["cases"]


@pytest.fixture(scope="session")
def make_scenario():
    """A function that returns the scenario of a short, ideal flight of a small triangle, with any keys replaced."""

    def make(**changes):
        table = {
            "path": {"type": "line", "length": 15},
            "formation": {"keyframes": [{"shape": "triangle", "size": 4}]},
            "conditions": "ideal",
        }
        return ffmpcc_env.Scenario(**(table | changes))

    return make


@pytest.fixture(scope="session")
def hover():
    """Step a parallel environment in velocity control with every drone told to stand still."""
    return lambda env: env.step(dict.fromkeys(env.agents, np.zeros(4)))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder. Returns the status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code or 0, *capsys.readouterr()

    return run
