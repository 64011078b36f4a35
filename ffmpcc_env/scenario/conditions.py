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
    """Broadcasts at `rate` (Hz). Each link draws each delay evenly from the range `delay` (s), and loses the
    fraction `loss` of its messages in bursts of `burst` messages on average."""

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
    """The σ of white noise on each axis of the observed state, in m, m/s, rad and rad/s."""

    position: NonNegative = 0.02
    velocity: NonNegative = 0.05
    attitude: NonNegative = math.radians(0.5)
    rates: NonNegative = 0.02


class Air(Settings):
    """A steady `wind` (m/s) from a random side; gusts with the σ `gust` (m/s) on each axis and the correlation time
    `gust_time` (s); and the strength of the drones' `downwash`, where 1 is that of momentum theory."""

    wind: NonNegative = 0.0
    gust: NonNegative = 0.0
    gust_time: Positive = 1.0
    downwash: NonNegative = 0.0


class Mismatch(Settings):
    """Each vehicle's true parameters are drawn evenly within ± these fractions of the nominal ones."""

    mass: Spread = 0.0
    inertia: Spread = 0.0
    drag: Spread = 0.0
    motor_lag: Spread = 0.0


class Conditions(Settings):
    """The radio, noise, air and vehicle errors of a flight. The defaults are the `paper` conditions."""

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
