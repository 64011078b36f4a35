"""Minimum-time trajectories of a point mass through waypoints, from rest to rest."""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ffmpcc_env.compiler import Array
from ffmpcc_env.core.schema import GRAVITY

MARGIN = 1 - 1e-6  # The limits are tightened by this factor, so that they hold despite IPOPT's tolerance.


def _integrate_piece(position: Any, velocity: Any, acceleration: Any, time: Any, drag: float) -> tuple[Any, Any]:
    """Return the position and the velocity after `time` under v' = acceleration - drag v, in NumPy or in CasADi.

    It uses the power series of the exact solution, which also holds with no drag.
    """
    decay = drag * time
    series = 1.0
    for order in range(9, 2, -1):
        series = 1 - decay / order * series
    net_acceleration = acceleration - drag * velocity
    return position + time * velocity + time**2 / 2 * series * net_acceleration, velocity + time * (
        1 - decay / 2 * series
    ) * net_acceleration


@dataclass(frozen=True)
class PointMassTrajectory:
    """A trajectory made of pieces of constant thrust, in SI units and the world frame.

    Within a piece the velocity moves along a straight line, so a speed limit that holds at its ends holds throughout.
    """

    times: Array  # (pieces + 1,)
    positions: Array  # (pieces + 1, 3)
    velocities: Array
    accelerations: Array  # (pieces, 3): from thrust and gravity, without drag
    waypoint_times: Array  # (waypoints,)
    drag: float  # 1/s

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    def sample(self, time: Array) -> tuple[Array, Array]:
        """Return the positions and the velocities at an array of times (s), each as (len(time), 3).

        Outside the trajectory, its ends are held.
        """
        time = np.clip(time, 0, self.duration)
        piece = np.clip(np.searchsorted(self.times, time, side="right") - 1, 0, len(self.accelerations) - 1)
        elapsed = (time - self.times[piece])[:, None]
        return _integrate_piece(
            self.positions[piece], self.velocities[piece], self.accelerations[piece], elapsed, self.drag
        )


def plan_minimum_time(
    waypoints: Array, max_thrust: float, drag: float = 0.0, max_speed: float = math.inf, gravity: float = GRAVITY
) -> PointMassTrajectory:
    """Return the fastest trajectory through (count, 3) waypoints, from rest to rest, by multiple shooting with IPOPT.

    `max_thrust` (m/s²) bounds the thrust per unit mass, and `drag` (1/s) is linear in the velocity.
    """
    points = waypoints - waypoints[0]
    legs = np.linalg.norm(np.diff(points, axis=0), axis=1)
    per_leg = int(np.clip(120 // len(legs), 4, 30))
    pieces = per_leg * len(legs)
    # With matrix symbols, CasADi derives a problem of many legs some twenty times as fast as with scalar ones.
    durations, position = ca.MX.sym("durations", len(legs)), ca.MX.sym("position", 3, pieces + 1)
    velocity, thrust = ca.MX.sym("velocity", 3, pieces + 1), ca.MX.sym("thrust", 3, pieces)  # thrust / max_thrust
    down = ca.repmat(ca.DM([0, 0, -gravity]), 1, pieces)
    steps = ca.repmat(ca.kron(durations.T, ca.DM.ones(1, per_leg)) / per_leg, 3, 1)
    reached = _integrate_piece(position[:, :-1], velocity[:, :-1], max_thrust * thrust + down, steps, drag)
    equalities = ca.veccat(
        reached[0] - position[:, 1:],
        reached[1] - velocity[:, 1:],
        position[:, ::per_leg] - points.T,
        velocity[:, [0, pieces]],
    )
    inequalities = ca.veccat(ca.sum1(thrust**2), ca.sum1(velocity**2) / min(max_speed, 1e3) ** 2)
    problem = {
        "x": ca.veccat(durations, position, velocity, thrust),
        "f": ca.sum1(durations),
        "g": ca.vertcat(equalities, inequalities),
    }
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-7, "max_iter": 1000}}
    solver = ca.nlpsol("point_mass", "ipopt", problem, options)

    # The guess: along the straight legs at a modest speed, hovering.
    speed = min(max_speed, math.sqrt((max_thrust - gravity) * legs.mean())) / 2
    fraction = np.linspace(0, len(legs), pieces + 1)
    line = np.column_stack([np.interp(fraction, np.arange(len(points)), axis) for axis in points.T])
    along = np.gradient(line, axis=0)
    along *= speed / np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-9)
    guess = np.concatenate(
        [legs / speed + 0.01, line.ravel(), along.ravel(), np.tile([0, 0, gravity / max_thrust], pieces)]
    )
    solution = (
        solver(
            x0=guess,
            lbx=np.append(np.full(len(legs), 1e-3), np.full(len(guess) - len(legs), -np.inf)),
            lbg=np.append(np.zeros(equalities.numel()), np.full(inequalities.numel(), -np.inf)),
            ubg=np.append(np.zeros(equalities.numel()), np.full(inequalities.numel(), MARGIN)),
        )["x"]
        .full()
        .ravel()
    )
    if not solver.stats()["success"]:
        raise RuntimeError(f"no point-mass trajectory was found: IPOPT ended with {solver.stats()['return_status']}.")

    leg_times, vectors = solution[: len(legs)], solution[len(legs) :].reshape(-1, 3)
    positions, velocities, thrusts = np.split(vectors, [pieces + 1, 2 * pieces + 2])
    times = np.append(0, np.cumsum(np.repeat(leg_times / per_leg, per_leg)))
    accelerations = max_thrust * thrusts - [0, 0, gravity]
    return PointMassTrajectory(times, positions + waypoints[0], velocities, accelerations, times[::per_leg], drag)
