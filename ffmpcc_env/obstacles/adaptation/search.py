"""`formation.adapt`: the key-frames that take a team through what is mapped.

Each round measures the lanes as they are. Where one is too near an obstacle, that stretch of the path becomes a gap to
pass; where two are too near each other, the passage takes more care. Only lanes that were measured clear are returned.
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
from ...course.validation import LEAST_HEIGHT, Diagnostic, closest_approach, course_errors, lowest_point
from ...files.errors import InputError
from ...vehicle.parameters import Vehicle, size_factor
from ..placing import Opening, place
from ..settings import ObstacleSettings, Window
from ..validation import LEAST_ROOM
from .gaps import Section, Solids, small_ones
from .passages import CARES, STEP, Gap, Passage, Team, changed_spans, closest_between, keyframes_for, plan_passages

MARGIN = 0.6  # metres between a drone and an obstacle, for the paper's vehicle
SLACK = 0.1  # of a margin or a spacing, which key-frames and transitions may take
SIDESTEP = 0.6  # of the corridor: a drone can simply fly round what takes no more
MOST_ROUNDS = 30


ROOM = 1.1  # metres between two drones beyond the collision distance, for the paper's vehicle
EFFORT = 0.35  # of the weakest vehicle's level acceleration. The rest is for bends, drag and wind.


class Adapted(NamedTuple):
    formation: Formation
    warnings: tuple[Diagnostic, ...]


class Scrapes(NamedTuple):
    """Pieces of lanes that are too near an obstacle."""

    points: Array
    taus: Array
    distances: Array
    entries: Indices


def adapted(
    course: Course,
    obstacles: tuple[ObstacleSettings, ...],
    vehicles: Sequence[Vehicle],
    corridor: float,
    collision_distance: float,
) -> Adapted:
    """`course` has the key-frames as they were given."""
    if not any(each.mapped for each in obstacles):
        raise InputError(
            "formation.adapt: has nothing to adapt to, as no obstacle is mapped. Give those that the team is to pass "
            "`mapped: true`, or set `adapt: false`."
        )
    size = size_factor(vehicles)
    for diagnostic in course_errors(course, collision_distance, size):
        raise InputError(diagnostic.message)
    level = min(math.sqrt((each.thrust_limit / each.mass) ** 2 - GRAVITY**2) for each in vehicles)
    spacing = max(collision_distance, *(each.span for each in vehicles)) + ROOM * size
    team = Team(size, spacing, min(each.max_speed for each in vehicles), EFFORT * level)
    try:
        return adapt(course, obstacles, corridor, collision_distance / 2, team)
    except InputError as error:
        place = "" if str(error).startswith("obstacles") else "formation.adapt: "
        raise InputError(f"{place}{error}") from None


@functools.lru_cache(maxsize=32)
def adapt(course: Course, entries: tuple[ObstacleSettings, ...], corridor: float, radius: float, team: Team) -> Adapted:
    """`course` has the user's key-frames, and `radius` is a drone's."""
    team = team._replace(spacing=min(team.spacing, closest_approach(course, between_keyframes=False)[0]))
    search = _Search(course, entries, corridor, radius, team)
    mapped = np.array([entry.mapped for entry in entries])
    width, largest = 2 * np.linalg.norm(course._keyframe_offsets, axis=2).max(), SIDESTEP * corridor - search.margin
    lone, avoidable = small_ones(search.placed, len(entries), largest, 2 * search.margin, width + 2 * search.margin)
    if avoidable.any():
        try:
            return search.run(mapped & ~lone, mapped, may_swerve=False)
        except InputError:
            pass  # such as in a mapped forest, which the drones pass better one by one
    return search.run(mapped & ~avoidable, mapped & ~avoidable, may_swerve=True)


class _Search:
    def __init__(
        self, course: Course, entries: tuple[ObstacleSettings, ...], corridor: float, radius: float, team: Team
    ) -> None:
        self.course, self.entries, self.corridor, self.team, self.frenet = (
            course,
            entries,
            corridor,
            team,
            FrenetFrame(course),
        )
        self.margin, self.placed = radius + MARGIN * team.size, place(entries, course, corridor)
        self.least = min(max((1 + LEAST_ROOM) * radius, self.margin / 4), self.margin)
        # Lanes that the user has put lower than the margin may stay so.
        self.ground = self.margin / min(self.margin, max(lowest_point(course)[0], LEAST_HEIGHT * team.size))

    def run(self, always: Mask, where_changed: Mask, *, may_swerve: bool) -> Adapted:
        """The masks say, by entry, what all lanes must clear, and what they must where they are not the user's."""
        solids, course, length = Solids(self.placed, where_changed, self.ground), self.course, self.course.length
        marks: Array = np.zeros((0, 3))  # where lanes have been too near something: the station, distance and entry
        setbacks: list[float] = []  # the station of a gap, for each time that its passage failed
        gaps: list[Gap] = []
        passages: list[Passage] = []
        find = functools.cache(functools.partial(self._gap, solids))
        for _ in range(MOST_ROUNDS):
            spans = length * np.reshape(changed_spans(passages, length), (-1, 2))
            found = self._marks(self._scrapes(course, always, where_changed, spans), gaps)
            failed = [self._nearest(passages, tau) for tau in self._conflicts(course, spans)]
            marks = np.concatenate([marks, found])
            gaps, needed = self._gaps(marks, find)
            margins = np.array([gap.margin for gap in gaps])[np.searchsorted([gap.last for gap in gaps], found[:, 0])]
            scraped = found[found[:, 1] < (1 - SLACK) * margins, 0]
            if not failed and not len(scraped):
                return Adapted(course._formation.replace(adapt=False), tuple(self._warnings(course)))
            if [gap[:2] for gap in needed] != [gap[:2] for passage in passages for gap in passage.gaps]:
                failed = []  # they are measured again, in the passages as they become
            else:
                failed += [self._nearest(passages, station) for station in np.unique(scraped.round())]
            for passage in dict.fromkeys(failed):
                worst = max(passage.gaps, key=lambda gap: gap.care)
                if worst.care + 1 == len(CARES):
                    raise self._refusal(marks, worst, "even in single file, lanes come too near it or each other")
                setbacks.append((worst.first + worst.last) / 2)
            cares = [min(sum(gap.first <= at <= gap.last for at in setbacks), len(CARES) - 1) for gap in needed]
            needed = [gap._replace(care=care) for gap, care in zip(needed, cares, strict=True)]
            passages = plan_passages(needed, self.frenet, self.team)
            if not may_swerve and any(passage.swerves(self.team) for passage in passages):
                break
            course = self._course(passages)
        raise self._refusal(marks, gaps[-1], "each way past it leads into another obstacle")

    def _course(self, passages: list[Passage]) -> Course:
        if not passages:
            return self.course
        frames = keyframes_for(passages, self.frenet, self.team, self.course._formation)
        if len(frames) > MAX_KEYFRAMES:
            raise InputError(
                f"the gaps take {len(frames):,} key-frames, and the limit is {MAX_KEYFRAMES:,}. Map fewer obstacles, "
                "or give fewer laps, gentler bends or a smaller team."
            )
        return build_course(self.course._path, Formation(keyframes=tuple(frames), drones=self.course.drones))

    def _scrapes(self, course: Course, always: Mask, where_changed: Mask, spans: Array) -> Scrapes:
        placed = self.placed if course is self.course else place(self.entries, course, self.corridor)
        pieces = []
        for lane, length in zip(course._lanes, course.lane_lengths, strict=True):
            count = min(math.ceil(length / (STEP * self.team.size)) + 1, len(lane))
            knots = lane[np.linspace(0, len(lane) - 1, count).round().astype(int)]
            pieces.append(np.stack([knots[:-1], knots[1:]]))
        starts, ends = np.concatenate(pieces, axis=1)
        changed = np.searchsorted(spans.ravel(), starts[:, TAU], side="right") % 2 == 1
        distances, entries = np.zeros(len(starts)), np.zeros(len(starts), np.int64)
        for part, by_entry in ((changed, where_changed), (~changed, always)):
            solids = Solids(placed, by_entry, self.ground)
            distances[part], entries[part] = solids.distances(starts[part, POINT], ends[part, POINT])
        near = distances < (1 - SLACK) * self.margin
        middles = (starts[near] + ends[near]) / 2
        return Scrapes(middles[:, POINT], middles[:, TAU], distances[near], entries[near])

    def _marks(self, scrapes: Scrapes, gaps: list[Gap]) -> Array:
        """Until a window is a gap it is marked at its opening, wherever lanes meet its wall: that follows them."""
        stations, lap = self.frenet.stations(scrapes.points, scrapes.taus), self.course.length / self.course._laps
        for opening in self.placed.openings:
            on_wall = np.flatnonzero(scrapes.entries == opening.entry)
            laps = np.clip(((stations[on_wall] - opening.tau) / lap).round(), 0, self.course._laps - 1)
            for at in np.unique(opening.tau + lap * laps):
                if not any(gap.first <= at <= gap.last for gap in gaps):
                    stations[on_wall[opening.tau + lap * laps == at]] = at
        return np.column_stack([stations, scrapes.distances, scrapes.entries])

    def _conflicts(self, course: Course, spans: Array) -> Iterator[float]:
        """The τ of each place where two lanes are too near, and nearer than the user's own are on that stretch."""
        for first, last in spans:
            own, new = (
                np.union1d([first, last], np.clip(each._keyframe_taus, first, last)) for each in (self.course, course)
            )
            least = (1 - SLACK) * min(self.team.spacing, closest_between(self.course.shape(own)).min())
            yield from ((new[:-1] + new[1:]) / 2)[closest_between(course.shape(new)) < least - 1e-3 * self.team.size]

    def _gaps(self, marks: Array, find: "functools._lru_cache_wrapper[Gap | None]") -> tuple[list[Gap], list[Gap]]:
        """All the gaps, and those among them that leave more room than the lanes have had there."""
        marks, reach = marks[marks[:, 0].argsort()], self.margin + STEP * self.team.size
        gaps, needed = [], []
        for run in np.split(marks, np.flatnonzero(np.diff(marks[:, 0]) > 2 * reach) + 1) if len(marks) else ():
            first, last = float(run[0, 0] - reach), float(run[-1, 0] + reach)
            if (gap := find(first, last)) is None:
                why = f"there is no gap of {2 * self.least:.2g} m that runs along the path there"
                raise self._refusal(marks, (first, last), why)
            gaps.append(gap)
            if run[:, 1].min() < (1 - SLACK) * gap.margin:
                needed.append(gap)
        return gaps, needed

    def _gap(self, solids: Solids, first: float, last: float) -> Gap | None:
        lap = self.course.length / self.course._laps
        windows: Iterator[Opening] = (
            each for each in self.placed.openings if each.mapped and (each.tau - first) % lap <= last - first
        )
        return Section(solids, self.frenet, first, last, self.margin).gap(
            self.corridor, self.least, next(windows, None)
        )

    @staticmethod
    def _nearest(passages: list[Passage], tau: float) -> Passage:
        return min(passages, key=lambda passage: max(passage.first - tau, tau - passage.last))

    def _name(self, entry: int) -> str:
        return f"obstacles[{entry}] (a {self.entries[entry].type})" if entry >= 0 else "the ground"

    def _refusal(self, marks: Array, stretch: tuple[float, float] | Gap, why: str) -> InputError:
        within = marks[(stretch[0] <= marks[:, 0]) & (marks[:, 0] <= stretch[1])]
        station, _, entry = within[within[:, 1].argmin()]
        lap, fix = self.course.length / self.course._laps, "Widen the gap, lead the path through it"
        for opening in (each for each in self.placed.openings if each.entry == entry):
            apart = np.abs((marks[marks[:, 2] == entry, 0] - opening.tau + lap / 2) % lap - lap / 2)
            if apart.max() > self.corridor:
                why, fix = "the course meets its wall again, away from the opening", "Move it, build it from boxes"
        return InputError(
            f"found no way past {self._name(int(entry))}, {max(station, 0):.1f} m along the path: {why}. {fix}, "
            "or remove `adapt` and give the key-frames yourself."
        )

    def _warnings(self, course: Course) -> Iterator[Diagnostic]:
        mapped = np.array([entry.mapped for entry in self.entries])
        scrapes = self._scrapes(course, mapped, mapped, np.zeros((0, 2)))
        for entry in np.unique(scrapes.entries):
            distance = scrapes.distances[scrapes.entries == entry].min()
            how = f"passes {distance:.2f} m from" if distance > 0 else "runs through"
            message = f"after `adapt` a lane {how} {self._name(entry)}, and at speed it needs {self.margin:.2g} m."
            narrow = entry < 0 or isinstance(self.entries[entry], Window)
            advice = "Widen the opening, or expect hits in wind." if narrow else "The policy must keep clear by itself."
            yield Diagnostic(False, f"{message} {advice}")
        if course is self.course and not len(scrapes.entries):
            yield Diagnostic(False, "`adapt` changes nothing, as the lanes are clear of all that is mapped.")
        for name, tau in (("starts", 0.0), ("ends", course.length)):
            if np.abs(course.shape(tau) - self.course.shape(tau)).max() > 1e-3:
                message = (
                    f"the team {name} in the shape for a gap, as there is no room to change it. Lengthen the path."
                )
                yield Diagnostic(False, message)
