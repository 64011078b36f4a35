"""The reward: named terms, each for one drone and one step, and their weights."""

import numpy as np

from ..compiling import Array, Mask, Record, Records, kernel, subroutine
from ..geometry import clip, dot, put
from ..layout import CONTROL_PERIOD
from ..settings import Number, Settings
from ..vehicle.state import rates_of
from .tables import Outcome


class RewardWeights(Settings):
    """The weight of each term. Penalties are negative already, so every weight is normally positive."""

    progress: Number = 0.1
    formation: Number = 1.0
    lane: Number = 0.5
    spin: Number = 0.005
    time: Number = 0.0
    arrival: Number = 5.0
    failure: Number = 10.0


REWARD_TERMS = tuple(RewardWeights.model_fields)


def weight_array(weights: RewardWeights) -> Array:
    return np.array([getattr(weights, name) for name in REWARD_TERMS])


@subroutine
def progress(standing: Record, vehicle: Record) -> float:
    """Metres gained along the lane. Nothing is earned above the speed cap."""
    most = vehicle.max_speed * CONTROL_PERIOD
    return clip(standing.gained, -most, most)


@subroutine
def formation(standing: Record) -> float:
    """Minus the SFTE with this drone as the anchor, over the step: metre-seconds."""
    return float(-standing.formation_error * CONTROL_PERIOD)


@subroutine
def lane(standing: Record) -> float:
    """Minus the distance from the lane, over the step: metre-seconds."""
    return float(-standing.path_error * CONTROL_PERIOD)


@subroutine
def spin(drone: Record) -> float:
    """Minus the squared body rates, over the step."""
    rates = rates_of(drone.state)
    return -dot(rates, rates) * CONTROL_PERIOD


@subroutine
def time() -> float:
    """Minus the length of the step, in seconds."""
    return -CONTROL_PERIOD


@subroutine
def arrival(flight: Record) -> float:
    return 1.0 if flight.outcome == Outcome.ARRIVED else 0.0


@subroutine
def failure(flight: Record) -> float:
    """Minus one for the whole team when the flight ends in a crash or outside the corridor."""
    crashed = flight.outcome == Outcome.COLLISION or flight.outcome == Outcome.GROUND
    return -1.0 if crashed or flight.outcome == Outcome.LEFT_CORRIDOR else 0.0


@kernel
def reward_terms(
    stepped: Mask, flights: Records, nominals: Records, drones: Records, standings: Records, weights: Array
) -> Array:
    """The weighted terms of the last step, (worlds, drones, terms)."""
    terms = np.zeros((len(flights), drones.shape[1], len(weights)))
    for world in range(len(flights)):
        if stepped[world]:
            for index in range(drones.shape[1]):
                flight, standing = flights[world], standings[world, index]
                along, turning = progress(standing, nominals[world]), spin(drones[world, index])
                values = (along, formation(standing), lane(standing), turning, time(), arrival(flight), failure(flight))
                put(terms[world, index], 0, values)
                for term in range(len(weights)):
                    terms[world, index, term] *= weights[term]
    return terms
