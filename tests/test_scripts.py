"""The speed benchmarks and the studies take too long to run here, but each must at least import."""

import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# The scripts in benchmarks/peers are left out, because they run in other virtual environments.
SCRIPTS = sorted([*ROOT.glob("benchmarks/*.py"), *ROOT.glob("studies/**/*.py")])


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.relative_to(ROOT).as_posix())
def test_a_script_imports_and_says_what_it_does(script, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    try:
        assert runpy.run_path(str(script))["__doc__"]
    finally:
        for neighbour in script.parent.glob("*.py"):  # names such as `runs` must not stay imported for other tests
            sys.modules.pop(neighbour.stem, None)
