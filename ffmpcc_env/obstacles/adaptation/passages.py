"""Fitting a shape into a cross-section. Shapes are rows of (along, left, up)."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...compiler import Array
from ...course.formation import Formation, Keyframe, pair_distances
from ...course.frenet import FrenetFrame
from ...course.knots import interpolate

THIN = 0.2  # of a shape's greatest extent: a lesser one is flattened, and does not make the whole shape shrink
ABREAST = 0.05  # spacings along the path, within which either of two drones may go first


SETTLING = 0.1  # seconds for which the shape is held before the first drone enters a gap, and after the last has left
RUN_UP = 4.0  # metres of transition for each metre that a drone moves along the path within the team
HASTE = 0.7  # of its length: a transition between two gaps may be cut to this, or else they share one shape
STEP = 0.5  # metres between the places at which a key-frame may be put, for the paper's vehicle
TOLERANCE = 0.05  # metres by which key-frames may depart from a smooth transition, likewise


class Team(NamedTuple):
    """What a team needs, and what it can do."""

    size: float  # the factor on lengths that suit the paper's vehicle
    spacing: float  # between two drones (m)
    speed: float  # m/s
    acceleration: float  # that a change of shape may take (m/s²)

    def ramp(self, move: float) -> float:
        """The metres of path for a move on half a cosine, at full speed."""
        return max(self.speed * math.pi * math.sqrt(move / (2 * self.acceleration)), 2 * STEP * self.size)


class Care(NamedTuple):
    """How a passage keeps its drones apart."""

    lead: float = 0.0  # by how much of the move across the path the move along it comes first
    stretch: float = 1.0  # on distances along the path, which a bend shortens on its inside
    stiff: bool = False  # whether the shape bends with the path only once it is narrow: a wide one would fold
    frozen: bool = False  # whether the user's own changes of shape are made before and after the passage
    room: float = 1.0  # the share of the gap that it uses; 0 for single file


# Each is tried where the one before it leaves two lanes in conflict.
CARES = (
    Care(),
    Care(0.3),
    Care(0.3, 1.15, stiff=True),
    Care(1.0, 1.15),
    Care(1.0, 1.15, stiff=True, frozen=True),
    Care(1.0, 1.4, stiff=True, frozen=True, room=0.5),
    Care(1.0, 1.15, frozen=True, room=0.0),
    Care(1.0, 1.15, stiff=True, frozen=True, room=0.0),
    Care(1.0, 1.6, stiff=True, frozen=True, room=0.0),
)


class Gap(NamedTuple):
    """A stretch of the path, and a rectangle across it in which a drone is clear of everything."""

    first: float  # station (m)
    last: float
    low: Array  # (left, up) from the path (m)
    high: Array
    margin: float  # from the rectangle to the nearest surface (m)
    care: int = 0  # in CARES


def outline(shape: Array) -> tuple[Array, Array]:
    """The centre and the half extents of the rectangle around a shape, as (left, up)."""
    low, high = shape[:, 1:].min(axis=0), shape[:, 1:].max(axis=0)
    return (low + high) / 2, (high - low) / 2


def squeezed(shape: Array, room: Array, spacing: float, stretch: float = 1.0) -> Array:
    """The shape within ±`room` across the path, with no two drones nearer than `spacing`.

    It shrinks as a whole if that is enough. Otherwise it takes all the room, and drones that would be too near make
    way along the path, by `stretch` times what they must. With no room at all, that is single file.
    """
    (middle, extents), centre = outline(shape), shape[:, 0].mean()
    fits = np.minimum(1.0, (room + 1e-9) / (extents + 1e-9))
    telling = fits[extents > THIN * max(*extents, np.ptp(shape[:, 0]) / 2)]
    least = min(1.0, stretch * spacing / max(pair_distances(shape).min(initial=np.inf), 1e-9))
    if (scale := telling.min(initial=1.0)) >= least:
        fits = np.minimum(fits, scale)
    else:
        scale = max(least, telling.max())
    along, across = centre + scale * (shape[:, 0] - centre), fits * (shape[:, 1:] - middle)
    return np.column_stack([_staggered(along.round(6), across, spacing, stretch), across])


def _staggered(along: Array, across: Array, spacing: float, stretch: float) -> Array:
    """Two drones that must make way for each other keep their order, so that neither passes the other on the way."""
    apart = np.linalg.norm(across[:, None] - across[None], axis=2)
    need = np.where(apart < spacing * (1 - 1e-3), stretch * np.sqrt(np.maximum(spacing**2 - apart**2, 0)), 0.0)
    behind = np.full(len(along), np.nan)  # if all make way backwards, each into the first free place
    for drone in np.argsort(-along, kind="stable"):
        rivals = ~np.isnan(behind) & (need[drone] > 0)
        after = behind[rivals] - need[drone, rivals]
        first = after[along[rivals] > along[drone] + ABREAST * spacing].min(initial=along[drone])
        places = np.append(first, np.minimum(after, first))
        free = (np.abs(places[:, None] - behind[rivals]) >= need[drone, rivals] - 1e-9).all(axis=1)
        behind[drone] = places[free].max()
    ahead = along.copy()  # if all make way forwards, in the same order
    for drone in np.argsort(behind, kind="stable"):
        rivals = (behind < behind[drone]) & (need[drone] > 0)
        ahead[drone] = (ahead + need[drone])[rivals].max(initial=along[drone])
    return np.asarray((behind + ahead) / 2)


def closest_between(offsets: Array) -> Array:
    """The least distance between two drones on the way from each key-frame to the next."""
    first, second = np.triu_indices(offsets.shape[1], 1)
    gaps = offsets[:, first] - offsets[:, second]
    moves = np.diff(gaps, axis=0)
    fraction = np.clip(-(gaps[:-1] * moves).sum(axis=2) / ((moves**2).sum(axis=2) + 1e-18), 0, 1)
    return np.asarray(np.linalg.norm(gaps[:-1] + fraction[..., None] * moves, axis=2).min(axis=1, initial=np.inf))


def _ease(fraction: Array) -> Array:
    """From 1 at 0, to 0 at 1."""
    return np.asarray((1 + np.cos(np.pi * np.clip(fraction, 0, 1))) / 2)


class Passage:
    """One shape through a run of gaps, held from τ = `first` to `last`. It shifts from each gap to the next.

    Attributes:
        reach: the metres of path that a transition takes at full speed.
        before, after: the factor on that, on either side. It is infinite if the shape is held to the path's end.
    """

    def __init__(self, gaps: Sequence[Gap], frenet: FrenetFrame, team: Team) -> None:
        self.gaps, self.middle = list(gaps), (gaps[0].first + gaps[-1].last) / 2
        self.care = care = CARES[max(gap.care for gap in gaps)]
        own, room = frenet.shape(self.middle), np.min([gap.high - gap.low for gap in gaps], axis=0) / 2
        self.shape = squeezed(own, care.room * room, team.spacing, care.stretch)
        half = outline(self.shape)[1]
        self.centres = np.array([np.clip(outline(own)[0], gap.low + half, gap.high - half) for gap in gaps])
        self.first = gaps[0].first - self.shape[:, 0].max() - SETTLING * team.speed
        self.last = gaps[-1].last - self.shape[:, 0].min() + SETTLING * team.speed
        self.before, self.after, self.reach = 1.0, 1.0, 0.0
        for _ in range(2):  # the user's shape may be another where the transitions begin
            self._size_transitions(frenet, team)

    def _size_transitions(self, frenet: FrenetFrame, team: Team) -> None:
        ends = np.array([[self.first], [self.last]]) + np.outer([-1, 1], np.linspace(0, self.reach, 5))
        own = frenet.shape(ends)
        moves = own - self.shape - np.pad(self.centres[[0, -1]], ((0, 0), (1, 0)))[:, None, None]
        along, across = np.abs(moves[..., 0]).max(), np.linalg.norm(moves[..., 1:], axis=-1).max()
        self._along = max(team.ramp(np.linalg.norm(moves, axis=-1).max()), RUN_UP * along)
        self._across = team.ramp(across) if self.care.lead else self._along
        self._thaw = 2 * team.ramp(np.linalg.norm(own - frenet.shape(self.middle), axis=-1).max())
        self.reach = self.care.lead * self._across + self._along + self.care.frozen * self._thaw
        # With less than this factor a lane would turn back, or run more across the path than along it.
        self.shortest = max(math.pi / 2 * along / self._along, across / self._across, 1e-3)

    @property
    def span(self) -> tuple[float, float]:
        """From the start of the first transition to the end of the second."""
        return self.first - self.before * self.reach, self.last + self.after * self.reach

    def weights(self, taus: Array) -> tuple[Array, Array, Array]:
        """From 0 to 1: how far the team is in this shape across the path and along it, and how far its own is held."""
        away = np.maximum((self.first - taus) / self.before, (taus - self.last) / self.after)
        early = away - self.care.lead * self._across
        held = self.care.frozen * _ease((early - self._along) / self._thaw)
        return _ease(away / self._across), _ease(early / self._along), held

    def centre(self, stations: Array) -> Array:
        """Of the shape, as (left, up) from the path. Each drone reads it at its own station, as in a train."""
        edges = np.ravel([(gap.first, gap.last) for gap in self.gaps])
        place = np.interp(stations, edges, np.arange(len(edges)) // 2)
        eased = np.floor(place) + 1 - _ease(place % 1)
        return interpolate(eased, np.arange(len(self.gaps), dtype=float), self.centres)

    def swerves(self, team: Team) -> bool:
        """Whether the shift from one gap to the next takes less than half the length that full speed needs."""
        moves = np.linalg.norm(np.diff(self.centres, axis=0), axis=1)
        lengths = [after.first - before.last for before, after in itertools.pairwise(self.gaps)]
        return any(team.ramp(move) > 2 * length for move, length in zip(moves, lengths, strict=True))


def _haste(one: Passage, other: Passage) -> tuple[float, float]:
    """The factors on the transitions between two passages. Simple ones may overlap: the shape is regained in part."""
    between, shared = other.first - one.last, one.reach + other.reach
    if one.care.lead or other.care.lead:
        return min(1.0, between / shared), min(1.0, between / shared)
    return min(1.0, between / one.reach), min(1.0, between / other.reach)


def plan_passages(gaps: Sequence[Gap], frenet: FrenetFrame, team: Team) -> list[Passage]:
    """The gaps are in order, and do not overlap."""
    passages: list[Passage] = []
    for gap in gaps:
        passage = Passage([gap], frenet, team)
        while passages and min(_haste(passages[-1], passage)) < HASTE:
            passage = Passage(passages.pop().gaps + passage.gaps, frenet, team)
        passages.append(passage)
    for one, other in itertools.pairwise(passages):
        one.after, other.before = _haste(one, other)
    if passages:
        passages[0].before = _at_an_end(passages[0], passages[0].first)
        passages[-1].after = _at_an_end(passages[-1], frenet.course.length - passages[-1].last)
    return passages


def _at_an_end(passage: Passage, length: float) -> float:
    """The team starts and ends in its own shape if there is any room to change it, even if it must slow down."""
    return min(1.0, length / passage.reach) if length / passage.reach >= passage.shortest else math.inf


def _offsets(passages: Sequence[Passage], frenet: FrenetFrame, taus: Array) -> Array:
    weights = [passage.weights(taus) for passage in passages]
    read = taus + sum(held * (passage.middle - taus) for passage, (*_, held) in zip(passages, weights, strict=True))
    own = frenet.shape(read)
    local, stations = own.copy(), np.repeat(taus[:, None], frenet.course.drones, axis=1)
    for passage, (across, along, _) in zip(passages, weights, strict=True):
        near, ahead = along > 0, passage.shape[:, 0]
        across, along = across[near, None], along[near, None]
        bent = along * (across**4 if passage.care.stiff else 1)
        target = passage.centre(taus[near, None] + along * ahead) + passage.shape[:, 1:]
        stations[near] += bent * ahead
        local[near, :, 0] += along * (ahead - own[near, :, 0]) - bent * ahead
        local[near, :, 1:] += across[..., None] * (target - own[near, :, 1:])
    return frenet.offsets(taus, frenet.point(stations, local))


def fewest(places: Array, values: Array, tolerance: float) -> list[int]:
    """The rows of (places, points, 3) between which the rest are linear within a tolerance, by Douglas and Peucker."""
    kept, waiting = {0, len(places) - 1}, [(0, len(places) - 1)]
    while waiting:
        first, last = waiting.pop()
        fractions = (places[first:last] - places[first]) / (places[last] - places[first])
        linear = values[first] + fractions[:, None, None] * (values[last] - values[first])
        errors = np.linalg.norm(values[first:last] - linear, axis=2).max(axis=1)
        if errors.max() > tolerance:
            kept.add(worst := first + int(errors.argmax()))
            waiting += [(first, worst), (worst, last)]
    return sorted(kept)


def changed_spans(passages: Sequence[Passage], length: float) -> list[tuple[float, float]]:
    """The stretches on which the shape is not the user's, as fractions of the path."""
    spans: list[tuple[float, float]] = []
    for passage in passages:
        first, last = np.clip(np.array(passage.span) / length, 0, 1).round(6).tolist()
        if spans and first <= spans[-1][1]:
            first, last = min(first, spans[-1][0]), max(last, spans.pop()[1])
        if last > first:
            spans.append((first, last))
    return spans


def keyframes_for(passages: Sequence[Passage], frenet: FrenetFrame, team: Team, formation: Formation) -> list[Keyframe]:
    """The user's key-frames outside the passages, and new ones within them. None needs `assign`."""
    length, frames = frenet.course.length, list(formation.keyframes)
    if formation.assign:
        frames = [_keyframe(frame.at, each) for frame, each in zip(frames, formation.offsets(), strict=True)]
    for first, last in changed_spans(passages, length):
        marks = [frame.at for frame in frames if first <= frame.at <= last]
        steps = np.linspace(first, last, math.ceil((last - first) * length / (STEP * team.size)) + 1)
        fractions = np.union1d(steps.round(6), np.round(marks, 6))
        within = [each for each in passages if each.span[0] < last * length and each.span[1] > first * length]
        offsets = _offsets(within, frenet, fractions * length)
        frames = [frame for frame in frames if not first <= frame.at <= last]
        frames += [_keyframe(fractions[row], offsets[row]) for row in fewest(fractions, offsets, TOLERANCE * team.size)]
    return sorted(frames, key=lambda frame: frame.at)


def _keyframe(at: float, offsets: Array) -> Keyframe:
    return Keyframe(at=float(at), offsets=(offsets.round(4) + 0.0).tolist())
