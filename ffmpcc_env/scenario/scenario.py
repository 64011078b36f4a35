"""A scenario: a course, a vehicle, conditions, and the rules that end a flight."""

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
from ..obstacles.adaptation.search import adapted
from ..obstacles.layout import ObstacleLayout, build_layout, check_forest
from ..obstacles.placing import PlacedObstacles, place
from ..obstacles.settings import Forest, Obstacles
from ..obstacles.solids import SENSING_RANGE
from ..obstacles.validation import layout_diagnostics
from ..vehicle.parameters import Vehicle, expand_vehicle, size_factor
from .conditions import Conditions, expand_preset
from .events import EVENTS, Event, ThrustCap
from .scaling import SHRINKING, as_stated, factors, fitted

if TYPE_CHECKING:
    from ..drawing.figures import Picture

FORMAT_VERSION = 3
MAX_EVENTS = 1000
FUNCTION_SAMPLES = 4001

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
    """What ends a flight.

    The defaults are for the paper's vehicle. For another, the collision distance is its span, and the corridor and
    the arrival radius shrink with a smaller span.

    Attributes:
        corridor: the farthest that a drone may be from its lane (m); 5 by default.
        arrival_radius: how near each drone must come to its lane's end (m); 0.75.
        collision_distance: the least distance between two drones (m); 0.4.
        time_limit: in s; by default 10 s and the longest lane at 2 m/s.
    """

    corridor: Positive = 5.0
    arrival_radius: Positive = 0.75
    collision_distance: NonNegative = 0.4
    time_limit: Positive | None = None


class Neighbours(Settings):
    """Whom a drone hears.

    Attributes:
        range: only those this near (m); by default any.
        limit: only this many, the nearest; by default all.
    """

    range: Positive | None = None
    limit: Count | None = None


def _choose_event(values: Any, info: ValidationInfo) -> Event:
    return choose_variant(values, EVENTS, info)


class Scenario(Settings):
    """Everything that defines a flight but the seed and the policy. It takes the keys of a scenario file.

    Attributes:
        version: of the file format. It becomes the earliest that can hold the scenario.
        name: as tables show it; by default the file's.
        description: free text.
        path: the centre path: a table with a `type`, an (n, 3) array of points (m), or a function from a fraction in
            [0, 1] to a point.
        formation: the key-framed shapes.
        vehicle: every drone's, as a name or a table of changes to a `base`; by default "paper".
        vehicles: one for each drone, instead of `vehicle`.
        conditions: "ideal", "paper" (the default), "field", "harsh", or a table of changes to a `base`.
        neighbours: whom a drone hears; by default everyone.
        events: timed blackouts, gusts and thrust caps; by default none.
        rules: what ends a flight.
        obstacles: cylinders, spheres, boxes, windows and a forest; by default none.
        sensing_range: how near an obstacle that is not mapped must be for a drone to observe it (m). Default: 25.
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
        """The centre path, the shapes and the lanes."""
        return build_course(self.path, self.formation)

    def vehicle_of(self, drone: int) -> Vehicle:
        """One drone's nominal vehicle, from `vehicles` or else `vehicle`.

        Args:
            drone: its number, from 0.
        """
        return self.vehicle if self.vehicles is None else self.vehicles[drone]

    def plot(self) -> "Picture":
        """A Matplotlib figure of the course. In Jupyter a scenario shows it by itself."""
        from ..drawing.figures import plot_course

        return plot_course(self)

    def _repr_png_(self) -> bytes:
        return self.plot()._repr_png_()

    def _values(self) -> dict[str, Any]:
        """With the rules, conditions and formation as they were given, so that `replace` fits them afresh."""
        values = super()._values()
        for part, (stated, result) in self.__dict__.get("_stated", {}).items():
            if values[part] is result:  # pydantic's own copies can be given others
                values[part] = stated
        return values

    @model_validator(mode="before")
    @classmethod
    def _known_version(cls, values: Any) -> Any:
        """Comes before all else: a newer file's other keys would only give misleading errors."""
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
        if callable(path):
            path = [path(float(u)) for u in np.linspace(0, 1, FUNCTION_SAMPLES)]
        if isinstance(path, np.ndarray | list | tuple):
            path = {"type": "waypoints", "points": path}
        chosen = choose_variant(path, PATHS, info)
        folder = (info.context or {}).get("folder", pathlib.Path())
        return chosen.read(folder) if isinstance(chosen, PathFile) else chosen

    @model_validator(mode="after")
    def _earliest_version(self) -> Self:
        """So a scenario that uses no newer key keeps its fingerprint, and opens in the releases before that key."""
        newer = self.vehicles or (isinstance(self.path, Waypoints) and (self.path.curve or self.path.frame))
        version = 2 if newer or any(used for _, used in version_2_keys(self)) else 1
        object.__setattr__(self, "version", version if self.conditions.air.downwash_model == "drag" else 3)
        return self

    @model_validator(mode="after")
    def _a_vehicle_each(self) -> Self:
        if self.vehicles is not None and self.vehicle != Vehicle():
            raise InputError("has both `vehicle` and `vehicles`. Keep one.")
        if self.vehicles is not None and len(self.vehicles) != self.formation.team_size:
            raise InputError(
                f"vehicles: has {len(self.vehicles)} entries for {self.formation.team_size} drones. Give one for each."
            )
        return self

    @model_validator(mode="after")
    def _events_are_possible(self) -> Self:
        drones = self.formation.team_size
        for index, event in enumerate(self.events):
            if event.drone is not None and event.drone >= drones:
                raise InputError(f"events[{index}].drone: is {event.drone}, but the drones are 0 to {drones - 1}.")
            capped = range(drones) if event.drone is None else [event.drone]
            least = max(4 * each.min_rotor_thrust / each.thrust_limit for each in map(self.vehicle_of, capped))
            if isinstance(event, ThrustCap) and event.fraction <= least:
                raise InputError(
                    f"events[{index}].fraction: is below the rotors' idle thrust. Give more than {least:.3g}."
                )
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _suit_the_vehicles(cls, values: Any, validate: Callable[[Any], Self]) -> Self:
        scenario = validate(values)
        if isinstance(values, Mapping):
            given, kept = normalise_keys(values), {}
            for part in SHRINKING:
                stated, by_key = as_stated(given.get(part, {})), factors(part, scenario.vehicles or [scenario.vehicle])
                object.__setattr__(scenario, part, fitted(getattr(scenario, part), stated, by_key))
                kept[part] = (stated, getattr(scenario, part))
            object.__setattr__(scenario, "_stated", kept)
        return scenario

    @model_validator(mode="after")
    def _a_forest_leaves_a_way(self) -> Self:
        """Comes when the rules have been fitted to the vehicles."""
        forests = [(index, each) for index, each in enumerate(self.obstacles) if isinstance(each, Forest)]
        for index, _ in forests[1:]:
            raise InputError(f"obstacles[{index}]: is a second forest. Keep one, and give its radius as a range.")
        for index, forest in forests:
            check_forest(forest, self.rules.corridor, self.rules.collision_distance, f"obstacles[{index}]")
        return self

    @model_validator(mode="after")
    def _adapt(self) -> Self:
        """What is saved or recorded then has the key-frames themselves, and flies alike in every later release."""
        if (stated := self.formation).adapt:
            course, rules = build_course(self.path, stated), self.rules
            vehicles = self.vehicles or [self.vehicle]
            formation, warnings = adapted(course, self.obstacles, vehicles, rules.corridor, rules.collision_distance)
            self.__dict__["_stated"]["formation"] = (stated, formation)
            self.__dict__.update(formation=formation, _adapt_warnings=warnings)
        return self


def mapped_obstacles(scenario: Scenario, course: Course | None = None) -> PlacedObstacles:
    """The records of what is mapped, and the openings of the mapped windows.

    A wall reaches beyond the corridors of a `course`, by default the scenario's. Its opening depends on the path alone.
    """
    return place(scenario.obstacles, course or scenario.course, scenario.rules.corridor).mapped()


def size_factor_of(scenario: Scenario) -> float:
    """The factor, at most 1, on lengths that suit the paper's vehicle."""
    return size_factor(scenario.vehicles or [scenario.vehicle])


def layout_of(scenario: Scenario) -> ObstacleLayout | None:
    """None without obstacles."""
    if not scenario.obstacles:
        return None
    rules = scenario.rules
    limits = (rules.corridor, rules.arrival_radius, rules.collision_distance, scenario.sensing_range)
    return build_layout(scenario.obstacles, scenario.course, *limits)


def has_forest(scenario: Scenario) -> bool:
    return any(isinstance(each, Forest) and each.density > 0 for each in scenario.obstacles)


def obstacle_diagnostics(scenario: Scenario) -> tuple[Diagnostic, ...]:
    if layout := layout_of(scenario):
        return (*layout_diagnostics(layout), *vars(scenario).get("_adapt_warnings", ()))
    if scenario.sensing_range != SENSING_RANGE:
        return (Diagnostic(False, "sensing_range has no effect without obstacles. Remove it, or add some."),)
    return ()
