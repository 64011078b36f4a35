"""Conversion of a scenario's cylinders, spheres, boxes and windows into `Obstacle` records.

A window becomes up to four boxes around its opening. A forest is not placed here, because each flight draws its own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import Array, Indices
from ..core.geometry import Vector
from ..core.records import Records
from ..course.course import Course
from ..course.knots import POINT, SLOPE, TAU
from ..files.errors import InputError
from .settings import Box, Cylinder, ObstacleSettings, Sphere, Window
from .solids import OBSTACLE, Kind, Obstacle

WALL_THICKNESS = 0.2  # the thickness of a window's wall (m)
OVERHANG = 0.1  # how far a wall or a trunk extends beyond the corridor, as a fraction of the corridor
# A window needs a unit tangent whose horizontal part is longer than this, as its wall is vertical.
MIN_HORIZONTAL = 0.15
MAX_WINDOWS = 1000

Solid = tuple[Kind, Vector, Vector, float]  # the kind, the centre, the half extents and the yaw


class Opening(NamedTuple):
    """The rectangular hole in a window's wall."""

    entry: int  # the window's index in `scenario.obstacles`
    mapped: bool
    position: Vector  # the centre, in the world frame (m)
    yaw: float  # the direction in which the centre path passes through (rad)
    width: float  # m
    height: float  # m
    thickness: float  # of the wall (m)
    tau: float  # τ of the closest point of the centre path (m)


class PlacedObstacles(NamedTuple):
    """The fixed obstacles of a scenario: those that are the same in every flight."""

    obstacles: Records[Obstacle]  # read-only, in the order of their ids
    entries: Indices  # each obstacle's index in `scenario.obstacles`; the boxes of a window share one
    openings: tuple[Opening, ...]

    def mapped(self) -> "PlacedObstacles":
        """Return only the mapped obstacles and openings."""
        chosen = self.obstacles["mapped"] == 1
        obstacles = self.obstacles[chosen]
        obstacles.flags.writeable = False
        return PlacedObstacles(obstacles, self.entries[chosen], tuple(each for each in self.openings if each.mapped))


def ceiling(course: Course, corridor: float) -> float:
    """Return a height (m) that no drone can reach while it stays within its corridor."""
    return max(float(lane[:, POINT][:, 2].max()) for lane in course._lanes) + (1 + OVERHANG) * corridor


def place_obstacles(entries: Sequence[ObstacleSettings], course: Course, corridor: float) -> PlacedObstacles:
    """Convert a scenario's obstacle settings into records.

    The formation affects only the outer edges of walls, and the height of cylinders for which none is given.
    """
    if (windows := sum(isinstance(entry, Window) for entry in entries)) > MAX_WINDOWS:
        raise InputError(f"obstacles: has {windows:,} windows, and the limit is {MAX_WINDOWS:,}. Keep fewer.")
    top, rows, openings = ceiling(course, corridor), [], []
    owners: list[int] = []
    for index, entry in enumerate(entries):
        solids: list[Solid] = []
        if isinstance(entry, Cylinder):
            half = (entry.height or top) / 2
            solids = [(Kind.CYLINDER, (*entry.position, half), (entry.radius, entry.radius, half), 0.0)]
        elif isinstance(entry, Sphere):
            solids = [(Kind.SPHERE, entry.position, (entry.radius, entry.radius, entry.radius), 0.0)]
        elif isinstance(entry, Box):
            solids = [(Kind.BOX, entry.position, (entry.size[0] / 2, entry.size[1] / 2, entry.size[2] / 2), entry.yaw)]
        elif isinstance(entry, Window):
            openings.append(_opening(index, entry, course))
            solids = _wall(openings[-1], course, corridor)
        for kind, *shape in solids:
            rows.append((kind, len(owners), entry.mapped, *shape))
            owners.append(index)
    obstacles = np.array(rows, OBSTACLE)
    obstacles.flags.writeable = False
    return PlacedObstacles(obstacles, np.array(owners, np.int64), tuple(openings))


def _opening(index: int, window: Window, course: Course) -> Opening:
    """Return the opening of the window `scenario.obstacles[index]`, set across the centre path where it is closest."""
    knots = course._centre
    spacing = course.length / (len(knots) - 1)
    gaps = np.subtract(window.position, knots[:, POINT])
    nearest = int(np.linalg.norm(gaps, axis=1).round(6).argmin())  # with several laps, this picks the first
    onward = np.clip(gaps[nearest] @ knots[nearest, SLOPE], -spacing, spacing)
    tau = float(np.clip(nearest * spacing + onward, 0, course.length))
    x, y, z = course.centre(tau + spacing / 2) - course.centre(tau - spacing / 2)
    if math.hypot(x, y) <= MIN_HORIZONTAL * math.hypot(x, y, z):
        raise InputError(
            f"obstacles[{index}]: the path is all but vertical at this window, whose wall is upright. Move it, or "
            "build a floor with a hole from boxes."
        )
    return Opening(index, window.mapped, window.position, math.atan2(y, x), *window.size, WALL_THICKNESS, tau)


def _in_opening_frame(opening: Opening, points: Array) -> Array:
    """Convert world points to (through, left, up) coordinates, measured from the centre of an opening."""
    cosine, sine = math.cos(opening.yaw), math.sin(opening.yaw)
    return np.asarray((points - opening.position) @ np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]))


def _crossing_interval(opening: Opening, course: Course) -> tuple[float, float]:
    """Return the interval of τ around an opening in which the path does not turn back towards the wall's near side."""
    taus = np.linspace(0, course.length, len(course._centre))
    back = taus[course._centre[:, SLOPE] @ [math.cos(opening.yaw), math.sin(opening.yaw), 0] < -1e-3]
    return back[back < opening.tau].max(initial=0.0), back[back > opening.tau].min(initial=course.length)


def _wall(opening: Opening, course: Course, corridor: float) -> list[Solid]:
    """Return the boxes around an opening. They block the whole corridor of every lane that passes the wall there."""
    # Measured from the lanes' knots.
    reach = max((1 + OVERHANG) * corridor, corridor + course.length / (len(course._centre) - 1))
    knots = np.concatenate(course._lanes)
    first, last = _crossing_interval(opening, course)
    points = _in_opening_frame(opening, knots[:, POINT])
    near = np.abs(points[:, 0]) < reach
    passing = (first - 1e-6 <= knots[near, TAU]) & (knots[near, TAU] <= last + 1e-6)
    # The corridor around each nearby knot cuts the wall's plane in a disc with this centre and radius.
    centres = points[near, 1:]
    radii = np.sqrt(reach**2 - points[near, :1] ** 2)
    x, y, z = opening.position
    side, top, frame = opening.width / 2, opening.height / 2, OVERHANG * reach
    right, low = np.minimum((centres - radii)[passing].min(axis=0, initial=0), [-side - frame, -top - frame])
    left, high = np.maximum((centres + radii)[passing].max(axis=0, initial=0), [side + frame, top + frame])
    # The wall reaches down to the ground, unless another stretch of the course passes under it.
    under = ~passing & (centres[:, 1] < low) & (right - reach < centres[:, 0]) & (centres[:, 0] < left + reach)
    low = max(low, -z) if under.any() else -z
    solids: list[Solid] = []
    for y_min, y_max, z_min, z_max in (
        (right, -side, low, high),
        (side, left, low, high),
        (-side, side, low, -top),
        (-side, side, max(top, low), high),
    ):
        if z_max > z_min:
            aside = (y_min + y_max) / 2
            centre = (x - aside * math.sin(opening.yaw), y + aside * math.cos(opening.yaw), z + (z_min + z_max) / 2)
            solids.append(
                (Kind.BOX, centre, (opening.thickness / 2, (y_max - y_min) / 2, (z_max - z_min) / 2), opening.yaw)
            )
    return solids
