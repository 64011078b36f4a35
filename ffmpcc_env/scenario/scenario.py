"""The `Scenario`: a course, vehicles, conditions, obstacles, and the rules that end a flight."""

import functools
import pathlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny, ValidationInfo, field_validator, model_validator

from ..course.course import Course, build_course
from ..course.formation import MAX_DRONES, Formation
from ..course.path_file import PathFile
from ..course.paths import Circle, FigureEight, Line, Path, Sine, Spiral, Waypoints
from ..course.validation import Diagnostic
from ..files.errors import InputError
from ..files.settings import (
    VERSION_2,
    Count,
    NonNegative,
    Positive,
    Settings,
    choose_variant,
    normalise_keys,
    normalise_name,
    version_2_keys,
)
from ..obstacles.adaptation.search import adapt_formation
from ..obstacles.layout import ObstacleLayout, build_layout, check_forest
from ..obstacles.placing import PlacedObstacles, place_obstacles
from ..obstacles.settings import Forest, Obstacles
from ..obstacles.solids import SENSING_RANGE
from ..obstacles.validation import layout_diagnostics
from ..vehicle.parameters import Vehicle, expand_vehicle, size_factor
from .conditions import Conditions, expand_preset
from .events import EVENTS, Event, ThrustCap
from .scaling import SCALED_KEYS, as_stated, scale_defaults, scale_factors

if TYPE_CHECKING:
    from ..drawing.figures import Picture

FORMAT_VERSION = 3  # the newest version of the file format that can be read
MAX_EVENTS = 1000
FUNCTION_SAMPLES = 4001  # the number of waypoints taken from a path that is given as a function

PATHS: dict[str, type[Path]] = {
    "line": Line,
    "circle": Circle,
    "spiral": Spiral,
    "sine": Sine,
    "figure_eight": FigureEight,
    "waypoints": Waypoints,
    "file": PathFile,
}

NamedVehicle = Annotated[Vehicle, BeforeValidator(expand_vehicle)]


class Rules(Settings):
    """The rules that end a flight.

    The defaults below are for the paper's vehicle. For any other vehicle, the default collision distance is its span.
    For a smaller vehicle, the default corridor and arrival radius also shrink in proportion to its span.

    Attributes:
        corridor: the flight fails if a drone is farther than this from its lane (m). Default: 5.
        arrival_radius: a drone has arrived once it comes this close to the end of its lane (m). Default: 0.75.
        collision_distance: two drones collide if their centres come closer than this (m). Default: 0.4.
        time_limit: the flight is stopped after this time (s). By default it is 10 s plus the time to fly the longest
            lane at 2 m/s.
    """

    corridor: Positive = 5.0
    arrival_radius: Positive = 0.75
    collision_distance: NonNegative = 0.4
    time_limit: Positive | None = None


class Neighbours(Settings):
    """Limits on which other drones a drone receives messages from.

    Attributes:
        range: the radio's range (m). By default it is unlimited.
        limit: the largest number of neighbours, of which the nearest are kept. By default there is no limit.
    """

    range: Positive | None = None
    limit: Count | None = None


def _choose_event(values: Any, info: ValidationInfo) -> Event:
    return choose_variant(values, EVENTS, info)


class Scenario(Settings):
    """The definition of a flight: everything except the seed and the policy.

    Load one with `load_scenario`, or create one from the same keys that a scenario file has. Only `path` and
    `formation` are required. A scenario cannot be modified, and `replace` returns a changed copy.

    ```python
    scenario = Scenario(
        path={"type": "circle", "radius": 15},
        formation={"drones": 5, "keyframes": [{"shape": "vee", "spacing": 3}]},
    )
    windy = scenario.replace(conditions={"air": {"wind": 5}})
    ```

    Attributes:
        version: the version of the file format. It is set to the earliest version that can hold the scenario.
        name: the name shown in tables and figures. By default it is the name of the scenario's file.
        description: free text about the scenario.
        path: the centre path. Give a table with a `type`, an (n, 3) array of points (m), or a function that maps a
            fraction in [0, 1] to a point.
        formation: the shape of the team, at key-frames along the path.
        vehicle: the vehicle of every drone, as a name or as a table of changes to a `base`. By default it is "paper".
        vehicles: one vehicle for each drone of a mixed team, instead of `vehicle`.
        conditions: the disturbances: "ideal", "paper" (the default), "field", "harsh", or a table of changes to a
            `base`.
        neighbours: limits on whose messages a drone receives. By default it receives everyone's.
        events: timed radio blackouts, gusts and thrust caps. By default there are none.
        rules: the rules that end a flight.
        obstacles: cylinders, spheres, boxes, windows and at most one forest. By default there are none.
        sensing_range: the distance within which a drone observes an obstacle that is not mapped (m). Default: 25.
    """

    version: Count = 1
    name: Annotated[str, Field(max_length=200, coerce_numbers_to_str=True)] = "scenario"
    description: Annotated[str, Field(max_length=2000)] = ""
    path: SerializeAsAny[Path]
    formation: Formation
    vehicle: NamedVehicle = Field(default_factory=Vehicle)
    vehicles: Annotated[tuple[NamedVehicle, ...], Field(max_length=MAX_DRONES)] | None = None
    conditions: Annotated[Conditions, BeforeValidator(expand_preset)] = Field(default_factory=Conditions)
    neighbours: Neighbours = Field(default_factory=Neighbours)
    events: Annotated[
        tuple[Annotated[SerializeAsAny[Event], BeforeValidator(_choose_event)], ...], Field(max_length=MAX_EVENTS)
    ] = ()
    rules: Rules = Field(default_factory=Rules)
    obstacles: Annotated[Obstacles, VERSION_2] = ()
    sensing_range: Annotated[Positive, VERSION_2] = SENSING_RANGE

    @functools.cached_property
    def course(self) -> Course:
        """The `Course` built from `path` and `formation`: the centre path, the shapes and the lanes."""
        return build_course(self.path, self.formation)

    def vehicle_of(self, drone: int) -> Vehicle:
        """Return one drone's nominal vehicle, from `vehicles` or else from `vehicle`.

        Args:
            drone: the drone's index, from 0.
        """
        return self.vehicle if self.vehicles is None else self.vehicles[drone]

    def plot(self) -> "Picture":
        """Return a Matplotlib figure of the course, from above and in profile. Jupyter shows it for a scenario too."""
        from ..drawing.figures import plot_course

        return plot_course(self)

    def _repr_png_(self) -> bytes:
        return self.plot()._repr_png_()

    def _values(self) -> dict[str, Any]:
        """Return the values that `replace` starts from.

        The rules, conditions and formation are returned as the user gave them, so that the copy scales and adapts them
        again.
        """
        values = super()._values()
        for part, (stated, result) in self.__dict__.get("_stated", {}).items():
            if values[part] is result:  # false if pydantic's `model_copy` has replaced this part
                values[part] = stated
        return values

    @model_validator(mode="before")
    @classmethod
    def _check_version(cls, values: Any) -> Any:
        """Reject a file from a newer release first, because its other keys would only give misleading errors."""
        for key, version in values.items() if isinstance(values, Mapping) else ():
            numbered = normalise_name(key) == "version" and str(version).replace(".", "", 1).isdecimal()
            if numbered and float(version) > FORMAT_VERSION:
                raise InputError(
                    f"is in format version {version}, and this ffmpcc reads up to {FORMAT_VERSION}. Upgrade ffmpcc."
                )
        return values

    @field_validator("path", mode="before")
    @classmethod
    def _choose_path(cls, path: Any, info: ValidationInfo) -> Path:
        """Convert any accepted form of `path` to a `Path`. A function, an array or a file becomes `Waypoints`."""
        if callable(path):
            path = [path(float(u)) for u in np.linspace(0, 1, FUNCTION_SAMPLES)]
        if isinstance(path, np.ndarray | list | tuple):
            path = {"type": "waypoints", "points": path}
        chosen = choose_variant(path, PATHS, info)
        folder = (info.context or {}).get("folder", pathlib.Path())
        return chosen.read(folder) if isinstance(chosen, PathFile) else chosen

    @model_validator(mode="after")
    def _earliest_version(self) -> Self:
        """Set `version` to the earliest format that can hold the scenario.

        A scenario that uses no newer key then keeps its hash in stored benchmarks, and opens in older releases.
        """
        newer = self.vehicles or (isinstance(self.path, Waypoints) and (self.path.curve or self.path.frame))
        version = 2 if newer or any(used for _, used in version_2_keys(self)) else 1
        object.__setattr__(self, "version", version if self.conditions.air.downwash_model == "drag" else 3)
        return self

    @model_validator(mode="after")
    def _check_vehicles(self) -> Self:
        if self.vehicles is not None and self.vehicle != Vehicle():
            raise InputError("has both `vehicle` and `vehicles`. Keep one.")
        if self.vehicles is not None and len(self.vehicles) != self.formation.team_size:
            raise InputError(
                f"vehicles: has {len(self.vehicles)} entries for {self.formation.team_size} drones. Give one for each."
            )
        return self

    @model_validator(mode="after")
    def _check_events(self) -> Self:
        drones = self.formation.team_size
        for index, event in enumerate(self.events):
            if event.drone is not None and event.drone >= drones:
                raise InputError(f"events[{index}].drone: is {event.drone}, but the drones are 0 to {drones - 1}.")
            capped = range(drones) if event.drone is None else [event.drone]
            idle_fraction = max(4 * each.min_rotor_thrust / each.thrust_limit for each in map(self.vehicle_of, capped))
            if isinstance(event, ThrustCap) and event.fraction <= idle_fraction:
                raise InputError(
                    f"events[{index}].fraction: is below the rotors' idle thrust. Give more than {idle_fraction:.3g}."
                )
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _scale_to_vehicles(cls, values: Any, validate: Callable[[Any], Self]) -> Self:
        """Scale default lengths and speeds in `rules` and `conditions` by the vehicles' size relative to the paper's.

        `values` is the user's input, and `validate` is pydantic's function that builds a scenario from it. Values that
        the user gave are not scaled, and are remembered in `_stated`. `scale_factors` gives the keys and the factors.
        """
        scenario = validate(values)
        if isinstance(values, Mapping):
            given, kept = normalise_keys(values), {}
            for part in SCALED_KEYS:
                stated = as_stated(given.get(part, {}))
                by_key = scale_factors(part, scenario.vehicles or [scenario.vehicle])
                object.__setattr__(scenario, part, scale_defaults(getattr(scenario, part), stated, by_key))
                kept[part] = (stated, getattr(scenario, part))
            object.__setattr__(scenario, "_stated", kept)
        return scenario

    @model_validator(mode="after")
    def _check_forest(self) -> Self:
        """Check the forest. This validator must run after the rules have been scaled to the vehicles."""
        forests = [(index, each) for index, each in enumerate(self.obstacles) if isinstance(each, Forest)]
        for index, _ in forests[1:]:
            raise InputError(f"obstacles[{index}]: is a second forest. Keep one, and give its radius as a range.")
        for index, forest in forests:
            check_forest(forest, self.rules.corridor, self.rules.collision_distance, f"obstacles[{index}]")
        return self

    @model_validator(mode="after")
    def _adapt(self) -> Self:
        """Carry out `formation.adapt`, and replace the formation with the result.

        A saved scenario or a recording then holds the key-frames themselves, so it flies the same in later releases.
        """
        if (stated := self.formation).adapt:
            course, rules = build_course(self.path, stated), self.rules
            vehicles = self.vehicles or [self.vehicle]
            formation, warnings = adapt_formation(
                course, self.obstacles, vehicles, rules.corridor, rules.collision_distance
            )
            self.__dict__["_stated"]["formation"] = (stated, formation)
            self.__dict__.update(formation=formation, _adapt_warnings=warnings)
        return self


def mapped_obstacles(scenario: Scenario, course: Course | None = None) -> PlacedObstacles:
    """Return the records of the mapped obstacles, and the openings of the mapped windows.

    Walls are sized to block the corridors of `course`, which is the scenario's own by default. An opening depends only
    on the path.
    """
    return place_obstacles(scenario.obstacles, course or scenario.course, scenario.rules.corridor).mapped()


def size_factor_of(scenario: Scenario) -> float:
    """Return the factor, at most 1, by which lengths chosen for the paper's vehicle shrink for this scenario's."""
    return size_factor(scenario.vehicles or [scenario.vehicle])


def layout_of(scenario: Scenario) -> ObstacleLayout | None:
    """Return the scenario's obstacle layout, or None if it has no obstacles."""
    if not scenario.obstacles:
        return None
    rules = scenario.rules
    limits = (rules.corridor, rules.arrival_radius, rules.collision_distance, scenario.sensing_range)
    return build_layout(scenario.obstacles, scenario.course, *limits)


def has_forest(scenario: Scenario) -> bool:
    """Return whether the scenario has a forest with any trunks, so that its obstacles depend on the seed."""
    return any(isinstance(each, Forest) and each.density > 0 for each in scenario.obstacles)


def obstacle_diagnostics(scenario: Scenario) -> tuple[Diagnostic, ...]:
    """Return the errors and warnings about a scenario's obstacles, including those from `formation.adapt`."""
    if layout := layout_of(scenario):
        return (*layout_diagnostics(layout), *vars(scenario).get("_adapt_warnings", ()))
    if scenario.sensing_range != SENSING_RANGE:
        return (Diagnostic(False, "sensing_range has no effect without obstacles. Remove it, or add some."),)
    return ()
