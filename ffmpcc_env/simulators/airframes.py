"""A simulator's own airframes, as the nominal vehicles that policies are told of."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..vehicle.parameters import RATE_DAMPING, Vehicle, expand_vehicle

Facts = Mapping[str, Any]  # of an airframe, by the keys of `Vehicle`
LIMITS = {"max_rates", "max_speed", "max_collective_thrust", "span"}  # which no simulator reads
HALF_WAY = 0.7  # a loop of second order gets half way to a step in about (1 + 0.7 ζ) / ω


def described(vehicle: Vehicle, facts: Facts) -> Vehicle:
    """A vehicle with an airframe's facts, to four digits. It keeps the share of the rotors' thrust that it may use."""
    changes = {
        key: np.vectorize(lambda each: float(f"{each:.4g}"))(value).tolist()
        for key, value in facts.items()
        if not np.allclose(getattr(vehicle, key), value, rtol=1e-3, atol=0)
    }
    if "max_rotor_thrust" in changes:
        share = vehicle.max_collective_thrust / vehicle.max_rotor_thrust
        changes["max_collective_thrust"] = round(share * changes["max_rotor_thrust"], 12)
    return vehicle.replace(**changes)


def airframe_of(vehicle: Vehicle, airframes: Mapping[str, Facts]) -> str | None:
    """The name of the one that a vehicle stands for: it is ours of that name, or the description of theirs."""
    for name, facts in airframes.items():
        ours = Vehicle(**expand_vehicle(name))
        known = [each.model_dump(exclude=LIMITS) for each in (ours, described(ours, facts))]
        if vehicle.model_dump(exclude=LIMITS) in known:
            return name
    return None


def bandwidth_of(gain: float, derivative_gain: float, lag: float) -> float:
    """The `rate_bandwidth` at which our rate loop gets half way to a step when another loop does.

    That loop is lag·s² + (1 + derivative_gain)·s + gain. With quick motors both are proportional, with the same gain.
    """
    frequency = math.sqrt(gain / lag)
    damping = (1 + derivative_gain) / (2 * lag * frequency)
    as_quick = frequency * (1 + HALF_WAY * RATE_DAMPING) / (1 + HALF_WAY * damping)
    return min(as_quick, 2 * RATE_DAMPING * gain / (1 + derivative_gain))


def gain_for(bandwidth: float, lag: float) -> float:
    """The inverse of `bandwidth_of`, for a loop with no derivative gain."""
    half = bandwidth / (1 + HALF_WAY * RATE_DAMPING) / 2
    frequency = half + math.sqrt(half**2 + HALF_WAY * half / lag)
    return max(lag * frequency**2, bandwidth / (2 * RATE_DAMPING))
