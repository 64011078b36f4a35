"""A policy for one drone, as a start for your own: a cascade of three control loops, with consensus on progress.

Each drone follows a reference point that moves along its lane. A position loop gives the desired force, an attitude
loop the desired body rates, and a rate loop the rotor thrusts.

The file imports public names only. Copy it to your working folder, and fly it:

    ffmpcc run spiral_triangle --policy cascade:Cascade
    ffmpcc run spiral_triangle --policy cascade:Cascade,speed=12 --control rates

The gains suit the default vehicle. Unlike the shipped policy `geometric`, it neither slows down before bends nor avoids
obstacles.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from ffmpcc_agents import DronePolicy

GRAVITY = np.array([0.0, 0.0, 9.81])  # m/s²: the upward acceleration that cancels gravity
POSITION_GAIN = 14.0  # 1/s²
VELOCITY_GAIN = 6.0  # 1/s
TILT_GAIN = 11.0  # 1/s
RATE_GAINS = np.array([20.0, 20.0, 2.0])  # 1/s: roll, pitch and yaw

PATH_ACCELERATION = 6.0  # m/s²: with which the reference point speeds up, and brakes for the end
ALLOWED_LEAD = 1.0  # m: how far the reference point may be ahead of the team before it slows down
CONSENSUS_GAIN = 2.0  # 1/s: the speed that it gives up for each further metre
DIFFERENCE_STEP = 1.0  # m: of the finite differences that give the lane's derivatives


class Cascade(DronePolicy):
    """Each drone gets its own instance. Arguments of the constructor become options, such as `speed=12`."""

    control_modes = ("rotors", "rates")  # the first is the default

    def __init__(self, speed=8.0):
        self.top_speed = speed  # m/s

    def reset(self):
        """Prepare for a flight. `self.briefing` and `self.drone` are already set."""
        self.tau = 0.0  # m: the reference point's distance along the centre path
        self.speed = 0.0  # m/s: the rate of tau

        # The mixer maps the four rotor thrusts to the total thrust and the three torques.
        vehicle = self.briefing.vehicle
        lever = vehicle.arm_length / np.sqrt(2)
        signs = np.array([[1, 1, 1, 1], [1, -1, -1, 1], [-1, -1, 1, 1], [1, -1, 1, -1]])
        mixer = np.diag([1, lever, lever, vehicle.torque_coefficient]) @ signs
        self.allocation = np.linalg.inv(mixer)

    def act(self, observation):
        """Return this drone's control: the thrust (N) and three body rates (rad/s), or four rotor thrusts (N)."""
        vehicle = self.briefing.vehicle
        position, quaternion, velocity, rates = np.split(observation["state"], [3, 7, 10])
        to_body = Rotation.from_quat(np.roll(quaternion, -1)).as_matrix().T  # our order is wxyz, and SciPy's is xyzw
        self.advance_reference(observation)
        target_position, target_velocity, target_acceleration = self.reference()

        # Position loop: the force that the rotors must give, in the body frame, with drag compensated.
        acceleration = (
            target_acceleration
            + POSITION_GAIN * (target_position - position)
            + VELOCITY_GAIN * (target_velocity - velocity)
        )
        force = to_body @ (vehicle.mass * (acceleration + GRAVITY)) + np.multiply(vehicle.drag, to_body @ velocity)

        # Attitude loop: turn the thrust axis, which is the body's z axis, towards that force.
        min_thrust = 0.3 * vehicle.weight
        thrust = np.clip(force[2], min_thrust, observation["thrust_limit"])
        target_rates = TILT_GAIN * np.array([-force[1], force[0], 0.0]) / max(np.linalg.norm(force), min_thrust)
        if self.briefing.control == "rates":
            return np.append(thrust, target_rates)

        # Rate loop: the torque, and then the rotor thrusts that give both the thrust and the torque.
        torque = np.multiply(vehicle.inertia, RATE_GAINS * (target_rates - rates))
        return self.allocation @ np.append(thrust, torque)

    def advance_reference(self, observation):
        """Move the reference point on by one control period. It slows down if the team is behind, and at the end."""
        course, period = self.briefing.course, self.briefing.control_period

        # Where each drone is along the centre path. A message is extrapolated over its age.
        taus, messages = [course.tau(self.drone, observation["progress"])], observation["neighbours"]
        for slot in np.flatnonzero(messages["heard"]):
            tau_when_sent = course.tau(messages["id"][slot], messages["progress"][slot])
            taus.append(tau_when_sent + self.speed * messages["age"][slot])

        team_limit = self.top_speed - CONSENSUS_GAIN * max(self.tau - ALLOWED_LEAD - np.mean(taus), 0)
        braking_limit = np.sqrt(2 * PATH_ACCELERATION * max(course.length - self.tau, 0))
        self.speed = max(min(self.speed + PATH_ACCELERATION * period, team_limit, braking_limit), 0)
        self.tau += self.speed * period

    def reference(self):
        """Return the position, velocity and acceleration of the reference point, in the world frame."""
        taus = self.tau + DIFFERENCE_STEP * np.array([-1, 0, 1])
        behind, here, ahead = self.briefing.course.places(taus)[:, self.drone]
        first_derivative = (ahead - behind) / (2 * DIFFERENCE_STEP)
        second_derivative = (ahead - 2 * here + behind) / DIFFERENCE_STEP**2
        return here, self.speed * first_derivative, self.speed**2 * second_derivative
