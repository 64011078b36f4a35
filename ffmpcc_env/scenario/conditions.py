"""Conditions: how far the world is from the one that a policy is told about."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from ..files.errors import InputError, unknown
from ..files.settings import Fraction, NonNegative, Positive, Settings, fold, fold_keys, merge
from ..numerics.layout import CONTROL_PERIOD
from ..vehicle.motion import MAX_ACTUATION_DELAY

Delay = Annotated[NonNegative, Field(le=5.0)]
Spread = Annotated[NonNegative, Field(le=0.9)]


class Radio(Settings):
    """How the drones' messages reach each other. Each link draws its own delays and losses.

    Attributes:
        rate: of broadcasts (Hz). Default: 10.
        delay: the shortest and the longest (s), between which each message's is drawn evenly. One number is a fixed
            delay. Default: (0.005, 0.025).
        loss: the fraction of messages that are lost. Default: 0.
        burst: the mean length of a run of losses (messages). Default: 3.
    """

    rate: Annotated[Positive, Field(le=1 / CONTROL_PERIOD)] = 10.0
    delay: tuple[Delay, Delay] = (0.005, 0.025)
    loss: Fraction = 0.0
    burst: Annotated[Positive, Field(ge=1)] = 3.0

    @model_validator(mode="before")
    @classmethod
    def _one_delay_is_a_range(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and isinstance(delay := fold_keys(values).get("delay"), int | float | str):
            return {**fold_keys(values), "delay": (delay, delay)}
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


class Air(Settings):
    """How the air moves. It acts through the vehicle's drag.

    Attributes:
        wind: the speed of a steady, level wind from a random side (m/s). Default: 0.
        gust: the standard deviation of gusts on each axis (m/s). Default: 0.
        gust_time: the gusts' correlation time (s). Default: 1.
        downwash: the strength of the drones' wakes, as a factor on that of momentum theory. Default: 0.
    """

    wind: NonNegative = 0.0
    gust: NonNegative = 0.0
    gust_time: Positive = 1.0
    downwash: NonNegative = 0.0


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

    In place of the table, a scenario takes the name `ideal`, `paper` or `field`; and a table may name one of them as
    the `base` that it changes.

    Attributes:
        radio: the rate, delay and loss of messages.
        noise: on the observed state.
        start_offset: the standard deviation of each drone's starting position, on each axis (m). Default: 0.05.
        air: wind, gusts and downwash.
        mismatch: how far the true vehicles are from the nominal one.
        actuation_delay: from an action to the flight controller (s), up to 0.1. Default: 0.
    """

    radio: Radio = Field(default_factory=Radio)
    noise: Noise = Field(default_factory=Noise)
    start_offset: NonNegative = 0.05
    air: Air = Field(default_factory=Air)
    mismatch: Mismatch = Field(default_factory=Mismatch)
    actuation_delay: Annotated[NonNegative, Field(le=MAX_ACTUATION_DELAY)] = 0.0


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

ConditionsLike = str | Mapping[str, Any] | Conditions


def expand_preset(conditions: Any) -> Any:
    """Turn a name, or a table of overrides with an optional `base`, into a table for `Conditions`."""
    if isinstance(conditions, str):
        conditions = {"base": conditions}
    if not isinstance(conditions, Mapping):
        return conditions
    overrides = fold_keys(conditions)
    base = fold(overrides.pop("base", "paper"))
    if base not in PRESETS:
        raise unknown("conditions", base, PRESETS)
    return merge(PRESETS[base], overrides)
