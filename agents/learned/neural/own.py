"""The inputs that a drone has without its neighbours: its motion, its vehicle, and the course ahead."""

import math
from typing import Any

import numpy as np

from ffmpcc_env.internal import (
    FALLING,
    Array,
    Floats,
    Indices,
    Records,
    add,
    add_scaled,
    kernel,
    put,
    scale,
    subroutine,
    subtract,
    vector,
)

from .inputs import BENDS, OWN_INPUTS, STRETCHES, OwnInputs, as_rows
from .pilots import PILOT, Pilot, errors_of, from_path, orient, to_path
from .routes import CLIMB, SLOPE, STRETCH, STRETCHED, TURNED, Route, lane_at, team_at

CREEP = 0.1  # of the speed cap, added to the pace for looking ahead: a drone at rest still sees its way
BRAKING = 0.7  # of the spare acceleration, with which the team comes to rest at the end
AT_REST = 0.05  # of the speed cap
NUDGE = 1e-4  # m, m/s and m/s²
BEND_EDGES, STRETCH_EDGES = np.array(BENDS), np.array(STRETCHES)


@subroutine
def looking_speed(pilot: Pilot) -> float:
    return math.sqrt(pilot.speed**2 + (CREEP * pilot.cap) ** 2)


@subroutine
def _motion(inputs: OwnInputs, pilot: Pilot, route: Route) -> None:
    offset, slip = errors_of(pilot, route)
    put(inputs.offset, 0, to_path(pilot, offset))
    put(inputs.slip, 0, to_path(pilot, slip))
    put(inputs.axis, 0, to_path(pilot, vector(pilot.axis)))
    put(inputs.tilting, 0, to_path(pilot, vector(pilot.tilting)))
    put(inputs.turning, 0, to_path(pilot, vector(pilot.turning)))
    put(inputs.velocity, 0, to_path(pilot, vector(pilot.velocity)))
    put(inputs.air, 0, to_path(pilot, vector(pilot.air)))
    put(inputs.acceleration, 0, add_scaled(add(FALLING, vector(inputs.air)), vector(inputs.axis), pilot.thrust))
    inputs.thrust, inputs.thrust_limit, inputs.latency = pilot.thrust, pilot.thrust_limit, pilot.latency
    inputs.motor_lag, inputs.loop_lag, inputs.loop_time = pilot.motor_lag, pilot.loop_lag, pilot.loop_time
    inputs.max_rate, inputs.drag[0], inputs.drag[1] = pilot.max_rate, pilot.drag[0], pilot.drag[1]
    inputs.speed, inputs.pace_change, inputs.spare, inputs.cap = pilot.speed, pilot.pace_change, pilot.spare, pilot.cap
    inputs.drag_use = pilot.drag[0] * pilot.cap / pilot.spare
    inputs.clutter = pilot.clutter


@subroutine
def _lane(inputs: OwnInputs, pilot: Pilot, route: Route) -> None:
    speed, before = looking_speed(pilot), lane_at(route, pilot.drone, SLOPE, pilot.tau)
    put(inputs.slope, 0, to_path(pilot, before))
    put(inputs.push, 0, scale(vector(inputs.slope), pilot.pace_change))
    for k in range(len(BEND_EDGES) - 1):
        after = lane_at(route, pilot.drone, SLOPE, pilot.tau + speed * BEND_EDGES[k + 1])
        bend = scale(subtract(after, before), speed / (BEND_EDGES[k + 1] - BEND_EDGES[k]))
        put(inputs.bends[k], 0, to_path(pilot, bend))
        before = after


@subroutine
def _course(inputs: OwnInputs, pilot: Pilot, route: Route) -> None:
    """These are the same for every drone at the same τ and pace, so a team stays in step with little to say."""
    speed, tau, stretch = looking_speed(pilot), pilot.tau, team_at(route, STRETCH, pilot.tau)
    stretched, turned = team_at(route, STRETCHED, tau), team_at(route, TURNED, tau)
    left = team_at(route, STRETCHED, pilot.length) - stretched
    stopping = math.sqrt(2 * BRAKING * pilot.spare * max(left, 0.0) + (AT_REST * pilot.cap) ** 2)
    inputs.use, inputs.haste = pilot.speed * stretch / pilot.cap - 1, (pilot.speed * stretch - stopping) / pilot.cap
    inputs.left = left / pilot.cap
    inputs.climbs[0], inputs.climbs[1] = team_at(route, CLIMB, tau), team_at(route, CLIMB, tau + speed / 2)
    for k in range(len(STRETCH_EDGES) - 1):
        there, frequency = tau + speed * STRETCH_EDGES[k + 1], 1 / (STRETCH_EDGES[k + 1] - STRETCH_EDGES[k])
        next_stretched, next_turned = team_at(route, STRETCHED, there), team_at(route, TURNED, there)
        inputs.uses[k] = (next_stretched - stretched) * frequency / pilot.cap - 1
        inputs.turns[k] = (next_turned - turned) * frequency * speed / pilot.spare
        stretched, turned = next_stretched, next_turned


@kernel
def _describe(rows: Indices, pilots: Records[Pilot], table: Array, inputs: Records[OwnInputs]) -> None:
    for index in range(len(rows)):
        pilot = pilots[rows[index]]
        route = Route(table, pilot.first, pilot.last, pilot.last / pilot.length)
        _motion(inputs[index], pilot, route)
        _lane(inputs[index], pilot, route)
        _course(inputs[index], pilot, route)


@kernel
def _differentiate(pilots: Records[Pilot], table: Array, spare: Any, inputs: Array, slopes: Floats) -> None:
    pilot, nudged, numbers = spare[0][0], spare[1][0], spare[2][0]
    for row in range(len(pilots)):
        route = Route(table, pilots[row].first, pilots[row].last, pilots[row].last / pilots[row].length)
        for entry in range(3):
            spare[0][0] = pilots[row]
            pilot.tau += NUDGE * (entry == 0)
            pilot.speed += NUDGE * (entry == 1)
            pilot.pace_change += NUDGE * (entry == 2)
            orient(pilot, route)
            _motion(nudged, pilot, route)
            _lane(nudged, pilot, route)
            _course(nudged, pilot, route)
            for column in range(len(numbers)):
                slopes[row, entry, column] = (numbers[column] - inputs[row, column]) / NUDGE
            slopes[row, entry, len(numbers)] = to_path(pilots[row], from_path(pilot, (1.0, 0.0, 0.0)))[1] / NUDGE


def pace_slopes(pilots: Records[Pilot], table: Array, inputs: Array) -> Floats:
    """For training: the derivatives of every pilot's `inputs`, and last of its frame's heading, by τ, its speed and its
    acceleration. The shape is (pilots, 3, inputs + 1)."""
    slopes, nudged = np.empty((len(pilots), 3, inputs.shape[1] + 1), np.float32), np.empty(1, OWN_INPUTS)
    _differentiate(pilots, table, (np.empty(1, PILOT), nudged, as_rows(nudged)), inputs, slopes)
    return slopes


def own_inputs(rows: Indices, pilots: Records[Pilot], table: Array) -> Array:
    inputs = np.empty(len(rows), OWN_INPUTS)
    _describe(rows, pilots, table, inputs)
    return as_rows(inputs)
