"""List what a release made public, from its signatures, its docs and its command line.

Run it once for each release, with a checkout of that release installed:

    python tests/released/surface.py CHECKOUT > tests/released/COMMIT/surface.json

Names that only the docs list are read from their tables, so `keys` and `choices` must follow that release's pages.
"""

import inspect
import json
import re
import subprocess
import sys
import typing
from pathlib import Path

import gymnasium
import pydantic
import typer

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.cli import app

GYMNASIUM_ID = "ffmpcc/Formation-v0"
NOT_CALLED = ("Policy", "DronePolicy", "Simulator", "InputError", "SolverUnavailable")  # users subclass or catch these
MPC_METHODS = ("set_parameter", "solution")  # what an MPC policy has beyond a Policy


def public_objects():
    return {name: getattr(package, name) for package in (ffmpcc_env, ffmpcc_agents) for name in package.__all__}


def returned_objects():
    """Return the documented objects that have no name in `__all__`, by the names that the docs use for them."""
    problems = []

    def extend(problem):
        problems.append(problem)
        problem.add_limit(None, problem.thrusts, 20)

    ffmpcc_agents.make("ffmpcc", extend=extend)
    policy = ffmpcc_agents.make("ffmpcc")
    policy.reset(ffmpcc_env.parallel_env().briefing)
    return {"problem": problems[0], "Solution": policy.solution(), "layer": ffmpcc_agents.mpc_layer()}


def members(cls):
    """Return the public members that the project's own classes define, without those inherited from libraries."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("ffmpcc")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def parameters(function):
    """Return the names of the positional and the keyword-only parameters, and the defaults that are plain data."""
    if isinstance(function, type) and issubclass(function, pydantic.BaseModel):
        return {"positional": [], "keywords": list(function.model_fields), "defaults": {}}
    has_init = isinstance(function, type) and not issubclass(function, tuple)
    signature = inspect.signature(function.__init__ if has_init else function)
    each = [one for one in signature.parameters.values() if one.name != "self"]
    return {
        "positional": [one.name for one in each if one.kind is one.POSITIONAL_OR_KEYWORD],
        "keywords": [one.name for one in each if one.kind is one.KEYWORD_ONLY]
        + ["**" for one in each if one.kind is one.VAR_KEYWORD],
        "defaults": {one.name: one.default for one in each if isinstance(one.default, str | int | float | None)},
    }


def calls():
    """Return the parameters of each public function, class and method."""
    returned = {name: type(thing) for name, thing in returned_objects().items()}
    policy = ffmpcc_agents.make("ffmpcc")
    found = {f"Policy.{name}": parameters(getattr(policy, name)) for name in MPC_METHODS}
    for name, thing in (public_objects() | returned).items():
        if name not in (*NOT_CALLED, *returned):
            found[name] = parameters(thing)
        for member in members(thing) if isinstance(thing, type) else ():
            if callable(getattr(thing, member, None)):
                found[f"{name}.{member}"] = parameters(getattr(thing, member))
    single = parameters(gymnasium.envs.registration.load_env_creator(gymnasium.spec(GYMNASIUM_ID).entry_point))
    passed_on = [name for name in found["parallel_env"]["keywords"] if name != "flat"]
    keywords = [name for name in single["positional"] + single["keywords"] if name != "**"] + passed_on
    return found | {GYMNASIUM_ID: {"positional": [], "keywords": keywords, "defaults": {}}}


def attributes(docs):
    """Return the names of the attributes and methods of each public class and returned object."""
    found = {name: set(members(thing)) for name, thing in public_objects().items() if isinstance(thing, type)}
    instances = {
        "parallel_env": ffmpcc_env.parallel_env(),
        "vector_env": ffmpcc_env.vector_env(),
        "Course": ffmpcc_env.load_scenario("swap").course,
        "Results": ffmpcc_agents.Results([]),
    }
    for name, instance in instances.items():
        found[name] |= {key for key in vars(instance) if not key.startswith("_")}
    found |= {name: set(members(type(thing))) for name, thing in returned_objects().items()}
    found["layer"] |= {"gain_names", "gains", "stages", "control_modes"}
    found["Policy"] |= {*MPC_METHODS, "options"}
    words = re.findall(r"\w+", "".join(docs.values()))
    found["Policy"] |= {name for name in ("control_modes", "diagnostics", "gains") if name in words}
    return {name: sorted(names) for name, names in found.items() if names}


def models_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        return [annotation]
    return [model for part in typing.get_args(annotation) for model in models_in(part)]


def settings(model, prefix=""):
    """Yield the dotted key of each setting. A table's `type` counts as a part of the key: `path.sine.amplitude`."""
    for key, field in model.model_fields.items():
        yield prefix + key
        for inner in models_in(field.annotation):
            if "type" not in inner.model_fields:
                yield from settings(inner, f"{prefix}{key}.")
            for kind in inner.__subclasses__() if "type" in inner.model_fields else ():
                yield from settings(kind, f"{prefix}{key}.{kind.model_fields['type'].default}.")


def options():
    """Return the names of the options and gains of each policy that ships."""
    found = {}
    for name in ffmpcc_agents.policy_names():
        policy = ffmpcc_agents.make(name)
        given = dict(getattr(policy, "options", {}))
        keys = [key for key in given if (name, key) != ("ffmpcc_learned", "tuner")]  # its network is its tuner
        found[name] = keys + [f"gains.{gain}" for gain in getattr(policy, "gains", ())]
    return found


def commands():
    """Return each command's arguments, and for each of its flags whether it takes a value."""
    group = typer.main.get_command(app)
    return {
        name: {
            "arguments": [one.name for one in command.params if one.param_type_name == "argument"],
            "flags": {one.opts[0]: not one.is_flag for one in command.params if one.param_type_name == "option"},
        }
        for name, command in {"": group, **group.commands}.items()
    }


def first_column(page, heading):
    """Return the words in code type in the first column of the tables whose first title is `heading`."""
    tables = re.findall(rf"^\| {re.escape(heading)} \|.*\n((?:\|.*\n)+)", page, re.MULTILINE)
    cells = "".join(re.findall(r"^\|([^|]*)", "".join(tables), re.MULTILINE))
    return [word.strip('"').rpartition(".")[2] for word in re.findall(r"`([^`]+)`", cells)]


def keys(docs):
    """Return the dictionary keys of actions, observations, metrics, reward terms and demonstrations."""
    shown = re.search(r"flight by flight: (.*?)\.", docs["learning"], re.DOTALL)[1]
    tables = first_column(docs["environment"], "key") + first_column(docs["environment"], "term")
    tables += first_column(docs["obstacles"], "key") + first_column(docs["score"], "term")
    return sorted({*tables, "broadcast", *re.findall(r"`(\w+)`", shown)})


def choices(docs):
    """Return the values that each argument with a fixed set of names can take."""
    return {
        "scenario": ffmpcc_env.scenario_names(),
        "conditions": re.findall(r"`(\w+)`", re.search(r"^\| key \|.*", docs["conditions"], re.MULTILINE)[0]),
        "control": first_column(docs["environment"], "`control=`"),
        "shape": first_column(docs["scenarios"], "`shape`"),
        "difficulty": first_column(docs["scenarios"], "difficulty"),
        "solver": first_column(docs["solvers"], "`solver=`"),
        "api": re.findall(r'"(\w+)"', re.search(r"Both take `api=.*", docs["learning"])[0]),
        "vehicle": re.findall(r"`(\w+)`", re.search(r"^\| key \|.*", docs["vehicles"], re.MULTILINE)[0]),
        "curve": first_column(docs["scenarios"], "`curve`"),
        "frame": first_column(docs["scenarios"], "`frame`"),
        "suite": first_column(docs["benchmark"], "`--suite`, or `suite=`"),
        "simulator": ["rotorpy", "crazyflow"],
        "infos": ["nested", "numeric"],
        "precision": ["float32", "float64"],
        "reward_weights": ["score"],
    }


if __name__ == "__main__":
    checkout = Path(sys.argv[1])
    pages = {page.stem: page.read_text("utf-8") for page in (checkout / "docs").glob("*.md")}
    surface = {
        "release": subprocess.check_output(["git", "-C", checkout, "rev-parse", "--short=7", "@"], text=True).strip(),
        "names": {package.__name__: package.__all__ for package in (ffmpcc_env, ffmpcc_agents)},
        "calls": calls(),
        "attributes": attributes(pages),
        "settings": list(settings(ffmpcc_env.Scenario)),
        "options": options(),
        "commands": commands(),
        "keys": keys(pages),
        "choices": choices(pages),
    }
    print(json.dumps(surface, indent=1))
