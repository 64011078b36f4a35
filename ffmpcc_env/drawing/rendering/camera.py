"""Where the camera stands, and how it projects.

It is level, and looks down by shifting its image, as an architect's camera does. So what is upright stays upright, the
horizon keeps its row, and all the rays of one column of pixels lie in one vertical plane.
"""

import math
from typing import NamedTuple

import numpy as np

from ...compiler import Array
from ...course.course import Course

SLOPE = 0.42  # of the line from the camera down to the team
FOCAL = 1.05  # heights of the image
TEAM_ROW = 0.6  # of the image's height, from the top
FILLED = 0.88  # of the way to the image's edge, at most, by the team
OPEN_YAW = math.radians(55)  # the direction of the view where there are no obstacles
ASIDE = math.radians(24)  # between the view and the path, among obstacles
DEPTH = 5.0  # the haze is whole this many of the camera's distances away
MOST_STATIONS = 4000


class Lens(NamedTuple):
    """One view. Its own frame is (right, away, up) from the eye, in metres."""

    eye: Array
    yaw: float  # of `away`
    distance: float  # away to the team's centre
    width: int  # pixels
    height: int

    @property
    def focal(self) -> float:
        return FOCAL * self.height

    @property
    def horizon(self) -> float:
        """Its row."""
        return TEAM_ROW * self.height - SLOPE * self.focal

    @property
    def near(self) -> float:
        """Nothing is drawn that is less far away."""
        return 0.1 * self.distance

    def local(self, points: Array) -> Array:
        return np.asarray(((points.reshape(-1, 3) - self.eye) @ axes(self.yaw)).reshape(points.shape))

    def pixels(self, local: Array) -> Array:
        zoom = self.focal / np.maximum(local[..., 1], self.near)
        return np.stack([self.width / 2 + zoom * local[..., 0], self.horizon - zoom * local[..., 2]], axis=-1)

    def clipped(self, starts: Array, ends: Array) -> Array:
        """The pixels of segments in its own frame, (..., 2, 2), without what is nearer than `near`."""
        pairs = np.stack([starts, ends], axis=-2)
        along = pairs[..., ::-1, :] - pairs
        lack = np.maximum(self.near - pairs[..., 1:2], 0)
        return self.pixels(pairs + along * np.minimum(lack / np.maximum(along[..., 1:2], 1e-9), 1))

    def haze(self, away: Array) -> Array:
        """From 0, up to the team, to 1."""
        return np.asarray(np.minimum(np.maximum((away / self.distance - 0.8) / (DEPTH - 0.8), 0), 1) ** 0.8)


def axes(yaw: float) -> Array:
    """The columns are right, away and up."""
    cosine, sine = math.cos(yaw), math.sin(yaw)
    return np.array([[sine, cosine, 0], [-cosine, sine, 0], [0, 0, 1]])


def _smoothed(values: Array, deviation: float) -> Array:
    """By a Gaussian, whose standard deviation is in samples."""
    half = min(math.ceil(3 * deviation), len(values))
    weights = np.exp(-0.5 * (np.arange(-half, half + 1) / deviation) ** 2)
    return np.convolve(np.pad(values, half, "edge"), weights / weights.sum(), "valid")


class Rig:
    """Follows the team. A view depends only on the moment, and not on those before it.

    In the open it looks one way, which shows the shape of the course. Among obstacles it chases the team from close
    behind, to show what comes.

    Attributes:
        distance: from the team, unless that is too spread out to fit the image (m).
        altitude: the course's median (m).
    """

    def __init__(self, course: Course, scale: float, size: tuple[int, int], *, chasing: bool) -> None:
        taus = np.linspace(0, course.length, int(np.clip(course.length / scale, 50, MOST_STATIONS if chasing else 50)))
        shapes = course.shape(taus)
        radii = np.linalg.norm(shapes - shapes.mean(axis=1, keepdims=True), axis=-1).max(axis=1)
        self.distance = 7 * scale + 1.8 * float(np.median(radii)) if chasing else 11 * scale + 2.2 * float(radii.max())
        self.altitude, self._size = float(np.median(course.centre(taus)[:, 2])), size
        self._flown, self._headings = np.zeros(1), np.array([OPEN_YAW - ASIDE])
        if chasing:
            self._flown = np.mean([course.progress(drone, taus) for drone in range(course.drones)], axis=0)
            self._headings = _smoothed(course.heading(taus), self.distance / taus[1])

    def heading(self, progress: Array) -> float:
        """Of the path, smoothed."""
        return float(np.interp(np.nan_to_num(progress).mean(), self._flown, self._headings))

    def lens(self, positions: Array, progress: Array) -> Lens:
        (width, height), centre, yaw = self._size, positions.mean(axis=0), self.heading(progress) + ASIDE
        right, away, up = ((positions - centre) @ axes(yaw)).T
        rise = up + SLOPE * away
        needed = np.max([2 * np.abs(right) * height / width, rise / TEAM_ROW, -rise / (1 - TEAM_ROW)], axis=0)
        distance = max(self.distance, float((needed * FOCAL / FILLED - away).max()), -1.5 * float(away.min()))
        return Lens(centre - distance * (axes(yaw) @ [0, 1, -SLOPE]), yaw, distance, width, height)
