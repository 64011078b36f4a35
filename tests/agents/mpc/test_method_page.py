"""`docs/method.md` says what the code does."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ffmpcc_agents import make

ROOT = Path(__file__).parents[3]


def table_under(heading):
    """Return the rows of a table in `docs/method.md`, with each cell as a list of its words in backticks."""
    section = (
        (ROOT / "docs/method.md").read_text(encoding="utf-8").partition(f"## {heading}\n")[2].partition("\n## ")[0]
    )
    rows = [line.strip("|").split("|") for line in section.splitlines() if line.startswith("|")][2:]
    assert rows
    return [[re.findall(r"`([^`]+)`", cell) or [cell.strip()] for cell in row] for row in rows]


def test_a_flight_reaches_every_function_that_is_named_for_an_equation():
    script, plain = Path(__file__).with_name("reached.py"), os.environ | {"NUMBA_DISABLE_JIT": "1"}
    lines = subprocess.run(
        [sys.executable, script], env=plain, capture_output=True, text=True, check=True
    ).stdout.splitlines()
    reached = {(name, Path(file).resolve()) for name, _, file in (line.partition(" ") for line in lines)}

    def runs(name, files):
        return any((name, (ROOT / file).resolve()) in reached for file in files)

    rows = table_under("From the paper to the code")
    assert [name for _, names, files in rows for name in names if not runs(name, files)] == []
    assert not runs("Course.places", ["ffmpcc_env/course/course.py"])
    assert not runs("Additions.fill_parameters", ["agents/mpc/additions/parameters.py"])
    assert runs("Additions.__init__", ["agents/mpc/additions/parameters.py"])


@pytest.mark.parametrize(("column", "policy"), [(0, "ffmpcc"), (1, "ffmpcc_paper")])
def test_the_listed_additions_are_on_in_ffmpcc_and_off_in_the_papers_controller(column, policy):
    listed = {row[0][0].partition("=")[0]: row[column][0].rpartition("=")[2] for row in table_under("Additions")}
    options = dict(make(policy).options)
    assert {name: options[name] for name in listed} == {name: ast.literal_eval(text) for name, text in listed.items()}
    assert set(options) - set(listed) == {
        *("solver", "threads", "precision", "gains", "tuner", "stages", "stage_time", "extend"),
        *("delay_compensation", "max_progress_acceleration"),  # the paper's
        "heading_prior",  # part of `heading`
    }


@pytest.mark.parametrize(("column", "name"), [(1, "ffmpcc"), (2, "ffmpcc_paper")])
def test_the_listed_gains_are_the_defaults(column, name):
    policy = make(name)
    listed = {row[0][0]: float(row[column][0]) for row in table_under("Gains")}
    assert listed == policy.gains | {"max_progress_acceleration": policy.options.max_progress_acceleration}
