"""Coordinates that follow the centre path: a station along it, and (left, up) across it."""

import numpy as np
from numpy.typing import ArrayLike

from ..compiler import Array
from .course import Course, _turned, tangent_heading
from .knots import SLOPE

GUESSES = 41  # in the search for a point's station
REFINEMENTS = 3


class FrenetFrame:
    """The centre path with its own axes, whatever the formation's heading. It goes straight on beyond both ends."""

    def __init__(self, course: Course) -> None:
        slopes = course._centre[:, SLOPE]
        self.course, self._taus = course, np.linspace(0, course.length, len(slopes))
        self._yaw = tangent_heading(slopes, float(self._taus[1]))
        self._pitch = np.arctan2(slopes[:, 2], np.hypot(slopes[:, 0], slopes[:, 1]))

    def axes(self, station: ArrayLike) -> Array:
        """(..., 3, 3): the unit vectors along, left and up, as rows."""
        yaw, pitch = (np.interp(np.asarray(station, float), self._taus, each) for each in (self._yaw, self._pitch))
        cosine, sine, level, rise = np.cos(yaw), np.sin(yaw), np.cos(pitch), np.sin(pitch)
        rows = [[level * cosine, level * sine, rise], [-sine, cosine, 0 * yaw], [-rise * cosine, -rise * sine, level]]
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def point(self, station: ArrayLike, local: ArrayLike = (0.0, 0.0, 0.0)) -> Array:
        """The point in the world that is (along, left, up) from a station."""
        at = np.asarray(station, float)
        beyond = (at - np.clip(at, 0, self.course.length))[..., None] * np.array([1.0, 0.0, 0.0])
        offset = np.einsum("...i,...ij->...j", np.asarray(local, float) + beyond, self.axes(at))
        return np.asarray(self.course.centre(at) + offset)

    def local(self, station: ArrayLike, points: Array) -> Array:
        """The inverse of `point`."""
        return np.asarray(np.einsum("...ij,...j->...i", self.axes(station), points - self.point(station)))

    def shape(self, tau: ArrayLike) -> Array:
        """The course's shape as (along, left, up), (..., drones, 3)."""
        at = np.clip(np.asarray(tau, float), 0, self.course.length)
        return self.local(at[..., None], self.course.places(at))

    def offsets(self, taus: Array, places: Array) -> Array:
        """Places in the world, (taus, drones, 3), as the offsets of key-frames."""
        return _turned(places - self.course.centre(taus)[:, None], -self.course.heading(taus)[:, None])

    def stations(self, points: Array, taus: Array) -> Array:
        """Where the path is nearest to each point, which is a drone's place at its τ."""
        reach = 2 * np.linalg.norm(points - self.course.centre(taus), axis=1)
        best, least = taus, np.full(len(taus), np.inf)
        for fraction in np.linspace(-1, 1, GUESSES):
            distance = np.linalg.norm(points - self.course.centre(guess := taus + fraction * reach), axis=1)
            best, least = np.where(distance < least, guess, best), np.minimum(distance, least)
        best = np.clip(best, 0, self.course.length)
        for _ in range(REFINEMENTS):
            at_an_end = (best <= 0) | (best >= self.course.length)
            most = np.where(at_an_end, reach, reach / GUESSES)
            best = best + np.clip(self.local(best, points)[:, 0], -most, most)
        return best
