"""Every public argument and field is described in its docstring, with its unit and its true default."""

import ast
import inspect
import re
import runpy
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import pytest
from pydantic import BaseModel

import ffmpcc_agents
import ffmpcc_env

reference = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "docs/tools/reference.py")))

SYMBOL = r"(m|s|kg|N|Hz|rad|messages|revolutions)"
UNIT = re.compile(
    rf"\((1/)?{SYMBOL}²?([ /·]{SYMBOL}²?)*[),;]|\b(in {SYMBOL}|Hz|units?"
    r"|(metre|second|radian|newton|kilogram|degree|byte|fraction|factor|weight|ratio|gain)s?)\b",
    re.IGNORECASE,
)


class Item(NamedTuple):
    """An argument, a field or an attribute."""

    name: str
    annotation: Any
    default: Any = inspect.Parameter.empty


def arguments(function):
    each = inspect.signature(function).parameters.values()
    return [Item(one.name, one.annotation, one.default) for one in each if one.name not in ("self", "cls")]


def fields(model):
    return [
        Item(name, info.annotation, info.get_default(call_default_factory=True))
        for name, info in model.model_fields.items()
    ]


def gaps(title, thing, items):
    """Yield what the docstring of `thing` lacks."""
    prose, meanings = reference.read_docstring(thing)
    if not prose:
        yield f"{title} has no docstring"
    for name, annotation, default in items:
        stated = reference.STATED_DEFAULT.search(meanings.get(name, ""))
        if name not in meanings:
            yield f"{title}: {name} is not described"
        elif re.search(r"\bfloat\b|dtype\[.*float", repr(annotation)) and not UNIT.search(meanings[name]):
            yield f"{title}: {name} has no unit"
        elif stated and default is not inspect.Parameter.empty and ast.literal_eval(stated[1]) != default:
            yield f"{title}: {name} has the default {default!r}, not {stated[1]}"


def gaps_of_class(title, cls):
    bases, items = reference.own_bases(cls), []
    if issubclass(cls, BaseModel):
        items = fields(cls)
    elif reference.is_made_by_users(title) and any("__init__" in vars(base) for base in bases):
        items = [] if getattr(cls, "_is_protocol", False) else arguments(cls.__init__)
    described = {item.name for item in items} | {"metadata", "model_config"}  # the last two are the libraries' own
    attributes = {name: kind for base in bases for name, kind in inspect.get_annotations(base).items()}
    items += [Item(name, kind) for name, kind in attributes.items() if name not in described and name[0] != "_"]
    yield from gaps(title, cls, items)
    for name, member in reference.public_members(cls).items():
        if isinstance(member, property | cached_property) and name not in reference.read_docstring(cls)[1]:
            yield from gaps(f"{title}.{name}", member, [])
        elif inspect.isfunction(function := getattr(member, "__func__", member)):
            yield from gaps(f"{title}.{name}", function, arguments(function))


@pytest.mark.parametrize("package", [ffmpcc_env, ffmpcc_agents], ids=lambda package: package.__name__)
def test_each_public_argument_and_attribute_is_described(package):
    found = []
    for title, thing in reference.public_objects(package).items():
        found += gaps_of_class(title, thing) if isinstance(thing, type) else gaps(title, thing, arguments(thing))
    assert not found, "\n".join(found)


def test_each_scenario_key_and_policy_option_is_described():
    sections = [*reference.scenario_sections(), *reference.policy_sections()]
    found = [gap for section in sections for gap in gaps(section.title, section.model, fields(section.model))]
    assert not found, "\n".join(found)


def test_the_reference_has_what_public_names_return_and_each_table_of_a_scenario():
    assert {"ffmpcc/Formation-v0", "Metrics"} <= set(reference.public_objects(ffmpcc_env))
    pages = reference.pages()
    assert re.search(r"`path: sine`[^#]*\| `wavelength` \| `50` \| .*\(m\)", pages["reference/settings.md"])
    assert re.search(r"`conditions.air`[^#]*`gust_time`", pages["reference/settings.md"])
    assert re.search(r"`pmm_nmpc`[^#]*\| `thrust_share` \| `0.7` ", pages["reference/options.md"])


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

    assert list(gaps("climb", climb, arguments(climb))) == [
        "climb: height has no unit",
        "climb: speed has the default 2.0, not 3",
        "climb: drone is not described",
    ]
