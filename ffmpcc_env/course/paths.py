"""The centre paths that a scenario can name."""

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
    if isinstance(value, str) and normalise_name(value) == "tangent":
        return "tangent"
    try:
        if not isinstance(value, bool) and abs(float(value)) <= 2 * math.pi + 0.01:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"must be 'tangent', or a fixed angle in radians within ±2π, but is {value!r}.")


class Path(Settings):
    """The options that every path has.

    Attributes:
        type: the kind of path.
        scale: the factor that stretches it about its start. Default: 1.
        altitude: the height of its start (m). Default: 10.
        laps: how often a closed path is flown. Key-frames span all the laps. Default: 1.
        heading: where the formation faces: along the path, or at a fixed angle from x (rad). Default: "tangent".
    """

    type: str
    scale: Positive = 1.0
    altitude: Number | None = 10.0
    laps: Annotated[Count, Field(le=1000)] = 1
    heading: Annotated[Literal["tangent"] | float, BeforeValidator(_tangent_or_angle)] = "tangent"

    def outline(self) -> Curve:
        """One lap, before `scale` and `altitude`."""
        raise NotImplementedError

    def as_flown(self) -> Curve:
        """One lap, as it is flown."""
        outline = self.outline()
        origin = outline(np.zeros(1))[0]
        start = origin if self.altitude is None else np.array([origin[0], origin[1], self.altitude])
        return lambda u: start + self.scale * (outline(u) - origin)

    def is_closed(self) -> bool:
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
    """Straight along x.

    Attributes:
        length: from start to end (m). Default: 60.
    """

    type: Literal["line"] = "line"
    length: Positive = 60.0

    def outline(self) -> Curve:
        return lambda u: _points(self.length * u, 0.0, 0.0)


class Sine(Path):
    """y = amplitude sin(2πx / wavelength), for x from 0 to `length`.

    Attributes:
        length: along x, and not along the curve (m). Default: 100.
        amplitude: to either side (m). A positive one swings left first. Default: 20.
        wavelength: along x (m). Default: 50.
    """

    type: Literal["sine"] = "sine"
    length: Positive = 100.0
    amplitude: Number = 20.0
    wavelength: Positive = 50.0

    def outline(self) -> Curve:
        waves = self.length / self.wavelength
        return lambda u: _points(self.length * u, self.amplitude * np.sin(2 * np.pi * waves * u), 0.0)


def _helix(radius: float, turns: float, rise: float) -> Curve:
    angle = 2 * np.pi * turns
    return lambda u: _points(radius * np.sin(angle * u), radius * (1 - np.cos(angle * u)), rise * u)


class Spiral(Path):
    """A helix that starts along x and turns left.

    Attributes:
        radius: as seen from above (m). Default: 10.
        turns: how far it goes round (revolutions). Default: 1.
        rise: the climb over all the turns (m). A negative one descends. Default: 3.5.
    """

    type: Literal["spiral"] = "spiral"
    radius: Positive = 10.0
    turns: Positive = 1.0
    rise: Number = 3.5

    def outline(self) -> Curve:
        return _helix(self.radius, self.turns, self.rise)


class Circle(Path):
    """A circle that starts along x and turns left.

    Attributes:
        radius: of the centre path (m). Default: 10.
    """

    type: Literal["circle"] = "circle"
    radius: Positive = 10.0

    def outline(self) -> Curve:
        return _helix(self.radius, 1.0, 0.0)


class FigureEight(Path):
    """A figure of eight that starts at its crossing.

    Attributes:
        length: its extent along x (m). Default: 80.
        width: its extent along y (m). Default: 30.
    """

    type: Literal["figure_eight"] = "figure_eight"
    length: Positive = 80.0
    width: Positive = 30.0

    def outline(self) -> Curve:
        return lambda u: _points(self.length / 2 * np.sin(2 * np.pi * u), self.width / 2 * np.sin(4 * np.pi * u), 0.0)


class Waypoints(Path):
    """A curve through points.

    Attributes:
        points: rows of x, y, z (m), or as `frame` says. Rows without a height need an `altitude`.
        altitude: the height of the start (m). By default the points keep their own heights.
        closed: join the last point to the first. Default: False.
        smoothing: the standard deviation of the points' measurement noise (m). Default: 0.
        curve: `spline`, `tight` (no overshoot) or `straight` (legs with rounded corners). By default `spline`, but
            `straight` for latitude and longitude.
        frame: `enu`, `ned`, or `wgs84` for latitude and longitude in degrees and height in metres. By default `enu`.
        source: which file the points came from, and how it was read.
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
        return self.curve or ("straight" if self.frame == "wgs84" else "spline")

    def local_points(self) -> Array:
        """(n, 3): east, north and up in metres, before `scale` and `altitude`."""
        if not self.points:
            return np.zeros((0, 3))
        points = to_enu(np.array(self.points, float), self.frame)
        return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    def outline(self) -> Curve:
        from .splines import through

        return through(self.local_points(), self.closed, self.smoothing, self.joined_by, self.scale)

    @model_validator(mode="after")
    def _is_a_path(self) -> Self:
        if len(self.points) < 2 or np.ptp(self.local_points(), axis=0).max() <= SAME_POINT:
            raise InputError("needs at least two different points.")
        if len(self.points[0]) == 2 and self.altitude is None:
            raise InputError("has points without a height. Add `altitude`, in metres.")
        return self
