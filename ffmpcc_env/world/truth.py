"""The true state of a team, for a user's own rewards, observations and forces."""

from typing import NamedTuple

import numpy as np

from ..numerics.compiling import Array
from ..numerics.records import Records, Row
from ..vehicle.motion import Drone
from .tables import Standing


class Truth(NamedTuple):
    """Read-only arrays that later steps leave as they are. In a vector environment, each has (worlds,) in front.

    Attributes:
        time: since take-off (s).
        states: (drones, 13) position (m), quaternion (wxyz), world velocity (m/s) and body rates (rad/s).
        thrusts: (drones, 4) of the rotors (N).
        progress: (drones,) along the lane (m).
        wind: (drones, 3) the air's velocity at each drone during the last step (m/s).
        path_error: (drones,) the distance from the lane (m).
        formation_error: (drones,) the SFTE with each drone as the anchor (m).
    """

    time: Array
    states: Array
    thrusts: Array
    progress: Array
    wind: Array
    path_error: Array
    formation_error: Array


def _frozen(records: Records[Row]) -> Records[Row]:
    return np.frombuffer(records.tobytes(), records.dtype).reshape(records.shape)


def truth_of(time: Array, drones: Records[Drone], standings: Records[Standing]) -> Truth:
    time, drones, standings = _frozen(np.asarray(time)), _frozen(drones), _frozen(standings)
    errors = standings["path_error"], standings["formation_error"]
    return Truth(time, drones["state"], drones["thrusts"], standings["progress"], drones["wind"], *errors)
