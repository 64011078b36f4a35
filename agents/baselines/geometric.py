"""A classical cascaded controller with consensus on progress. Copy this file to start a policy of your own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from ..team import DronePolicy
from .schedule import TICK, make_schedule

Array = NDArray[np.float64]
GRAVITY = np.array([0.0, 0.0, 9.81])

POSITION_GAIN, VELOCITY_GAIN, TILT_GAIN, RATE_GAIN = 14.0, 6.0, 11.0, 20.0
CONSENSUS_GAIN = 2.0  # 1/s
SLACK = 0.05  # seconds by which the team may be late before anyone waits
LEAST_THRUST = 0.3  # of the weight
THRUST_SHARE = 0.5  # of the spare horizontal acceleration that the schedule uses


class Geometric(DronePolicy):
    """Each drone reads a common schedule by a clock of its own, which waits while the team is late."""

    def reset(self) -> None:
        vehicle = self.briefing.vehicle
        spare = np.sqrt((vehicle.thrust_limit / vehicle.mass) ** 2 - GRAVITY[2] ** 2)
        speed = min(vehicle.max_speed, 0.4 * spare * vehicle.mass / max(*vehicle.drag, 1e-9))
        self.schedule = make_schedule(self.briefing.course, speed, THRUST_SHARE * float(spare))
        self.clock = 0.0
        lever, twist = vehicle.arm_length / np.sqrt(2), vehicle.torque_coefficient
        signs = np.array([[1, 1, 1, 1], [1, -1, -1, 1], [-1, -1, 1, 1], [1, -1, 1, -1]])
        self.allocation = np.linalg.inv(np.diag([1, lever, lever, twist]) @ signs)

    def act(self, observation: Mapping[str, Any]) -> Array:
        vehicle = self.briefing.vehicle
        position, quaternion, velocity, rates = np.split(observation["state"], [3, 7, 10])
        pace = self.pace(observation)
        tick, ahead = divmod(min(self.clock, self.schedule.time[-1]) / TICK, 1)
        place, motion, acceleration, jerk = (values[int(tick), self.drone] for values in self.schedule[2:])
        self.clock += pace * self.briefing.control_period

        # Position loop: the force that the rotors must give.
        error, slip = place + ahead * TICK * motion - position, pace * (motion + ahead * TICK * acceleration) - velocity
        wanted = pace**2 * acceleration + POSITION_GAIN * error + VELOCITY_GAIN * slip
        if self.briefing.control == "velocity":
            return np.append(velocity + wanted / 3, 0.0)
        to_body = Rotation.from_quat(quaternion, scalar_first=True).as_matrix().T
        force = vehicle.mass * (wanted + GRAVITY) + to_body.T @ np.multiply(vehicle.drag, to_body @ velocity)
        room = np.sqrt(max(observation["thrust_limit"] ** 2 - force[2] ** 2, 1e-9))  # height comes before speed
        force[:2] *= room / max(room, np.hypot(*force[:2]))
        force = to_body @ force

        # Attitude loop: turn the thrust axis towards that force, and along with it as it turns.
        least = LEAST_THRUST * vehicle.weight
        turn = TILT_GAIN * force + to_body @ (vehicle.mass * pace**3 * jerk)
        turn /= max(float(np.linalg.norm(force)), least)
        wanted_rates = np.clip([-turn[1], turn[0], 0.0], np.negative(vehicle.max_rates), vehicle.max_rates)
        thrust = np.clip(force[2], least, observation["thrust_limit"])
        if self.briefing.control == "rates":
            return np.append(thrust, wanted_rates)

        # Rate loop, and the paper's thrust equation inverted.
        torque = np.multiply(vehicle.inertia, np.array([1, 1, 0.1]) * RATE_GAIN * (wanted_rates - rates))
        return np.asarray(self.allocation @ np.append(thrust, torque))

    def pace(self, observation: Mapping[str, Any]) -> float:
        """How fast this drone's clock runs: it is drawn back to the time on the schedule that the team has reached."""
        heard = observation["neighbours"]
        reports = [(self.drone, observation["progress"], 0.0)]
        for slot in np.flatnonzero(heard["heard"]):
            reports.append((heard["id"][slot], heard["progress"][slot], heard["age"][slot]))
        taus = [self.briefing.course.tau(drone, progress) for drone, progress, _ in reports]
        # Half a metre's grace: at rest, a little distance is a long time.
        reached = np.interp(np.add(taus, 0.5), self.schedule.tau, self.schedule.time) + [age for _, _, age in reports]
        return float(np.clip(1 + CONSENSUS_GAIN * (reached.mean() + SLACK - self.clock), 0.1, 1.0))
