"""Conditions: the radio, sensor noise, wind, delays and model error of a flight, none of which a policy is told.

The presets `ideal`, `paper`, `field` and `harsh` are at the end. `docs/conditions.md` gives the sources of their
numbers.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..core.schema import CONTROL_PERIOD
from ..files.errors import InputError
from ..files.settings import (
    VERSION_2,
    Fraction,
    NonNegative,
    Positive,
    Settings,
    expand_base,
    normalise_keys,
    normalise_name,
)
from ..vehicle.onboard import MAX_ACTUATION_DELAY, MAX_DELAY_SPREAD, MAX_SENSING_DELAY

Delay = Annotated[NonNegative, Field(le=5.0)]
Spread = Annotated[NonNegative, Field(le=0.9)]
Coefficient = Annotated[NonNegative, Field(le=10.0)]


class DelayBursts(Settings):
    """Periods of congestion on a radio link, during which every message takes longer.

    Attributes:
        share: the fraction of messages that are sent during congestion. Default: 0.
        delay: the extra delay of each such message (s). Default: 0.2.
        length: the mean length of a period of congestion (messages). Default: 5.
    """

    share: Fraction = 0.0
    delay: Delay = 0.2
    length: Annotated[Positive, Field(ge=1)] = 5.0


class Radio(Settings):
    """The communication channel between the drones. Each link has its own random delays and losses.

    Attributes:
        rate: how often each drone broadcasts (Hz). Default: 10.
        delay: the shortest and the longest delay (s). Each message's delay is drawn uniformly between the two. A single
            number gives a fixed delay. Default: (0.005, 0.025).
        loss: the fraction of messages that are lost. Default: 0.
        burst: the mean number of consecutive losses (messages). Default: 3.
        delay_bursts: periods of congestion, with longer delays.
    """

    rate: Annotated[Positive, Field(le=1 / CONTROL_PERIOD)] = 10.0
    delay: tuple[Delay, Delay] = (0.005, 0.025)
    loss: Fraction = 0.0
    burst: Annotated[Positive, Field(ge=1)] = 3.0
    delay_bursts: Annotated[DelayBursts, VERSION_2] = Field(default_factory=DelayBursts)

    @model_validator(mode="before")
    @classmethod
    def _one_delay_is_a_range(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and isinstance(delay := normalise_keys(values).get("delay"), int | float | str):
            return {**normalise_keys(values), "delay": (delay, delay)}
        return values

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.delay[0] > self.delay[1]:
            raise InputError(f"delay is {list(self.delay)}. Give the shortest delay first.")
        return self


class Noise(Settings):
    """White Gaussian noise on the observed state, given as standard deviations.

    Attributes:
        position: the noise on each axis of the position (m). Default: 0.02.
        velocity: the noise on each axis of the velocity (m/s). Default: 0.05.
        attitude: the noise on the rotation about each axis (rad). By default it is half a degree.
        rates: the noise on each body rate (rad/s). Default: 0.02.
    """

    position: NonNegative = 0.02
    velocity: NonNegative = 0.05
    attitude: NonNegative = math.radians(0.5)
    rates: NonNegative = 0.02


class Drift(Settings):
    """Slowly varying errors in the observed state, like those of a state estimator, given as standard deviations.

    Attributes:
        position: the position error on each axis of the world frame (m). Default: 0.
        velocity: the velocity error on each axis of the world frame (m/s). Default: 0.
        attitude: the attitude error about each axis of the world frame (rad). Default: 0.
        time: the correlation time of the errors (s). Default: 10.
    """

    position: NonNegative = 0.0
    velocity: NonNegative = 0.0
    attitude: NonNegative = 0.0
    time: Positive = 10.0


class Air(Settings):
    """Wind, gusts and downwash. Wind and gusts act on a vehicle through its drag.

    Attributes:
        wind: the speed of a steady, horizontal wind from a random direction (m/s). Default: 0.
        gust: the standard deviation of the gusts on each axis (m/s). Default: 0.
        gust_time: the correlation time of the gusts (s). Default: 1.
        downwash: the strength of the drones' wakes, as a factor on the strength that momentum theory gives. Default: 0.
        gust_correlation: the correlation between two drones' gusts: the fraction of the variance that they share.
            Default: 0.
        downwash_model: how a wake acts on another drone. With "drag" (the default) it acts as a wind, which has a much
            weaker effect than has been measured. With "momentum" it acts as a force, which agrees with measurements on
            Crazyflies.
    """

    wind: NonNegative = 0.0
    gust: NonNegative = 0.0
    gust_time: Positive = 1.0
    downwash: NonNegative = 0.0
    gust_correlation: Annotated[Fraction, VERSION_2] = 0.0
    # The value "momentum" needs version 3 of the file format.
    downwash_model: Annotated[Literal["drag", "momentum"], BeforeValidator(normalise_name)] = "drag"


class Aerodynamics(Settings):
    """Aerodynamic effects beyond linear drag. The values are relative to the vehicle, so they apply to any vehicle.

    Attributes:
        hover_drag: the drag near hover along each body axis, as a factor on the vehicle's own `drag`. Default: (1, 1,
            1).
        rotor_drag: the fraction of the hover drag along x and y that acts at the rotors and grows with their speed.
            Default: 0.
        inflow: the corresponding fraction along z, which is the thrust that a rotor loses as air flows into it.
            Default: 0.
        quadratic_drag: the drag coefficient on each body axis. It is a factor on the dynamic pressure times the square
            of the arm length. Default: (0, 0, 0).
        translational_lift: the coefficient of the thrust that the rotors gain from air flowing across them. It is the
            same kind of factor as `quadratic_drag`. Default: 0.
        rotor_speed_lag: whether the motors' time constant applies to the rotors' speed instead of their thrust.
            Default: False.
        buffeting: the standard deviation of a random force along each body axis, as a fraction of the thrust. Default:
            (0, 0, 0).
        buffeting_time: the correlation time of the buffeting (s). Default: 0.2.
    """

    hover_drag: tuple[Coefficient, Coefficient, Coefficient] = (1.0, 1.0, 1.0)
    rotor_drag: Fraction = 0.0
    inflow: Fraction = 0.0
    quadratic_drag: tuple[Coefficient, Coefficient, Coefficient] = (0.0, 0.0, 0.0)
    translational_lift: Coefficient = 0.0
    rotor_speed_lag: bool = False
    buffeting: tuple[Fraction, Fraction, Fraction] = (0.0, 0.0, 0.0)
    buffeting_time: Positive = 0.2


class Mismatch(Settings):
    """Model error: each vehicle's true parameters are drawn uniformly around the nominal ones.

    Attributes:
        mass: the largest error of the mass, as a fraction of the nominal value. Default: 0.
        inertia: the largest error of the inertia on each axis, as a fraction. Default: 0.
        drag: the largest error of the drag on each axis, as a fraction. Default: 0.
        motor_lag: the largest error of the motors' time constant, as a fraction. Default: 0.
    """

    mass: Spread = 0.0
    inertia: Spread = 0.0
    drag: Spread = 0.0
    motor_lag: Spread = 0.0


class Conditions(Settings):
    """The disturbances of a flight: the radio, sensor errors, delays, moving air and model error.

    A scenario's `conditions` is the name of a preset (`ideal`, `paper`, `field` or `harsh`), or a table of changes to
    the preset named by `base`, such as `{base: field, radio: {loss: 0.5}}`. The defaults below are those of `paper`.
    For a vehicle smaller than the paper's, the lengths and speeds that the scenario does not state are scaled down with
    it.

    Attributes:
        radio: the rate, delay and loss of messages.
        noise: white noise on the observed state.
        start_offset: the standard deviation of each drone's starting position, on each axis (m). Default: 0.05.
        air: wind, gusts and downwash.
        mismatch: how far the true vehicles' parameters are from the nominal ones.
        actuation_delay: the time from an action until the flight controller receives it (s), up to 0.1. Default: 0.
        sensing_delay: the age of the observed state and progress (s), up to 0.2. Default: 0.
        delay_spread: the variation of those two delays between vehicles (s), up to 0.04. Each delay is drawn uniformly
            within ± this value, or within ± the delay itself if that is smaller. Default: 0.
        drift: slowly varying errors in the observed state.
        clock_offset: the standard deviation of each drone's clock error (s), which affects the observed ages of
            messages. Default: 0.
        aerodynamics: effects beyond the vehicle's linear drag.
        battery_sag: the fraction of their thrust that the rotors lose per minute. A drone does not observe this loss.
            Default: 0.
    """

    radio: Radio = Field(default_factory=Radio)
    noise: Noise = Field(default_factory=Noise)
    start_offset: NonNegative = 0.05
    air: Air = Field(default_factory=Air)
    mismatch: Mismatch = Field(default_factory=Mismatch)
    actuation_delay: Annotated[NonNegative, Field(le=MAX_ACTUATION_DELAY)] = 0.0
    sensing_delay: Annotated[NonNegative, Field(le=MAX_SENSING_DELAY), VERSION_2] = 0.0
    delay_spread: Annotated[NonNegative, Field(le=MAX_DELAY_SPREAD), VERSION_2] = 0.0
    drift: Annotated[Drift, VERSION_2] = Field(default_factory=Drift)
    clock_offset: Annotated[Delay, VERSION_2] = 0.0
    aerodynamics: Annotated[Aerodynamics, VERSION_2] = Field(default_factory=Aerodynamics)
    battery_sag: Annotated[Spread, VERSION_2] = 0.0


ConditionsLike = str | Mapping[str, Any] | Conditions


PRESETS: dict[str, dict[str, Any]] = {
    "ideal": {
        "radio": {"rate": 1 / CONTROL_PERIOD, "delay": 0.0},
        "noise": {"position": 0.0, "velocity": 0.0, "attitude": 0.0, "rates": 0.0},
        "start_offset": 0.0,
    },
    "paper": {},
    "field": {
        "radio": {"delay": (0.02, 0.1), "loss": 0.2},
        "noise": {"position": 0.04, "velocity": 0.1, "attitude": math.radians(1.0), "rates": 0.04},
        "start_offset": 0.3,
        "air": {"wind": 4.0, "gust": 1.5, "downwash": 1.0},
        "mismatch": {"mass": 0.1, "inertia": 0.2, "drag": 0.3, "motor_lag": 0.3},
        "actuation_delay": 0.01,
    },
}
PRESETS["harsh"] = PRESETS["field"] | {
    "sensing_delay": 0.03,
    "actuation_delay": 0.02,
    "delay_spread": 0.01,
    "drift": {"position": 0.05, "attitude": math.radians(1.0)},
    "clock_offset": 0.003,
    "battery_sag": 0.1,
    "aerodynamics": {
        "quadratic_drag": (0.28, 0.28, 0.56),  # those of the Hummingbird in RotorPy 3.0
        "rotor_speed_lag": True,
        # The values below were fitted to real flights by studies/calibrate_harsh.py.
        "hover_drag": (0.575, 0.615, 0.59),
        "rotor_drag": 0.7,
        "inflow": 0.7,
        "translational_lift": 0.23,
        "buffeting": (0.0265, 0.021, 0.043),
    },
}


def expand_preset(conditions: Any) -> Any:
    """Convert a preset's name, or a table of changes with an optional `base`, into the arguments of `Conditions`."""
    return expand_base(conditions, PRESETS, "conditions")
