import json
from pathlib import Path

import numpy as np
import pytest

import ffmpcc_env
from ffmpcc_agents.cli import main
from ffmpcc_env.compiler import decorators

DATA = Path(__file__).parent / "data"
SLOW_FILES = ("test_install.py", "test_labs.py", "test_docs.py")


def pytest_collection_modifyitems(items):
    """Run the slow files first, so that no core is left idle at the end."""
    items.sort(key=lambda item: item.path.name not in SLOW_FILES)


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
