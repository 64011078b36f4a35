"""A course: the paper's reference generation, from a centre path and key-frames to one lane a drone."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from ..compiler import Array
from ..files.errors import InputError
from ..files.path_formats.points import may_be_degrees
from .formation import Formation
from .knots import SLOPE, TAU, Curve, arc_length, evaluate, interpolate, make_knots
from .paths import Path, Waypoints

MIN_LENGTH, MAX_LENGTH = 1.0, 50_000.0  # metres of centre path
MAX_LANES_LENGTH = 1_000_000.0  # metres of all lanes together
OVERSAMPLING = 4  # samples for each knot when measuring arc length
CREEP = 1e-3  # the least metres of lane for each metre of path: it keeps τ -> θ invertible where a lane stands still


STEEPEST = 0.15  # a tangent with less of a horizontal part than this has no heading
SHARPEST = 4.0  # rad/m; a faster turn is a corner
MARGIN = 2.0  # metres on either side of a corner or a climb over which the formation turns


class Course:
    """Where a team is to fly: its reference paths. `scenario.course` and `briefing.course` give one.

    τ (`tau`) is the arc length of the centre path, and θ (`progress`) that of one drone's lane. Both are held at
    their ends, and may be scalars or arrays. Points are in metres in the world frame, with z up.

    Args:
        path: the centre path, as in `scenario.path`.
        formation: the key-frames, as in `scenario.formation`.

    Attributes:
        drones: the number of drones.
        length: of the centre path, over all laps (m).
        lane_lengths: of each drone's lane (m), with the shape (drones,).
    """

    def __init__(self, path: Path, formation: Formation) -> None:
        self.drones = formation.team_size
        # The atlas and the hazards read these tables too. The underscore keeps them out of what users rely on.
        self._path, self._formation, self._laps = path, formation, path.laps
        self._centre, self.length = _centre_knots(path, self.drones)
        self._keyframe_taus = self.length * np.array([frame.at for frame in formation.keyframes])
        self._keyframe_offsets = formation.offsets()
        self._lanes, self.lane_lengths = self._make_lanes()
        self.lane_lengths.flags.writeable = False

    def __repr__(self) -> str:
        return f"<Course of {self.length:.1f} m for {self.drones} drone{'s' * (self.drones > 1)}>"

    def centre(self, tau: ArrayLike) -> Array:
        """The point of the centre path, (..., 3).

        Args:
            tau: the distance along the centre path (m).
        """
        return evaluate(self._centre, self.length, np.asarray(tau, float))[0]

    def heading(self, tau: ArrayLike) -> Array:
        """The formation's heading ψ, in radians from x, unwrapped.

        Args:
            tau: the distance along the centre path (m).
        """
        return _label(self._centre, self.length, tau)

    def shape(self, tau: ArrayLike) -> Array:
        """M(τ): each drone's offset as (forward, left, up) in metres, (..., drones, 3).

        Args:
            tau: the distance along the centre path (m).
        """
        at = np.asarray(tau, float)
        return np.stack([self._offset(drone, at) for drone in range(self.drones)], axis=-2)

    def places(self, tau: ArrayLike) -> Array:
        """Where each drone belongs when the centre is at τ, (..., drones, 3).

        Args:
            tau: the distance along the centre path (m).
        """
        at = np.asarray(tau, float)
        return self.centre(at)[..., None, :] + _turned(self.shape(at), self.heading(at)[..., None])

    def lane(self, drone: int, progress: ArrayLike) -> Array:
        """The point of a drone's lane, (..., 3).

        Args:
            drone: the drone's number, from 0.
            progress: the distance along its lane (m).
        """
        return evaluate(*self._lane(drone), np.asarray(progress, float))[0]

    def tangent(self, drone: int, progress: ArrayLike) -> Array:
        """The unit tangent of a drone's lane, (..., 3).

        Args:
            drone: the drone's number, from 0.
            progress: the distance along its lane (m).
        """
        slope = evaluate(*self._lane(drone), np.asarray(progress, float))[1]
        return np.asarray(slope / np.maximum(np.linalg.norm(slope, axis=-1, keepdims=True), 1e-12))

    def tau(self, drone: int, progress: ArrayLike) -> Array:
        """The distance along the centre path at a drone's progress, in metres.

        Args:
            drone: the drone's number, from 0.
            progress: the distance along its lane (m).
        """
        return _label(*self._lane(drone), progress)

    def progress(self, drone: int, tau: ArrayLike) -> Array:
        """A drone's distance along its lane at τ, in metres: the inverse of `tau`.

        Args:
            drone: the drone's number, from 0.
            tau: the distance along the centre path (m).
        """
        knots, length = self._lane(drone)
        return np.asarray(np.interp(np.asarray(tau, float), knots[:, TAU], np.linspace(0, length, len(knots))))

    def _lane(self, drone: int) -> tuple[Array, float]:
        """The knots and the length."""
        try:
            return self._lanes[drone], self.lane_lengths[drone]
        except (IndexError, TypeError):
            raise InputError(f"drone is {drone!r}. Give a drone's number, from 0 to {self.drones - 1}.") from None

    def _offset(self, drone: int, tau: Array) -> Array:
        return interpolate(tau, self._keyframe_taus, self._keyframe_offsets[:, drone])

    def _make_lanes(self) -> tuple[list[Array], Array]:
        taus = np.union1d(np.linspace(0, self.length, OVERSAMPLING * (len(self._centre) - 1) + 1), self._keyframe_taus)
        centre, heading = self.centre(taus), self.heading(taus)
        spacing = self.length / (len(self._centre) - 1)
        lanes, lengths = [], np.zeros(self.drones)
        for drone in range(self.drones):
            points = centre + _turned(self._offset(drone, taus), heading)
            steps = np.maximum(np.linalg.norm(np.diff(points, axis=0), axis=1), CREEP * np.diff(taus))
            progress = np.append(0.0, np.cumsum(steps))
            lengths[drone] = progress[-1]
            if lengths[: drone + 1].mean() * self.drones > MAX_LANES_LENGTH or progress[-1] > 1e6 * spacing:
                raise InputError(
                    f"the lanes are too long: that of drone_{drone} has {progress[-1] / 1000:,.1f} km, and the limit "
                    f"is {MAX_LANES_LENGTH / 1000:,.0f} km in all. Use a shorter path, a smaller shape or fewer drones."
                )
            at = np.linspace(0, progress[-1], max(4, math.ceil(progress[-1] / spacing) + 1))
            lanes.append(make_knots(interpolate(at, progress, points), progress[-1], np.interp(at, progress, taus)))
        return lanes, lengths


@functools.lru_cache(maxsize=16)
def build_course(path: Path, formation: Formation) -> Course:
    return Course(path, formation)


def _label(knots: Array, length: float, at: ArrayLike) -> Array:
    place = np.clip(np.asarray(at, float) / length, 0, 1) * (len(knots) - 1)
    index = np.minimum(place.astype(int), len(knots) - 2)
    return np.asarray(knots[index, TAU] + (place - index) * (knots[index + 1, TAU] - knots[index, TAU]))


def _turned(offsets: Array, heading: Array) -> Array:
    forward, left, up = np.moveaxis(offsets, -1, 0)
    cosine, sine = np.cos(heading), np.sin(heading)
    return np.stack([cosine * forward - sine * left, sine * forward + cosine * left, up], axis=-1)


def _measure(curve: Curve, samples: int) -> tuple[Array, Array]:
    fractions = np.linspace(0, 1, samples)
    return fractions, arc_length(curve(fractions))


def _check_length(length: float, path: Path) -> None:
    if not MIN_LENGTH <= length <= MAX_LENGTH:
        degrees = isinstance(path, Waypoints) and path.frame is None and may_be_degrees(np.array(path.points))
        raise InputError(
            f"path: is {length:,.3g} m long, and must be between {MIN_LENGTH:g} m and {MAX_LENGTH / 1000:g} km. "
            "Coordinates are in metres: use `scale` for other units"
            f"{', or `frame: wgs84` for latitude and longitude' if degrees else ''}."
        )


def _centre_knots(path: Path, drones: int) -> tuple[Array, float]:
    curve = path.as_flown()
    rough = _measure(curve, 4001)[1][-1]
    _check_length(rough * path.laps, path)
    if rough * path.laps * drones > MAX_LANES_LENGTH:
        raise InputError(
            f"{drones} lanes of {rough * path.laps / 1000:.1f} km are more than the limit of "
            f"{MAX_LANES_LENGTH / 1000:,.0f} km in all. Use a shorter path or fewer drones."
        )
    spacing = float(np.clip(rough / 1000, max(0.02, rough * path.laps / 200_000), 0.25))
    fractions, distance = _measure(curve, 4 * OVERSAMPLING * math.ceil(rough / spacing) + 1)
    length = float(distance[-1] * path.laps)
    _check_length(length, path)
    lap = curve(np.interp(np.linspace(0, distance[-1], max(4, math.ceil(rough / spacing) + 1)), distance, fractions))
    points = np.vstack([np.tile(lap[:-1], (path.laps, 1)), lap[-1:]])
    knots = make_knots(points, length, np.zeros(len(points)))
    tangent = path.heading == "tangent"
    knots[:, TAU] = tangent_heading(knots[:, SLOPE], length / (len(knots) - 1)) if tangent else path.heading
    return knots, length


def tangent_heading(slopes: Array, spacing: float) -> Array:
    """The direction of the tangent at each knot, unwrapped.

    Where the path climbs vertically or turns back on the spot, the tangent's heading is undefined or jumps, and the
    lanes would jump with it. There the heading turns evenly from the last good value to the next.
    """
    index = np.arange(len(slopes))
    defined = np.hypot(slopes[:, 0], slopes[:, 1]) > STEEPEST
    if not defined.any():
        return np.zeros(len(slopes))
    heading = np.interp(index, index[defined], np.unwrap(np.arctan2(slopes[defined, 1], slopes[defined, 0])))
    trouble = ~defined | (np.abs(np.gradient(heading, spacing)) > SHARPEST)
    reach = max(1, min(round(MARGIN / spacing), len(slopes) // 10))
    good = np.convolve(trouble, np.ones(2 * reach + 1), mode="same") == 0
    return np.asarray(np.interp(index, index[good], heading[good]) if good.any() else heading)
