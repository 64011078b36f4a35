"""Observing an external simulator's state estimates in place of the true states.

The estimates take the place of the truth while the sensors' kernels run, and only then. So the conditions' delay, drift
and noise are added to the estimate, and the evaluation never sees it.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...compiler import Indices
from ...core.records import Records
from ...core.schema import POSITION, STATE_SIZE
from ...core.threads import KernelCall, run_in_order
from ...scenario.briefing import CurrentBriefings
from ...vehicle.dynamics import Drone
from ..records import DroneMetrics
from .own_state import Sensor


class SensedState(Protocol):
    """The attributes of a `World` that sensing reads and writes. `WorldState` describes them."""

    drones: Records[Drone]
    drone_metrics: Records[DroneMetrics]
    sensors: Records[Sensor]
    briefings: CurrentBriefings


class Estimates:
    """The state estimates of a batch of worlds, which the physics keeps up to date.

    Attributes:
        states: (worlds, drones, 13) each drone's estimate of its own state, in the world frame.
    """

    def __init__(self, worlds: int, drones: int) -> None:
        self.states = np.zeros((worlds, drones, STATE_SIZE))
        self._drifts = np.zeros((worlds, drones, 3))  # the conditions' own share of each `Sensor.position_drift`

    def sense(self, worlds: Indices, world: SensedState, calls: Sequence[KernelCall]) -> None:
        """Make the sensors' kernel `calls` for the listed `worlds` of the batch `world`, on the estimates."""
        drones, metrics, sensors = world.drones, world.drone_metrics, world.sensors
        true_states, true_progress = drones["state"][worlds], metrics["progress"][worlds]
        errors = (self.states[worlds] - true_states)[..., POSITION]
        # The progress gets the position's error along the lane. Otherwise it would reveal the true position.
        for index, team_errors, team_progress in zip(worlds.tolist(), errors, true_progress, strict=True):
            course = world.briefings.peek(index).course
            for drone, (error, progress) in enumerate(zip(team_errors, team_progress, strict=True)):
                metrics["progress"][index, drone] += error @ course.tangent(drone, progress)
        drones["state"][worlds] = self.states[worlds]
        if sensors.size:
            sensors["position_drift"][worlds] = self._drifts[worlds]
        try:
            run_in_order(calls)
        finally:
            drones["state"][worlds], metrics["progress"][worlds] = true_states, true_progress
        if sensors.size:
            # A drone detects obstacles from where it really is, and places them relative to where it believes it is.
            self._drifts[worlds] = sensors["position_drift"][worlds]
            sensors["position"][worlds] -= errors
            sensors["error"][worlds] += errors
            sensors["position_drift"][worlds] += errors
