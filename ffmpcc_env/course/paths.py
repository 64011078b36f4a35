"""The types of centre path that a scenario can have: analytic curves and waypoints."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ..compiler import Array
from ..files.errors import InputError
from ..files.path_formats.points import MAX_POINTS, Frame, to_enu, validate_rows
from ..files.settings import Count, NonNegative, Number, Positive, Settings, normalise_name
from .knots import SAME_POINT, Curve, Join

_ANY_CASE = BeforeValidator(lambda word: normalise_name(word) if isinstance(word, str) else word)
JoinOption = Annotated[Join | None, _ANY_CASE]
FrameOption = Annotated[Frame | None, _ANY_CASE]


def _tangent_or_angle(value: Any) -> Any:
    """Validate the `heading` key of a path."""
    if isinstance(value, str) and normalise_name(value) == "tangent":
        return "tangent"
    try:
        if not isinstance(value, bool) and abs(float(value)) <= 2 * math.pi + 0.01:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"must be 'tangent', or a fixed angle in radians within ±2π, but is {value!r}.")


class Path(Settings):
    """The settings that every type of centre path has.

    Attributes:
        type: the name of the path's type, such as `sine` or `waypoints`.
        scale: the factor by which the path is enlarged about its starting point. Default: 1.
        altitude: the height of the starting point (m). The whole path moves up or down with it. Default: 10.
        laps: how many times a closed path is flown. A key-frame's `at` is a fraction of all laps together. Default: 1.
        heading: the direction that the formation faces: "tangent" to follow the path, or a fixed angle from the x axis
            (rad). Default: "tangent".
    """

    type: str
    scale: Positive = 1.0
    altitude: Number | None = 10.0
    laps: Annotated[Count, Field(le=1000)] = 1
    heading: Annotated[Literal["tangent"] | float, BeforeValidator(_tangent_or_angle)] = "tangent"

    def outline(self) -> Curve:
        """Return a function from (n,) fractions of one lap to (n, 3) points, before `scale` and `altitude` apply."""
        raise NotImplementedError

    def as_flown(self) -> Curve:
        """Return a function from (n,) fractions of one lap to (n, 3) points, with `scale` and `altitude` applied."""
        outline = self.outline()
        origin = outline(np.zeros(1))[0]
        start = origin if self.altitude is None else np.array([origin[0], origin[1], self.altitude])
        return lambda u: start + self.scale * (outline(u) - origin)

    def is_closed(self) -> bool:
        """Return whether the path ends at its starting point."""
        start, end = self.outline()(np.array([0.0, 1.0]))
        return bool(np.linalg.norm(end - start) <= SAME_POINT)

    @model_validator(mode="after")
    def _laps_need_a_closed_path(self) -> Self:
        if self.laps > 1 and not self.is_closed():
            raise InputError(
                f"has {self.laps} laps, but does not end on its start. "
                "Use a closed path (for waypoints and files: `closed: true`)."
            )
        return self


def _points(x: Array, y: Array | float, z: Array | float) -> Array:
    return np.stack(np.broadcast_arrays(x, y, z), axis=-1)


class Line(Path):
    """A straight line along the x axis.

    Attributes:
        length: the distance from start to end (m). Default: 60.
    """

    type: Literal["line"] = "line"
    length: Positive = 60.0

    def outline(self) -> Curve:
        return lambda u: _points(self.length * u, 0.0, 0.0)


class Sine(Path):
    """A horizontal sine wave: y = amplitude sin(2πx / wavelength), for x from 0 to `length`.

    Attributes:
        length: the extent along x (m). The curve itself is longer. Default: 100.
        amplitude: the largest distance to either side (m). With a positive value the path goes left first. Default: 20.
        wavelength: the length of one period along x (m). Default: 50.
    """

    type: Literal["sine"] = "sine"
    length: Positive = 100.0
    amplitude: Number = 20.0
    wavelength: Positive = 50.0

    def outline(self) -> Curve:
        waves = self.length / self.wavelength
        return lambda u: _points(self.length * u, self.amplitude * np.sin(2 * np.pi * waves * u), 0.0)


def _helix(radius: float, turns: float, rise: float) -> Curve:
    """Return a helix that starts at the origin in the x direction and turns left."""
    angle = 2 * np.pi * turns
    return lambda u: _points(radius * np.sin(angle * u), radius * (1 - np.cos(angle * u)), rise * u)


class Spiral(Path):
    """A helix about a vertical axis, which starts in the x direction and turns left.

    Attributes:
        radius: the radius as seen from above (m). Default: 10.
        turns: the number of turns, which need not be whole (revolutions). Default: 1.
        rise: the height gained over all turns (m). With a negative value the path descends. Default: 3.5.
    """

    type: Literal["spiral"] = "spiral"
    radius: Positive = 10.0
    turns: Positive = 1.0
    rise: Number = 3.5

    def outline(self) -> Curve:
        return _helix(self.radius, self.turns, self.rise)


class Circle(Path):
    """A horizontal circle, which starts in the x direction and turns left.

    Attributes:
        radius: the radius of the centre path (m). Default: 10.
    """

    type: Literal["circle"] = "circle"
    radius: Positive = 10.0

    def outline(self) -> Curve:
        return _helix(self.radius, 1.0, 0.0)


class FigureEight(Path):
    """A horizontal figure of eight, which starts at the point where it crosses itself.

    Attributes:
        length: the extent along x (m). Default: 80.
        width: the extent along y (m). Default: 30.
    """

    type: Literal["figure_eight"] = "figure_eight"
    length: Positive = 80.0
    width: Positive = 30.0

    def outline(self) -> Curve:
        return lambda u: _points(self.length / 2 * np.sin(2 * np.pi * u), self.width / 2 * np.sin(4 * np.pi * u), 0.0)


class Waypoints(Path):
    """A curve through a list of points.

    Attributes:
        points: rows of x, y, z (m), unless `frame` gives them another meaning. Rows with two values need an `altitude`.
        altitude: the height of the starting point (m). By default the points keep their own heights.
        closed: whether to join the last point to the first. Default: False.
        smoothing: the standard deviation of the points' measurement noise (m), which is then smoothed out. Default: 0.
        curve: how the points are joined: `spline` (a cubic spline), `tight` (a cubic without overshoot) or `straight`
            (straight legs with rounded corners). By default it is `spline`, or `straight` for latitude and longitude.
        frame: the points' coordinate frame: `enu` (east, north, up), `ned` (north, east, down) or `wgs84` (latitude and
            longitude in degrees, and height in metres). By default it is `enu`.
        source: a note on which file the points came from and how it was read.
    """

    type: Literal["waypoints"] = "waypoints"
    points: Annotated[
        tuple[tuple[float, ...], ...], BeforeValidator(lambda rows: validate_rows(rows, (2, 3), MAX_POINTS, "point"))
    ]
    altitude: Number | None = None
    closed: bool = False
    smoothing: NonNegative = 0.0
    source: Annotated[str, Field(max_length=1000)] = ""
    curve: JoinOption = None
    frame: FrameOption = None

    @property
    def joined_by(self) -> Join:
        """The value of `curve`, with its default filled in."""
        return self.curve or ("straight" if self.frame == "wgs84" else "spline")

    def local_points(self) -> Array:
        """Return the points as (n, 3) east, north and up in metres, before `scale` and `altitude` are applied."""
        if not self.points:
            return np.zeros((0, 3))
        points = to_enu(np.array(self.points, float), self.frame)
        return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    def outline(self) -> Curve:
        from .splines import curve_through

        return curve_through(self.local_points(), self.closed, self.smoothing, self.joined_by, self.scale)

    @model_validator(mode="after")
    def _is_a_path(self) -> Self:
        if len(self.points) < 2 or np.ptp(self.local_points(), axis=0).max() <= SAME_POINT:
            raise InputError("needs at least two different points.")
        if len(self.points[0]) == 2 and self.altitude is None:
            raise InputError("has points without a height. Add `altitude`, in metres.")
        return self
