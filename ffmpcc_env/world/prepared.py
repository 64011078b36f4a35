"""A scenario made ready to fly, so that a world can change to it in microseconds."""

import math
import numbers
import warnings
from typing import Any, NamedTuple

from ..course.hazards import fatal_hazards
from ..files.errors import InputError
from ..numerics.layout import HIGHEST_RATE, LOWEST_RATE
from ..numerics.records import Records
from ..obstacles.hazards import layout_hazards
from ..obstacles.layout import Layout
from ..obstacles.solids import no_obstacles
from ..scenario.briefing import Briefing, fleet
from ..scenario.obstacles import layout_of
from ..scenario.scenario import Scenario, size_of
from ..vehicle.onboard import Control, ControlRange, control_ranges
from ..vehicle.parameters import VehicleRecord, vehicle_records
from .radio import ring_length
from .tables import Effect, EventRecord, Setup, effects_of, event_records, setup_record


class Prepared(NamedTuple):
    scenario: Scenario
    briefing: Briefing
    setup: Records[Setup]  # (1,)
    events: Records[EventRecord]
    nominals: Records[VehicleRecord]  # (drones,)
    ranges: Records[ControlRange]  # (drones,)
    size: tuple[int, int]  # the numbers of drones, and of neighbours that each follows
    rings: tuple[int, int]  # the length of the radio's ring: on schedule, and at will
    layout: Layout | None  # of its obstacles
    effects: frozenset[Effect]


def period_of(control_rate: Any) -> float:
    """The control period in seconds."""
    is_number = isinstance(control_rate, numbers.Real) and not isinstance(control_rate, bool)
    if not (is_number and LOWEST_RATE <= float(control_rate) <= HIGHEST_RATE):
        raise InputError(f"control_rate must be from {LOWEST_RATE} to {HIGHEST_RATE} Hz, but is {control_rate!r}.")
    return 1 / float(control_rate)


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**64:
        raise InputError(f"a seed is a whole number from 0 to 2**64 - 1, but this is {seed!r}.")
    return int(seed)


def prepare(scenario: Scenario, control: str, period: float, most_steps: float = math.inf) -> Prepared:
    for hazard in fatal_hazards(scenario.course, scenario.rules.collision_distance, size_of(scenario)):
        raise InputError(f"{scenario.name} cannot be flown: {hazard.message}")
    layout = layout_of(scenario)
    for hazard in layout_hazards(layout) if layout else ():
        if hazard.fatal:
            raise InputError(f"{scenario.name} cannot be flown: {hazard.message}")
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
    setup, vehicles, others = setup_record(scenario, period, most_steps), fleet(briefing), scenario.course.drones - 1
    events = event_records(scenario)
    return Prepared(
        scenario,
        briefing,
        setup,
        events,
        vehicle_records(vehicles),
        control_ranges(Control.named(control), vehicles),
        (others + 1, min(others, scenario.neighbours.limit or others)),
        (ring_length(setup, at_will=False), ring_length(setup, at_will=True)),
        layout,
        effects_of(setup[0], events),
    )


def check_spaces(prepared: Prepared, size: tuple[int, int], *, takes_obstacles: bool) -> None:
    """Raise unless an environment's spaces suit a scenario."""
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
