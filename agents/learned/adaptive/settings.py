"""FF-MPCC's problem with gains for each stage. They are parameters, so every solver takes them."""

import dataclasses
import math

import casadi as ca
import numpy as np
from casadi import SX

from ffmpcc_env.compiler import Array, Indices, kernel, subroutine
from ffmpcc_env.core.geometry import clip, lerp, norm, put, subtract, vector
from ffmpcc_env.core.records import Record, Records, dtype_of, field
from ffmpcc_env.core.schema import GRAVITY, OwnObservation
from ffmpcc_env.obstacles.solids import Kind, Obstacle
from ffmpcc_env.vehicle.dynamics import Drone

from ...mpc.additions.problem import FullConstants, FullStage, full_problem
from ...mpc.estimation.actuation import HOVER_THRUST
from ...mpc.estimation.motion_filter import DISTURBANCE, THRUST_FACTOR, MotionFilter
from ...mpc.gains import CONTOURING_GAINS
from ...mpc.model import FIRST_THRUST, PLAN_TIME, PROGRESS_SPEED, STEP
from ...mpc.obstacles.avoidance import CROWD, RESERVE_FROM
from ...solvers.problem import Problem, Square

GAINS = len(CONTOURING_GAINS)


class ScaledStage(FullStage):
    """FF-MPCC's parameters at one stage, and a factor on each gain."""

    factors: Array = field("1", GAINS)


SCALED_STAGE = dtype_of(ScaledStage)


def scaled_problem(step: SX | float = STEP) -> Problem:
    plain, factors = full_problem(step), SX.sym("factors", GAINS)
    gains = ca.vertcat(*(each for each in plain.constants.nonzeros() if each.name().startswith("gains_")))

    def scaled(term: SX | float) -> SX:
        return ca.substitute(SX(term), gains, gains * factors)

    return dataclasses.replace(
        plain,
        parameters=ca.vertcat(plain.parameters, factors),
        squares=[Square(scaled(weight), residual) for weight, residual in plain.squares],
        linear_cost=scaled(plain.linear_cost),
    )


# What the map reads and what it sets. It is linear, and all zeros leave FF-MPCC as it is.
#
# The meaning and the scale of each input and output are part of the weights' format.

INPUTS = (
    "take_off",  # 2 at first, fading within a second
    "roughness",  # how the estimate of the disturbance jitters: about -1.3 in calm air, and 0.7 under `harsh`
    "strength",  # the estimated thrust for each unit of mass: 0 for the nominal, and 1.5 for a tenth more
    "crowd",  # the root of the number of obstacles in sight, over 20
    "later",  # of a stage: from -0.8 at the first to 1.2 after a second
    "load",  # of a stage: its thrust in the last plan, from -2 at hover to 1 at the limit
)
OUTPUTS = (
    *CONTOURING_GAINS,  # of a stage: the logarithm of a factor on each gain
    "reserve",  # of a stage: the part of the thrust beyond hovering that is left for disturbances
    "slack",  # of a stage: the part of the speed cap that is left for catching up
    "margin",  # the logarithm of a factor on `obstacle_margin`
    "swerve",  # the logarithm of a factor on the detour's bandwidth
    "clock",  # the part of its latency that a drone takes for the age of its observation
    "drift",  # the part of the gap between its position and its dead reckoning that it takes for drift
)
LATER, LOAD, BIAS = INPUTS.index("later"), INPUTS.index("load"), len(INPUTS)  # rows of a map; the last is its bias
CONTOUR, FORMATION = OUTPUTS.index("contour"), OUTPUTS.index("formation")
RESERVE, SLACK, MARGIN, SWERVE, CLOCK, DRIFT = range(GAINS, len(OUTPUTS))
LOWEST = np.array([-4.0] * GAINS + [0.0, 0.0, -0.7, -0.3, 0.0, 0.0])
# Sharper swerves than these cost less in a light forest, and end in hits in a dense one.
HIGHEST = np.array([4.0] * GAINS + [0.5, 0.1, 0.7, 0.25, 1.0, 0.6])

TAKE_OFF, RECENT, SETTLING = 0.5, 0.08, 1.0  # s: of the input, the disturbance's mean, and the mean jitter about that
USUAL_JITTER, JITTER_UNIT = 0.25, 0.1  # m/s²


class Jitter(Record):
    """How a drone's estimate of the disturbance has lately moved."""

    recent: Array = field("m/s²", 3)
    size: float = field("m/s²")
    samples: int = field("steps")


JITTER = dtype_of(Jitter)


@subroutine
def _roughness(jitter: Jitter, kalman: MotionFilter, period: float) -> float:
    disturbance = vector(kalman.mean, DISTURBANCE)
    if kalman.samples <= 1 or not math.isfinite(jitter.size):  # the filter has started afresh
        put(jitter.recent, 0, disturbance)
        jitter.size, jitter.samples = 0.0, 0
    jitter.samples += 1
    put(jitter.recent, 0, lerp(vector(jitter.recent), disturbance, min(period / RECENT, 0.5)))
    share = max(period / SETTLING, 1 / jitter.samples)
    jitter.size += share * (norm(subtract(disturbance, vector(jitter.recent))) - jitter.size)
    return clip((jitter.size - USUAL_JITTER) / JITTER_UNIT, -1.5, 1.5)


@kernel
def set_drones(
    rows: Indices,
    own: Records[OwnObservation],
    obstacles: Records[Obstacle],
    filters: Records[MotionFilter],
    jitters: Records[Jitter],
    maps: Array,
    period: float,
    sums: Array,
    settings: Array,
) -> None:
    """Apply each world's map to what holds for a drone's whole horizon. The `settings` are the `sums` within bounds."""
    team = len(sums) // len(maps)
    for index in range(len(rows)):
        row, in_sight = rows[index], 0
        for slot in range(obstacles.shape[1]):
            in_sight += obstacles[index, slot].kind != Kind.EMPTY
        inputs = (
            2 * math.exp(-own[index].time / TAKE_OFF),
            _roughness(jitters[row], filters[row], period),
            clip(15 * (filters[row].mean[THRUST_FACTOR] - 1), -2.0, 2.0),
            math.sqrt(in_sight / CROWD),
        )
        weights = maps[row // team]
        for output in range(sums.shape[1]):
            total = weights[BIAS, output]
            for entry in range(len(inputs)):
                total += inputs[entry] * weights[entry, output]
            sums[row, output], settings[row, output] = total, clip(total, LOWEST[output], HIGHEST[output])


@subroutine
def _at_stage(sums: Array, weights: Array, later: float, load: float, output: int) -> float:
    total = sums[output] + later * weights[LATER, output] + load * weights[LOAD, output]
    return clip(total, LOWEST[output], HIGHEST[output])


@subroutine
def _stiffening(gains: Array, sums: Array, weights: Array) -> float:
    """How many times harder a drone is held to its place. Avoidance must grow with that, or the lane would win."""
    contour, formation = gains[CONTOUR], gains[FORMATION]
    scaled = contour * math.exp(_at_stage(sums, weights, 0.0, 0.0, CONTOUR))
    scaled += formation * math.exp(_at_stage(sums, weights, 0.0, 0.0, FORMATION))
    return float(scaled / (contour + formation)) if scaled > contour + formation else 1.0


@kernel
def set_stages(
    rows: Indices,
    drones: Records[Drone],
    states: Array,
    constants: Records[FullConstants],
    maps: Array,
    sums: Array,
    step: float,
    stages: Records[ScaledStage],
) -> None:
    """Give each stage its gains, and tighten its limits no faster than a plan can follow."""
    team = len(sums) // len(maps)
    for index in range(len(rows)):
        row, given, guess = rows[index], constants[index], states[index]
        weights, spare = maps[row // team], max(drones[row].thrust_limit - HOVER_THRUST, 1.0)
        given.collision_weight *= _stiffening(given.gains, sums[row], weights)
        for k in range(len(guess)):
            stage, time, thrust = stages[index, k], k * step, 0.0
            for rotor in range(4):
                thrust += guess[k, FIRST_THRUST + rotor]
            later = 2 * min(time / PLAN_TIME, 1.0) - 0.8
            load = clip(3 * (thrust - HOVER_THRUST) / spare - 2, -3.0, 1.0)
            for gain in range(GAINS):
                stage.factors[gain] = math.exp(_at_stage(sums[row], weights, later, load, gain))
            reserve = _at_stage(sums[row], weights, later, load, RESERVE) * min(time / RESERVE_FROM, 1.0)
            stage.max_collective_thrust -= reserve * max(stage.max_collective_thrust - given.mass * GRAVITY, 0.0)
            slower = stage.max_progress_speed * (1 - _at_stage(sums[row], weights, later, load, SLACK))
            braking = guess[0, PROGRESS_SPEED] - given.max_progress_acceleration / 2 * time
            stage.max_progress_speed = clip(braking, slower, stage.max_progress_speed)
