"""From a log's coordinates to the course's."""

from collections.abc import Sequence

import numpy as np

from ..course.course import Course
from ..files.errors import InputError
from ..files.tracks.frames import from_degrees
from ..files.tracks.logs import Track
from ..numerics.compiling import Array
from .options import LogOptions

# From forward, left and up to the logged body's axes: forward, right and down with ned; forward, up and right with eus.
BODY_AXES = {"enu": np.eye(3), "ned": np.diag([1.0, -1.0, -1.0]), "eus": np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])}


def frame_matrix(frame: str, unnamed: int) -> Array | None:
    """It turns x, y and z into east, north and up. None, if the frame contradicts the axes that have a name."""
    matrix = np.zeros((3, 3))
    for column, letter in enumerate(frame[:unnamed] + "enu"[unnamed:]):
        matrix["ewnsud".index(letter) // 2, column] = 1 if letter in "enu" else -1
    return matrix if np.abs(matrix).sum(axis=1).all() else None


def yaw_matrix(yaw: float) -> Array:
    return np.array([[np.cos(yaw), -np.sin(yaw), 0], [np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])


def in_metres(tracks: Sequence[Track], course: Course, options: LogOptions) -> tuple[list[Track], Array | None]:
    """Degrees become metres from the course's zero, whose latitude, longitude and height are returned too."""
    if not any(track.degrees for track in tracks):
        return list(tracks), None
    if not all(track.degrees for track in tracks):
        raise InputError("some logs are in degrees and some in metres. Give them all in the same way.")
    if options.scale != 1 or len(options.origin or ()) > 1:
        raise InputError("the log is in degrees, so it takes no --scale, and one --origin.")

    def metres(track: Track, zero: Array) -> Array:
        try:
            return from_degrees(track.points, zero * [1, 1, 0] + track.points[0] * [0, 0, 1]) - zero * [0, 0, 1]
        except InputError as error:
            check = " --origin is a latitude, a longitude and a height." * bool(options.origin)
            raise InputError(f"{track.file}: {str(error).replace(', or shorten the path', '')}{check}") from None

    if options.origin:
        zero = np.array(options.origin[0])
    else:  # the team begins at the start, or below it
        zero = tracks[0].points[0] * [1, 1, 0]
        first = np.mean([metres(track, zero)[0] for track in tracks], axis=0)
        zero = moved_on_the_globe(zero, (first - course.places(0.0).mean(axis=0) @ yaw_matrix(options.yaw)) * [1, 1, 0])
    return [track._replace(points=metres(track, zero)) for track in tracks], zero


def moved_on_the_globe(place: Array, by: Array) -> Array:
    from pymap3d import enu2geodetic

    return np.array([*enu2geodetic(by[0], by[1], 0.0, *place)[:2], place[2] + by[2]])


def placed(tracks: Sequence[Track], options: LogOptions) -> list[Track]:
    """By the frame, the scale, the origin and the yaw, in that order."""
    origins = np.array([(0, 0, 0)] if tracks[0].degrees or not options.origin else options.origin, float)
    if len(origins) not in (1, len(tracks)):
        raise InputError(f"--origin is given {len(origins)} times for {len(tracks)} drones. Give one, or one for each.")
    turn, moved = yaw_matrix(options.yaw), []
    for track, origin in zip(tracks, np.broadcast_to(origins, (len(tracks), 3)), strict=True):
        frame = options.frame or track.frame
        if (matrix := frame_matrix(frame, track.unnamed)) is None:
            raise InputError(f"{track.file}: has a column that is named for the height, so --frame {frame} is wrong.")
        points = (options.scale * track.points @ matrix.T - origin) @ turn.T
        moved.append(track._replace(points=points, attitudes=_turned(track.attitudes, turn @ matrix, frame)))
    return moved


def _turned(attitudes: Array | None, world: Array, frame: str) -> Array | None:
    """NaN where it is no unit quaternion. In other frames than enu, ned and eus, the body's axes are not known."""
    from scipy.spatial.transform import Rotation

    if attitudes is None or frame not in BODY_AXES:
        return None
    turned, valid = np.full(attitudes.shape, np.nan), np.abs(np.linalg.norm(attitudes, axis=1) - 1) < 0.05
    if valid.any():
        matrices = world @ Rotation.from_quat(attitudes[valid], scalar_first=True).as_matrix() @ BODY_AXES[frame]
        turned[valid] = Rotation.from_matrix(matrices).as_quat(canonical=True, scalar_first=True)
    return turned
