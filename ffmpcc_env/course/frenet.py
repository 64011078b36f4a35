"""The Frenet frame of the centre path: coordinates along the path and across it.

A station is an arc length along the centre path, in metres. The frame at a station has the axes (along, left, up).
`along` is the tangent and `left` is always horizontal, so, unlike the textbook frame, it does not roll with the path's
torsion.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..compiler import Array
from .course import Course, rotate_about_z, tangent_heading
from .knots import SLOPE

COARSE_SAMPLES = 41  # samples in the coarse search for the station of a point
REFINEMENTS = 3  # projection steps after the coarse search


class FrenetFrame:
    """Conversions between the world frame and the Frenet frame of a course.

    The frame follows the path's tangent even if the formation has a fixed heading. Beyond both ends, the path is
    extended in a straight line.
    """

    def __init__(self, course: Course) -> None:
        slopes = course._centre[:, SLOPE]
        self.course = course
        self._taus = np.linspace(0, course.length, len(slopes))
        self._yaw = tangent_heading(slopes, float(self._taus[1]))
        self._pitch = np.arctan2(slopes[:, 2], np.hypot(slopes[:, 0], slopes[:, 1]))

    def axes(self, station: ArrayLike) -> Array:
        """Return the unit vectors along, left and up at an arc length `station` (m), as rows of (..., 3, 3)."""
        yaw, pitch = (np.interp(np.asarray(station, float), self._taus, each) for each in (self._yaw, self._pitch))
        cosine = np.cos(yaw)
        sine = np.sin(yaw)
        level = np.cos(pitch)
        rise = np.sin(pitch)
        rows = [[level * cosine, level * sine, rise], [-sine, cosine, 0 * yaw], [-rise * cosine, -rise * sine, level]]
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def point(self, station: ArrayLike, local: ArrayLike = (0.0, 0.0, 0.0)) -> Array:
        """Convert `local` (along, left, up) coordinates at an arc length `station` (m) to (..., 3) world points."""
        at = np.asarray(station, float)
        beyond = (at - np.clip(at, 0, self.course.length))[..., None] * np.array([1.0, 0.0, 0.0])
        offset = np.einsum("...i,...ij->...j", np.asarray(local, float) + beyond, self.axes(at))
        return np.asarray(self.course.centre(at) + offset)

    def local(self, station: ArrayLike, points: Array) -> Array:
        """Convert points in the world frame to (along, left, up) coordinates at a station: the inverse of `point`."""
        return np.asarray(np.einsum("...ij,...j->...i", self.axes(station), points - self.point(station)))

    def shape(self, tau: ArrayLike) -> Array:
        """Return the formation's shape at τ as (along, left, up), with the shape (..., drones, 3)."""
        at = np.clip(np.asarray(tau, float), 0, self.course.length)
        return self.local(at[..., None], self.course.places(at))

    def offsets(self, taus: Array, places: Array) -> Array:
        """Convert (taus, drones, 3) world positions to the (forward, left, up) offsets that a key-frame holds."""
        return rotate_about_z(places - self.course.centre(taus)[:, None], -self.course.heading(taus)[:, None])

    def stations(self, points: Array, taus: Array) -> Array:
        """Project (n, 3) points onto the centre path, and return their (n,) stations: arc lengths along it (m).

        Each point lies on a lane, and `taus` gives its τ there. The search stays near that τ, so a path that passes the
        same place twice is not ambiguous.
        """
        reach = 2 * np.linalg.norm(points - self.course.centre(taus), axis=1)
        best, best_distance = taus, np.full(len(taus), np.inf)
        for fraction in np.linspace(-1, 1, COARSE_SAMPLES):
            distance = np.linalg.norm(points - self.course.centre(guess := taus + fraction * reach), axis=1)
            best = np.where(distance < best_distance, guess, best)
            best_distance = np.minimum(distance, best_distance)
        best = np.clip(best, 0, self.course.length)
        for _ in range(REFINEMENTS):
            at_an_end = (best <= 0) | (best >= self.course.length)
            max_step = np.where(at_an_end, reach, reach / COARSE_SAMPLES)
            best = best + np.clip(self.local(best, points)[:, 0], -max_step, max_step)
        return best
