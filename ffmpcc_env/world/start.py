"""A start that the user chose: whether it can be flown from, and where on the course it is."""

from typing import Any

import numpy as np

from ..course.course import Course
from ..course.nearest import nearest_on_lanes
from ..course.shapes import pair_distances
from ..files.errors import InputError
from ..numerics.compiling import Array
from ..numerics.layout import ATTITUDE, LARGE, POSITION, STATE_SIZE, VELOCITY, agent_name
from ..obstacles.layout import Layout
from ..obstacles.passage import distances_along
from ..scenario.scenario import Scenario, size_of
from .progress import TOLL

# These shrink with a small vehicle.
SEARCH_STEP = 0.1  # metres of path
AS_NEAR = 0.5  # metres: of two stretches that are within this of being equally near, the earlier is meant
WRONG_WAY = 2.0  # metres by which a stretch that runs against the motion counts as farther away


def read_states(states: Any, shape: tuple[int, ...]) -> Array:
    """`shape` is (drones,) or (worlds, drones). Each state may be followed by the four rotors' thrusts."""
    try:
        array = np.array(states, float)
    except (TypeError, ValueError):
        raise InputError(f"the states must be numbers, but are {repr(states)[:60]}.") from None
    if array.shape[:-1] not in (shape, shape[-1:]) or array.shape[-1] not in (STATE_SIZE, STATE_SIZE + 4):
        raise InputError(
            f"the states must have shape {(*shape, STATE_SIZE)}, or {(*shape, STATE_SIZE + 4)} with the rotors' "
            f"thrusts, but have {array.shape}."
        )
    return np.broadcast_to(array, (*shape, array.shape[-1])).reshape(-1, *array.shape[-2:])


def checked_start(scenario: Scenario, layout: Layout | None, states: Array) -> tuple[Array, Array]:
    """One team's states with unit quaternions, and each drone's progress there."""
    rules, positions = scenario.rules, states[:, POSITION]

    def refuse(wrong: Any, what: str) -> None:
        if np.any(wrong):
            raise InputError(f"states: {agent_name(int(np.argmax(wrong)))} {what}.")

    refuse(~(np.abs(states) < LARGE).all(axis=1), "has NaN or infinity in its state")
    norms = np.linalg.norm(states[:, ATTITUDE], axis=1)
    refuse(np.abs(norms - 1) > 1e-3, "needs a unit quaternion (wxyz) in entries 3:7, such as 1, 0, 0, 0")
    rotors, most = (
        states[:, STATE_SIZE:],
        [[scenario.vehicle_of(drone).max_rotor_thrust] for drone in range(len(states))],
    )
    refuse(((rotors < 0) | (rotors > most)).any(axis=1), "needs rotor thrusts from 0 N to its max_rotor_thrust")
    refuse(positions[:, 2] < 0, "is under the ground")
    close = np.bincount(np.triu_indices(len(states), 1)[0], pair_distances(positions) < rules.collision_distance)
    refuse(close, f"is within {rules.collision_distance:g} m of another drone, which is a collision")
    if layout:  # a forest is drawn around the start
        points = np.array(positions)
        away = distances_along(layout.tree, len(layout.placed.obstacles), points, points)[0]
        refuse(away <= layout.drone_radius, "touches an obstacle")
    tau = _tau_of(scenario.course, positions, states[:, VELOCITY].mean(axis=0), size_of(scenario))
    progress, distances = nearest_on_lanes(scenario.course, positions, tau, TOLL)
    refuse(distances > rules.corridor, f"is more than {rules.corridor:g} m from its lane, outside the corridor")
    states = states.copy()
    states[:, ATTITUDE] /= norms[:, None]
    return states, progress


def _tau_of(course: Course, positions: Array, velocity: Array, size: float) -> float:
    """Where along the path the team fits best. A path may pass the same place again, in a lap or on the way back."""
    taus = np.linspace(0, course.length, min(round(course.length / (size * SEARCH_STEP)), 20_000) + 2)
    places = course.places(taus)
    onward = np.gradient(places.mean(axis=1), taus, axis=0)
    against = np.clip(-onward @ velocity, 0, size * WRONG_WAY)
    misfit = np.linalg.norm(places - positions, axis=-1).mean(axis=1) + against
    first = int(np.argmax(misfit <= misfit.min() + size * AS_NEAR))
    return float(taus[first + np.argmax(np.append(np.diff(misfit[first:]), 0) >= 0)])
