"""The pinhole camera, and the rig that makes it follow the team.

The camera's optical axis is horizontal. It looks down by shifting the image, as a shift lens does, instead of tilting.
Vertical lines therefore stay vertical, the horizon stays in one row, and all rays of one column of pixels lie in one
vertical plane.
"""

import math
from typing import NamedTuple

import numpy as np

from ...compiler import Array
from ...course.course import Course

SLOPE = 0.42  # the slope of the line of sight from the camera down to the team
FOCAL = 1.05  # the focal length, in image heights
TEAM_ROW = 0.6  # where the team appears, as a fraction of the image's height from the top
MAX_FILL = 0.88  # the team extends at most this fraction of the way to the image's edge
FIXED_YAW = math.radians(55)  # the viewing direction on a course without obstacles
CHASE_ANGLE = math.radians(24)  # the angle between the viewing direction and the path, on a course with obstacles
FAR_PLANE = 5.0  # the far plane, at which the haze hides everything, in multiples of the distance to the team
MAX_PATH_SAMPLES = 4000  # samples along the path for the camera's heading


class Camera(NamedTuple):
    """The camera of one frame. Camera coordinates are (right, depth, up) from the eye, in metres."""

    eye: Array  # (3,): the position in the world frame (m)
    yaw: float  # the viewing direction (rad)
    distance: float  # the depth of the team's centre (m)
    width: int  # pixels
    height: int  # pixels

    @property
    def focal(self) -> float:
        """The focal length in pixels."""
        return FOCAL * self.height

    @property
    def horizon(self) -> float:
        """The row of pixels in which the horizon lies."""
        return TEAM_ROW * self.height - SLOPE * self.focal

    @property
    def near(self) -> float:
        """The depth of the near plane (m). Nothing closer is drawn."""
        return 0.1 * self.distance

    def local(self, points: Array) -> Array:
        """Convert (..., 3) points from the world frame to camera coordinates."""
        return np.asarray(((points.reshape(-1, 3) - self.eye) @ camera_axes(self.yaw)).reshape(points.shape))

    def pixels(self, local: Array) -> Array:
        """Project (..., 3) camera coordinates to (..., 2) pixel coordinates: the column and the row."""
        zoom = self.focal / np.maximum(local[..., 1], self.near)
        return np.stack([self.width / 2 + zoom * local[..., 0], self.horizon - zoom * local[..., 2]], axis=-1)

    def clipped(self, starts: Array, ends: Array) -> Array:
        """Clip segments in camera coordinates at the near plane, and return their ends as (..., 2, 2) pixels."""
        pairs = np.stack([starts, ends], axis=-2)
        along = pairs[..., ::-1, :] - pairs
        lack = np.maximum(self.near - pairs[..., 1:2], 0)
        return self.pixels(pairs + along * np.minimum(lack / np.maximum(along[..., 1:2], 1e-9), 1))

    def haze(self, depth: Array) -> Array:
        """Return the strength of the haze at a depth (m): 0 until just before the team, and 1 at the far plane."""
        return np.asarray(np.minimum(np.maximum((depth / self.distance - 0.8) / (FAR_PLANE - 0.8), 0), 1) ** 0.8)


def camera_axes(yaw: float) -> Array:
    """Return the camera's axes right, depth and up in the world frame, as the columns of a matrix."""
    cosine, sine = math.cos(yaw), math.sin(yaw)
    return np.array([[sine, cosine, 0], [-cosine, sine, 0], [0, 0, 1]])


def _smoothed(values: Array, deviation: float) -> Array:
    """Apply a Gaussian filter whose standard deviation is `deviation` samples."""
    half = min(math.ceil(3 * deviation), len(values))
    weights = np.exp(-0.5 * (np.arange(-half, half + 1) / deviation) ** 2)
    return np.convolve(np.pad(values, half, "edge"), weights / weights.sum(), "valid")


class CameraRig:
    """Places the camera so that it follows the team. The placement depends only on the current state.

    Without obstacles the viewing direction is fixed, which shows the shape of the course. With obstacles (`chasing`)
    the camera follows closely behind the team, which shows what lies ahead. `scale` is the vehicle's size relative to
    the paper's, and `size` is the image's (width, height) in pixels.

    Attributes:
        distance: the distance from the team (m). The camera moves farther back if the team would not fit the image.
        altitude: the median height of the centre path (m).
    """

    def __init__(self, course: Course, scale: float, size: tuple[int, int], *, chasing: bool) -> None:
        taus = np.linspace(
            0, course.length, int(np.clip(course.length / scale, 50, MAX_PATH_SAMPLES if chasing else 50))
        )
        shapes = course.shape(taus)
        radii = np.linalg.norm(shapes - shapes.mean(axis=1, keepdims=True), axis=-1).max(axis=1)
        self.distance = 7 * scale + 1.8 * float(np.median(radii)) if chasing else 11 * scale + 2.2 * float(radii.max())
        self.altitude = float(np.median(course.centre(taus)[:, 2]))
        self._size = size
        self._progress = np.zeros(1)
        self._headings = np.array([FIXED_YAW - CHASE_ANGLE])
        if chasing:
            self._progress = np.mean([course.progress(drone, taus) for drone in range(course.drones)], axis=0)
            self._headings = _smoothed(course.heading(taus), self.distance / taus[1])

    def heading(self, progress: Array) -> float:
        """Return the smoothed heading of the path (rad) at the drones' mean progress; constant unless `chasing`."""
        return float(np.interp(np.nan_to_num(progress).mean(), self._progress, self._headings))

    def camera(self, positions: Array, progress: Array) -> Camera:
        """Return the camera for a team at the (drones, 3) `positions`, with the (drones,) `progress`."""
        width, height = self._size
        centre = positions.mean(axis=0)
        yaw = self.heading(progress) + CHASE_ANGLE
        right, depth, up = ((positions - centre) @ camera_axes(yaw)).T
        rise = up + SLOPE * depth
        needed = np.max([2 * np.abs(right) * height / width, rise / TEAM_ROW, -rise / (1 - TEAM_ROW)], axis=0)
        distance = max(self.distance, float((needed * FOCAL / MAX_FILL - depth).max()), -1.5 * float(depth.min()))
        return Camera(centre - distance * (camera_axes(yaw) @ [0, 1, -SLOPE]), yaw, distance, width, height)
