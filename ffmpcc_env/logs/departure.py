"""Finding the time at which a logged team starts its flight.

A log usually begins with a take-off and a wait. `find_visits` finds roughly when the team is at the start of the
course, and `departure_time` then estimates when it begins to accelerate, which is before it has visibly moved.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import Array, Indices, Mask
from ..core.schema import CONTROL_PERIOD
from ..scenario.scenario import Scenario
from .formats.reader import Track

NO_WAIT = 0.2  # a departure this soon (s) after the log begins is moved to the log's beginning
SLOW, QUIET, STILL = 0.1, 0.01, 0.005  # speed thresholds, as fractions of the speed at which the team leaves the start
CHECKPOINTS = 8  # the number of checkpoints between the start and the commit distance
LEG_SAMPLES = 400  # samples of the course in which the end of its first leg is searched for


class Visit(NamedTuple):
    """A period that the team spends at the start of the course. Times are in seconds on the log's clock."""

    came: float
    left: float
    away: float  # when it has clearly moved away


def start_radius(scenario: Scenario) -> float:
    """Return the distance (m) from the start of its lane within which a drone counts as being at the start."""
    rules = scenario.rules
    return min(rules.corridor, max(2 * rules.arrival_radius, 5 * scenario.conditions.start_offset))


def team_at(tracks: Sequence[Track], times: Array) -> Array:
    """Return the team's positions at `times` as (times, drones, 3), by linear interpolation."""
    return np.array([[np.interp(times, each.times, axis) for axis in each.points.T] for each in tracks]).transpose(
        2, 0, 1
    )


def commit_distance(scenario: Scenario) -> float:
    """Return the distance (m) along the centre path after which the team has clearly begun the course.

    It is at most a third of the first leg, which ends where the course stops leading away from its start. So it is
    shorter on a small course, and a team that cuts the first turn still reaches it.
    """
    course, most = scenario.course, 4 * start_radius(scenario)
    taus = np.linspace(0, min(course.length, 3 * most), LEG_SAMPLES)
    distance = np.linalg.norm(course.places(taus) - course.places(0.0), axis=-1).mean(axis=1)
    farthest = np.maximum.accumulate(distance)
    turned_back = (distance < 0.75 * farthest) & (farthest > farthest[-1] / 8)  # ignore jitter near the start
    reach = farthest[turned_back.argmax() if turned_back.any() else -1]
    return float(taus[np.argmax(distance >= 0.95 * reach)] / 0.95 / 3)


def find_visits(scenario: Scenario, tracks: Sequence[Track]) -> list[Visit]:
    """Return the visits to the start from which the flight may begin, with the most likely first.

    The most likely is the first visit after which the team flies along the course. It may be followed by an earlier
    departure from farther away, but within the corridor. If the team never flies along the course, the longest visit is
    returned. If it is never near the start, the list is empty.
    """
    course, rules, stamps = scenario.course, scenario.rules, np.concatenate([track.times for track in tracks])
    times = np.unique(np.round(stamps / CONTROL_PERIOD)) * CONTROL_PERIOD
    team = team_at(tracks, times)
    distance = np.linalg.norm(team - course.places(0.0), axis=-1).max(axis=1)
    if not distance.min() <= rules.corridor:
        return []
    radius, commit = max(start_radius(scenario), distance.min() + rules.arrival_radius), commit_distance(scenario)
    checkpoint, apart = _nearest_checkpoint(team, course.places(np.linspace(0, 3 * commit, 3 * CHECKPOINTS + 1)))
    under_way, behind = (checkpoint >= CHECKPOINTS) & (apart < rules.corridor), checkpoint <= CHECKPOINTS // 4

    def visit(came: int, left: int) -> Visit:
        gone = np.linalg.norm(team[left:] - team[left], axis=-1).max(axis=1) > min(radius, commit) / 3
        return Visit(times[came], times[left], times[left + (gone.argmax() if gone.any() else len(gone) - 1)])

    near, wide = (_stay_before(behind & (distance <= most), under_way) for most in (radius, rules.corridor))
    if near and wide and wide[1] < near[0] and under_way[wide[1] : near[0]].any():
        return [visit(*near), visit(*wide)]
    if found := near or wide:
        return [visit(*found)]
    return [visit(*max(_runs(distance <= radius).tolist(), key=lambda run: times[run[1]] - times[run[0]]))]


def _nearest_checkpoint(team: Array, checkpoints: Array) -> tuple[Indices, Array]:
    """Return, for each sample, the index of the nearest checkpoint and the drones' mean distance from it (m).

    `team` is (samples, drones, 3), and `checkpoints` is (checkpoints, drones, 3).
    """
    nearest, least = np.zeros(len(team), np.int64), np.full(len(team), np.inf)
    for index, places in enumerate(checkpoints):
        apart = np.linalg.norm(team - places, axis=-1).mean(axis=1)
        nearest[apart < least], least = index, np.minimum(least, apart)
    return nearest, least


def _runs(holds: Mask) -> Indices:
    """Return the first and the last index of each run of true values, as (runs, 2)."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False))
    return np.column_stack([edges[::2], edges[1::2] - 1])


def _stay_before(at_start: Mask, under_way: Mask) -> tuple[int, int] | None:
    """Return the first and last sample of the team's last stay at the start before it first gets under way, or None.

    The masks say for each sample whether the team is at the start, and whether it is flying along the course.
    """
    onward = under_way & np.logical_or.accumulate(at_start)
    if not onward.any():
        return None
    came, left = _runs(at_start[: onward.argmax()])[-1]
    return int(came), int(left)


def departure_time(times: Array, team: Array, starts: Array, came: float) -> float:
    """Estimate the time (s) at which the team begins to move.

    `team` holds smoothed (times, drones, 3) positions at equally spaced `times`, which end when the team is under way.
    `starts` holds the starts of the lanes, and `came` is when the team reached them.

    A quadrotor must tilt before it moves, so its speed first grows with the square of the time. It therefore takes as
    long to reach any low speed as to go from that speed to four times as much. This lets us extrapolate back to the
    start from two speeds that are both above the noise.
    """
    velocity = np.gradient(team, times, axis=0)
    onward = np.sum(velocity * velocity[-1], axis=(1, 2)) / max(np.sum(velocity[-1] ** 2), 1e-12)
    speed = np.linalg.norm(velocity, axis=-1).mean(axis=1)

    def crossing_time(values: Array, level: float) -> float | None:
        """Return the time at which `values` last rose through `level`, or None if they were never below it."""
        below = np.flatnonzero(values[:-1] <= level)
        span = slice(below[-1], below[-1] + 2) if below.size else None
        return None if span is None else float(np.interp(level, values[span], times[span]))

    slow, fast = crossing_time(onward, SLOW), crossing_time(onward, 4 * SLOW)
    if slow is None or fast is None or slow < came - NO_WAIT:  # the team passes the start without stopping
        distance = np.linalg.norm(team - starts, axis=-1).mean(axis=1)
        moment = float(times[np.where(times >= came - NO_WAIT, distance, np.inf).argmin()])
    else:
        moment, rise = 2 * slow - fast, fast - slow
        waiting = speed[(times > moment - rise - 1) & (times < moment - rise)]
        level = max(STILL * speed[-1], 2 * float(np.median(waiting)) if waiting.size else 0.0)
        first, second = crossing_time(speed, level), crossing_time(speed, 4 * level)
        if level < QUIET * speed[-1] and first is not None and second is not None:
            moment = max(2 * first - second, moment - rise)
    return float(times[0]) if moment < times[0] + NO_WAIT else moment
