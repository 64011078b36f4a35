"""Choose the scenario of each flight, and prepare scenarios so that a world can switch to one in microseconds."""

import math
import os
import secrets
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import Indices
from ..core.records import Records
from ..core.rng import scenario_draw
from ..course.validation import course_errors
from ..files.errors import InputError
from ..obstacles.layout import ObstacleLayout
from ..obstacles.solids import no_obstacles
from ..obstacles.validation import layout_diagnostics
from ..scenario.briefing import Briefing, nominal_vehicles
from ..scenario.loading import ScenarioLike
from ..scenario.scenario import Scenario, layout_of, size_factor_of
from ..vehicle.onboard import Control, ControlRange, control_ranges
from ..vehicle.parameters import VehicleRecord, vehicle_records
from .parameters import Effect, EventRecord, WorldParameters, checked_seed, effects_of, event_records, parameters_record
from .radio.channel import ring_length
from .records import Flight


class PreparedScenario(NamedTuple):
    """A scenario that has been checked, with the records that a world copies when it starts to fly it."""

    scenario: Scenario
    briefing: Briefing
    parameters: Records[WorldParameters]  # (1,)
    events: Records[EventRecord]
    nominals: Records[VehicleRecord]  # (drones,)
    ranges: Records[ControlRange]  # (drones,)
    size: tuple[int, int]  # the number of drones, and the number of slots in each drone's inbox
    outbox_lengths: tuple[int, int]  # the rows that the outbox needs: for broadcasts on schedule, and on request
    layout: ObstacleLayout | None  # None if the scenario has no obstacles
    effects: frozenset[Effect]


def prepare(scenario: Scenario, control: str, period: float, max_steps: float = math.inf) -> PreparedScenario:
    """Return a scenario prepared for a control mode and period, or raise if it cannot be flown."""
    for diagnostic in course_errors(scenario.course, scenario.rules.collision_distance, size_factor_of(scenario)):
        raise InputError(f"{scenario.name} cannot be flown: {diagnostic.message}")
    layout = layout_of(scenario)
    for diagnostic in layout_diagnostics(layout) if layout else ():
        if diagnostic.fatal:
            raise InputError(f"{scenario.name} cannot be flown: {diagnostic.message}")
    if scenario.conditions.air.downwash_model != "drag" and not scenario.conditions.air.downwash:
        warnings.warn("air.downwash_model has no effect while air.downwash is 0. Set air.downwash to 1.", stacklevel=2)
    briefing = Briefing(
        scenario.course,
        scenario.vehicle_of(0),
        control,
        period,
        vehicles=scenario.vehicles,
        obstacles=layout.placed.mapped().obstacles if layout else no_obstacles(),
        sensing_range=scenario.sensing_range,
        drone_radius=scenario.rules.collision_distance / 2,
    )
    parameters = parameters_record(scenario, period, max_steps)
    vehicles = nominal_vehicles(briefing)
    others = scenario.course.drones - 1
    events = event_records(scenario)
    return PreparedScenario(
        scenario,
        briefing,
        parameters,
        events,
        vehicle_records(vehicles),
        control_ranges(Control.named(control), vehicles),
        (others + 1, min(others, scenario.neighbours.limit or others)),
        (ring_length(parameters, on_request=False), ring_length(parameters, on_request=True)),
        layout,
        effects_of(parameters[0], events),
    )


def check_spaces(prepared: PreparedScenario, size: tuple[int, int], *, takes_obstacles: bool) -> None:
    """Raise unless a scenario fits an environment's spaces, which fix its `size` and whether it may have obstacles.

    `size` is the number of drones, and the number of neighbours that each drone tracks.
    """
    name = prepared.scenario.name
    if prepared.size != size:
        raise InputError(
            "all the flights of an environment need the same numbers of drones and of neighbours, which are "
            f"{size}, but {name} has {prepared.size}. Make another environment for it."
        )
    if prepared.layout and not takes_obstacles:
        raise InputError(
            f"{name} has obstacles, and the observations have no room for any, as the environment was made without. "
            "Make it with obstacles, if only {type: forest, density: 0}; a function should give some to every scenario."
        )


Scenarios = ScenarioLike | Sequence[ScenarioLike] | Callable[[np.random.Generator], ScenarioLike]
Prepare = Callable[[ScenarioLike], PreparedScenario]


def as_list(given: Scenarios) -> list[ScenarioLike]:
    """Return one scenario or several as a list. For a function that draws scenarios, return an empty list."""
    if callable(given):
        return []
    listed = list(given) if isinstance(given, Iterable) and not _is_single_scenario(given) else [given]
    if not listed:
        raise InputError("the list of scenarios is empty. Give at least one scenario.")
    return listed  # type: ignore[return-value]


def _is_single_scenario(given: object) -> bool:
    return isinstance(given, str | os.PathLike | Scenario | dict)


def next_flights(flights: Records[Flight], worlds: Indices, seeds: Sequence[int | None]) -> tuple[Indices, Indices]:
    """Return the seed and the episode number of the next flight of each of the listed `worlds`.

    `seeds` is indexed by the world's number. A world whose entry is None or missing goes on to the next episode of its
    last seed, or draws a seed if it never had one.
    """
    seed, episode = flights["seed"][worlds], flights["episode"][worlds] + 1
    for fresh in np.flatnonzero(episode == 0):
        seed[fresh] = secrets.randbits(63)
    for place, world in enumerate(worlds[worlds < len(seeds)].tolist()):
        if seeds[world] is not None:
            seed[place], episode[place] = checked_seed(seeds[world]) % 2**63, 0  # Minari draws 64 bits
    return seed, episode


class ScenarioSource:
    """The source of each flight's scenario: a list, or a function that returns one, given a NumPy random generator.

    If the list has no more entries than there are worlds, world i always flies entry i, modulo the list's length. From
    a longer list, each flight draws one entry.

    Attributes:
        pool: the prepared scenarios of the list. It is empty for a function.
        draws: whether a world's scenario may change from flight to flight.
    """

    def __init__(self, given: Scenarios, worlds: int, prepare: Prepare) -> None:
        listed = as_list(given)
        keys = [id(each) if isinstance(each, Scenario) else str(each) for each in listed]
        ready = {key: prepare(each) for key, each in dict(zip(keys, listed, strict=True)).items()}
        self.pool = [ready[key] for key in keys]
        self._function = given if callable(given) else None
        self.draws = self._function is not None or len(self.pool) > worlds

    def scenario_for(self, world: int, seed: int, episode: int, prepare: Prepare) -> PreparedScenario:
        """Return a flight's scenario. A draw depends only on the seed and the episode, so not on the batch."""
        if self._function is None:
            return self.pool[(scenario_draw(seed, episode) if self.draws else world) % len(self.pool)]
        try:
            return prepare(self._function(np.random.default_rng([seed, episode])))
        except InputError as error:
            name = getattr(self._function, "__name__", "that draws scenarios")
            raise InputError(f"the function {name}: {error}") from None
