"""The iterative search for key-frames that take a team past the mapped obstacles. Start with `adapt_formation`.

Each round measures the current lanes. Where a lane is too close to an obstacle, that stretch of the path becomes a gap
to pass. Where two lanes are too close to each other, their passage moves to the next level of precautions. The search
ends only when a round has measured the lanes as clear, and otherwise raises an `InputError`.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...compiler import Array, Indices, Mask
from ...core.schema import GRAVITY
from ...course.course import Course, build_course
from ...course.formation import MAX_KEYFRAMES, Formation
from ...course.frenet import FrenetFrame
from ...course.knots import POINT, TAU
from ...course.validation import MIN_HEIGHT, Diagnostic, closest_approach, course_errors, lowest_point
from ...files.errors import InputError
from ...vehicle.parameters import Vehicle, size_factor
from ..placing import Opening, place_obstacles
from ..settings import ObstacleSettings, Window
from ..validation import MIN_CLEARANCE
from .gaps import CrossSection, DistanceQuery, classify_small_obstacles
from .passages import (
    KEYFRAME_STEP,
    PRECAUTION_LEVELS,
    Gap,
    Passage,
    TeamLimits,
    changed_spans,
    keyframes_for,
    min_separations,
    plan_passages,
)

OBSTACLE_MARGIN = 0.6  # the desired clearance between a drone and an obstacle (m), for the paper's vehicle
SLACK = 0.1  # the fraction of a margin or a spacing that may be lost to key-frames and transitions
MAX_SIDESTEP = 0.6  # a drone can fly around an obstacle by itself if that takes at most this fraction of the corridor
MAX_ROUNDS = 30

DRONE_MARGIN = 1.1  # the desired distance between two drones beyond the collision distance (m), for the paper's vehicle
# The fraction of the weakest vehicle's horizontal acceleration that a change of shape may use. The rest is left for
# bends, drag and wind.
ACCELERATION_FRACTION = 0.35

STATION, DISTANCE, ENTRY = 0, 1, 2  # the columns of the array `marks`, which has a row for each near miss


class Adapted(NamedTuple):
    """The result of an adaptation: a formation with the added key-frames, and any warnings about it."""

    formation: Formation
    warnings: tuple[Diagnostic, ...]


class NearMisses(NamedTuple):
    """Segments of lanes that are too close to an obstacle."""

    points: Array  # (n, 3): the midpoints of the segments (m)
    taus: Array  # (n,): τ at the midpoints (m)
    distances: Array  # (n,): the signed distances to the obstacles (m)
    entries: Indices  # (n,): the obstacles' indices in `scenario.obstacles`, or -1 for the ground


def adapt_formation(
    course: Course,
    obstacles: tuple[ObstacleSettings, ...],
    vehicles: Sequence[Vehicle],
    corridor: float,
    collision_distance: float,
) -> Adapted:
    """Return the formation with key-frames added that pass the mapped obstacles. `course` has the user's key-frames."""
    if not any(each.mapped for each in obstacles):
        raise InputError(
            "formation.adapt: has nothing to adapt to, as no obstacle is mapped. Give those that the team is to pass "
            "`mapped: true`, or set `adapt: false`."
        )
    size = size_factor(vehicles)
    for diagnostic in course_errors(course, collision_distance, size):
        raise InputError(diagnostic.message)
    horizontal = min(math.sqrt((each.thrust_limit / each.mass) ** 2 - GRAVITY**2) for each in vehicles)
    spacing = max(collision_distance, *(each.span for each in vehicles)) + DRONE_MARGIN * size
    team = TeamLimits(size, spacing, min(each.max_speed for each in vehicles), ACCELERATION_FRACTION * horizontal)
    try:
        return _search_with_fallback(course, obstacles, corridor, collision_distance / 2, team)
    except InputError as error:
        place = "" if str(error).startswith("obstacles") else "formation.adapt: "
        raise InputError(f"{place}{error}") from None


@functools.lru_cache(maxsize=32)
def _search_with_fallback(
    course: Course, entries: tuple[ObstacleSettings, ...], corridor: float, radius: float, team: TeamLimits
) -> Adapted:
    """Run the search, and cache its result. `course` has the user's key-frames, and `radius` is a drone's radius (m).

    Small obstacles that a drone could fly around by itself are first treated like the others, unless they are isolated.
    If that fails, they are left to the policy.
    """
    team = team._replace(spacing=min(team.spacing, closest_approach(course, between_keyframes=False).distance))
    search = _Search(course, entries, corridor, radius, team)
    mapped = np.array([entry.mapped for entry in entries])
    width = 2 * np.linalg.norm(course._keyframe_offsets, axis=2).max()
    largest = MAX_SIDESTEP * corridor - search.margin
    isolated, avoidable = classify_small_obstacles(
        search.placed, len(entries), largest, 2 * search.margin, width + 2 * search.margin
    )
    if avoidable.any():
        try:
            return search.run(mapped & ~isolated, mapped, may_swerve=False)
        except InputError:
            pass  # for example in a mapped forest, where it is better that each drone finds its own way
    return search.run(mapped & ~avoidable, mapped & ~avoidable, may_swerve=True)


class _Search:
    """The search for one course and one set of obstacles.

    Attributes:
        margin: the desired distance from a lane to an obstacle (m).
        min_margin: the smallest distance that is accepted in a narrow gap (m).
        ground_weight: the factor on heights when they are compared with `margin`.
    """

    def __init__(
        self, course: Course, entries: tuple[ObstacleSettings, ...], corridor: float, radius: float, team: TeamLimits
    ) -> None:
        self.course = course
        self.entries = entries
        self.corridor = corridor
        self.team = team
        self.frenet = FrenetFrame(course)
        self.margin = radius + OBSTACLE_MARGIN * team.size
        self.placed = place_obstacles(entries, course, corridor)
        self.min_margin = min(max((1 + MIN_CLEARANCE) * radius, self.margin / 4), self.margin)
        # Lanes that the user has placed lower than the margin may stay that low.
        self.ground_weight = self.margin / min(self.margin, max(lowest_point(course).height, MIN_HEIGHT * team.size))

    def run(self, always: Mask, where_changed: Mask, *, may_swerve: bool) -> Adapted:
        """Add and refine passages until the lanes are clear.

        Both masks select scenario entries. Lanes must clear the entries in `always` where they are as the user gave
        them, and those in `where_changed` inside a passage. Without `may_swerve`, the search fails if a passage needs a
        sharp shift between two gaps.
        """
        query = DistanceQuery(self.placed, where_changed, self.ground_weight)
        course = self.course
        length = self.course.length
        marks: Array = np.zeros((0, 3))  # every near miss so far, with the columns STATION, DISTANCE and ENTRY
        failures: list[float] = []  # the station of a gap, once for each time that its passage failed
        gaps: list[Gap] = []
        passages: list[Passage] = []
        find = functools.cache(functools.partial(self._gap, query))
        for _ in range(MAX_ROUNDS):
            spans = length * np.reshape(changed_spans(passages, length), (-1, 2))
            found = self._to_marks(self._near_misses(course, always, where_changed, spans), gaps)
            failed = [self._nearest_passage(passages, tau) for tau in self._conflicts(course, spans)]
            marks = np.concatenate([marks, found])
            gaps, needed = self._gaps(marks, find)
            gap_indices = np.searchsorted([gap.last for gap in gaps], found[:, STATION])
            margins = np.array([gap.margin for gap in gaps])[gap_indices]
            too_close = found[found[:, DISTANCE] < (1 - SLACK) * margins, STATION]
            if not failed and not len(too_close):
                return Adapted(course._formation.replace(adapt=False), tuple(self._warnings(course)))
            planned = [(gap.first, gap.last) for passage in passages for gap in passage.gaps]
            if [(gap.first, gap.last) for gap in needed] != planned:
                failed = []  # the gaps have changed, so measure the new passages before raising any level
            else:
                failed += [self._nearest_passage(passages, station) for station in np.unique(too_close.round())]
            for passage in dict.fromkeys(failed):
                worst = max(passage.gaps, key=lambda gap: gap.level)
                if worst.level + 1 == len(PRECAUTION_LEVELS):
                    raise self._error(marks, worst, "even in single file, lanes come too near it or each other")
                failures.append((worst.first + worst.last) / 2)
            levels = [
                min(sum(gap.first <= at <= gap.last for at in failures), len(PRECAUTION_LEVELS) - 1) for gap in needed
            ]
            needed = [gap._replace(level=level) for gap, level in zip(needed, levels, strict=True)]
            passages = plan_passages(needed, self.frenet, self.team)
            if not may_swerve and any(passage.swerves(self.team) for passage in passages):
                break
            course = self._course(passages)
        raise self._error(marks, gaps[-1], "each way past it leads into another obstacle")

    def _course(self, passages: list[Passage]) -> Course:
        """Return the course that results from flying these passages."""
        if not passages:
            return self.course
        frames = keyframes_for(passages, self.frenet, self.team, self.course._formation)
        if len(frames) > MAX_KEYFRAMES:
            raise InputError(
                f"the gaps take {len(frames):,} key-frames, and the limit is {MAX_KEYFRAMES:,}. Map fewer obstacles, "
                "or give fewer laps, gentler bends or a smaller team."
            )
        return build_course(self.course._path, Formation(keyframes=tuple(frames), drones=self.course.drones))

    def _near_misses(self, course: Course, always: Mask, where_changed: Mask, spans: Array) -> NearMisses:
        """Find where the lanes of `course` are too close to an obstacle. `spans` are the passages' intervals of τ.

        `always` and `where_changed` select the obstacles that count outside and inside those intervals, as in `run`.
        """
        placed = self.placed if course is self.course else place_obstacles(self.entries, course, self.corridor)
        pieces = []
        for lane, length in zip(course._lanes, course.lane_lengths, strict=True):
            count = min(math.ceil(length / (KEYFRAME_STEP * self.team.size)) + 1, len(lane))
            knots = lane[np.linspace(0, len(lane) - 1, count).round().astype(int)]
            pieces.append(np.stack([knots[:-1], knots[1:]]))
        starts, ends = np.concatenate(pieces, axis=1)
        changed = np.searchsorted(spans.ravel(), starts[:, TAU], side="right") % 2 == 1
        distances, entries = np.zeros(len(starts)), np.zeros(len(starts), np.int64)
        for part, by_entry in ((changed, where_changed), (~changed, always)):
            query = DistanceQuery(placed, by_entry, self.ground_weight)
            distances[part], entries[part] = query.distances(starts[part, POINT], ends[part, POINT])
        near = distances < (1 - SLACK) * self.margin
        middles = (starts[near] + ends[near]) / 2
        return NearMisses(middles[:, POINT], middles[:, TAU], distances[near], entries[near])

    def _to_marks(self, near_misses: NearMisses, gaps: list[Gap]) -> Array:
        """Convert near misses to (n, 3) rows: arc length along the path, distance, and index in `scenario.obstacles`.

        Until a window has its gap, any contact with its wall is recorded at the station of its opening. The wall's size
        depends on the lanes, so the point of contact is no reliable guide.
        """
        stations = self.frenet.stations(near_misses.points, near_misses.taus)
        lap = self.course.length / self.course._laps
        for opening in self.placed.openings:
            on_wall = np.flatnonzero(near_misses.entries == opening.entry)
            laps = np.clip(((stations[on_wall] - opening.tau) / lap).round(), 0, self.course._laps - 1)
            for at in np.unique(opening.tau + lap * laps):
                if not any(gap.first <= at <= gap.last for gap in gaps):
                    stations[on_wall[opening.tau + lap * laps == at]] = at
        return np.column_stack([stations, near_misses.distances, near_misses.entries])

    def _conflicts(self, course: Course, spans: Array) -> Iterator[float]:
        """Yield τ wherever two lanes in a passage are too close, and closer than the user's lanes on that stretch.

        `spans` holds the passages' intervals of τ, as (intervals, 2).
        """
        for first, last in spans:
            user_taus, new_taus = (
                np.union1d([first, last], np.clip(each._keyframe_taus, first, last)) for each in (self.course, course)
            )
            min_separation = (1 - SLACK) * min(self.team.spacing, min_separations(self.course.shape(user_taus)).min())
            too_close = min_separations(course.shape(new_taus)) < min_separation - 1e-3 * self.team.size
            yield from ((new_taus[:-1] + new_taus[1:]) / 2)[too_close]

    def _gaps(self, marks: Array, find: "functools._lru_cache_wrapper[Gap | None]") -> tuple[list[Gap], list[Gap]]:
        """Group the near misses into stretches, and find a gap for each.

        `marks` holds the rows from `_to_marks`. `find(first, last)` returns the gap between two arc lengths, or None.
        Return all the gaps, and those that are needed because they give more clearance than the lanes had there.
        """
        marks = marks[marks[:, STATION].argsort()]
        reach = self.margin + KEYFRAME_STEP * self.team.size
        gaps, needed = [], []
        for run in np.split(marks, np.flatnonzero(np.diff(marks[:, STATION]) > 2 * reach) + 1) if len(marks) else ():
            first = float(run[0, STATION] - reach)
            last = float(run[-1, STATION] + reach)
            if (gap := find(first, last)) is None:
                why = f"there is no gap of {2 * self.min_margin:.2g} m that runs along the path there"
                raise self._error(marks, (first, last), why)
            gaps.append(gap)
            if run[:, DISTANCE].min() < (1 - SLACK) * gap.margin:
                needed.append(gap)
        return gaps, needed

    def _gap(self, query: DistanceQuery, first: float, last: float) -> Gap | None:
        """Search for a gap between two arc lengths (m). If a mapped window stands there, search only its opening."""
        lap = self.course.length / self.course._laps
        windows: Iterator[Opening] = (
            each for each in self.placed.openings if each.mapped and (each.tau - first) % lap <= last - first
        )
        section = CrossSection(query, self.frenet, first, last, self.margin)
        return section.gap(self.corridor, self.min_margin, next(windows, None))

    @staticmethod
    def _nearest_passage(passages: list[Passage], tau: float) -> Passage:
        """Return the passage that is closest to τ."""
        return min(passages, key=lambda passage: max(passage.first - tau, tau - passage.last))

    def _name(self, entry: int) -> str:
        return f"obstacles[{entry}] (a {self.entries[entry].type})" if entry >= 0 else "the ground"

    def _error(self, marks: Array, stretch: tuple[float, float] | Gap, why: str) -> InputError:
        """Return the error for a stretch that cannot be passed. It names the obstacle of the worst near miss there.

        `marks` holds the near misses from `_to_marks`, and `why` is the reason to give in the message.
        """
        within = marks[(stretch[0] <= marks[:, STATION]) & (marks[:, STATION] <= stretch[1])]
        station, _, entry = within[within[:, DISTANCE].argmin()]
        lap = self.course.length / self.course._laps
        fix = "Widen the gap, lead the path through it"
        for opening in (each for each in self.placed.openings if each.entry == entry):
            apart = np.abs((marks[marks[:, ENTRY] == entry, STATION] - opening.tau + lap / 2) % lap - lap / 2)
            if apart.max() > self.corridor:
                why = "the course meets its wall again, away from the opening"
                fix = "Move it, build it from boxes"
        return InputError(
            f"found no way past {self._name(int(entry))}, {max(station, 0):.1f} m along the path: {why}. {fix}, "
            "or remove `adapt` and give the key-frames yourself."
        )

    def _warnings(self, course: Course) -> Iterator[Diagnostic]:
        """Yield warnings about the result: remaining near misses, no change at all, or a changed start or end."""
        mapped = np.array([entry.mapped for entry in self.entries])
        near_misses = self._near_misses(course, mapped, mapped, np.zeros((0, 2)))
        for entry in np.unique(near_misses.entries):
            distance = near_misses.distances[near_misses.entries == entry].min()
            how = f"passes {distance:.2f} m from" if distance > 0 else "runs through"
            message = f"after `adapt` a lane {how} {self._name(entry)}, and at speed it needs {self.margin:.2g} m."
            narrow = entry < 0 or isinstance(self.entries[entry], Window)
            advice = "Widen the opening, or expect hits in wind." if narrow else "The policy must keep clear by itself."
            yield Diagnostic(False, f"{message} {advice}")
        if course is self.course and not len(near_misses.entries):
            yield Diagnostic(False, "`adapt` changes nothing, as the lanes are clear of all that is mapped.")
        for name, tau in (("starts", 0.0), ("ends", course.length)):
            if np.abs(course.shape(tau) - self.course.shape(tau)).max() > 1e-3:
                message = (
                    f"the team {name} in the shape for a gap, as there is no room to change it. Lengthen the path."
                )
                yield Diagnostic(False, message)
