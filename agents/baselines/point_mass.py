"""Minimum-time trajectories of a point mass through waypoints, from rest to rest."""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ffmpcc_env.compiler import Array
from ffmpcc_env.core.schema import GRAVITY

MARGIN = 1 - 1e-6  # keeps IPOPT's tolerance inside the limits


def _coast(position: Any, velocity: Any, acceleration: Any, time: Any, drag: float) -> tuple[Any, Any]:
    """The motion under v' = acceleration - drag v, by the series of its exact solution."""
    decay = drag * time
    series = 1.0
    for order in range(9, 2, -1):
        series = 1 - decay / order * series
    push = acceleration - drag * velocity
    return position + time * velocity + time**2 / 2 * series * push, velocity + time * (1 - decay / 2 * series) * push


@dataclass(frozen=True)
class PointMassTrajectory:
    """Pieces of constant thrust. Within one the velocity moves along a straight line, so a limit on the speed
    that holds at its ends holds throughout."""

    times: Array  # (pieces + 1,)
    positions: Array  # (pieces + 1, 3)
    velocities: Array
    accelerations: Array  # (pieces, 3): of thrust and gravity
    waypoint_times: Array
    drag: float

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    def sample(self, time: Array) -> tuple[Array, Array]:
        """Positions and velocities."""
        time = np.clip(time, 0, self.duration)
        piece = np.clip(np.searchsorted(self.times, time, side="right") - 1, 0, len(self.accelerations) - 1)
        elapsed = (time - self.times[piece])[:, None]
        return _coast(self.positions[piece], self.velocities[piece], self.accelerations[piece], elapsed, self.drag)


def plan_minimum_time(
    waypoints: Array, max_thrust: float, drag: float = 0.0, max_speed: float = math.inf, gravity: float = GRAVITY
) -> PointMassTrajectory:
    """`max_thrust` (m/s²) bounds the thrust for each unit of mass, and `drag` (1/s) is linear in the velocity."""
    points = waypoints - waypoints[0]
    legs = np.linalg.norm(np.diff(points, axis=0), axis=1)
    each = int(np.clip(120 // len(legs), 4, 30))  # pieces on each leg
    pieces = each * len(legs)
    # With matrix symbols, CasADi derives a problem of many legs some twenty times as fast as with scalar ones.
    durations, position = ca.MX.sym("durations", len(legs)), ca.MX.sym("position", 3, pieces + 1)
    velocity, thrust = ca.MX.sym("velocity", 3, pieces + 1), ca.MX.sym("thrust", 3, pieces)  # thrust / max_thrust
    down = ca.repmat(ca.DM([0, 0, -gravity]), 1, pieces)
    steps = ca.repmat(ca.kron(durations.T, ca.DM.ones(1, each)) / each, 3, 1)
    reached = _coast(position[:, :-1], velocity[:, :-1], max_thrust * thrust + down, steps, drag)
    equal = ca.veccat(
        reached[0] - position[:, 1:],
        reached[1] - velocity[:, 1:],
        position[:, ::each] - points.T,
        velocity[:, [0, pieces]],
    )
    within = ca.veccat(ca.sum1(thrust**2), ca.sum1(velocity**2) / min(max_speed, 1e3) ** 2)
    problem = {
        "x": ca.veccat(durations, position, velocity, thrust),
        "f": ca.sum1(durations),
        "g": ca.vertcat(equal, within),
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
            lbg=np.append(np.zeros(equal.numel()), np.full(within.numel(), -np.inf)),
            ubg=np.append(np.zeros(equal.numel()), np.full(within.numel(), MARGIN)),
        )["x"]
        .full()
        .ravel()
    )
    if not solver.stats()["success"]:
        raise RuntimeError(f"no point-mass trajectory was found: IPOPT ended with {solver.stats()['return_status']}.")

    leg_times, vectors = solution[: len(legs)], solution[len(legs) :].reshape(-1, 3)
    positions, velocities, thrusts = np.split(vectors, [pieces + 1, 2 * pieces + 2])
    times = np.append(0, np.cumsum(np.repeat(leg_times / each, each)))
    accelerations = max_thrust * thrusts - [0, 0, gravity]
    return PointMassTrajectory(times, positions + waypoints[0], velocities, accelerations, times[::each], drag)
