"""The public names and the settings, each with what its docstring says of its arguments and fields."""

import inspect
import re
import typing
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import gymnasium
from pydantic import BaseModel

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.integrations.mpc_layer.module import MpcLayer
from ffmpcc_agents.mpc.runtime.extension import MpcProblem
from ffmpcc_agents.mpc.runtime.receding import RecedingHorizon, Solution

REQUIRED = inspect.Parameter.empty
# Google's sections, and the list under the heading that Gymnasium's environments have.
_SECTIONS = re.compile(r"^(?:Args|Attributes):\n((?: {4}.*\n?)+)|^## Arguments\n((?:[- ] .*\n?)+)", re.MULTILINE)
_ROW = re.compile(r"^(?: {4}|- )((?:`?\**\w+`?(?:, )?)+): (.*(?:\n(?: {8}| {2}(?! )).*)*)", re.MULTILINE)
_DEFAULT = re.compile(r'(?:\. Default: |; )(-?[\d.]+|True|False|"\w*"|\([\d., ]+\))(?: by default)?\.$')


@dataclass(frozen=True)
class Row:
    """An argument, a field or an attribute."""

    name: str
    annotation: Any
    default: Any
    meaning: str
    module: str  # whose docstring should describe it
    argument: bool = True

    def split_default(self) -> tuple[str, str]:
        """The meaning without the value that it ends on ("Default: 3." or "; 3 by default."), and that value."""
        stated = _DEFAULT.search(self.meaning)
        return (f"{self.meaning[: stated.start()]}.", stated[1]) if stated else (self.meaning, "")


@dataclass(frozen=True)
class Entry:
    title: str
    module: str
    text: str
    rows: list[Row] = field(default_factory=list)
    signature: str = ""
    level: int = 2
    thing: Any = None


def read_docstring(thing: Any) -> tuple[str, dict[str, str]]:
    """Its prose, and its descriptions by name. A class has those of its bases and of its `__init__` too."""
    text, meanings = inspect.cleandoc(thing.__doc__ or ""), {}
    holders = [part for base in reversed(_ours(thing)) for part in (base, vars(base).get("__init__"))]
    for holder in filter(None, [*holders, thing]):
        for section in _SECTIONS.finditer(inspect.cleandoc(holder.__doc__ or "")):
            for names, meaning in _ROW.findall(section[1] or section[2]):
                meanings |= dict.fromkeys(re.findall(r"\w+", names), " ".join(meaning.split()))
    return _SECTIONS.sub("", text).strip(), meanings


def _ours(thing: Any) -> list[type]:
    bases = thing.__mro__ if isinstance(thing, type) else ()
    return [base for base in bases if base.__module__.startswith("ffmpcc")]


def _types_in(annotation: Any) -> list[type]:
    """The project's classes that an annotation names."""
    if _ours(annotation):
        return [annotation]
    return [found for part in typing.get_args(annotation) for found in _types_in(part)]


def _parameters(function: Any) -> list[inspect.Parameter]:
    return [one for one in inspect.signature(function).parameters.values() if one.name not in ("self", "cls")]


def _function(title: str, function: Any, level: int = 2, described_by: Any = None) -> Entry:
    thing, each = described_by or function, _parameters(function)
    text, meanings = read_docstring(thing)
    stars = {inspect.Parameter.VAR_KEYWORD: "**", inspect.Parameter.VAR_POSITIONAL: "*"}
    rows = [
        Row(
            stars.get(one.kind, "") + one.name,
            one.annotation,
            one.default,
            meanings.get(one.name, ""),
            thing.__module__,
        )
        for one in each
    ]
    bare = inspect.Signature([one.replace(annotation=REQUIRED, default=REQUIRED) for one in each])
    return Entry(title, thing.__module__, text, rows, f"{title}{bare}", level, thing)


def _model(title: str, model: type[BaseModel], level: int = 2, names: Any = None) -> Entry:
    text, meanings = read_docstring(model)
    rows = []
    for name, info in model.model_fields.items():
        default = REQUIRED if info.is_required() else info.get_default(call_default_factory=True)
        home = next(base for base in model.__mro__ if name in inspect.get_annotations(base))
        rows.append(Row(name, info.annotation, default, meanings.get(name, ""), home.__module__))
    rows = [row for row in rows if names is None or row.name in names]
    return Entry(title, model.__module__, text, rows, level=level, thing=model)


def _class(title: str, cls: type, *, made_by_users: bool = True) -> Iterator[Entry]:
    """The class, and then its methods and properties."""
    text, meanings = read_docstring(cls)
    protocol = getattr(cls, "_is_protocol", False)
    if issubclass(cls, BaseModel):
        entry = _model(title, cls)
    elif made_by_users and not protocol and any("__init__" in vars(base) for base in _ours(cls)):
        entry = _function(title, cls.__init__, described_by=cls)
    else:
        entry = Entry(title, cls.__module__, text, thing=cls)
    members = {name: value for base in reversed(_ours(cls)) for name, value in vars(base).items()}
    members = {name: value for name, value in members.items() if not name.startswith(("_", "model_"))}
    fields = {name: kind for base in reversed(_ours(cls)) for name, kind in inspect.get_annotations(base).items()}
    shown = {row.name.lstrip("*") for row in entry.rows} | {"metadata", "model_config"}  # the libraries' own
    for name in dict.fromkeys([*fields, *meanings]):
        if name not in shown and not name.startswith("_"):
            entry.rows.append(Row(name, fields.get(name), REQUIRED, meanings.get(name, ""), cls.__module__, False))
    yield entry
    for name, member in members.items():
        if isinstance(member, property | cached_property):
            getter = member.fget if isinstance(member, property) else member.func
            about = read_docstring(getter)[0] or meanings.get(name, "")
            yield Entry(f"{title}.{name}", getter.__module__, about, level=3, thing=getter)
        elif inspect.isfunction(function := getattr(member, "__func__", member)):
            yield _function(f"{title}.{name}", function, level=3)


def of_package(package: ModuleType) -> list[Entry]:
    """Each name in `__all__`, and then the project's classes that they return."""
    entries: list[Entry] = []
    for name in package.__all__:
        thing = getattr(package, name)
        if isinstance(thing, type):
            entries += _class(name, thing)
        elif callable(thing):
            entries.append(_function(name, thing))
        else:
            entries.append(Entry(name, package.__name__, f"`{thing!r}`"))
    if package is ffmpcc_env:
        for name, spec in gymnasium.registry.items():
            if spec.namespace == "ffmpcc":
                entries += _class(name, gymnasium.envs.registration.load_env_creator(spec.entry_point))
    known = [getattr(each, name) for each in (ffmpcc_env, ffmpcc_agents) for name in each.__all__]
    for entry in entries:  # it grows on the way
        for cls in _types_in(getattr(entry.thing, "__annotations__", {}).get("return")):
            if cls not in known and cls.__module__.startswith(package.__name__):
                known.append(cls)
                entries += _class(cls.__name__, cls, made_by_users=False)
    return entries


def of_settings() -> list[Entry]:
    """Each table of a scenario file under its key. A table with a `type` is followed by what each type adds."""
    entries = [_model("scenario", ffmpcc_env.Scenario)]

    def add_tables(model: type[BaseModel], prefix: str) -> None:
        for key, info in model.model_fields.items():
            for inner in _types_in(info.annotation):
                if issubclass(inner, BaseModel) and inner not in [entry.thing for entry in entries]:
                    entries.append(_model(prefix + key, inner, level=3 if prefix else 2))
                    add_tables(inner, f"{prefix}{key}.")
                    for kind in inner.__subclasses__() if "type" in inner.model_fields else ():
                        own = set(inspect.get_annotations(kind)) - {"type"}
                        entries.append(_model(f"{key}: {kind.model_fields['type'].default}", kind, 3, own))

    add_tables(ffmpcc_env.Scenario, "")
    return entries


def of_policies() -> list[Entry]:
    """The options of the policies that ship. Those that take the same ones share an entry."""
    names: dict[type[BaseModel], list[str]] = {}
    for name in ffmpcc_agents.policy_names():
        if isinstance(options := getattr(ffmpcc_agents.make(name), "options", None), BaseModel):
            names.setdefault(type(options), []).append(name)
    return [_model(", ".join(each), model) for model, each in names.items()]


def of_extending() -> list[Entry]:
    """What an `extend` function gets, and what an MPC policy has beside `reset` and `act`."""
    return [
        *_class("problem", MpcProblem, made_by_users=False),
        _function("policy.set_parameter", RecedingHorizon.set_parameter),
        _function("policy.solution", RecedingHorizon.solution),
        *_class("Solution", Solution, made_by_users=False),
    ]


def of_layer() -> list[Entry]:
    """What `mpc_layer` makes, which imports torch."""
    return list(_class("layer", MpcLayer, made_by_users=False))


def everything() -> list[Entry]:
    return [
        *of_package(ffmpcc_env),
        *of_package(ffmpcc_agents),
        *of_settings(),
        *of_policies(),
        *of_extending(),
        *of_layer(),
    ]
