"""Reference generation: from a centre path and key-frames to one lane for each drone (equations 10 to 13)."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from ..compiler import Array
from ..files.errors import InputError
from ..files.path_formats.points import may_be_degrees
from .formation import Formation
from .knots import HEADING, SLOPE, TAU, Curve, arc_length, evaluate, interpolate, make_knots
from .paths import Path, Waypoints

MIN_LENGTH, MAX_LENGTH = 1.0, 50_000.0  # limits on the length of the centre path (m)
MAX_LANES_LENGTH = 1_000_000.0  # limit on the total length of all lanes (m)
OVERSAMPLING = 4  # samples per knot when measuring arc length
MIN_LANE_RATE = 1e-3  # lower bound on dθ/dτ, which keeps the map from τ to θ invertible where a lane stands still

MIN_HORIZONTAL = 0.15  # a unit tangent whose horizontal part is shorter than this has no usable heading
MAX_TURN_RATE = 4.0  # a faster change of heading counts as a corner (rad/m)
BLEND_DISTANCE = 2.0  # distance on either side of a corner or a vertical climb over which the formation turns (m)


class Course:
    """The reference paths of a team: the centre path, the formation's shape along it, and one lane for each drone.

    Get one from `scenario.course` or `briefing.course`. A lane is a drone's own reference path: the centre path plus
    that drone's offset in the formation.

    Two arc lengths are used. τ (`tau`) is measured along the centre path, and θ (`progress`) along one drone's lane.
    Both may be scalars or arrays, and values beyond either end are clamped to that end. Points are in metres in the
    world frame, with z up.

    Args:
        path: the centre path, as in `scenario.path`.
        formation: the key-frames, as in `scenario.formation`.

    Attributes:
        drones: the number of drones.
        length: the length of the centre path, over all laps (m).
        lane_lengths: the length of each drone's lane (m), with the shape (drones,).
    """

    def __init__(self, path: Path, formation: Formation) -> None:
        self.drones = formation.team_size
        # Other modules of this package read these attributes too. The underscore marks them as not public.
        self._path, self._formation, self._laps = path, formation, path.laps
        self._centre, self.length = _centre_knots(path, self.drones)
        self._keyframe_taus = self.length * np.array([frame.at for frame in formation.keyframes])
        self._keyframe_offsets = formation.offsets()
        self._lanes, self.lane_lengths = self._make_lanes()
        self.lane_lengths.flags.writeable = False

    def __repr__(self) -> str:
        return f"<Course of {self.length:.1f} m for {self.drones} drone{'s' * (self.drones > 1)}>"

    def centre(self, tau: ArrayLike) -> Array:
        """Return the point of the centre path at τ, with the shape (..., 3).

        Args:
            tau: the distance along the centre path (m).
        """
        return evaluate(self._centre, self.length, np.asarray(tau, float))[0]

    def heading(self, tau: ArrayLike) -> Array:
        """Return the formation's heading ψ at τ, in radians from the x axis. It is unwrapped, so it may exceed ±π.

        Args:
            tau: the distance along the centre path (m).
        """
        return _tau_or_heading(self._centre, self.length, tau)

    def shape(self, tau: ArrayLike) -> Array:
        """Return each drone's offset from the centre at τ, with the shape (..., drones, 3).

        An offset is (forward, left, up) in metres, relative to the formation's heading. The result is the transpose of
        the paper's shape matrix M(τ), which is linear between key-frames (equation 10).

        Args:
            tau: the distance along the centre path (m).
        """
        at = np.asarray(tau, float)
        return np.stack([self._offset(drone, at) for drone in range(self.drones)], axis=-2)

    def places(self, tau: ArrayLike) -> Array:
        """Return the desired world position of every drone at τ, with the shape (..., drones, 3) (equation 11).

        Args:
            tau: the distance along the centre path (m).
        """
        at = np.asarray(tau, float)
        return self.centre(at)[..., None, :] + rotate_about_z(self.shape(at), self.heading(at)[..., None])

    def lane(self, drone: int, progress: ArrayLike) -> Array:
        """Return the point of a drone's lane at the progress θ, with the shape (..., 3) (equation 12).

        Args:
            drone: the drone's index, from 0.
            progress: the distance along the drone's lane (m).
        """
        return evaluate(*self._lane(drone), np.asarray(progress, float))[0]

    def tangent(self, drone: int, progress: ArrayLike) -> Array:
        """Return the unit tangent of a drone's lane at the progress θ, with the shape (..., 3).

        Args:
            drone: the drone's index, from 0.
            progress: the distance along the drone's lane (m).
        """
        slope = evaluate(*self._lane(drone), np.asarray(progress, float))[1]
        return np.asarray(slope / np.maximum(np.linalg.norm(slope, axis=-1, keepdims=True), 1e-12))

    def tau(self, drone: int, progress: ArrayLike) -> Array:
        """Convert a drone's progress θ to the distance τ along the centre path, in metres.

        `course.shape(course.tau(drone, progress))` is the shape matrix M(θ) of equation 13.

        Args:
            drone: the drone's index, from 0.
            progress: the distance along the drone's lane (m).
        """
        return _tau_or_heading(*self._lane(drone), progress)

    def progress(self, drone: int, tau: ArrayLike) -> Array:
        """Convert a distance τ along the centre path to a drone's progress θ, in metres. This is the inverse of `tau`.

        Args:
            drone: the drone's index, from 0.
            tau: the distance along the centre path (m).
        """
        knots, length = self._lane(drone)
        return np.asarray(np.interp(np.asarray(tau, float), knots[:, TAU], np.linspace(0, length, len(knots))))

    def _lane(self, drone: int) -> tuple[Array, float]:
        """Return the (knots, 7) spline knots of a drone's lane, and its length (m)."""
        try:
            return self._lanes[drone], self.lane_lengths[drone]
        except (IndexError, TypeError):
            raise InputError(f"drone is {drone!r}. Give a drone's number, from 0 to {self.drones - 1}.") from None

    def _offset(self, drone: int, tau: Array) -> Array:
        """Interpolate one drone's (..., 3) offset at τ linearly between the key-frames (equation 10)."""
        return interpolate(tau, self._keyframe_taus, self._keyframe_offsets[:, drone])

    def _make_lanes(self) -> tuple[list[Array], Array]:
        """Return the knots and the length of every lane.

        Each lane is sampled densely in τ (equation 11), and then resampled at equal steps of its own arc length θ
        (equation 12). Each knot also stores its τ, which tabulates the map from θ to τ of equation 13.
        """
        taus = np.union1d(np.linspace(0, self.length, OVERSAMPLING * (len(self._centre) - 1) + 1), self._keyframe_taus)
        centre, heading = self.centre(taus), self.heading(taus)
        spacing = self.length / (len(self._centre) - 1)
        lanes, lengths = [], np.zeros(self.drones)
        for drone in range(self.drones):
            points = centre + rotate_about_z(self._offset(drone, taus), heading)
            steps = np.maximum(np.linalg.norm(np.diff(points, axis=0), axis=1), MIN_LANE_RATE * np.diff(taus))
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
    """Return the `Course` for these settings. Recent courses are cached, so equal scenarios share one."""
    return Course(path, formation)


def _tau_or_heading(knots: Array, length: float, at: ArrayLike) -> Array:
    """Interpolate the knots' last column at the arc lengths `at`: τ on a lane, or the heading on the centre path."""
    place = np.clip(np.asarray(at, float) / length, 0, 1) * (len(knots) - 1)
    index = np.minimum(place.astype(int), len(knots) - 2)
    return np.asarray(knots[index, TAU] + (place - index) * (knots[index + 1, TAU] - knots[index, TAU]))


def rotate_about_z(offsets: Array, heading: Array) -> Array:
    """Rotate (..., 3) offsets about the z axis by `heading` (rad): the matrix Rz(ψ) of equation 11."""
    forward, left, up = np.moveaxis(offsets, -1, 0)
    cosine, sine = np.cos(heading), np.sin(heading)
    return np.stack([cosine * forward - sine * left, sine * forward + cosine * left, up], axis=-1)


def _sample_arc_length(curve: Curve, samples: int) -> tuple[Array, Array]:
    """Sample a curve evenly in its parameter, from 0 to 1. Return the parameters and the arc length (m) at each."""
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
    """Return the knots of the centre path over all laps, and its length. Raise if it is too short or too long."""
    curve = path.as_flown()
    lap_estimate = _sample_arc_length(curve, 4001)[1][-1]
    _check_length(lap_estimate * path.laps, path)
    if lap_estimate * path.laps * drones > MAX_LANES_LENGTH:
        raise InputError(
            f"{drones} lanes of {lap_estimate * path.laps / 1000:.1f} km are more than the limit of "
            f"{MAX_LANES_LENGTH / 1000:,.0f} km in all. Use a shorter path or fewer drones."
        )
    spacing = float(np.clip(lap_estimate / 1000, max(0.02, lap_estimate * path.laps / 200_000), 0.25))
    fractions, distance = _sample_arc_length(curve, 4 * OVERSAMPLING * math.ceil(lap_estimate / spacing) + 1)
    length = float(distance[-1] * path.laps)
    _check_length(length, path)
    lap = curve(
        np.interp(np.linspace(0, distance[-1], max(4, math.ceil(lap_estimate / spacing) + 1)), distance, fractions)
    )
    points = np.vstack([np.tile(lap[:-1], (path.laps, 1)), lap[-1:]])
    knots = make_knots(points, length, np.zeros(len(points)))
    tangent = path.heading == "tangent"
    knots[:, HEADING] = tangent_heading(knots[:, SLOPE], length / (len(knots) - 1)) if tangent else path.heading
    return knots, length


def tangent_heading(slopes: Array, spacing: float) -> Array:
    """Return the unwrapped heading of the tangent (rad), given its (knots, 3) `slopes` at `spacing` metres apart.

    Where the path climbs vertically or turns back on the spot, the tangent's heading is undefined or jumps, and the
    lanes would jump with it. There the heading is interpolated linearly between the nearest usable values.
    """
    index = np.arange(len(slopes))
    defined = np.hypot(slopes[:, 0], slopes[:, 1]) > MIN_HORIZONTAL
    if not defined.any():
        return np.zeros(len(slopes))
    heading = np.interp(index, index[defined], np.unwrap(np.arctan2(slopes[defined, 1], slopes[defined, 0])))
    singular = ~defined | (np.abs(np.gradient(heading, spacing)) > MAX_TURN_RATE)
    reach = max(1, min(round(BLEND_DISTANCE / spacing), len(slopes) // 10))
    usable = np.convolve(singular, np.ones(2 * reach + 1), mode="same") == 0
    return np.asarray(np.interp(index, index[usable], heading[usable]) if usable.any() else heading)
