"""Registration of a log to a course: a search for the frame, scale, origin, yaw and drone order that make them match.

The result is only used to suggest options in an error message. Each candidate `Alignment` has a residual, which says
how well it fits, and a penalty, which says how unlikely that mistake is.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import Array
from ..scenario.scenario import Scenario
from .formats.reader import Track
from .preprocessing import FRAMES, frame_matrix, yaw_matrix

SCALES = {1.0: "metres", 0.001: "millimetres", 0.01: "centimetres", 0.3048: "feet", 0.0254: "inches"}
# The penalty for each kind of mistake; a higher one is less likely. A mirrored frame can look the same as two swapped
# drones, so the swap has the lower penalty.
PENALTIES = {"enu": 0, "ned": 1, "end": 1.4, "neu": 1.4, "frame": 2, "mirror": 3, "scale": 1, "order": 1.2}
PENALTIES |= {"origin": 1.5, "origins": 2, "yaw": 4, "transit": 5}
CHECKPOINTS = 24  # the number of points along each lane at which the distance to the log is measured
POINTS = 4000  # the number of points to which each track is resampled


class Alignment(NamedTuple):
    """A candidate transformation from a log's coordinates to the course's, with an assignment of tracks to lanes."""

    frame: str
    scale: float
    origins: Array  # (1, 3) for all tracks, or (tracks, 3), in metres
    yaw: float
    order: list[int]  # the index of the track that flies each lane
    residual: float  # the mean distance from the checkpoints to the tracks (m)
    penalty: float  # the sum of PENALTIES for the mistakes that it assumes

    def place(self, tracks: Sequence[Track]) -> list[Track]:
        """Return the tracks transformed to the course's frame, in lane order and without attitudes."""
        matrix = self.scale * np.asarray(frame_matrix(self.frame, min(track.frame_axes for track in tracks)))
        moved = [
            track._replace(points=(track.points @ matrix.T - origin) @ yaw_matrix(self.yaw).T, attitudes=None)
            for track, origin in zip(tracks, np.broadcast_to(self.origins, (len(tracks), 3)), strict=True)
        ]
        return [moved[index] for index in self.order]


def checkpoints(scenario: Scenario, share: float = 1.0) -> Array:
    """Return (checkpoints, drones, 3) positions, evenly spaced over the first fraction `share` of the course.

    They stop short of the lanes' ends, because a flight ends as soon as the drones are within the arrival radius.
    """
    length = scenario.course.length
    return scenario.course.places(
        np.linspace(0, share * max(length - 3 * scenario.rules.arrival_radius, 0), CHECKPOINTS)
    )


class TrackIndex:
    """A nearest-neighbour index of the places that the drones visited.

    Time is ignored, so waiting, landing and clock offsets have no effect. In the methods, `targets` holds checkpoints
    in the log's coordinates, and `scale` converts the log's units to metres.
    """

    def __init__(self, tracks: Sequence[Array], cutoff: float) -> None:
        """Index each drone's (samples, 3) positions. Distances are clipped at `cutoff` metres."""
        from scipy.spatial import KDTree

        self.lines = np.array([_resample(points) for points in tracks])
        self._trees, self._all = [KDTree(line) for line in self.lines], KDTree(self.lines.reshape(-1, 3))
        self._cutoff = cutoff

    def residual(self, targets: Array, scale: float = 1.0) -> tuple[float, float, list[int]]:
        """Return the mean distance (m) from each lane's checkpoints to its track.

        The result is `(distance in the given order of tracks, distance in the best order, the best order)`.
        """
        from scipy.optimize import linear_sum_assignment

        found = [tree.query(targets, distance_upper_bound=self._cutoff / scale)[0] for tree in self._trees]
        table = np.minimum(scale * np.array(found), self._cutoff).mean(axis=1).T
        lanes, order = linear_sum_assignment(table)
        return float(table.diagonal().mean()), float(table[lanes, order].mean()), order.tolist()

    def mean_distance(self, targets: Array, scale: float) -> Array:
        """Return the mean distance (m) from checkpoints to the nearest track, for each leading index of `targets`."""
        found = self._all.query(targets, distance_upper_bound=self._cutoff / scale)[0]
        return np.asarray(np.minimum(scale * found, self._cutoff).mean(axis=(-2, -1)))

    def nearest(self, targets: Array) -> Array:
        """Return the nearest point of any track to each point of `targets`."""
        return np.asarray(self._all.data[self._all.query(targets)[1]])


def _resample(points: Array) -> Array:
    """Resample a polyline to `POINTS` points that are equally spaced by arc length."""
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    return np.column_stack([np.interp(np.linspace(0, along[-1], POINTS), along, axis) for axis in points.T])


def find_alignments(scenario: Scenario, tracks: Sequence[Track], share: float, within: float) -> list[Alignment]:
    """Return the alignments that fit nearly as well as the best one, with the lowest penalty first.

    Only the first fraction `share` of the course is compared, and the residual must be below `within` metres.
    """
    fitting = [alignment for alignment in _candidates(scenario, tracks, share, within) if alignment.residual < within]
    least = min((alignment.residual for alignment in fitting), default=0.0)
    good = [
        alignment
        for alignment in fitting
        if alignment.residual <= max(1.5 * least, least + scenario.rules.arrival_radius / 5)
    ]
    return sorted(good, key=lambda alignment: (alignment.penalty, alignment.residual))


def _candidates(scenario: Scenario, tracks: Sequence[Track], share: float, within: float) -> Iterator[Alignment]:
    """Yield the alignments that come near the course, for each plausible frame, scale and displacement.

    `share` is the fraction of the course that is compared, and `within` is the largest mean distance from it (m).

    The displacement is None, "origin" (a shift), "yaw" (a shift and a rotation), "transit" (the same, for a team that
    takes off away from the start), or "origins" (a separate shift for each drone).
    """
    targets, cutoff, frame_axes = checkpoints(scenario, share), 4 * within, min(track.frame_axes for track in tracks)
    track_index = TrackIndex([track.points for track in tracks], cutoff)
    firsts = np.array([track.points[0] for track in tracks])
    route = scenario.course.places(np.linspace(0, share * scenario.course.length, POINTS // 4)).mean(axis=1)
    frames = [name for name in FRAMES if frame_axes == 3 or name == "enu" or (frame_axes == 2 and name[2] == "u")]
    reach, needed = np.ptp(track_index.lines, axis=1).max(), np.ptp(targets, axis=0).max()
    scales = [scale for scale in ([1.0] if tracks[0].degrees else SCALES) if scale * reach > needed / 2]
    for frame, scale in itertools.product(frames, scales):
        axes = np.asarray(frame_matrix(frame, frame_axes))
        penalty = PENALTIES["scale"] * (scale != 1)
        if frame != tracks[0].frame:
            penalty += PENALTIES.get(frame, PENALTIES["frame" if np.linalg.det(axes) > 0 else "mirror"])
        together = len(tracks) > 1 and scale * np.ptp(firsts, axis=0).max() < scenario.rules.arrival_radius
        usual = frame in ("enu", "ned", tracks[0].frame)
        for displacement in (None, "origin", "yaw", "transit", "origins") if usual else (None, "origin"):
            # This is the slowest search, so it is tried only at a plausible scale.
            if displacement == "transit" and scale * reach > 10 * needed:
                continue
            drone_origins, shifted_index = np.zeros((1, 3)), track_index
            if displacement == "origins":  # each drone's origin is the place where it was switched on
                if not together or tracks[0].degrees:
                    continue
                drone_origins = (scale * firsts @ axes.T - targets[0]) * [1, 1, 0]
                shifted_index = TrackIndex(
                    [each.points - by for each, by in zip(tracks, drone_origins @ axes / scale, strict=True)], cutoff
                )
            origin, yaw = (
                _fit_origin_and_yaw(shifted_index, targets, route, axes, scale, displacement, cutoff)
                if displacement
                else (np.zeros(3), 0.0)
            )
            in_log_frame = (targets @ yaw_matrix(yaw) + origin) @ axes / scale
            if shifted_index.mean_distance(in_log_frame, scale) < within:
                as_given, best, order = shifted_index.residual(in_log_frame, scale)
                alignment = Alignment(
                    frame,
                    scale,
                    drone_origins + origin,
                    yaw,
                    sorted(order),
                    as_given,
                    penalty + PENALTIES.get(displacement or "", 0),
                )
                yield alignment
                if order != alignment.order:
                    yield alignment._replace(order=order, residual=best, penalty=alignment.penalty + PENALTIES["order"])


def _fit_origin_and_yaw(
    track_index: TrackIndex, targets: Array, route: Array, axes: Array, scale: float, displacement: str, cutoff: float
) -> tuple[Array, float]:
    """Fit the origin by the iterative closest point (ICP) method, and for "yaw" and "transit" also the yaw.

    The initial estimate assumes that the team begins at the start or directly below it. With the displacement "transit"
    it takes off elsewhere, and the start is the first point of its track from which the course fits. `route` is the
    path of the formation's centroid, and `axes` is the frame's matrix. `targets` are the (checkpoints, drones, 3)
    positions on the course, `scale` converts the log to metres, and distances are clipped at `cutoff` (m).

    Return the (3,) origin (m) and the yaw (rad).
    """
    lines = scale * track_index.lines[:, :: POINTS // 200] @ axes.T
    centre = lines.mean(axis=0)
    fit_yaw, reach = displacement in ("yaw", "transit"), np.hypot(*(route - route[0]).T[:2]).max() / 2
    bearing = _bearing(route, reach)
    if displacement == "transit":
        centre = scale * track_index.lines[:, :: POINTS // 800].mean(axis=0) @ axes.T
        firsts = centre[: len(centre) // 2]
        yaws = bearing - np.array([_bearing(centre[index:], reach) for index in range(len(firsts))])
    else:
        firsts = np.tile(centre[0], (8, 1))
        firsts[1:, 2] = np.quantile(centre[:, 2], np.linspace(0.1, 1, 7))
        yaws = np.full(8, bearing - _bearing(centre, reach) if fit_yaw else 0.0)
    rotations = np.array([yaw_matrix(yaw) for yaw in yaws])
    origins = firsts - route[0] @ rotations
    residuals = track_index.mean_distance(
        (targets[::3] @ rotations[:, None] + origins[:, None, None]) @ axes / scale, scale
    )
    best = residuals.argmin()
    if (
        displacement == "transit"
    ):  # take the first local minimum that is nearly the lowest, because a later lap fits too
        best = np.argmax(
            (residuals <= residuals.min() + cutoff / 20) & (np.diff(residuals, append=np.inf) > -cutoff / 1000)
        )
    origin, yaw, points = origins[best], float(yaws[best]), targets.reshape(-1, 3)
    for _ in range(10 if residuals.min() < 0.7 * cutoff else 0):
        found = scale * track_index.nearest((points @ yaw_matrix(yaw) + origin) @ axes / scale) @ axes.T
        if fit_yaw:
            ours, theirs = ((each - each.mean(axis=0)) @ [1, 1j, 0] for each in (points, found))
            yaw = float(np.angle(np.sum(ours * theirs.conj())))
        origin = (found - points @ yaw_matrix(yaw)).mean(axis=0)
    return origin, yaw


def _bearing(line: Array, reach: float) -> float:
    """Return the bearing (rad) from a polyline's start to where it is first `reach` metres away horizontally."""
    level = line[:, 0] - line[0, 0] + 1j * (line[:, 1] - line[0, 1])
    far = np.maximum.accumulate(np.abs(level))
    return float(np.angle(np.interp(reach, far, level)))
