"""A classical cascaded controller with consensus on progress.

Copy this file to start a policy of your own. It imports public names only, so as `mine.py` in the working folder it
flies with `ffmpcc run line_triangle --policy mine:Geometric`.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from ffmpcc_agents import DronePolicy
from ffmpcc_env import Course, Vehicle

Array = NDArray[np.float64]
GRAVITY = np.array([0.0, 0.0, 9.81])

POSITION_GAIN, VELOCITY_GAIN, TILT_GAIN, RATE_GAIN = 14.0, 6.0, 11.0, 20.0
CONSENSUS_GAIN = 2.0  # 1/s
SLACK = 0.05  # seconds by which the team may be late before anyone waits
LEAST_THRUST = 0.3  # of the weight
THRUST_SHARE = 0.5  # of the spare horizontal acceleration that the schedule uses
MOST_ACCELERATION = 20.0  # m/s², however strong the rotors: it takes a tilt of 64°

# What the gains need of a vehicle. For one that has less, `agility` lowers them.
MOTOR_LAG = 0.05  # s
TILT_RATE = 6.0  # rad/s
TILT_ACCELERATION = 145.0  # rad/s²

TICK = 0.02  # seconds between the rows of a schedule
SPACING = 0.1  # metres of path between the points at which the speed is set
ROUNDING = 0.12  # seconds over which corners are rounded
REST = 0.3  # seconds at rest before the start and after the end, which the rounding spreads into

# A drone that starts beyond this progress (m), or faster than this (m/s), is not taking off but under way.
START_ZONE, START_SPEED = 1.5, 2.0


def agility(vehicle: Vehicle) -> float:
    """How fast a vehicle can tilt, as a part of what the gains need, up to 1."""
    # From hovering, two rotors can gain only what the other two can shed.
    room = min(vehicle.weight - 4 * vehicle.min_rotor_thrust, 4 * vehicle.max_rotor_thrust - vehicle.weight)
    acceleration = room * vehicle.arm_length / np.sqrt(2) / max(vehicle.inertia[:2]) / TILT_ACCELERATION
    jerk = acceleration * MOTOR_LAG / max(vehicle.motor_time_constant, MOTOR_LAG)
    return float(min(1.0, min(vehicle.max_rates[:2]) / TILT_RATE, acceleration ** (1 / 2), jerk ** (1 / 3)))


def ability(vehicle: Vehicle) -> tuple[float, float, float]:
    """The speed, the acceleration and the agility that a schedule may ask of a vehicle."""
    spare = np.sqrt((vehicle.thrust_limit / vehicle.mass) ** 2 - GRAVITY[2] ** 2)
    speed = min(vehicle.max_speed, 0.4 * spare * vehicle.mass / max(*vehicle.drag, 1e-9))
    return speed, min(THRUST_SHARE * float(spare), agility(vehicle) * MOST_ACCELERATION), agility(vehicle)


class Schedule(NamedTuple):
    """Where the team is to be at each tick. The arrays of vectors are (ticks, drones, 3)."""

    time: Array
    tau: Array
    position: Array
    velocity: Array
    acceleration: Array
    jerk: Array


@functools.lru_cache(maxsize=16)
def make_schedule(course: Course, speed: float, acceleration: float, rounding: float) -> Schedule:
    """As fast as every lane allows within a speed, and within an acceleration both along it and across it."""
    tau, step = np.linspace(0, course.length, round(course.length / SPACING) + 2, retstep=True)
    slope = gaussian_filter1d(np.gradient(course.places(tau), step, axis=0), 0.7 / step, axis=0, mode="nearest")
    stretch = np.linalg.norm(slope, axis=-1).max(axis=1) + 1e-3
    bend = np.linalg.norm(np.gradient(slope, step, axis=0), axis=-1).max(axis=1) + 1e-9
    squared = np.minimum((speed / stretch) ** 2, acceleration / bend)
    squared[[0, -1]] = 0
    # Speed up and slow down in time: v² may change by at most 2 a for each metre, from any point to any other.
    budget = np.cumsum(2 * acceleration * step / stretch)
    squared = np.minimum(squared, budget + np.minimum.accumulate(squared - budget))
    squared = np.minimum(squared, np.minimum.accumulate((squared + budget)[::-1])[::-1] - budget)
    rate = np.sqrt(np.maximum(squared, 0))
    rest = REST * (rounding / ROUNDING)
    arrival = rest + np.append(0, np.cumsum(2 * step / (rate[1:] + rate[:-1])))

    time = np.arange(0, arrival[-1] + 2 * rest, TICK)
    taus = np.interp(time, arrival, tau)
    motion = [gaussian_filter1d(course.places(taus), rounding / TICK, axis=0, mode="nearest")]
    for _ in range(3):
        motion.append(np.gradient(motion[-1], TICK, axis=0))
    return Schedule(time, gaussian_filter1d(taus, rounding / TICK, mode="nearest"), *motion)


class Geometric(DronePolicy):
    """Each drone reads a common schedule by a clock of its own, which waits while the team is late."""

    def reset(self) -> None:
        self.vehicle = vehicle = self.briefing.vehicle_of(self.drone)
        self.agility = agility(vehicle)
        speed, acceleration, least = np.min([ability(each) for each in self.briefing.vehicles or [vehicle]], axis=0)
        self.schedule = make_schedule(self.briefing.course, speed, acceleration, ROUNDING / least)
        self.clock = 0.0
        self.thrusts = np.full(4, vehicle.weight / 4)  # an estimate: they are not observed
        lever, twist = vehicle.arm_length / np.sqrt(2), vehicle.torque_coefficient
        signs = np.array([[1, 1, 1, 1], [1, -1, -1, 1], [-1, -1, 1, 1], [1, -1, 1, -1]])
        self.allocation = np.linalg.inv(np.diag([1, lever, lever, twist]) @ signs)

    def act(self, observation: Mapping[str, Any]) -> Array:
        vehicle = self.vehicle
        position, quaternion, velocity, rates = np.split(observation["state"], [3, 7, 10])
        if observation["time"] == 0 and (
            observation["progress"] > START_ZONE or np.linalg.norm(velocity) > START_SPEED
        ):
            tau = self.briefing.course.tau(self.drone, observation["progress"])
            self.clock = float(np.interp(tau, self.schedule.tau, self.schedule.time))
        pace = self.pace(observation)
        tick, ahead = divmod(min(self.clock, self.schedule.time[-1]) / TICK, 1)
        place, motion, acceleration, jerk = (values[int(tick), self.drone] for values in self.schedule[2:])
        self.clock += pace * self.briefing.control_period

        # Position loop: the force that the rotors must give.
        error, slip = place + ahead * TICK * motion - position, pace * (motion + ahead * TICK * acceleration) - velocity
        wanted = pace**2 * acceleration + self.agility**2 * POSITION_GAIN * error + self.agility * VELOCITY_GAIN * slip
        if self.briefing.control == "velocity":
            return np.append(velocity + wanted / 3, 0.0)
        to_body = Rotation.from_quat(np.roll(quaternion, -1)).as_matrix().T  # SciPy's order is xyzw
        force = vehicle.mass * (wanted + GRAVITY) + to_body.T @ np.multiply(vehicle.drag, to_body @ velocity)
        room = np.sqrt(max(observation["thrust_limit"] ** 2 - force[2] ** 2, 1e-9))  # height comes before speed
        force[:2] *= room / max(room, np.hypot(*force[:2]))
        force = to_body @ force

        # Attitude loop: turn the thrust axis towards that force, and along with it as it turns.
        least = LEAST_THRUST * vehicle.weight
        turn = self.agility * TILT_GAIN * force + to_body @ (vehicle.mass * pace**3 * jerk)
        turn /= max(float(np.linalg.norm(force)), least)
        wanted_rates = np.clip([-turn[1], turn[0], 0.0], np.negative(vehicle.max_rates), vehicle.max_rates)
        thrust = np.clip(force[2], least, observation["thrust_limit"])
        if self.briefing.control == "rates":
            return np.append(thrust, wanted_rates)

        # Rate loop, and the paper's thrust equation inverted.
        torque = np.multiply(vehicle.inertia, np.array([1, 1, 0.1]) * RATE_GAIN * (wanted_rates - rates))
        return self.lead(self.allocation @ np.append(thrust, torque), observation["control"])

    def lead(self, wanted: Array, last_command: Array) -> Array:
        """The rotor commands under which slow motors follow `wanted` with a lag of only `MOTOR_LAG`."""
        lag = self.vehicle.motor_time_constant
        if lag <= MOTOR_LAG:
            return wanted
        slow, quick = -np.expm1(-self.briefing.control_period / np.array([lag, MOTOR_LAG]))  # of the way, in a step
        self.thrusts += slow * (last_command - self.thrusts)
        return np.asarray(self.thrusts + quick / slow * (wanted - self.thrusts))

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
