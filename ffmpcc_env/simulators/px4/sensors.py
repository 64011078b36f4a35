"""The sensors that PX4 reads: an IMU, a magnetometer, a barometer, and either an RTK GNSS receiver or motion capture.

Every reading is in PX4's frames. `docs/px4.md` gives the source of each figure: most are those of the Iris in PX4
1.15.4's Gazebo Classic simulation.
"""

import collections
import math
from typing import NamedTuple

import numpy as np

from ...compiler import Array
from ...core.schema import ATTITUDE, GRAVITY, POSITION, RATES, VELOCITY
from ...files.path_formats.px4 import local_to_geodetic
from .frames import swap_state


class ErrorModel(NamedTuple):
    """The error on each axis of a sensor: white noise, and a bias that is an Ornstein-Uhlenbeck process."""

    noise_density: float  # the sensor's unit / √Hz
    random_walk: float  # of the bias: the sensor's unit / √s
    correlation_time: float  # of the bias (s)
    initial_bias: float  # its standard deviation at power-on


GYROSCOPE = ErrorModel(1.8665e-4, 3.8785e-5, 1000.0, 0.0087)  # rad/s
ACCELEROMETER = ErrorModel(1.86e-3, 6e-3, 300.0, 0.196)  # m/s²
MAGNETOMETER = ErrorModel(4e-4, 6.4e-6, 600.0, 0.0)  # gauss
BAROMETER_NOISE = 1.0  # Pa
COMPASS_RATE = 50.0  # Hz, of the magnetometer and the barometer

# An RTK fix 1 km from its base station has a median error of 11 mm. These are the standard deviations that give it.
GNSS_POSITION_NOISE = 0.011 / np.array([1.1774, 1.1774, 0.6745])  # m: north, east, down
GNSS_VELOCITY_NOISE = 0.05  # m/s
GNSS_RATE, GNSS_DELAY = 10.0, 0.12  # Hz, s

MOCAP_RATE = 30.0  # Hz
MOCAP_NOISE = 5e-4 * math.sqrt(MOCAP_RATE)  # m

# The latitude, longitude (degrees) and altitude (m) of the world's origin. It is a node of PX4's table of the World
# Magnetic Model, so the field there needs no interpolation.
ORIGIN = (50.0, 10.0, 0.0)
DECLINATION, INCLINATION, FIELD_STRENGTH = 0.0674, 1.1494, 0.4914  # rad, rad, gauss
EARTH_FIELD = FIELD_STRENGTH * np.array(
    [
        math.cos(INCLINATION) * math.cos(DECLINATION),
        math.cos(INCLINATION) * math.sin(DECLINATION),
        math.sin(INCLINATION),
    ]
)

# The International Standard Atmosphere.
SEA_LEVEL_PRESSURE, SEA_LEVEL_TEMPERATURE, LAPSE_RATE, PRESSURE_EXPONENT = 101325.0, 288.15, 0.0065, 5.25588


class Readings(NamedTuple):
    """What a team's sensors report at one moment. Each array has a row for each drone, or is None if none is due."""

    acceleration: Array  # (drones, 3) the specific force (m/s²)
    rates: Array  # (drones, 3) rad/s
    field: Array | None  # (drones, 3) gauss
    air: Array | None  # (drones, 2) the pressure (Pa) and the temperature (K)
    fix: Array | None  # (drones, 6) latitude, longitude (degrees), altitude (m), and the velocity (m/s)
    pose: Array | None  # (drones, 6) the position (m), and roll, pitch and yaw (rad)


class SensorError:
    """The error of one three-axis sensor on every drone of a team, which is sampled every `period` seconds."""

    def __init__(self, model: ErrorModel, period: float, drones: int, rng: np.random.Generator) -> None:
        self._rng, self._noise = rng, model.noise_density / math.sqrt(period)
        self._decay = math.exp(-period / model.correlation_time)
        self._walk = model.random_walk * math.sqrt(model.correlation_time / 2 * (1 - self._decay**2))
        self._bias = model.initial_bias * rng.standard_normal((drones, 3))

    def draw(self) -> Array:
        """Return the (drones, 3) error of the next sample."""
        walk, noise = self._rng.standard_normal((2, *self._bias.shape))
        self._bias = self._decay * self._bias + self._walk * walk
        return np.asarray(self._bias + self._noise * noise)


class Sensors:
    """The sensors of a team that starts at rest in the (drones, 13) `states`, and is read every `step` seconds.

    `position` is "rtk" or "mocap". Motion capture sees markers at the ends of the arms, whose `arm_lengths` (m) turn
    its noise into that of the attitude.
    """

    def __init__(self, states: Array, step: float, position: str, arm_lengths: Array, seed: int) -> None:
        self._step, self._position, self._count = step, position, 0
        self._rng = rng = np.random.default_rng(seed)
        self._gyroscope = SensorError(GYROSCOPE, step, len(states), rng)
        self._accelerometer = SensorError(ACCELEROMETER, step, len(states), rng)
        self._magnetometer = SensorError(MAGNETOMETER, self._steps(COMPASS_RATE) * step, len(states), rng)
        self._angle_noise = MOCAP_NOISE / arm_lengths[:, None]
        kept = round(GNSS_DELAY / step) + 1
        self._history = collections.deque([swap_state(states)] * kept, kept)  # the oldest is the one that GNSS reports

    def read(self, states: Array) -> Readings:
        """Return the readings one step after the last, when the drones are in the (drones, 13) `states`.

        The accelerometer reports the mean acceleration over that step.
        """
        before, now = self._history[-1], swap_state(states)
        self._history.append(now)
        self._count += 1
        specific_force = (now[:, VELOCITY] - before[:, VELOCITY]) / self._step - [0.0, 0.0, GRAVITY]
        compass, outdoors = self._is_due(COMPASS_RATE), self._position == "rtk"
        return Readings(
            to_body(now[:, ATTITUDE] + before[:, ATTITUDE], specific_force) + self._accelerometer.draw(),
            now[:, RATES] + self._gyroscope.draw(),
            to_body(now[:, ATTITUDE], EARTH_FIELD) + self._magnetometer.draw() if compass else None,
            self._air(now) if compass else None,
            self._fix(self._history[0]) if outdoors and self._is_due(GNSS_RATE) else None,
            self._pose(now) if not outdoors and self._is_due(MOCAP_RATE) else None,
        )

    def _steps(self, rate: float) -> int:
        """Return the number of steps between two samples of a sensor with about this `rate` (Hz)."""
        return round(1 / (rate * self._step))

    def _is_due(self, rate: float) -> bool:
        return self._count % self._steps(rate) == 0

    def _air(self, states: Array) -> Array:
        temperature = SEA_LEVEL_TEMPERATURE - LAPSE_RATE * (ORIGIN[2] - states[:, POSITION][:, 2])
        pressure = SEA_LEVEL_PRESSURE * (temperature / SEA_LEVEL_TEMPERATURE) ** PRESSURE_EXPONENT
        return np.column_stack([self._rng.normal(pressure, BAROMETER_NOISE), temperature])

    def _fix(self, states: Array) -> Array:
        place = local_to_geodetic(self._rng.normal(states[:, POSITION], GNSS_POSITION_NOISE), np.array(ORIGIN))
        return np.column_stack([place, self._rng.normal(states[:, VELOCITY], GNSS_VELOCITY_NOISE)])

    def _pose(self, states: Array) -> Array:
        from scipy.spatial.transform import Rotation

        error = Rotation.from_rotvec(self._angle_noise * self._rng.standard_normal((len(states), 3)))
        attitude = Rotation.from_quat(states[:, ATTITUDE], scalar_first=True) * error
        return np.column_stack([self._rng.normal(states[:, POSITION], MOCAP_NOISE), attitude.as_euler("xyz")])


def to_body(attitudes: Array, vectors: Array) -> Array:
    """Rotate world `vectors`, (3,) or (drones, 3), into the body frames of (drones, 4) quaternions of any length."""
    scalar, axis = attitudes[:, :1], attitudes[:, 1:]
    along, squares = (axis * vectors).sum(1, keepdims=True), (axis * axis).sum(1, keepdims=True)
    following, preceding = [1, 2, 0], [2, 0, 1]
    across = axis[:, following] * vectors[..., preceding] - axis[:, preceding] * vectors[..., following]
    return np.asarray(((scalar**2 - squares) * vectors + 2 * (along * axis - scalar * across)) / (scalar**2 + squares))
