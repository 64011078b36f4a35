"""A policy for one drone, to start your own from: a cascade of three loops, with consensus on progress.

It imports public names only. Copy it to the working folder, and fly it:

    ffmpcc run spiral_triangle --policy cascade:Cascade
    ffmpcc run spiral_triangle --policy cascade:Cascade,speed=12 --control rates

Its gains suit the default vehicle. It looks ahead for neither bends nor obstacles, as `geometric` does.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from ffmpcc_agents import DronePolicy

GRAVITY = np.array([0.0, 0.0, 9.81])
POSITION_GAIN, VELOCITY_GAIN, TILT_GAIN, RATE_GAINS = 14.0, 6.0, 11.0, np.array([20.0, 20.0, 2.0])
ACCELERATION = 6.0  # m/s², along the path
CONSENSUS_GAIN, SLACK = 2.0, 1.0  # 1/s; metres by which the team may be behind before anyone waits
SPAN = 1.0  # metres of path over which the lane's slope and bend are taken


class Cascade(DronePolicy):
    control_modes = ("rotors", "rates")  # the first is the default

    def __init__(self, speed=8.0):
        self.top_speed = speed  # an option, in m/s

    def reset(self):
        """Make this drone's memory. `self.briefing` and `self.drone` are set by now."""
        self.tau = self.speed = 0.0  # of the point that it follows, along the centre path
        vehicle = self.briefing.vehicle
        lever = vehicle.arm_length / np.sqrt(2)
        signs = np.array([[1, 1, 1, 1], [1, -1, -1, 1], [-1, -1, 1, 1], [1, -1, 1, -1]])
        self.allocation = np.linalg.inv(np.diag([1, lever, lever, vehicle.torque_coefficient]) @ signs)

    def act(self, observation):
        vehicle = self.briefing.vehicle
        position, quaternion, velocity, rates = np.split(observation["state"], [3, 7, 10])
        to_body = Rotation.from_quat(np.roll(quaternion, -1)).as_matrix().T  # SciPy's order is xyzw
        place, motion, acceleration = self.reference(observation)

        # Position loop: the force that the rotors must give, in the body frame.
        wanted = acceleration + POSITION_GAIN * (place - position) + VELOCITY_GAIN * (motion - velocity)
        force = to_body @ (vehicle.mass * (wanted + GRAVITY)) + np.multiply(vehicle.drag, to_body @ velocity)

        # Attitude loop: turn the thrust axis towards that force.
        least = 0.3 * vehicle.weight
        thrust = np.clip(force[2], least, observation["thrust_limit"])
        wanted_rates = TILT_GAIN * np.array([-force[1], force[0], 0.0]) / max(np.linalg.norm(force), least)
        if self.briefing.control == "rates":
            return np.append(thrust, wanted_rates)

        # Rate loop, and the paper's thrust equation inverted.
        return self.allocation @ np.append(thrust, np.multiply(vehicle.inertia, RATE_GAINS * (wanted_rates - rates)))

    def reference(self, observation):
        """Move on along the path, more slowly if the team is behind. Returns a position, velocity and acceleration."""
        course, period, heard = self.briefing.course, self.briefing.control_period, observation["neighbours"]
        taus = [course.tau(self.drone, observation["progress"])]
        for slot in np.flatnonzero(heard["heard"]):
            taus.append(course.tau(heard["id"][slot], heard["progress"][slot]) + self.speed * heard["age"][slot])
        waiting = CONSENSUS_GAIN * max(self.tau - SLACK - np.mean(taus), 0)
        stopping = np.sqrt(2 * ACCELERATION * max(course.length - self.tau, 0))
        self.speed = max(min(self.speed + ACCELERATION * period, self.top_speed - waiting, stopping), 0)
        self.tau += self.speed * period
        behind, here, ahead = course.places(self.tau + SPAN * np.array([-1, 0, 1]))[:, self.drone]
        slope, bend = (ahead - behind) / (2 * SPAN), (ahead - 2 * here + behind) / SPAN**2
        return here, self.speed * slope, self.speed**2 * bend
