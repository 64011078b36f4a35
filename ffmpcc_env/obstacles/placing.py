"""From a scenario's cylinders, spheres, boxes and windows to records."""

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

THICKNESS = 0.2  # metres of a window's wall
BEYOND = 0.1  # of the corridor: how much farther than it a wall or a trunk reaches
STEEPEST = 0.15  # an upright wall cannot stand across a tangent that has less of a level part than this
MOST_WINDOWS = 1000

Solid = tuple[Kind, Vector, Vector, float]  # with its centre, its half extents and its yaw


class Opening(NamedTuple):
    """The hole in a window's wall."""

    entry: int  # its place in the scenario's `obstacles`
    mapped: bool
    position: Vector  # of its centre (m)
    yaw: float  # the direction in which the centre path goes through (rad)
    width: float  # m
    height: float  # m
    thickness: float  # of the wall (m)
    tau: float  # where the centre path is nearest (m)


class PlacedObstacles(NamedTuple):
    """The obstacles that are the same in every flight."""

    obstacles: Records[Obstacle]  # read-only, in the order of their ids
    entries: Indices  # for each, its place in the scenario's `obstacles`
    openings: tuple[Opening, ...]

    def mapped(self) -> "PlacedObstacles":
        chosen = self.obstacles["mapped"] == 1
        obstacles = self.obstacles[chosen]
        obstacles.flags.writeable = False
        return PlacedObstacles(obstacles, self.entries[chosen], tuple(each for each in self.openings if each.mapped))


def ceiling(course: Course, corridor: float) -> float:
    """A height that no drone reaches within its corridor."""
    return max(float(lane[:, POINT][:, 2].max()) for lane in course._lanes) + (1 + BEYOND) * corridor


def place(entries: Sequence[ObstacleSettings], course: Course, corridor: float) -> PlacedObstacles:
    """Only the outer edges of walls, and the cylinders without a height, depend on the course's formation."""
    if (windows := sum(isinstance(entry, Window) for entry in entries)) > MOST_WINDOWS:
        raise InputError(f"obstacles: has {windows:,} windows, and the limit is {MOST_WINDOWS:,}. Keep fewer.")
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
    knots = course._centre
    spacing = course.length / (len(knots) - 1)
    gaps = np.subtract(window.position, knots[:, POINT])
    nearest = int(np.linalg.norm(gaps, axis=1).round(6).argmin())  # of several laps, the first
    onward = np.clip(gaps[nearest] @ knots[nearest, SLOPE], -spacing, spacing)
    tau = float(np.clip(nearest * spacing + onward, 0, course.length))
    x, y, z = course.centre(tau + spacing / 2) - course.centre(tau - spacing / 2)
    if math.hypot(x, y) <= STEEPEST * math.hypot(x, y, z):
        raise InputError(
            f"obstacles[{index}]: the path is all but vertical at this window, whose wall is upright. Move it, or "
            "build a floor with a hole from boxes."
        )
    return Opening(index, window.mapped, window.position, math.atan2(y, x), *window.size, THICKNESS, tau)


def in_frame(opening: Opening, points: Array) -> Array:
    """Points as (through, left, up) from the centre of an opening."""
    cosine, sine = math.cos(opening.yaw), math.sin(opening.yaw)
    return np.asarray((points - opening.position) @ np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]))


def _passage(opening: Opening, course: Course) -> tuple[float, float]:
    """The stretch of τ around an opening on which the path goes onwards through its wall, or along it."""
    taus = np.linspace(0, course.length, len(course._centre))
    back = taus[course._centre[:, SLOPE] @ [math.cos(opening.yaw), math.sin(opening.yaw), 0] < -1e-3]
    return back[back < opening.tau].max(initial=0.0), back[back > opening.tau].min(initial=course.length)


def _wall(opening: Opening, course: Course, corridor: float) -> list[Solid]:
    """The boxes around an opening. They cover its plane beyond the corridors of the lanes that go through it there."""
    reach = max((1 + BEYOND) * corridor, corridor + course.length / (len(course._centre) - 1))  # from the knots
    knots, (first, last) = np.concatenate(course._lanes), _passage(opening, course)
    points = in_frame(opening, knots[:, POINT])
    near = np.abs(points[:, 0]) < reach
    passing = (first - 1e-6 <= knots[near, TAU]) & (knots[near, TAU] <= last + 1e-6)
    centres, radii = points[near, 1:], np.sqrt(reach**2 - points[near, :1] ** 2)  # of the corridor's cuts
    x, y, z = opening.position
    side, top, frame = opening.width / 2, opening.height / 2, BEYOND * reach
    right, low = np.minimum((centres - radii)[passing].min(axis=0, initial=0), [-side - frame, -top - frame])
    left, high = np.maximum((centres + radii)[passing].max(axis=0, initial=0), [side + frame, top + frame])
    # It stands on the ground, unless another stretch of the course passes under it.
    under = ~passing & (centres[:, 1] < low) & (right - reach < centres[:, 0]) & (centres[:, 0] < left + reach)
    low = max(low, -z) if under.any() else -z
    solids: list[Solid] = []
    for a, b, c, d in (
        (right, -side, low, high),
        (side, left, low, high),
        (-side, side, low, -top),
        (-side, side, max(top, low), high),
    ):
        if d > c:
            aside = (a + b) / 2
            centre = (x - aside * math.sin(opening.yaw), y + aside * math.cos(opening.yaw), z + (c + d) / 2)
            solids.append((Kind.BOX, centre, (opening.thickness / 2, (b - a) / 2, (d - c) / 2), opening.yaw))
    return solids
