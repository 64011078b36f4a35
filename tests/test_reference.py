"""Every public argument and field is described in its docstring, with its unit and its true default."""

import ast
import re
import runpy
from pathlib import Path

import pytest

import ffmpcc_agents
import ffmpcc_env

entries = runpy.run_path(str(Path(__file__).parents[1] / "docs/tools/entries.py"))

SYMBOL = r"(m|s|kg|N|Hz|rad|messages|revolutions)"
UNIT = re.compile(
    rf"\((1/)?{SYMBOL}²?([ /·]{SYMBOL}²?)*[),;]|\b(in {SYMBOL}|Hz|units?"
    r"|(metre|second|radian|newton|kilogram|degree|byte|fraction|factor|weight|ratio|gain)s?)\b",
    re.IGNORECASE,
)


def gaps(entry):
    """What an entry lacks, each with the module to mend."""
    if not entry.text:
        yield entry.module, f"{entry.title} has no docstring"
    for row in entry.rows:
        place, stated = f"{entry.title}: {row.name}", row.split_default()[1]
        if not row.meaning:
            yield row.module, f"{place} is not described"
        elif re.search(r"\bfloat\b|dtype\[.*float", repr(row.annotation)) and not UNIT.search(row.meaning):
            yield row.module, f"{place} has no unit"
        elif stated and row.argument and ast.literal_eval(stated) != row.default:
            yield row.module, f"{place} has the default {row.default!r}, not {stated}"


@pytest.fixture(scope="module")
def everything():
    return entries["everything"]()


def test_each_argument_and_field_is_described(everything):
    found = {f"{module}: {gap}" for entry in everything for module, gap in gaps(entry)}
    assert not found, "\n".join(sorted(found))


def test_the_reference_has_each_public_name_and_each_table_of_a_scenario(everything):
    rows = {entry.title: {row.name: row for row in entry.rows} for entry in everything}
    assert {*ffmpcc_env.__all__, *ffmpcc_agents.__all__, "ffmpcc/Formation-v0", "Course.lane", "Metrics"} <= set(rows)
    assert rows["path: sine"]["wavelength"].default == 50 and "(m)" in rows["path: sine"]["wavelength"].meaning
    assert "velocity" in rows["events: gust"] and "gust_time" in rows["conditions.air"]
    assert rows["pmm_nmpc"]["thrust_share"].default == 0.7


def test_each_kind_of_gap_is_found():
    def climb(height: float, speed: float = 2.0, tilt: float = 0.1, loss: float = 0.0, drone: int = 0):
        """Go up.

        Args:
            height: above the ground.
            speed: upwards, on a line
                of its own (m/s). Default: 3.
            tilt: from upright (rad). Default: 0.1.
            loss: the fraction lost.
        """

    assert [gap for _, gap in gaps(entries["_function"]("climb", climb))] == [
        "climb: height has no unit",
        "climb: speed has the default 2.0, not 3",
        "climb: drone is not described",
    ]
