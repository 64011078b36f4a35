"""A program written against the release keeps working, and it uses all that the release made public.

`program/` holds plain scripts that also run on the release itself. A change that needs one of them edited is a break.
"""

import contextlib
import functools
import json
import runpy
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
SURFACE = json.loads((HERE / "surface.json").read_text("utf-8"))
SCRIPTS = sorted((HERE / "program").glob("*.py"))
usage = runpy.run_path(HERE / "usage.py")


@pytest.fixture(scope="module")
def used_by(tmp_path_factory):
    """Runs a script once, in an empty folder, and returns what it used."""

    @functools.cache
    def run(script):
        with contextlib.chdir(tmp_path_factory.mktemp(script.stem)), pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "path", list(sys.path))  # a policy's module adds the working folder
            return usage["Usage"](SURFACE).run(script)

    return run


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_the_program_runs(script, used_by):
    assert used_by(script) & usage["entries"](SURFACE)


def test_the_program_uses_all_that_was_public(used_by):
    assert sorted(usage["entries"](SURFACE).difference(*map(used_by, SCRIPTS))) == []


def test_only_what_a_script_itself_does_counts_as_used(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import ffmpcc_env\n"
        "if ffmpcc_env.load_scenario('swap').name == 'other':\n"
        "    ffmpcc_env.load_scenario('swap', conditions='field').rules\n"
    )
    used = usage["Usage"](SURFACE).run(script) & usage["entries"](SURFACE)
    assert used == {"load_scenario", "load_scenario()", "load_scenario(scenario)", "scenario=swap", "Scenario.name"}


def test_arguments_keep_their_names_places_and_defaults():
    """The program gives each argument by position or by name, and so cannot show that both work."""
    present = runpy.run_path(HERE / "surface.py")["calls"]()
    for name, released in SURFACE["calls"].items():
        call = present[name]
        assert call["positional"][: len(released["positional"])] == released["positional"], name
        assert set(released["keywords"]) - {"**"} <= {*call["positional"], *call["keywords"]}, name
        assert released["defaults"].items() <= call["defaults"].items(), name
