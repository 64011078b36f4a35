"""When a logged team sets off: after its wait, and before it has visibly moved."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import Array, Indices, Mask
from ..core.schema import CONTROL_PERIOD
from ..scenario.scenario import Scenario
from .formats.reader import Track

NO_WAIT = 0.2  # seconds: a team that sets off this soon after its log begins set off when it began
SLOW, QUIET, STILL = 0.1, 0.01, 0.005  # of the speed with which it leaves the start
STATIONS = 8  # steps along the course up to the commit distance
LEG_SAMPLES = 400


class Visit(NamedTuple):
    """The team's stay at the start, in the log's seconds."""

    came: float
    left: float
    away: float  # when it is plainly under way


def start_radius(scenario: Scenario) -> float:
    """How near the start of its lane a drone is at the start."""
    rules = scenario.rules
    return min(rules.corridor, max(2 * rules.arrival_radius, 5 * scenario.conditions.start_offset))


def team_at(tracks: Sequence[Track], times: Array) -> Array:
    """(times, drones, 3), on straight lines between the samples."""
    return np.array([[np.interp(times, each.times, axis) for axis in each.points.T] for each in tracks]).transpose(
        2, 0, 1
    )


def commit_distance(scenario: Scenario) -> float:
    """How far along the centre path a team has plainly set off, in metres.

    It is at most a third of the first leg, which ends where the course stops leading away from its start. So it
    shrinks with the course, and a team that cuts the first turn still gets there.
    """
    course, most = scenario.course, 4 * start_radius(scenario)
    taus = np.linspace(0, min(course.length, 3 * most), LEG_SAMPLES)
    distance = np.linalg.norm(course.places(taus) - course.places(0.0), axis=-1).mean(axis=1)
    farthest = np.maximum.accumulate(distance)
    turned_back = (distance < 0.75 * farthest) & (farthest > farthest[-1] / 8)  # jitter at the start is no leg
    reach = farthest[turned_back.argmax() if turned_back.any() else -1]
    return float(taus[np.argmax(distance >= 0.95 * reach)] / 0.95 / 3)


def find_visits(scenario: Scenario, tracks: Sequence[Track]) -> list[Visit]:
    """The stays at the start at which the flight may begin, the likeliest first, if the team is ever there.

    The likeliest is the first from which the team flies along the course. An earlier departure, from farther off but
    within the corridor, comes next. If the team never flies along the course, the longest stay is the only one.
    """
    course, rules, stamps = scenario.course, scenario.rules, np.concatenate([track.times for track in tracks])
    times = np.unique(np.round(stamps / CONTROL_PERIOD)) * CONTROL_PERIOD
    team = team_at(tracks, times)
    distance = np.linalg.norm(team - course.places(0.0), axis=-1).max(axis=1)
    if not distance.min() <= rules.corridor:
        return []
    radius, commit = max(start_radius(scenario), distance.min() + rules.arrival_radius), commit_distance(scenario)
    station, apart = _nearest_station(team, course.places(np.linspace(0, 3 * commit, 3 * STATIONS + 1)))
    under_way, behind = (station >= STATIONS) & (apart < rules.corridor), station <= STATIONS // 4

    def visit(came: int, left: int) -> Visit:
        gone = np.linalg.norm(team[left:] - team[left], axis=-1).max(axis=1) > min(radius, commit) / 3
        return Visit(times[came], times[left], times[left + (gone.argmax() if gone.any() else len(gone) - 1)])

    near, wide = (_stay_before(behind & (distance <= most), under_way) for most in (radius, rules.corridor))
    if near and wide and wide[1] < near[0] and under_way[wide[1] : near[0]].any():
        return [visit(*near), visit(*wide)]
    if found := near or wide:
        return [visit(*found)]
    return [visit(*max(_runs(distance <= radius).tolist(), key=lambda run: times[run[1]] - times[run[0]]))]


def _nearest_station(team: Array, stations: Array) -> tuple[Indices, Array]:
    """For each sample, the index of the (drones, 3) station that the team is nearest to, and its mean distance."""
    nearest, least = np.zeros(len(team), np.int64), np.full(len(team), np.inf)
    for index, places in enumerate(stations):
        apart = np.linalg.norm(team - places, axis=-1).mean(axis=1)
        nearest[apart < least], least = index, np.minimum(least, apart)
    return nearest, least


def _runs(holds: Mask) -> Indices:
    """The first and the last index of each run of true values, as (runs, 2)."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False))
    return np.column_stack([edges[::2], edges[1::2] - 1])


def _stay_before(at_start: Mask, under_way: Mask) -> tuple[int, int] | None:
    """The first and the last sample of the last stay at the start before the team first gets under way from there."""
    onward = under_way & np.logical_or.accumulate(at_start)
    if not onward.any():
        return None
    came, left = _runs(at_start[: onward.argmax()])[-1]
    return int(came), int(left)


def moment_of_departure(times: Array, team: Array, starts: Array, came: float) -> float:
    """From smooth positions at equal intervals, which end when the team is under way.

    A quadrotor must tilt before it moves, so its speed first grows with the square of the time. It then takes as long
    to reach any low speed as to go from that to four times as much, which dates the start from above the noise.
    """
    velocity = np.gradient(team, times, axis=0)
    onward = np.sum(velocity * velocity[-1], axis=(1, 2)) / max(np.sum(velocity[-1] ** 2), 1e-12)
    speed = np.linalg.norm(velocity, axis=-1).mean(axis=1)

    def passed(values: Array, level: float) -> float | None:
        """When the values rose through the level for the last time."""
        below = np.flatnonzero(values[:-1] <= level)
        span = slice(below[-1], below[-1] + 2) if below.size else None
        return None if span is None else float(np.interp(level, values[span], times[span]))

    slow, brisk = passed(onward, SLOW), passed(onward, 4 * SLOW)
    if slow is None or brisk is None or slow < came - NO_WAIT:  # a flying start
        distance = np.linalg.norm(team - starts, axis=-1).mean(axis=1)
        moment = float(times[np.where(times >= came - NO_WAIT, distance, np.inf).argmin()])
    else:
        moment, rise = 2 * slow - brisk, brisk - slow
        waiting = speed[(times > moment - rise - 1) & (times < moment - rise)]
        level = max(STILL * speed[-1], 2 * float(np.median(waiting)) if waiting.size else 0.0)
        first, second = passed(speed, level), passed(speed, 4 * level)
        if level < QUIET * speed[-1] and first is not None and second is not None:
            moment = max(2 * first - second, moment - rise)
    return float(times[0]) if moment < times[0] + NO_WAIT else moment
