"""The reward: named terms, each for one drone and one step, and their weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...compiler import Array, Indices, Mask, kernel, subroutine
from ...compiler.simd import vectorize
from ...core.geometry import clip, dot, put
from ...core.records import Records
from ...files.errors import InputError
from ...files.settings import Number, Settings, expand_base
from ...vehicle.dynamics import Drone, rates_of
from ...vehicle.parameters import VehicleRecord
from ..parameters import WorldParameters
from ..records import DroneMetrics, Flight, Outcome
from .score import UNFLOWN_COST

RewardWeightsLike = str | Mapping[str, Any]


class RewardWeights(Settings):
    """The weight of each term. Penalties are negative already, so every weight is normally positive."""

    progress: Number = 0.1
    formation: Number = 1.0
    lane: Number = 0.5
    spin: Number = 0.005
    time: Number = 0.0
    arrival: Number = 5.0
    failure: Number = 10.0
    cost: Number = 0.0
    course: Number = 0.0
    clearance: Number = 2.0


ALL_REWARD_TERMS = tuple(RewardWeights.model_fields)
REWARD_TERMS = ALL_REWARD_TERMS[: ALL_REWARD_TERMS.index("cost")]  # always reported
SCORE_TERMS = ("cost", "course")  # reported where either has a weight; and `clearance` where there are obstacles
WANTED_CLEARANCE = 1.0  # metres
WEIGHT_SETS: dict[str, dict[str, float]] = {
    "default": {},
    # Every drone's return is UNFLOWN_COST less the flight's cost.
    "score": dict.fromkeys(ALL_REWARD_TERMS, 0.0) | {"cost": 1.0, "course": UNFLOWN_COST},
}


def named_weights(given: RewardWeightsLike | None, *, obstacles: bool = False) -> dict[str, float]:
    """The weight of each reported term, from the name of a set or a table of changes to its `base`."""
    if not isinstance(given, str | Mapping | None):
        raise InputError(f'reward_weights is a name such as "score", or a table by term, but is {repr(given)[:60]}.')
    weights = RewardWeights(**expand_base(given or {}, WEIGHT_SETS, "set of reward weights", "default"))
    names = REWARD_TERMS + SCORE_TERMS * bool(weights.cost or weights.course) + ("clearance",) * obstacles
    return {name: getattr(weights, name) for name in names}


@subroutine
def progress(standing: DroneMetrics, vehicle: VehicleRecord, period: float) -> float:
    """Metres gained along the lane. Nothing is earned above the speed cap."""
    most = vehicle.max_speed * period
    return clip(standing.gained, -most, most)


@subroutine
def formation(standing: DroneMetrics, period: float) -> float:
    """Minus the SFTE with this drone as the anchor, over the step: metre-seconds."""
    return float(-standing.formation_error * period)


@subroutine
def lane(standing: DroneMetrics, period: float) -> float:
    """Minus the distance from the lane, over the step: metre-seconds."""
    return float(-standing.path_error * period)


@subroutine
def spin(drone: Drone, period: float) -> float:
    """Minus the squared body rates, over the step."""
    rates = rates_of(drone.state)
    return -dot(rates, rates) * period


@subroutine
def time(period: float) -> float:
    """Minus the length of the step, in seconds."""
    return -period


@subroutine
def arrival(flight: Flight) -> float:
    return 1.0 if flight.outcome == Outcome.ARRIVED else 0.0


@subroutine
def failure(flight: Flight) -> float:
    """Minus one for the whole team when the flight ends in a crash or outside the corridor."""
    crashed = flight.outcome == Outcome.COLLISION or flight.outcome == Outcome.GROUND
    return -1.0 if crashed or flight.outcome == Outcome.OBSTACLE or flight.outcome == Outcome.LEFT_CORRIDOR else 0.0


@subroutine
def cost(standing: DroneMetrics) -> float:
    """Minus what the step added to this drone's cost. The last step brings that to the team's, a failure's too."""
    return float(-standing.cost_added)


@subroutine
def course(flight: Flight) -> float:
    """The fraction of the course that the team gained. Over a flight that arrives it adds up to one."""
    return float(flight.flown_added)


@subroutine
def clearance(standing: DroneMetrics, period: float) -> float:
    """Minus what the drone's clearance from the obstacles lacks of the wanted one, over the step: metre-seconds."""
    return float(min(standing.clearance - WANTED_CLEARANCE, 0.0) * period)


@subroutine
def fill_terms(
    row: Array,
    weights: Array,
    flight: Flight,
    vehicle: VehicleRecord,
    drone: Drone,
    standing: DroneMetrics,
    setup: WorldParameters,
) -> None:
    """One drone's weighted terms for the last step."""
    period, always = setup.period, len(REWARD_TERMS)
    errors = formation(standing, period), lane(standing, period), spin(drone, period)
    terms = (progress(standing, vehicle, period), *errors, time(period), arrival(flight), failure(flight))
    put(row, 0, [term * weights[place] for place, term in enumerate(terms)])
    has_score, has_clearance = divmod(len(weights) - always, len(SCORE_TERMS))
    if has_score:
        put(row, always, (cost(standing) * weights[always], course(flight) * weights[always + 1]))
    if has_clearance:
        row[len(row) - 1] = clearance(standing, period) * weights[len(row) - 1]


@kernel
@vectorize(4)
def _conclude(
    world: int, terms: Array, flights: Records[Flight], rewards: Array, means: Array, outcomes: Indices, flags: Mask
) -> None:
    total = 0.0
    for drone in range(terms.shape[1]):
        row, reward = terms[world, drone], 0.0
        for term in range(len(row)):
            reward += row[term]
        rewards[world, drone], total = reward, total + reward
    means[world] = total / terms.shape[1]
    outcomes[world] = outcome = flights[world].outcome
    done, truncated = outcome != Outcome.FLYING, outcome == Outcome.TIME_LIMIT
    flags[0, world], flags[1, world], flags[2, world] = done, done and not truncated, truncated


def conclude(terms: Array, flights: Records[Flight]) -> tuple[Array, Array, Indices, Mask, Mask, Mask]:
    """Each drone's reward and each team's mean; the outcomes; and which flights are over, terminated and truncated."""
    count = len(terms)
    rewards, means, outcomes = np.empty(terms.shape[:2]), np.empty(count), np.empty(count, np.int64)
    _conclude(np.arange(count), terms, flights, rewards, means, outcomes, flags := np.empty((3, count), bool))
    return rewards, means, outcomes, flags[0], flags[1], flags[2]
