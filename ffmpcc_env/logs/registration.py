"""The simplest frame, scale, origin, yaw and order of drones with which a log would follow a course."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import Array
from ..scenario.scenario import Scenario
from .formats.reader import Track
from .preprocessing import FRAMES, frame_matrix, yaw_matrix

SCALES = {1.0: "metres", 0.001: "millimetres", 0.01: "centimetres", 0.3048: "feet", 0.0254: "inches"}
# How far-fetched each mistake is. A mirror image may also pass for two drones swapped, which is likelier.
ODDS = {"enu": 0, "ned": 1, "end": 1.4, "neu": 1.4, "frame": 2, "mirror": 3, "scale": 1, "order": 1.2}
ODDS |= {"origin": 1.5, "origins": 2, "yaw": 4, "transit": 5}
STATIONS = 24  # along the course, at which the log is looked for
POINTS = 4000  # of each drone's track


class Guess(NamedTuple):
    frame: str
    scale: float
    origins: Array  # (1, 3), or one for each track
    yaw: float
    order: list[int]  # the track that flies each lane
    misfit: float  # m
    odds: float

    def place(self, tracks: Sequence[Track]) -> list[Track]:
        """The tracks as this guess places them, in the order of the lanes and without attitudes."""
        matrix = self.scale * np.asarray(frame_matrix(self.frame, min(track.unnamed for track in tracks)))
        moved = [
            track._replace(points=(track.points @ matrix.T - origin) @ yaw_matrix(self.yaw).T, attitudes=None)
            for track, origin in zip(tracks, np.broadcast_to(self.origins, (len(tracks), 3)), strict=True)
        ]
        return [moved[index] for index in self.order]


def stations(scenario: Scenario, share: float = 1.0) -> Array:
    """(stations, drones, 3), over the first share of the course. A flight ends short of the lanes' ends."""
    length = scenario.course.length
    return scenario.course.places(np.linspace(0, share * max(length - 3 * scenario.rules.arrival_radius, 0), STATIONS))


class Traces:
    """Where the drones have been, whenever that was. So a wait, a landing and the clocks do not matter."""

    def __init__(self, tracks: Sequence[Array], far: float) -> None:
        """No distance counts for more than `far` metres."""
        from scipy.spatial import KDTree

        self.lines = np.array([_evenly(points) for points in tracks])
        self._trees, self._all = [KDTree(line) for line in self.lines], KDTree(self.lines.reshape(-1, 3))
        self._far = far

    def misfit(self, wanted: Array, scale: float = 1.0) -> tuple[float, float, list[int]]:
        """The mean distance of the stations from the tracks: as they are, and in the best order, which follows."""
        from scipy.optimize import linear_sum_assignment

        found = [tree.query(wanted, distance_upper_bound=self._far / scale)[0] for tree in self._trees]
        table = np.minimum(scale * np.array(found), self._far).mean(axis=1).T
        lanes, order = linear_sum_assignment(table)
        return float(table.diagonal().mean()), float(table[lanes, order].mean()), order.tolist()

    def near(self, wanted: Array, scale: float) -> Array:
        """The same from any track, for each of several sets of stations."""
        found = self._all.query(wanted, distance_upper_bound=self._far / scale)[0]
        return np.asarray(np.minimum(scale * found, self._far).mean(axis=(-2, -1)))

    def nearest(self, wanted: Array) -> Array:
        return np.asarray(self._all.data[self._all.query(wanted)[1]])


def _evenly(points: Array) -> Array:
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    return np.column_stack([np.interp(np.linspace(0, along[-1], POINTS), along, axis) for axis in points.T])


def good_guesses(scenario: Scenario, tracks: Sequence[Track], share: float, within: float) -> list[Guess]:
    """Those that fit about as well as any, if that is within so many metres. The least far-fetched is the first."""
    fitting = [guess for guess in _guesses(scenario, tracks, share, within) if guess.misfit < within]
    least = min((guess.misfit for guess in fitting), default=0.0)
    good = [guess for guess in fitting if guess.misfit <= max(1.5 * least, least + scenario.rules.arrival_radius / 5)]
    return sorted(good, key=lambda guess: (guess.odds, guess.misfit))


def _guesses(scenario: Scenario, tracks: Sequence[Track], share: float, within: float) -> Iterator[Guess]:
    wanted, far, unnamed = stations(scenario, share), 4 * within, min(track.unnamed for track in tracks)
    traces, firsts = Traces([track.points for track in tracks], far), np.array([track.points[0] for track in tracks])
    route = scenario.course.places(np.linspace(0, share * scenario.course.length, POINTS // 4)).mean(axis=1)
    frames = [name for name in FRAMES if unnamed == 3 or name == "enu" or (unnamed == 2 and name[2] == "u")]
    reach, needed = np.ptp(traces.lines, axis=1).max(), np.ptp(wanted, axis=0).max()
    scales = [scale for scale in ([1.0] if tracks[0].degrees else SCALES) if scale * reach > needed / 2]
    for frame, scale in itertools.product(frames, scales):
        axes = np.asarray(frame_matrix(frame, unnamed))
        odds = ODDS.get(frame, ODDS["frame" if np.linalg.det(axes) > 0 else "mirror"]) + ODDS["scale"] * (scale != 1)
        odds = ODDS["scale"] * (scale != 1) if frame == tracks[0].frame else odds
        together = len(tracks) > 1 and scale * np.ptp(firsts, axis=0).max() < scenario.rules.arrival_radius
        usual = frame in ("enu", "ned", tracks[0].frame)
        for move in (None, "origin", "yaw", "transit", "origins") if usual else (None, "origin"):
            if move == "transit" and scale * reach > 10 * needed:  # the costliest, so only at a likely scale
                continue
            own, seen = np.zeros((1, 3)), traces
            if move == "origins":  # each drone counts from where it was switched on
                if not together or tracks[0].degrees:
                    continue
                own = (scale * firsts @ axes.T - wanted[0]) * [1, 1, 0]
                seen = Traces([each.points - by for each, by in zip(tracks, own @ axes / scale, strict=True)], far)
            origin, yaw = _fit(seen, wanted, route, axes, scale, move, far) if move else (np.zeros(3), 0.0)
            there = (wanted @ yaw_matrix(yaw) + origin) @ axes / scale
            if seen.near(there, scale) < within:
                as_given, best, order = seen.misfit(there, scale)
                guess = Guess(frame, scale, own + origin, yaw, sorted(order), as_given, odds + ODDS.get(move or "", 0))
                yield guess
                if order != guess.order:
                    yield guess._replace(order=order, misfit=best, odds=guess.odds + ODDS["order"])


def _fit(
    traces: Traces, wanted: Array, route: Array, axes: Array, scale: float, move: str, far: float
) -> tuple[Array, float]:
    """An origin, and for some moves a yaw, by iterated closest points.

    The first estimate is for a team that begins at the start or below it. With the move "transit" it takes off
    elsewhere, and the start is the first point of its way from which the course fits.
    """
    lines = scale * traces.lines[:, :: POINTS // 200] @ axes.T
    centre = lines.mean(axis=0)
    turn, reach = move in ("yaw", "transit"), np.hypot(*(route - route[0]).T[:2]).max() / 2
    bearing = _bearing(route, reach)
    if move == "transit":
        centre = scale * traces.lines[:, :: POINTS // 800].mean(axis=0) @ axes.T
        firsts = centre[: len(centre) // 2]
        yaws = bearing - np.array([_bearing(centre[index:], reach) for index in range(len(firsts))])
    else:
        firsts = np.tile(centre[0], (8, 1))
        firsts[1:, 2] = np.quantile(centre[:, 2], np.linspace(0.1, 1, 7))
        yaws = np.full(8, bearing - _bearing(centre, reach) if turn else 0.0)
    turns = np.array([yaw_matrix(yaw) for yaw in yaws])
    origins = firsts - route[0] @ turns
    misfits = traces.near((wanted[::3] @ turns[:, None] + origins[:, None, None]) @ axes / scale, scale)
    best = misfits.argmin()
    if move == "transit":  # the first local minimum that is about as low, as a later lap fits too
        best = np.argmax((misfits <= misfits.min() + far / 20) & (np.diff(misfits, append=np.inf) > -far / 1000))
    origin, yaw, points = origins[best], float(yaws[best]), wanted.reshape(-1, 3)
    for _ in range(10 if misfits.min() < 0.7 * far else 0):
        found = scale * traces.nearest((points @ yaw_matrix(yaw) + origin) @ axes / scale) @ axes.T
        if turn:
            ours, theirs = ((each - each.mean(axis=0)) @ [1, 1j, 0] for each in (points, found))
            yaw = float(np.angle(np.sum(ours * theirs.conj())))
        origin = (found - points @ yaw_matrix(yaw)).mean(axis=0)
    return origin, yaw


def _bearing(line: Array, reach: float) -> float:
    """From the line's beginning to where it first is `reach` metres away, as seen from above."""
    level = line[:, 0] - line[0, 0] + 1j * (line[:, 1] - line[0, 1])
    far = np.maximum.accumulate(np.abs(level))
    return float(np.angle(np.interp(reach, far, level)))
