"""The formation: the shape of the team at key-frames along the centre path, and the shapes that have a name.

A shape is an array with one row of (forward, left, up) for each drone. In a named shape, `drone_0` has the most
prominent slot, such as the tip of a triangle.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from ..compiler import Array
from ..files.errors import InputError, unknown_name
from ..files.path_formats.points import validate_rows
from ..files.settings import VERSION_2, Count, Fraction, Positive, Settings, normalise_name

MAX_DRONES = 64
MAX_KEYFRAMES = 1000
DEFAULT_DRONES = 3

Offsets = Annotated[
    tuple[tuple[float, ...], ...], BeforeValidator(lambda rows: validate_rows(rows, (3,), MAX_DRONES, "row"))
]


class Keyframe(Settings):
    """The shape of the team at one point of the centre path.

    Give either a named `shape` with a `size` or a `spacing`, or each drone's `offsets`.

    Attributes:
        at: the position of the key-frame, as a fraction of the centre path's length. Default: 0.
        shape: the name of a shape: `triangle`, `vee`, `column`, `ring`, `line`, `grid` or `cube`.
        size: the distance between the two drones that are farthest apart (m).
        spacing: the distance between the two drones that are closest together (m).
        offsets: each drone's offset from the centre path, as a row of (forward, left, up) (m).
    """

    at: Fraction = 0.0
    shape: str | None = None
    size: Positive | None = None
    spacing: Positive | None = None
    offsets: Offsets | None = None

    @field_validator("shape", mode="before")
    @classmethod
    def _known_shape(cls, name: Any) -> str | None:
        if name is not None and normalise_name(name) not in SHAPES:
            raise unknown_name("shape", name, SHAPES)
        return None if name is None else normalise_name(name)

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        """Check that the shape is given in exactly one way."""
        scales_given = (self.size is not None) + (self.spacing is not None)
        if (self.shape is None) == (self.offsets is None):
            raise InputError("needs either a `shape` or `offsets`, and not both.")
        if self.shape is not None and scales_given != 1:
            raise InputError("needs either a `size` or a `spacing` for its shape, in metres, and not both.")
        if self.offsets is not None and scales_given:
            raise InputError("has `offsets`, which are in metres already. Remove `size` and `spacing`.")
        if self.offsets == ():
            raise InputError("has no offsets. Give a row of (forward, left, up) for each drone.")
        return self

    def places(self, drones: int) -> Array:
        """Return the offsets of this key-frame for a team of `drones`, with the shape (drones, 3)."""
        if self.shape is None:
            return np.array(self.offsets, float)
        return named_shape(self.shape, drones, self.size, self.spacing)


class Formation(Settings):
    """The shape of the team along the centre path, given by key-frames.

    The shape is interpolated linearly between key-frames (equation 10). It is constant before the first key-frame and
    after the last.

    Attributes:
        keyframes: at least one key-frame, in order of increasing `at`.
        drones: the number of drones, up to 64. By default it is the number of rows in `offsets`, or else 3.
        assign: whether to assign the drones to the slots of each next key-frame so that the sum of their squared moves
            is smallest. Drones that move in straight lines to slots chosen in this way do not meet. Default: False.
        adapt: whether to add key-frames that take the team through the gaps between mapped obstacles. They are added
            when the `Scenario` is created. Its `formation` then holds them as ordinary key-frames, and has `adapt`
            switched off. Default: False.
    """

    keyframes: Annotated[tuple[Keyframe, ...], Field(max_length=MAX_KEYFRAMES)]
    drones: Annotated[Count, Field(le=MAX_DRONES)] | None = None
    assign: bool = False
    adapt: Annotated[bool, VERSION_2] = False

    @property
    def team_size(self) -> int:
        """The number of drones."""
        counts = [len(frame.offsets) for frame in self.keyframes if frame.offsets]
        return self.drones or (counts[0] if counts else DEFAULT_DRONES)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Check that all key-frames have the same number of drones, and are in order."""
        if not self.keyframes:
            raise InputError("has no key-frames. Give at least one, such as {shape: triangle, size: 10}.")
        for index, frame in enumerate(self.keyframes):
            if frame.offsets and len(frame.offsets) != self.team_size:
                first = next(i for i, other in enumerate(self.keyframes) if other.offsets)
                source = "`drones` is" if self.drones else f"keyframes[{first}] has"
                raise InputError(
                    f"keyframes[{index}] has {len(frame.offsets)} drones, but {source} {self.team_size}. "
                    "Give every key-frame the same number."
                )
            if index and frame.at <= self.keyframes[index - 1].at:
                raise InputError(
                    f"keyframes[{index}] is at {frame.at:g}, which is not after keyframes[{index - 1}] at "
                    f"{self.keyframes[index - 1].at:g}. List key-frames in order of increasing `at`."
                )
        return self

    def offsets(self) -> Array:
        """Return each drone's (forward, left, up) offset at each key-frame, with the shape (key-frames, drones, 3)."""
        frames = np.array([frame.places(self.team_size) for frame in self.keyframes])
        if self.assign:
            from scipy.optimize import linear_sum_assignment

            for index in range(1, len(frames)):
                moves = frames[index - 1][:, None] - frames[index][None]
                frames[index] = frames[index][linear_sum_assignment((moves**2).sum(axis=2))[1]]
        return frames


def _fan_out(count: int) -> Array:
    """Return 0, 1, -1, 2, -2, ..., which places drones alternately to the left and to the right."""
    index = np.arange(count)
    return np.where(index % 2, 1.0, -1.0) * ((index + 1) // 2)


def _line(count: int) -> Array:
    return np.outer(_fan_out(count), [0.0, 1.0, 0.0])


def _column(count: int) -> Array:
    return np.outer(np.arange(count), [-1.0, 0.0, 0.0])


def _vee(count: int) -> Array:
    side = _fan_out(count)
    return np.column_stack([-np.abs(side), side, np.zeros(count)])


def _triangle(count: int) -> Array:
    """Place rows of 1, 2, 3, ... drones on an equilateral lattice, and fill each row from the left."""
    places = [(-row * math.sqrt(0.75), row / 2 - column, 0.0) for row in range(count) for column in range(row + 1)]
    return np.array(places[:count])


def _ring(count: int) -> Array:
    angle = 2 * np.pi * _fan_out(count) / count
    return np.column_stack([np.cos(angle), np.sin(angle), np.zeros(count)])


def _grid(count: int) -> Array:
    row, column = np.divmod(np.arange(count), math.ceil(math.sqrt(count)))
    return np.column_stack([-row, -column, np.zeros(count)])


def _cube(count: int) -> Array:
    side = math.ceil(count ** (1 / 3) - 1e-9)
    row, layer, column = np.unravel_index(np.arange(count), (side, side, side))
    return np.column_stack([-row, -column, layer]).astype(float)


SHAPES: dict[str, Callable[[int], Array]] = {
    "triangle": _triangle,
    "line": _line,
    "column": _column,
    "vee": _vee,
    "ring": _ring,
    "grid": _grid,
    "cube": _cube,
}


def pair_distances(places: Array) -> Array:
    """Return the distance between every pair of the (drones, 3) points, with each pair counted once."""
    first, second = np.triu_indices(len(places), 1)
    return np.asarray(np.linalg.norm(places[first] - places[second], axis=1))


def named_shape(name: str, count: int, size: float | None, spacing: float | None) -> Array:
    """Return a named shape for `count` drones, centred on its centroid.

    It is scaled so that its farthest two drones are `size` metres apart, or its nearest two `spacing` metres apart.
    """
    places = SHAPES[name](count)
    places = places - places.mean(axis=0)
    if count > 1 and size is not None:
        places *= size / pair_distances(places).max()
    elif count > 1 and spacing is not None:
        places *= spacing / pair_distances(places).min()
    return np.asarray(places)
