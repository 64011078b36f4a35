"""Passages: from the gaps along the path to the key-frames that take a team through them.

In a passage the team holds one squeezed shape, which bends with the path. Smooth transitions lead from the user's shape
into the squeezed one and back. Shapes are rows of (along, left, up) in the Frenet frame, in metres.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...compiler import Array
from ...course.formation import Formation, Keyframe, pair_distances
from ...course.frenet import FrenetFrame
from ...course.knots import interpolate

# An extent below this fraction of the shape's largest is flattened, without shrinking the whole shape.
THIN_FRACTION = 0.2
ABREAST = 0.05  # two drones within this many spacings of each other along the path may go in either order

SETTLING_TIME = 0.1  # how long the shape is held before the first drone enters a gap and after the last leaves it (s)
RUN_UP = 4.0  # metres of transition for each metre that a drone moves forwards or backwards within the team
# A transition between two gaps may be shortened to this fraction. If that is not enough, the gaps share one shape.
MIN_TRANSITION_FACTOR = 0.7
KEYFRAME_STEP = 0.5  # distance between candidate key-frames (m), for the paper's vehicle
TOLERANCE = 0.05  # how far the key-frames may deviate from the smooth transition (m), for the paper's vehicle


class TeamLimits(NamedTuple):
    """The spacing that a team needs, and the limits on how fast it can change its shape."""

    size: float  # the factor on lengths that were chosen for the paper's vehicle
    spacing: float  # the smallest distance between two drones (m)
    speed: float  # the top speed of the slowest drone (m/s)
    acceleration: float  # the acceleration that is available for a change of shape (m/s²)

    def transition_length(self, move: float) -> float:
        """Return the length of path (m) needed at top speed to move `move` metres with a half-cosine profile."""
        return max(self.speed * math.pi * math.sqrt(move / (2 * self.acceleration)), 2 * KEYFRAME_STEP * self.size)


class Precautions(NamedTuple):
    """Measures that keep the drones apart in a passage and its transitions."""

    # How much earlier the drones stagger along the path than they move across it, as a fraction of the sideways
    # transition.
    lead: float = 0.0
    stretch: float = 1.0  # the factor on distances along the path, because the inside of a bend shortens them
    stiff: bool = False  # bend the shape with the path only once it is narrow, because a wide shape would fold
    frozen: bool = False  # make the user's own changes of shape before and after the passage, and not during it
    gap_fraction: float = 1.0  # the fraction of the gap that is used; 0 gives single file


# In order of increasing caution. A passage moves on to the next level if two of its lanes are still too close.
PRECAUTION_LEVELS = (
    Precautions(),
    Precautions(lead=0.3),
    Precautions(lead=0.3, stretch=1.15, stiff=True),
    Precautions(lead=1.0, stretch=1.15),
    Precautions(lead=1.0, stretch=1.15, stiff=True, frozen=True),
    Precautions(lead=1.0, stretch=1.4, stiff=True, frozen=True, gap_fraction=0.5),
    Precautions(lead=1.0, stretch=1.15, frozen=True, gap_fraction=0.0),
    Precautions(lead=1.0, stretch=1.15, stiff=True, frozen=True, gap_fraction=0.0),
    Precautions(lead=1.0, stretch=1.6, stiff=True, frozen=True, gap_fraction=0.0),
)


class Gap(NamedTuple):
    """A stretch of the path, and a rectangle across it within which a drone is clear of all obstacles."""

    first: float  # the station at which the stretch starts (m)
    last: float  # the station at which it ends (m)
    low: Array  # the rectangle's lower right corner, as (left, up) from the path (m)
    high: Array  # its upper left corner
    margin: float  # the distance from the rectangle to the nearest obstacle (m)
    level: int = 0  # an index into PRECAUTION_LEVELS


def bounding_rectangle(shape: Array) -> tuple[Array, Array]:
    """Return the centre and the half extents of a shape's bounding rectangle across the path, as (left, up)."""
    low, high = shape[:, 1:].min(axis=0), shape[:, 1:].max(axis=0)
    return (low + high) / 2, (high - low) / 2


def squeeze_shape(shape: Array, half_extents: Array, spacing: float, stretch: float = 1.0) -> Array:
    """Fit a shape within ±`half_extents` (left, up) across the path, with no two drones closer than `spacing`.

    The shape is scaled uniformly if that is enough. Otherwise it fills the cross-section, and drones that would be too
    close are staggered along the path, by `stretch` times the distance that they need. With half extents of zero, the
    result is single file.
    """
    (middle, extents), centre = bounding_rectangle(shape), shape[:, 0].mean()
    fits = np.minimum(1.0, (half_extents + 1e-9) / (extents + 1e-9))
    relevant_fits = fits[extents > THIN_FRACTION * max(*extents, np.ptp(shape[:, 0]) / 2)]
    min_scale = min(1.0, stretch * spacing / max(pair_distances(shape).min(initial=np.inf), 1e-9))
    if (scale := relevant_fits.min(initial=1.0)) >= min_scale:
        fits = np.minimum(fits, scale)
    else:
        scale = max(min_scale, relevant_fits.max())
    along = centre + scale * (shape[:, 0] - centre)
    across = fits * (shape[:, 1:] - middle)
    return np.column_stack([_staggered(along.round(6), across, spacing, stretch), across])


def _staggered(along: Array, across: Array, spacing: float, stretch: float) -> Array:
    """Return new along-path coordinates that keep all drones `spacing` apart, given their positions `across` the path.

    Two drones that must make way for each other keep their order, so neither overtakes the other during the transition.
    The result is the mean of two solutions: one in which drones only move back, and one in which they only move
    forward.
    """
    apart = np.linalg.norm(across[:, None] - across[None], axis=2)
    need = np.where(apart < spacing * (1 - 1e-3), stretch * np.sqrt(np.maximum(spacing**2 - apart**2, 0)), 0.0)
    behind = np.full(len(along), np.nan)  # each drone moves back into the first free place
    for drone in np.argsort(-along, kind="stable"):
        conflicts = ~np.isnan(behind) & (need[drone] > 0)
        after = behind[conflicts] - need[drone, conflicts]
        first = after[along[conflicts] > along[drone] + ABREAST * spacing].min(initial=along[drone])
        places = np.append(first, np.minimum(after, first))
        free = (np.abs(places[:, None] - behind[conflicts]) >= need[drone, conflicts] - 1e-9).all(axis=1)
        behind[drone] = places[free].max()
    ahead = along.copy()  # each drone moves forward, keeping the same order
    for drone in np.argsort(behind, kind="stable"):
        conflicts = (behind < behind[drone]) & (need[drone] > 0)
        ahead[drone] = (ahead + need[drone])[conflicts].max(initial=along[drone])
    return np.asarray((behind + ahead) / 2)


def min_separations(offsets: Array) -> Array:
    """Return the smallest distance between two drones from each of the (key-frames, drones, 3) shapes to the next."""
    first, second = np.triu_indices(offsets.shape[1], 1)
    gaps = offsets[:, first] - offsets[:, second]
    moves = np.diff(gaps, axis=0)
    fraction = np.clip(-(gaps[:-1] * moves).sum(axis=2) / ((moves**2).sum(axis=2) + 1e-18), 0, 1)
    return np.asarray(np.linalg.norm(gaps[:-1] + fraction[..., None] * moves, axis=2).min(axis=1, initial=np.inf))


def _ease(fraction: Array) -> Array:
    """Fall from 1 to 0 along half a cosine, as `fraction` goes from 0 to 1."""
    return np.asarray((1 + np.cos(np.pi * np.clip(fraction, 0, 1))) / 2)


class Passage:
    """One squeezed shape that is held through consecutive gaps, and shifted sideways from each gap to the next.

    Attributes:
        shape: (drones, 3): the squeezed shape, centred across the path.
        centres: (gaps, 2): the centre of the shape in each gap, as (left, up) from the path.
        first, last: the interval of τ in which the shape is held (m).
        reach: the length of path that a transition needs at top speed (m).
        before, after: the factors on `reach` for the transitions in and out. A factor is infinite if the shape is held
            all the way to that end of the path.
        shortest: the smallest factor that is allowed at an end of the path.
    """

    def __init__(self, gaps: Sequence[Gap], frenet: FrenetFrame, team: TeamLimits) -> None:
        self.gaps, self.middle = list(gaps), (gaps[0].first + gaps[-1].last) / 2
        self.precautions = precautions = PRECAUTION_LEVELS[max(gap.level for gap in gaps)]
        user_shape = frenet.shape(self.middle)
        half_extents = np.min([gap.high - gap.low for gap in gaps], axis=0) / 2
        self.shape = squeeze_shape(
            user_shape, precautions.gap_fraction * half_extents, team.spacing, precautions.stretch
        )
        half = bounding_rectangle(self.shape)[1]
        self.centres = np.array(
            [np.clip(bounding_rectangle(user_shape)[0], gap.low + half, gap.high - half) for gap in gaps]
        )
        self.first = gaps[0].first - self.shape[:, 0].max() - SETTLING_TIME * team.speed
        self.last = gaps[-1].last - self.shape[:, 0].min() + SETTLING_TIME * team.speed
        self.before, self.after, self.reach = 1.0, 1.0, 0.0
        for _ in range(2):  # twice, because the user's shape may be different where the transitions start
            self._size_transitions(frenet, team)

    def _size_transitions(self, frenet: FrenetFrame, team: TeamLimits) -> None:
        """Compute the lengths of path that the transition needs for its moves along and across the path."""
        ends = np.array([[self.first], [self.last]]) + np.outer([-1, 1], np.linspace(0, self.reach, 5))
        user_shape = frenet.shape(ends)
        moves = user_shape - self.shape - np.pad(self.centres[[0, -1]], ((0, 0), (1, 0)))[:, None, None]
        along = np.abs(moves[..., 0]).max()
        across = np.linalg.norm(moves[..., 1:], axis=-1).max()
        self._along_length = max(team.transition_length(np.linalg.norm(moves, axis=-1).max()), RUN_UP * along)
        self._across_length = team.transition_length(across) if self.precautions.lead else self._along_length
        self._unfreeze_length = 2 * team.transition_length(
            np.linalg.norm(user_shape - frenet.shape(self.middle), axis=-1).max()
        )
        self.reach = (
            self.precautions.lead * self._across_length
            + self._along_length
            + self.precautions.frozen * self._unfreeze_length
        )
        # With a smaller factor, a lane would reverse or would run more across the path than along it.
        self.shortest = max(math.pi / 2 * along / self._along_length, across / self._across_length, 1e-3)

    @property
    def span(self) -> tuple[float, float]:
        """The interval of τ from the start of the transition in to the end of the transition out (m)."""
        return self.first - self.before * self.reach, self.last + self.after * self.reach

    def weights(self, taus: Array) -> tuple[Array, Array, Array]:
        """Return three blending weights from 0 to 1 at each τ.

        They are the weight of the squeezed shape across the path, its weight along the path, and the degree to which
        the user's shape is frozen as it is at the middle of the passage.
        """
        away = np.maximum((self.first - taus) / self.before, (taus - self.last) / self.after)
        early = away - self.precautions.lead * self._across_length
        held = self.precautions.frozen * _ease((early - self._along_length) / self._unfreeze_length)
        return _ease(away / self._across_length), _ease(early / self._along_length), held

    def centre(self, stations: Array) -> Array:
        """Return the shape's centre as (..., 2) left and up (m), at the arc lengths `stations` along the centre path.

        Each drone uses the value at its own station, so the team follows the shifts as a train follows its track.
        """
        edges = np.ravel([(gap.first, gap.last) for gap in self.gaps])
        place = np.interp(stations, edges, np.arange(len(edges)) // 2)
        eased = np.floor(place) + 1 - _ease(place % 1)
        return interpolate(eased, np.arange(len(self.gaps), dtype=float), self.centres)

    def swerves(self, team: TeamLimits) -> bool:
        """Return whether a shift between two gaps has less than half the length that it needs at top speed."""
        moves = np.linalg.norm(np.diff(self.centres, axis=0), axis=1)
        lengths = [after.first - before.last for before, after in itertools.pairwise(self.gaps)]
        return any(team.transition_length(move) > 2 * length for move, length in zip(moves, lengths, strict=True))


def _transition_factors(one: Passage, other: Passage) -> tuple[float, float]:
    """Return the factors by which the two transitions between consecutive passages must be shortened to fit.

    Transitions without a `lead` may overlap. The team then regains the user's shape only in part.
    """
    between, shared = other.first - one.last, one.reach + other.reach
    if one.precautions.lead or other.precautions.lead:
        return min(1.0, between / shared), min(1.0, between / shared)
    return min(1.0, between / one.reach), min(1.0, between / other.reach)


def plan_passages(gaps: Sequence[Gap], frenet: FrenetFrame, team: TeamLimits) -> list[Passage]:
    """Group gaps into passages, in each of which the team holds one shape, and fit the transitions between them.

    The gaps must be sorted and must not overlap.
    """
    passages: list[Passage] = []
    for gap in gaps:
        passage = Passage([gap], frenet, team)
        while passages and min(_transition_factors(passages[-1], passage)) < MIN_TRANSITION_FACTOR:
            passage = Passage(passages.pop().gaps + passage.gaps, frenet, team)
        passages.append(passage)
    for one, other in itertools.pairwise(passages):
        one.after, other.before = _transition_factors(one, other)
    if passages:
        passages[0].before = _end_transition_factor(passages[0], passages[0].first)
        passages[-1].after = _end_transition_factor(passages[-1], frenet.course.length - passages[-1].last)
    return passages


def _end_transition_factor(passage: Passage, length: float) -> float:
    """Return the factor on the length of a transition that has only `length` metres before the path's start or end.

    The team starts and ends in the user's shape whenever the transition can fit, even if it must slow down for that.
    Otherwise the factor is infinite.
    """
    return min(1.0, length / passage.reach) if length / passage.reach >= passage.shortest else math.inf


def _offsets(passages: Sequence[Passage], frenet: FrenetFrame, taus: Array) -> Array:
    """Blend the user's shape with the passages' shapes, and return the (taus, drones, 3) key-frame offsets."""
    weights = [passage.weights(taus) for passage in passages]
    shape_taus = taus + sum(
        held * (passage.middle - taus) for passage, (*_, held) in zip(passages, weights, strict=True)
    )
    user_shape = frenet.shape(shape_taus)
    local = user_shape.copy()
    stations = np.repeat(taus[:, None], frenet.course.drones, axis=1)
    for passage, (across, along, _) in zip(passages, weights, strict=True):
        near, ahead = along > 0, passage.shape[:, 0]
        across, along = across[near, None], along[near, None]
        bent = along * (across**4 if passage.precautions.stiff else 1)
        target = passage.centre(taus[near, None] + along * ahead) + passage.shape[:, 1:]
        stations[near] += bent * ahead
        local[near, :, 0] += along * (ahead - user_shape[near, :, 0]) - bent * ahead
        local[near, :, 1:] += across[..., None] * (target - user_shape[near, :, 1:])
    return frenet.offsets(taus, frenet.point(stations, local))


def douglas_peucker(places: Array, values: Array, tolerance: float) -> list[int]:
    """Simplify (n, points, 3) values, sampled at the (n,) abscissae `places`, with the Douglas-Peucker algorithm.

    Return the rows to keep, so that linear interpolation between them is within `tolerance` of every row.
    """
    kept, pending = {0, len(places) - 1}, [(0, len(places) - 1)]
    while pending:
        first, last = pending.pop()
        fractions = (places[first:last] - places[first]) / (places[last] - places[first])
        linear = values[first] + fractions[:, None, None] * (values[last] - values[first])
        errors = np.linalg.norm(values[first:last] - linear, axis=2).max(axis=1)
        if errors.max() > tolerance:
            kept.add(worst := first + int(errors.argmax()))
            pending += [(first, worst), (worst, last)]
    return sorted(kept)


def changed_spans(passages: Sequence[Passage], length: float) -> list[tuple[float, float]]:
    """Return the intervals in which the passages change the user's shape, as fractions of the path's length."""
    spans: list[tuple[float, float]] = []
    for passage in passages:
        first, last = np.clip(np.array(passage.span) / length, 0, 1).round(6).tolist()
        if spans and first <= spans[-1][1]:
            first, last = min(first, spans[-1][0]), max(last, spans.pop()[1])
        if last > first:
            spans.append((first, last))
    return spans


def keyframes_for(
    passages: Sequence[Passage], frenet: FrenetFrame, team: TeamLimits, formation: Formation
) -> list[Keyframe]:
    """Return the user's key-frames outside the passages together with new ones inside them.

    The drones' slots are already assigned, so the result must be used without `assign`.
    """
    length, frames = frenet.course.length, list(formation.keyframes)
    if formation.assign:
        frames = [_keyframe(frame.at, each) for frame, each in zip(frames, formation.offsets(), strict=True)]
    for first, last in changed_spans(passages, length):
        user_fractions = [frame.at for frame in frames if first <= frame.at <= last]
        steps = np.linspace(first, last, math.ceil((last - first) * length / (KEYFRAME_STEP * team.size)) + 1)
        fractions = np.union1d(steps.round(6), np.round(user_fractions, 6))
        within = [each for each in passages if each.span[0] < last * length and each.span[1] > first * length]
        offsets = _offsets(within, frenet, fractions * length)
        frames = [frame for frame in frames if not first <= frame.at <= last]
        frames += [
            _keyframe(fractions[row], offsets[row])
            for row in douglas_peucker(fractions, offsets, TOLERANCE * team.size)
        ]
    return sorted(frames, key=lambda frame: frame.at)


def _keyframe(at: float, offsets: Array) -> Keyframe:
    return Keyframe(at=float(at), offsets=(offsets.round(4) + 0.0).tolist())
