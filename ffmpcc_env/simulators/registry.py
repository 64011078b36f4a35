"""Looking up, creating and validating a simulator, given its name, its class, a factory function or an instance."""

import functools
import importlib
import importlib.util
import inspect
import math
import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

from ..files.errors import InputError, unknown_name
from ..files.safe_yaml import parse_yaml
from ..vehicle.onboard import Control
from .interface import EFFECTS, Simulator

SimulatorLike = str | Simulator | Callable[[], Simulator]

# The class of each simulator that ships. The key is also the name of its pip extra and of its module here, and of the
# package that it needs unless `PACKAGES` names another.
SIMULATORS = {"rotorpy": "RotorPy", "crazyflow": "Crazyflow", "px4": "PX4"}
PACKAGES = {"px4": "pymavlink"}


def find_simulator(given: Any) -> Simulator | Callable[[], Simulator]:
    """Resolve a name, such as "rotorpy" or "module:Name". An instance, a class or a function is returned as it is.

    Options for the class may follow a name, as in "px4,position=mocap".
    """
    if isinstance(given, str):
        name, *options = (part.strip() for part in given.split(","))
        given = _imported(name) if ":" in name else _shipped(name)
        given = _with_options(given, name, options) if options else given
    if not (isinstance(given, Simulator) or callable(given)):
        raise _not_a_simulator(given)
    return given  # type: ignore[no-any-return]


def make_simulator(given: SimulatorLike) -> Simulator:
    """Return a validated simulator instance. An instance that is passed in is not copied."""
    found = find_simulator(given)
    if inspect.isabstract(found):
        missing = " and ".join(sorted(getattr(found, "__abstractmethods__", ())))
        raise InputError(f"the simulator {getattr(found, '__name__', '')} lacks {missing}. Define what it lacks.")
    simulator = found if isinstance(found, Simulator) else found()
    if not isinstance(simulator, Simulator):
        raise _not_a_simulator(simulator)
    _check(simulator)
    return simulator


def accepted_mode(simulator: Simulator, control: str) -> Control | None:
    """Return the mode in which a simulator will receive controls that a policy gives in the mode `control`.

    That is `control` itself if the simulator accepts it, or else the next lower mode that it accepts, to which the
    onboard loops convert. Return None if there is no such mode.
    """
    wanted = Control.named(control)
    return max((mode for mode in map(Control.named, simulator.control_modes) if wanted.reaches(mode)), default=None)


def simulator_versions(simulator: Simulator) -> dict[str, str]:
    """Return the installed versions of the simulator's `packages`, and of any program that it runs, by name."""
    try:
        programs: dict[str, str] = getattr(simulator, "program_versions", {})
        return {name: metadata.version(name) for name in simulator.packages} | programs
    except metadata.PackageNotFoundError as error:
        raise InputError(f"the simulator {simulator.name}: {error.name}, of its packages, is not installed.") from None


def is_installed(name: str) -> bool:
    """Return whether the simulator that ships under this name has all that it needs."""
    if name not in PACKAGES:  # these need only their package, which takes long to import
        return importlib.util.find_spec(name) is not None
    try:
        make_simulator(name)
    except InputError:
        return False
    return True


def _with_options(factory: Any, name: str, options: list[str]) -> Callable[[], Simulator]:
    """Return a function that calls the `factory` of the simulator `name` with `options`, each "key=value"."""
    values = {}
    for option in options:
        key, equals, value = (part.strip() for part in option.partition("="))
        if not (key and equals and value):
            raise InputError(f"the simulator {name}: '{option}' is not NAME=VALUE, as in px4,position=mocap.")
        if key in values:
            raise InputError(f"the simulator {name}: {key} is given twice. Keep one.")
        values[key] = parse_yaml(value)
    try:
        inspect.signature(factory).bind(**values)
    except TypeError as error:
        raise InputError(f"the simulator {name} does not take these options: {error}.") from None
    return functools.partial(factory, **values)


def _not_a_simulator(given: Any) -> InputError:
    return InputError(
        f"a simulator is one of {', '.join(SIMULATORS)}, or a subclass of ffmpcc_env.Simulator or an object of one, "
        f"but this is a {type(given).__name__}."
    )


def _shipped(name: str) -> Any:
    """Import and return the class of a simulator that ships."""
    if name not in SIMULATORS:
        raise InputError(f"{unknown_name('simulator', name, SIMULATORS)} Or give your own as module:Name.")
    if importlib.util.find_spec(PACKAGES.get(name, name)) is None:
        missing = PACKAGES.get(name, SIMULATORS[name])
        raise InputError(f'{missing} is not installed. In a checkout of ffmpcc, run: pip install ".[{name}]"')
    return getattr(importlib.import_module(f".{name}", __package__), SIMULATORS[name])


def _imported(name: str) -> Any:
    """Import and return "module:Name". The module may be installed, or in the working folder."""
    module, _, attribute = name.partition(":")
    module = module.removesuffix(".py")
    if not all(part.isidentifier() for part in module.split(".")):
        raise InputError(
            f"{name}: give a simulator as module:Name, with the module in the working folder or installed."
        )
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = importlib.import_module(module)
    except (ImportError, SyntaxError) as error:
        raise InputError(f"{name}: cannot import {module}: {error}.") from None
    if not hasattr(found, attribute):
        raise InputError(f"{name}: {getattr(found, '__file__', module)} has nothing called '{attribute}'.")
    return getattr(found, attribute)


def _check(simulator: Simulator) -> None:
    """Raise an `InputError` if one of the simulator's attributes is invalid."""
    if not (isinstance(simulator.name, str) and simulator.name):
        raise InputError(f"the simulator {type(simulator).__name__}: its name must be text, and not empty.")
    owner = f"the simulator {simulator.name}"
    for attribute in ("control_modes", "effects", "packages"):
        if not isinstance(getattr(simulator, attribute), tuple | list):
            raise InputError(f"{owner}: {attribute} must be a tuple of names. One name needs a comma after it.")
    modes = [mode.name.lower() for mode in Control]
    for kind, names, known in (
        ("control mode", simulator.control_modes, modes),
        ("effect", simulator.effects, EFFECTS),
    ):
        for name in names:
            if name not in known:
                raise InputError(f"{owner}: {unknown_name(kind, name, known)}")
    if not simulator.control_modes:
        raise InputError(f"{owner}: control_modes is empty. Name at least one of {', '.join(modes)}.")
    if not (isinstance(simulator.loop_period, int | float) and 1e-4 <= simulator.loop_period <= math.inf):
        raise InputError(f"{owner}: loop_period must be 0.0001 s or more, but is {simulator.loop_period!r}.")
    simulator_versions(simulator)
