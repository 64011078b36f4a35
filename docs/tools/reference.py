"""Write the generated pages of the reference.

mkdocstrings renders the classes and functions, and this module only lists them. Scenario keys, policy options and
commands are rendered here, because a reader looks them up by a YAML key or a name, not by the class that holds them.
"""

import enum
import inspect
import json
import re
import typing
from collections.abc import Container, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import griffe
import gymnasium
import typer
from pydantic import BaseModel

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.cli import app
from ffmpcc_agents.integrations.differentiable import DifferentiableEnv
from ffmpcc_agents.integrations.mpc_layer.module import MpcLayer
from ffmpcc_agents.mpc.runtime.extension import MpcProblem
from ffmpcc_agents.mpc.runtime.receding import RecedingHorizon, Solution

# Public, but not in `__all__`: what an `extend` function gets, what an MPC policy adds, and what `mpc_layer` returns.
MPC_OBJECTS = {
    "problem": MpcProblem,
    "policy.set_parameter": RecedingHorizon.set_parameter,
    "policy.solution": RecedingHorizon.solution,
    "Solution": Solution,
    "layer": MpcLayer,
}
STATED_DEFAULT = re.compile(r'(?:\. Default: |; )(-?[\d.]+|True|False|"\w*"|\([\d., ]+\))(?: by default)?\.$')


@dataclass(frozen=True)
class Section:
    """One table of settings: the fields of `model`, or only those in `names`."""

    title: str
    model: type[BaseModel]
    level: int = 2
    names: Container[str] | None = None


def pages() -> dict[str, str]:
    """Return the Markdown of each page, by its path in the site."""
    keys = "Every key of a [scenario](../scenarios.md), in a file or as an argument of `Scenario`."
    options = "The options of `ffmpcc_agents.make(name, ...)`, for each [policy](../policies.md) that takes any."
    return {
        "reference/ffmpcc_env.md": _api_page(ffmpcc_env, "The environment."),
        "reference/ffmpcc_agents.md": _api_page(ffmpcc_agents, "The policies, learning and the benchmark."),
        "reference/settings.md": "\n\n".join(["# Scenario settings", keys, *map(_markdown, scenario_sections())]),
        "reference/options.md": "\n\n".join(["# Policy options", options, *map(_markdown, policy_sections())]),
        "reference/commands.md": "\n\n".join(["# Commands", "What `ffmpcc COMMAND --help` prints.", *_commands()]),
    }


def public_objects(package: ModuleType) -> dict[str, Any]:
    """Return a package's public classes and functions by title: `__all__`, and what users reach through it."""
    objects = {name: getattr(package, name) for name in package.__all__}
    if package is ffmpcc_env:
        specs = [spec for spec in gymnasium.registry.values() if spec.namespace == "ffmpcc"]
        objects |= {spec.id: gymnasium.envs.registration.load_env_creator(spec.entry_point) for spec in specs}
    else:
        objects |= MPC_OBJECTS | {"DifferentiableEnv": DifferentiableEnv}
    for function in [each for thing in objects.values() for each in (thing, *public_members(thing).values())]:
        for cls in classes_in(getattr(function, "__annotations__", {}).get("return")):
            if cls not in objects.values() and cls.__module__.startswith(package.__name__):
                objects[cls.__name__] = cls
    return objects


def public_members(thing: Any) -> dict[str, Any]:
    """Return the public methods, properties and class attributes that a class has from this project, by name."""
    members = {name: value for base in own_bases(thing) for name, value in vars(base).items()}
    return {name: value for name, value in members.items() if not name.startswith(("_", "model_"))}


def is_made_by_users(title: str) -> bool:
    """Return whether users call this object themselves, so that the reference shows its constructor."""
    return title in (*ffmpcc_env.__all__, *ffmpcc_agents.__all__) or title.startswith("ffmpcc/")


def _api_page(package: ModuleType, lead: str) -> str:
    parts = [f"# {package.__name__}", lead]
    for title, thing in public_objects(package).items():
        exported = title in package.__all__
        path = f"{package.__name__}.{title}" if exported else f"{thing.__module__}.{thing.__qualname__}"
        options = {"heading": title, "toc_label": title, "merge_init_into_class": is_made_by_users(title)}
        parts.append(f"::: {path}\n    options: {json.dumps(options)}")
    return "\n\n".join(parts)


def scenario_sections() -> list[Section]:
    """Return each table of a scenario file under its key. A table with a `type` is followed by what each type adds."""
    sections = [Section("scenario", ffmpcc_env.Scenario)]

    def add_tables(model: type[BaseModel], prefix: str) -> None:
        for key, info in model.model_fields.items():
            for inner in classes_in(info.annotation):
                if issubclass(inner, BaseModel) and inner not in [section.model for section in sections]:
                    sections.append(Section(prefix + key, inner, 3 if prefix else 2))
                    add_tables(inner, f"{prefix}{key}.")
                    for kind in inner.__subclasses__() if "type" in inner.model_fields else ():
                        own = set(inspect.get_annotations(kind)) - {"type"}
                        sections.append(Section(f"{key}: {kind.model_fields['type'].default}", kind, 3, own))

    add_tables(ffmpcc_env.Scenario, "")
    return sections


def policy_sections() -> list[Section]:
    """Return the options of the shipped policies. Policies that take the same options share a section."""
    names: dict[type[BaseModel], list[str]] = {}
    for name in ffmpcc_agents.policy_names():
        if isinstance(options := getattr(ffmpcc_agents.make(name), "options", None), BaseModel):
            names.setdefault(type(options), []).append(name)
    return [Section(", ".join(each), model) for model, each in names.items()]


def own_bases(thing: Any) -> list[type]:
    """Return a class and its bases that belong to this project, base first. For anything else, return nothing."""
    bases = thing.__mro__ if isinstance(thing, type) else ()
    return [base for base in reversed(bases) if base.__module__.startswith("ffmpcc")]


def classes_in(annotation: Any) -> list[type]:
    """Return the project's classes that a type annotation names."""
    if own_bases(annotation):
        return [annotation]
    return [found for part in typing.get_args(annotation) for found in classes_in(part)]


def read_docstring(thing: Any) -> tuple[str, dict[str, str]]:
    """Return a docstring's prose, and its descriptions of arguments and attributes by name.

    A class also has the descriptions of its bases and of their `__init__` methods.
    """
    prose, meanings = [], {}
    inherited = [part for base in own_bases(thing) for part in (base, vars(base).get("__init__")) if part]
    for holder in [*inherited, thing]:
        sections = griffe.Docstring(holder.__doc__ or "").parse("google", warnings=False)
        prose = [section.value for section in sections if section.kind.value == "text"]
        for section in sections:
            if section.kind.value in ("parameters", "attributes"):
                meanings |= {row.name.lstrip("*"): " ".join(row.description.split()) for row in section.value}
    return "\n\n".join(prose), meanings


def _markdown(section: Section) -> str:
    prose, meanings = read_docstring(section.model)
    rows = []
    for name, info in section.model.model_fields.items():
        if section.names is None or name in section.names:
            default = "required" if info.is_required() else _default(info.get_default(call_default_factory=True))
            meaning = STATED_DEFAULT.sub(".", meanings.get(name, ""))  # the table has the code's own default
            rows.append(f"| `{name}` | {default} | {meaning} |")
    table = ["| name | default | meaning |", "|---|---|---|", *rows] if rows else []
    return "\n".join([f"{'#' * section.level} `{section.title}`", "", prose, "", *table])


def _default(value: Any) -> str:
    if isinstance(value, BaseModel):
        return "see its keys"
    shown = f"{value:.6g}" if isinstance(value, float) else str(value) if isinstance(value, enum.Enum) else repr(value)
    return f"`{shown}`"


def _commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        context = typer.Context(command, info_name=f"ffmpcc {name}", terminal_width=90)
        yield f"## `{name}`\n\n```text\n{command.get_help(context)}\n```"
