"""Conditions: how far the world is from the one that a policy is told about."""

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
    """Spells in which a link is congested, and each of its messages takes longer.

    Attributes:
        share: the fraction of messages that are sent in a spell. Default: 0.
        delay: added to that of each such message (s). Default: 0.2.
        length: the mean length of a spell (messages). Default: 5.
    """

    share: Fraction = 0.0
    delay: Delay = 0.2
    length: Annotated[Positive, Field(ge=1)] = 5.0


class Radio(Settings):
    """How the drones' messages reach each other. Each link draws its own delays and losses.

    Attributes:
        rate: of broadcasts (Hz). Default: 10.
        delay: the shortest and the longest (s), between which each message's is drawn evenly. One number is a fixed
            delay. Default: (0.005, 0.025).
        loss: the fraction of messages that are lost. Default: 0.
        burst: the mean length of a run of losses (messages). Default: 3.
        delay_bursts: spells of longer delays.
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
    """The standard deviation of white noise on each axis of the observed state.

    Attributes:
        position: on each axis of the world frame (m). Default: 0.02.
        velocity: on each axis of the world frame (m/s). Default: 0.05.
        attitude: about each axis (rad). By default half a degree.
        rates: on each body rate (rad/s). Default: 0.02.
    """

    position: NonNegative = 0.02
    velocity: NonNegative = 0.05
    attitude: NonNegative = math.radians(0.5)
    rates: NonNegative = 0.02


class Drift(Settings):
    """The standard deviation of slowly changing errors in the observed state, as an estimator has.

    Attributes:
        position: on each axis of the world frame (m). Default: 0.
        velocity: on each axis of the world frame (m/s). Default: 0.
        attitude: about each axis of the world frame (rad). Default: 0.
        time: the errors' correlation time (s). Default: 10.
    """

    position: NonNegative = 0.0
    velocity: NonNegative = 0.0
    attitude: NonNegative = 0.0
    time: Positive = 10.0


class Air(Settings):
    """How the air moves. It acts through the vehicle's drag.

    Attributes:
        wind: the speed of a steady, level wind from a random side (m/s). Default: 0.
        gust: the standard deviation of gusts on each axis (m/s). Default: 0.
        gust_time: the gusts' correlation time (s). Default: 1.
        downwash: the strength of the drones' wakes, as a factor on that of momentum theory. Default: 0.
        gust_correlation: between two drones' gusts, as the fraction of their variance that they share. Default: 0.
        downwash_model: how a wake acts on another drone. With "drag" (the default) it is a wind, which is much weaker
            than measured. With "momentum" it is a force, which agrees with measurements on Crazyflies.
    """

    wind: NonNegative = 0.0
    gust: NonNegative = 0.0
    gust_time: Positive = 1.0
    downwash: NonNegative = 0.0
    gust_correlation: Annotated[Fraction, VERSION_2] = 0.0
    downwash_model: Annotated[Literal["drag", "momentum"], BeforeValidator(normalise_name)] = "drag"  # needs version 3


class Aerodynamics(Settings):
    """What the air and the rotors do beyond linear drag. The numbers are relative to the vehicle, and so suit any.

    Attributes:
        hover_drag: the drag near hover along each body axis, as a factor on the vehicle's. Default: (1, 1, 1).
        rotor_drag: the fraction of that drag along x and y that acts at the rotors and grows with their speed.
            Default: 0.
        inflow: the same fraction along z: the thrust that a rotor loses as air flows into it. Default: 0.
        quadratic_drag: the drag coefficient on each body axis, a factor on the dynamic pressure times the square of
            the arm length. Default: (0, 0, 0).
        translational_lift: the thrust that the rotors gain from air that crosses them, as the same kind of factor.
            Default: 0.
        rotor_speed_lag: the motors' time constant is that of the rotors' speed, and not of their thrust.
            Default: False.
        buffeting: the standard deviation of a random force along each body axis, as a fraction of the thrust.
            Default: (0, 0, 0).
        buffeting_time: that force's correlation time (s). Default: 0.2.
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
    """Model error: each vehicle's true parameters are drawn evenly around the nominal ones.

    Attributes:
        mass: the largest error, as a fraction of the nominal mass. Default: 0.
        inertia: the largest error on each axis, as a fraction. Default: 0.
        drag: the largest error on each axis, as a fraction. Default: 0.
        motor_lag: the largest error of the motors' time constant, as a fraction. Default: 0.
    """

    mass: Spread = 0.0
    inertia: Spread = 0.0
    drag: Spread = 0.0
    motor_lag: Spread = 0.0


class Conditions(Settings):
    """The radio, noise, air and vehicle errors of a flight. The defaults are the `paper` conditions.

    In place of the table, a scenario takes the name `ideal`, `paper`, `field` or `harsh`; and a table may name one of
    them as the `base` that it changes. For a small vehicle, the lengths and speeds that are not stated shrink with it.

    Attributes:
        radio: the rate, delay and loss of messages.
        noise: on the observed state.
        start_offset: the standard deviation of each drone's starting position, on each axis (m). Default: 0.05.
        air: wind, gusts and downwash.
        mismatch: how far the true vehicles are from the nominal one.
        actuation_delay: from an action to the flight controller (s), up to 0.1. Default: 0.
        sensing_delay: the age of the observed state and progress (s), up to 0.2. Default: 0.
        delay_spread: each vehicle's two delays are drawn evenly within this of the above (s), up to 0.04. Neither
            varies by more than its own length. Default: 0.
        drift: slowly changing errors in the observed state.
        clock_offset: the standard deviation of each drone's clock error (s), which shows in the ages of messages.
            Default: 0.
        aerodynamics: beyond the vehicle's linear drag.
        battery_sag: the fraction of their thrust that the rotors lose in each minute, unobserved. Default: 0.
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
        "quadratic_drag": (0.28, 0.28, 0.56),  # the Hummingbird's, in RotorPy 3.0
        "rotor_speed_lag": True,
        # The rest is fitted to real flights: see benchmarks/calibrate_harsh.py.
        "hover_drag": (0.575, 0.615, 0.59),
        "rotor_drag": 0.7,
        "inflow": 0.7,
        "translational_lift": 0.23,
        "buffeting": (0.0265, 0.021, 0.043),
    },
}


def expand_preset(conditions: Any) -> Any:
    """Turn a name, or a table of changes with an optional `base`, into a table for `Conditions`."""
    return expand_base(conditions, PRESETS, "conditions")
