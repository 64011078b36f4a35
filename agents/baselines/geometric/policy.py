"""The geometric controller, for all the drones of a batch. `examples/cascade.py` is a simpler one for one drone."""

import warnings
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ffmpcc_env import Briefing
from ffmpcc_env.internal import Array, Positive, Records, Settings, Shelf, distinct

from ...policy.batch import BatchPolicy, Seen
from ...policy.team import coasting_plans
from .clock import AIM, PILOT, Pilot, read_schedules
from .loops import steer
from .potential_field import SPAN, avoid, make_axes
from .schedule import Terms, agility, make_schedule, terms_of
from .ways import make_way


class GeometricOptions(Settings):
    """The options of `geometric`. The first three gains are lowered for a vehicle that tilts slowly.

    Attributes:
        position_gain: the acceleration commanded for each metre of position error (1/s²). Default: 14.
        velocity_gain: the acceleration commanded for each m/s of velocity error (1/s). Default: 6.
        tilt_gain: the body rate commanded for each radian of tilt error (1/s), in `rotors` and `rates` control.
            Default: 11.
        rate_gain: the gain of the roll and pitch rate loops (1/s), in `rotors` control. Default: 20.
        thrust_share: the fraction of the spare horizontal acceleration that the speed profile uses. Default: 0.5.
    """

    position_gain: Positive = 14.0
    velocity_gain: Positive = 6.0
    tilt_gain: Positive = 11.0
    rate_gain: Positive = 20.0
    thrust_share: Annotated[Positive, Field(ge=0.01, le=1)] = 0.5


# The gains of the loops that a control mode leaves to the flight controller on board.
UNUSED_GAINS = {"rotors": (), "rates": ("rate_gain",), "velocity": ("rate_gain", "tilt_gain")}


def _pilots(briefing: Briefing, options: GeometricOptions) -> Records[Pilot]:
    """A team's, before its flight."""
    vehicles = briefing.vehicles or [briefing.vehicle]
    pilots = np.zeros(briefing.course.drones, PILOT)
    pilots["agility"] = [agility(each) for each in vehicles]
    for gain in ("position_gain", "velocity_gain", "tilt_gain", "rate_gain"):
        pilots[gain] = getattr(options, gain)
    pilots["size"] = [min(each.span / SPAN, 1.0) for each in vehicles]
    pilots["thrusts"] = [[each.weight / 4] for each in vehicles]
    pilots["radius"], pilots["sensing_range"] = briefing.drone_radius, briefing.sensing_range
    pilots["cruise"] = pilots["wanted_cruise"] = 1.0
    return pilots


class Geometric(BatchPolicy):
    """A cascade that follows a common schedule, by a clock for each drone."""

    control_modes = ("rotors", "rates", "velocity")
    option_names = tuple(GeometricOptions.model_fields)

    def __init__(self, **options: Any) -> None:
        self.options = GeometricOptions(**options)

    def describe(self) -> dict[str, Any]:
        """The options in force, as plain data."""
        return dict(self.options)

    def act(self, observations: Mapping[str, Any]) -> dict[str, Any]:
        """It makes no plans. An agent's action is its control alone, and a batch has plans of constant velocity."""
        actions = super().act(observations)
        if "state" in observations:
            return actions | {"plan": coasting_plans(observations["state"])}
        return {agent: action["control"] for agent, action in actions.items()}

    def _start(self, rows: int) -> None:
        control = self._briefings[0].control
        for gain in sorted(self.options.model_fields_set.intersection(UNUSED_GAINS[control])):
            warnings.warn(f"{gain} is ignored: in {control} control, that loop runs on board.", stacklevel=3)
        briefings, places = distinct(self._briefings)
        self._briefed = np.array([_pilots(each, self.options) for each in briefings])[places].ravel()
        self._pilots = self._briefed.copy()
        terms = [terms_of(each, self.options.thrust_share) for each in briefings]
        self._terms = [terms[place] for place in places]
        self._schedules = Shelf(make_schedule, self._terms)
        self._axes: Shelf[Terms] | None = None  # only among obstacles

    def _rebrief(self, world: int) -> None:
        briefing = self._briefings[world]
        self._briefed[world * self._team : (world + 1) * self._team] = _pilots(briefing, self.options)
        self._terms[world] = terms = terms_of(briefing, self.options.thrust_share)
        self._schedules.put(world, terms)
        if self._axes:
            self._axes.put(world, terms)

    def decide(self, seen: Seen) -> tuple[Array, None]:
        rows, own, inbox, obstacles = seen
        aims, controls = np.empty(len(rows), AIM), np.empty((len(rows), 4))
        schedules, pilots, period = (self._schedules.rows, self._schedules.spans), self._pilots, self._period
        read_schedules(rows, own, inbox, self._atlas, *schedules, self._briefed, pilots, period, aims)
        if obstacles.size:
            self._axes = axes = self._axes or Shelf(make_axes, self._terms)
            way = make_way(obstacles.shape[1], inbox.shape[1])
            avoid(rows, own, inbox, obstacles, *schedules, axes.rows, axes.spans, pilots, period, aims, way)
        steer(rows, own, aims, pilots, self._nominals.ravel(), int(self._mode), period, controls)
        return controls, None
