"""The reward: a weighted sum of named terms, each of which is a small function for one drone and one step."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...compiler import Array, Indices, Mask, kernel, subroutine, vectorize
from ...core.geometry import clip, dot, put
from ...core.records import Records
from ...files.errors import InputError
from ...files.settings import Number, Settings, expand_base
from ...vehicle.dynamics import Drone, rates_of, velocity_of
from ...vehicle.onboard import max_horizontal_acceleration
from ...vehicle.parameters import VehicleRecord
from ..parameters import WorldParameters
from ..records import DroneMetrics, Flight, Outcome
from .score import UNFLOWN_COST

RewardWeightsLike = str | Mapping[str, Any]


class RewardWeights(Settings):
    """The weight of each reward term. A penalty is already negative, so weights are normally positive."""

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
    speeding: Number = 0.0


ALL_REWARD_TERMS = tuple(RewardWeights.model_fields)
REWARD_TERMS = ALL_REWARD_TERMS[: ALL_REWARD_TERMS.index("cost")]  # the terms that are always reported
SCORE_TERMS = ("cost", "course")  # reported if either has a weight; "clearance" is reported among obstacles
WANTED_CLEARANCE = 1.0  # m: a smaller gap to an obstacle is penalised
ARRIVAL_SPEED = 0.25  # as a fraction of the speed cap: a higher speed at the end of the lane counts as speeding
WEIGHT_SETS: dict[str, dict[str, float]] = {
    "default": {},
    # For learning from random weights: a dense reward that needs no long horizon, with returns of about 1.
    "learning": dict.fromkeys(ALL_REWARD_TERMS, 0.0)
    | {
        "progress": 0.1,
        "formation": 2.0,
        "lane": 2.0,
        "speeding": 0.3,
        "arrival": 1.0,
        "failure": 4.0,
        "clearance": 4.0,
    },
    # With these weights, every drone's return is UNFLOWN_COST minus the flight's score.
    "score": dict.fromkeys(ALL_REWARD_TERMS, 0.0) | {"cost": 1.0, "course": UNFLOWN_COST},
}


def named_weights(given: RewardWeightsLike | None, *, obstacles: bool = False) -> dict[str, float]:
    """Return the weight of each reported term. The terms include "speeding" if it has a weight.

    With `obstacles`, they include "clearance". `given` is the name of a set of weights ("default", "learning" or
    "score"), or a dictionary of changes to such a set.
    """
    if not isinstance(given, str | Mapping | None):
        raise InputError(f'reward_weights is a name such as "score", or a table by term, but is {repr(given)[:60]}.')
    weights = RewardWeights(**expand_base(given or {}, WEIGHT_SETS, "set of reward weights", "default"))
    names = REWARD_TERMS + ("speeding",) * bool(weights.speeding)
    names += SCORE_TERMS * bool(weights.cost or weights.course) + ("clearance",) * obstacles
    return {name: getattr(weights, name) for name in names}


@subroutine
def progress(metrics: DroneMetrics, vehicle: VehicleRecord, period: float) -> float:
    """Return the metres gained along the lane in this step. Nothing more is earned above the speed cap."""
    most = vehicle.max_speed * period
    return clip(metrics.gained, -most, most)


@subroutine
def formation(metrics: DroneMetrics, period: float) -> float:
    """Return minus the SFTE with this drone as the anchor, times the step's duration (m s)."""
    return float(-metrics.formation_error * period)


@subroutine
def lane(metrics: DroneMetrics, period: float) -> float:
    """Return minus the distance from the lane, times the step's duration (m s)."""
    return float(-metrics.path_error * period)


@subroutine
def spin(drone: Drone, period: float) -> float:
    """Return minus the squared norm of the body rates, times the step's duration."""
    rates = rates_of(drone.state)
    return -dot(rates, rates) * period


@subroutine
def time(period: float) -> float:
    """Return minus the step's duration (s)."""
    return -period


@subroutine
def arrival(flight: Flight) -> float:
    """Return 1 for every drone in the step in which the team arrives."""
    return 1.0 if flight.outcome == Outcome.ARRIVED else 0.0


@subroutine
def failure(flight: Flight) -> float:
    """Return -1 for every drone in the step in which the flight ends in a crash or outside the corridor."""
    crashed = flight.outcome == Outcome.COLLISION or flight.outcome == Outcome.GROUND
    return -1.0 if crashed or flight.outcome == Outcome.OBSTACLE or flight.outcome == Outcome.LEFT_CORRIDOR else 0.0


@subroutine
def speeding(drone: Drone, vehicle: VehicleRecord, remaining: float, period: float) -> float:
    """Return minus the metres flown above the speed limit in this step, with `remaining` metres of lane left.

    The limit is the speed cap. Near the end it is the speed from which braking at half the vehicle's greatest
    acceleration reaches `ARRIVAL_SPEED`, because a drone that misses the end at full speed cannot turn back in time.
    """
    velocity, cap = velocity_of(drone.state), vehicle.max_speed
    braking = math.sqrt((ARRIVAL_SPEED * cap) ** 2 + max_horizontal_acceleration(vehicle) * max(remaining, 0.0))
    limit = min(cap, braking)
    return float((limit - math.sqrt(max(dot(velocity, velocity), limit * limit))) * period)


@subroutine
def cost(metrics: DroneMetrics) -> float:
    """Return minus the step's addition to this drone's score. Over a whole flight it adds up to minus the team's.

    For a failure the sum is -`FAILURE_COST`; the `course` term accounts for the rest of a failure's score.
    """
    return float(-metrics.cost_added)


@subroutine
def course(flight: Flight) -> float:
    """Return the fraction of the course that the team gained in this step. It adds up to 1 if the team arrives."""
    return float(flight.course_fraction_added)


@subroutine
def clearance(metrics: DroneMetrics, period: float) -> float:
    """Return minus the amount by which the gap to the obstacles is below the wanted one, times the duration (m s)."""
    return float(min(metrics.clearance - WANTED_CLEARANCE, 0.0) * period)


@subroutine
def fill_terms(
    row: Array,
    weights: Array,
    flight: Flight,
    vehicle: VehicleRecord,
    drone: Drone,
    metrics: DroneMetrics,
    params: WorldParameters,
    lane_length: float,
    has_speeding: bool,
) -> None:
    """Write one drone's weighted terms for the last step into `row`, in the order of `named_weights`.

    `has_speeding` and the length of `weights` tell which of the optional terms are reported.
    """
    period, count = params.period, len(REWARD_TERMS)
    errors = formation(metrics, period), lane(metrics, period), spin(drone, period)
    terms = (progress(metrics, vehicle, period), *errors, time(period), arrival(flight), failure(flight))
    put(row, 0, [term * weights[place] for place, term in enumerate(terms)])
    if has_speeding:
        row[count] = speeding(drone, vehicle, lane_length - metrics.progress, period) * weights[count]
    count += int(has_speeding)
    has_score, has_clearance = divmod(len(weights) - count, len(SCORE_TERMS))
    if has_score:
        put(row, count, (cost(metrics) * weights[count], course(flight) * weights[count + 1]))
    if has_clearance:
        row[len(row) - 1] = clearance(metrics, period) * weights[len(row) - 1]


@kernel
@vectorize(4)
def _summarise_step(
    world: int, terms: Array, flights: Records[Flight], rewards: Array, means: Array, outcomes: Indices, flags: Mask
) -> None:
    """Write one world's entries of the arrays that `summarise_step` returns. `flags` holds the last three as rows."""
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


def summarise_step(terms: Array, flights: Records[Flight]) -> tuple[Array, Array, Indices, Mask, Mask, Mask]:
    """Return what a vector environment reports after a step, from its (worlds, drones, terms) reward terms.

    The six arrays are each drone's reward, each team's mean reward, each flight's outcome, and whether each flight has
    ended, has terminated, and has been truncated.
    """
    count = len(terms)
    rewards, means, outcomes = np.empty(terms.shape[:2]), np.empty(count), np.empty(count, np.int64)
    _summarise_step(np.arange(count), terms, flights, rewards, means, outcomes, flags := np.empty((3, count), bool))
    return rewards, means, outcomes, flags[0], flags[1], flags[2]
