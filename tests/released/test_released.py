"""Programs written against earlier releases keep working, and they use all that those releases made public.

Each release has a folder, named after its commit. It holds `surface.json`, the list of what was public, and plain
scripts that also run on the release itself. A release's program is its own scripts together with those of the releases
before it. Never edit a script: a change that would need it breaks users' programs too.
"""

import contextlib
import functools
import json
import runpy
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
RELEASES = ("2ef15da", "60ed7a0")  # oldest first
SURFACES = {release: json.loads((HERE / release / "surface.json").read_text("utf-8")) for release in RELEASES}
usage = runpy.run_path(HERE / "usage.py")


def scripts_up_to(release):
    """Return the scripts of a release and of all the releases before it."""
    folders = RELEASES[: RELEASES.index(release) + 1]
    return [script for folder in folders for script in sorted((HERE / folder).glob("*.py"))]


@pytest.fixture(scope="module")
def used_by(tmp_path_factory):
    """Return a function that runs a script once, in an empty folder, and returns what it used."""

    @functools.cache
    def run(script):
        with contextlib.chdir(tmp_path_factory.mktemp(script.stem)), pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "path", list(sys.path))  # loading a policy's module adds the working folder
            return usage["Usage"](SURFACES[script.parent.name]).run(script)

    return run


@pytest.mark.parametrize("script", scripts_up_to(RELEASES[-1]), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_the_program_runs(script, used_by):
    assert used_by(script) & usage["entries"](SURFACES[script.parent.name])


@pytest.mark.parametrize("release", RELEASES)
def test_the_program_uses_all_that_was_public(release, used_by):
    assert sorted(usage["entries"](SURFACES[release]).difference(*map(used_by, scripts_up_to(release)))) == []


def test_only_what_a_script_itself_does_counts_as_used(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import ffmpcc_env\n"
        "if ffmpcc_env.load_scenario('swap').name == 'other':\n"
        "    ffmpcc_env.load_scenario('swap', conditions='field').rules\n"
    )
    surface = SURFACES[RELEASES[0]]
    used = usage["Usage"](surface).run(script) & usage["entries"](surface)
    assert used == {"load_scenario", "load_scenario()", "load_scenario(scenario)", "scenario=swap", "Scenario.name"}


@pytest.mark.parametrize("release", RELEASES)
def test_arguments_keep_their_names_places_and_defaults(release):
    """The program gives each argument by position or by name, and so cannot show that both work."""
    present = runpy.run_path(HERE / "surface.py")["calls"]()
    for name, released in SURFACES[release]["calls"].items():
        call = present[name]
        assert call["positional"][: len(released["positional"])] == released["positional"], name
        assert set(released["keywords"]) - {"**"} <= {*call["positional"], *call["keywords"]}, name
        assert released["defaults"].items() <= call["defaults"].items(), name
