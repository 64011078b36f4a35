"""What may go wrong on a course, found before take-off."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..layout import agent_name
from .course import Course
from .knots import LABEL, POINT, SLOPE

LEAST_HEIGHT = 0.25  # metres: below it, the start offset or the first wobble ends the flight
LEAST_ROOM = 0.15  # metres between drones beyond the collision distance, likewise
CLOSE = 1.0  # metres
MOST_TURNING = 0.5  # rad/m, as the mean over a course of more than a few turns
CUSP_RADIUS = 0.25  # metres


class Hazard(NamedTuple):
    """`fatal` if the course is refused."""

    fatal: bool
    message: str


def _where(course: Course, tau: float) -> str:
    return f"{tau:.1f} m along the path (at {tau / course.length:.2f})"


def lowest_point(course: Course) -> tuple[float, int, float]:
    """The height, the drone and the τ."""
    lowest = [lane[lane[:, POINT][:, 2].argmin()] for lane in course._lanes]
    drone = int(np.argmin([knot[2] for knot in lowest]))
    return float(lowest[drone][2]), drone, float(lowest[drone][LABEL])


def closest_pass(course: Course, *, between_keyframes: bool) -> tuple[float, int, int, float]:
    """The least distance between two drones that are in formation: the distance, the two drones, and the τ."""
    if course.drones == 1:
        return math.inf, 0, 0, 0.0
    first, second = np.triu_indices(course.drones, 1)
    offsets, taus, best = course._frame_offsets, course._frame_taus, (math.inf, 0, 0, 0.0)
    for frame in range(len(offsets)):
        following = min(frame + between_keyframes, len(offsets) - 1)
        gap = offsets[frame, first] - offsets[frame, second]
        move = offsets[following, first] - offsets[following, second] - gap
        fraction = np.clip(-(gap * move).sum(axis=1) / ((move**2).sum(axis=1) + 1e-18), 0, 1)
        distance = np.linalg.norm(gap + fraction[:, None] * move, axis=1)
        pair = distance.argmin()
        tau = taus[frame] + fraction[pair] * (taus[following] - taus[frame])
        best = min(best, (float(distance[pair]), int(first[pair]), int(second[pair]), float(tau)))
    return best


@functools.lru_cache(maxsize=16)
def fatal_hazards(course: Course, collision_distance: float) -> tuple[Hazard, ...]:
    found = []
    height, drone, tau = lowest_point(course)
    if height < LEAST_HEIGHT:
        how = f"{-height:.2f} m under the ground" if height < 0 else f"only {height:.2f} m above the ground"
        found.append(f"the lane of {agent_name(drone)} is {how}, {_where(course, tau)}. Raise path.altitude.")
    distance, first, second, tau = closest_pass(course, between_keyframes=False)
    if collision_distance and distance < collision_distance + LEAST_ROOM:
        found.append(
            f"the key-frame at {tau / course.length:.2f} puts {agent_name(first)} and {agent_name(second)} "
            f"{distance:.2f} m apart, and they collide at {collision_distance:g} m. Widen the shape, or lower "
            "rules.collision_distance for a smaller vehicle."
        )
    turning = float(np.abs(np.diff(course._centre[:, LABEL])).sum())
    if course.drones > 1 and turning > max(MOST_TURNING * course.length, 4 * np.pi * (course._laps + 2)):
        found.append(
            f"the heading swings through {turning:.0f} rad in {course.length:.0f} m, and every lane swings with it. "
            "If the points are noisy, set path.smoothing to their σ in metres; or fix path.heading."
        )
    return tuple(Hazard(True, message) for message in found)


def _cusps(course: Course, drone: int) -> list[float]:
    """The τ of each place where a lane turns back, or turns on the spot."""
    lane = course._lanes[drone]
    spacing = course.lane_lengths[drone] / (len(lane) - 1)
    reach = max(1, min(round(CUSP_RADIUS / spacing), len(lane) // 4))
    sharp = np.flatnonzero((lane[: -2 * reach, SLOPE] * lane[2 * reach :, SLOPE]).sum(axis=1) < -0.3) + reach
    return [float(lane[index, LABEL]) for index in sharp[np.diff(sharp, prepend=-math.inf) * spacing > 3]]


def hazards(course: Course, collision_distance: float) -> list[Hazard]:
    found = list(fatal_hazards(course, collision_distance))
    distance, first, second, tau = closest_pass(course, between_keyframes=True)
    if distance < max(CLOSE, 2 * collision_distance):
        message = (
            f"the lanes of {agent_name(first)} and {agent_name(second)} pass {distance:.2f} m from each other, "
            f"{_where(course, tau)}. FF-MPCC keeps clear, but a policy that only follows its lane may collide. "
            "Try formation.assign: true, or a wider shape."
        )
        found.append(Hazard(False, message))
    for drone in range(course.drones):
        if cusps := _cusps(course, drone):
            message = (
                f"the lane of {agent_name(drone)} has a cusp {_where(course, cusps[0])}"
                f"{f', and {len(cusps) - 1} more' if len(cusps) > 1 else ''}: the drone must all but stop there. "
                "Widen the turn, narrow the shape, or set path.smoothing if the points are noisy."
            )
            found.append(Hazard(False, message))
    return found
