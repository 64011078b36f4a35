"""Conversion between an external simulator's airframes and the nominal `Vehicle` that a policy is told about."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..vehicle.parameters import RATE_DAMPING, Vehicle, expand_vehicle

AirframeParameters = Mapping[str, Any]  # an airframe's physical parameters, under the field names of `Vehicle`
LIMIT_FIELDS = {
    "max_rates",
    "max_speed",
    "max_collective_thrust",
    "span",
}  # fields of `Vehicle` that no simulator reads
DELAY_TIME_COEFFICIENT = 0.7  # a second-order loop reaches half of a step in about (1 + 0.7 ζ) / ω


def with_airframe(vehicle: Vehicle, parameters: AirframeParameters) -> Vehicle:
    """Return the vehicle with an airframe's parameters, rounded to four significant digits.

    The collective thrust limit keeps its ratio to the rotors' maximum thrust.
    """
    changes = {
        key: np.vectorize(lambda each: float(f"{each:.4g}"))(value).tolist()
        for key, value in parameters.items()
        if not np.allclose(getattr(vehicle, key), value, rtol=1e-3, atol=0)
    }
    if "max_rotor_thrust" in changes:
        share = vehicle.max_collective_thrust / vehicle.max_rotor_thrust
        changes["max_collective_thrust"] = round(share * changes["max_rotor_thrust"], 12)
    return vehicle.replace(**changes)


def airframe_of(vehicle: Vehicle, airframes: Mapping[str, AirframeParameters]) -> str | None:
    """Return the name of the simulator's airframe that matches a vehicle, or None.

    The vehicle matches if it is the built-in vehicle of that name, either unchanged or with the airframe's parameters.
    Differences in `LIMIT_FIELDS` are ignored.
    """
    for name, parameters in airframes.items():
        built_in = Vehicle(**expand_vehicle(name))
        known = [each.model_dump(exclude=LIMIT_FIELDS) for each in (built_in, with_airframe(built_in, parameters))]
        if vehicle.model_dump(exclude=LIMIT_FIELDS) in known:
            return name
    return None


def bandwidth_of(gain: float, derivative_gain: float, lag: float) -> float:
    """Return the `rate_bandwidth` at which the built-in rate loop reaches half of a step as soon as another loop does.

    The other loop has the characteristic polynomial lag·s² + (1 + derivative_gain)·s + gain. With fast motors, both
    loops become proportional controllers with the same gain. `lag` is the motors' time constant (s).
    """
    frequency = math.sqrt(gain / lag)
    damping = (1 + derivative_gain) / (2 * lag * frequency)
    same_delay = frequency * (1 + DELAY_TIME_COEFFICIENT * RATE_DAMPING) / (1 + DELAY_TIME_COEFFICIENT * damping)
    return min(same_delay, 2 * RATE_DAMPING * gain / (1 + derivative_gain))


def gain_for(bandwidth: float, lag: float) -> float:
    """Return the gain of a loop without a derivative term that has this bandwidth: the inverse of `bandwidth_of`.

    `lag` is the motors' time constant (s).
    """
    half = bandwidth / (1 + DELAY_TIME_COEFFICIENT * RATE_DAMPING) / 2
    frequency = half + math.sqrt(half**2 + DELAY_TIME_COEFFICIENT * half / lag)
    return max(lag * frequency**2, bandwidth / (2 * RATE_DAMPING))
