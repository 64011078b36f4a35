"""The linear map of `ffmpcc_adaptive`: its inputs, its outputs, and how the outputs change FF-MPCC's problem.

A map is a matrix with a row for each input, a last row of biases, and a column for each output. A map of zeros leaves
FF-MPCC as it is. The order, meaning and scale of the inputs and outputs are part of the weights' file format.

The map is applied in two parts. `apply_drone_inputs` sums the terms that hold for a drone's whole horizon, and
`apply_stage_inputs` adds those that differ from stage to stage.
"""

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

INPUTS = (
    # For a drone's whole horizon.
    "take_off",  # 2 at take-off, decaying within about a second
    "roughness",  # the jitter of the estimated disturbance: about -1.3 in calm air, and 0.7 under `harsh`
    "strength",  # the estimated thrust per unit of mass: 0 for the nominal vehicle, and 1.5 for a tenth more
    "crowd",  # sqrt(the number of obstacles in sight / 20)
    # For each stage.
    "later",  # the stage's time: -0.8 at the first stage, rising to 1.2 after a second
    "load",  # the stage's thrust in the last plan: -2 at hover, and 1 at the limit
)
OUTPUTS = (
    # For each stage.
    *CONTOURING_GAINS,  # the logarithm of a factor on each gain
    "reserve",  # the fraction of the thrust above hovering that the plan leaves for rejecting disturbances
    "slack",  # the fraction of the speed cap that the plan leaves for catching up
    # For a drone's whole horizon.
    "margin",  # the logarithm of a factor on `obstacle_margin`
    "swerve",  # the logarithm of a factor on the bandwidth of the detours round obstacles
    "clock",  # the fraction of the latency that is taken to be sensing delay: see `clock.py`
    "drift",  # the fraction of the position residual that is treated as drift: see `drift.py`
)
GAINS = len(CONTOURING_GAINS)
LATER, LOAD, BIAS = INPUTS.index("later"), INPUTS.index("load"), len(INPUTS)  # rows of a map
CONTOUR, FORMATION = OUTPUTS.index("contour"), OUTPUTS.index("formation")  # columns of a map
RESERVE, SLACK, MARGIN, SWERVE, CLOCK, DRIFT = range(GAINS, len(OUTPUTS))  # and the columns after the gains

# The limits of each output. Sharper swerves would score better in a sparse forest, but collide in a dense one.
LOWEST = np.array([-4.0] * GAINS + [0.0, 0.0, -0.7, -0.3, 0.0, 0.0])
HIGHEST = np.array([4.0] * GAINS + [0.5, 0.1, 0.7, 0.25, 1.0, 0.6])

TAKE_OFF_TIME = 0.5  # s: the time constant of the input `take_off`
DISTURBANCE_TIME = 0.08  # s: the time constant of the disturbance's moving average
JITTER_TIME = 1.0  # s: the time constant of the mean distance from that average, which is the jitter
TYPICAL_JITTER, JITTER_UNIT = 0.25, 0.1  # m/s²: the jitter that gives a `roughness` of 0, and the step that adds 1


class ScaledStage(FullStage):
    """FF-MPCC's parameters at one stage, followed by a factor on each gain."""

    factors: Array = field("1", GAINS)


class Jitter(Record):
    """The moving averages behind one drone's input `roughness`."""

    mean_disturbance: Array = field("m/s²", 3)
    size: float = field("m/s²")  # the mean distance of the estimated disturbance from `mean_disturbance`
    samples: int = field("steps")  # since the averages started


SCALED_STAGE, JITTER = dtype_of(ScaledStage), dtype_of(Jitter)


def scaled_problem(step: SX | float = STEP) -> Problem:
    """Return FF-MPCC's problem with a factor on each gain at each stage, for stages that are `step` seconds apart.

    The factors are ordinary stage parameters, so every solver supports them.
    """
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


@subroutine
def _update_roughness(jitter: Jitter, motion_filter: MotionFilter, period: float) -> float:
    """Update a drone's moving averages by one step, and return its input `roughness`."""
    disturbance = vector(motion_filter.mean, DISTURBANCE)
    if motion_filter.samples <= 1 or not math.isfinite(jitter.size):  # the filter has started again
        put(jitter.mean_disturbance, 0, disturbance)
        jitter.size, jitter.samples = 0.0, 0
    jitter.samples += 1
    mean = lerp(vector(jitter.mean_disturbance), disturbance, min(period / DISTURBANCE_TIME, 0.5))
    put(jitter.mean_disturbance, 0, mean)
    weight = max(period / JITTER_TIME, 1 / jitter.samples)
    jitter.size += weight * (norm(subtract(disturbance, mean)) - jitter.size)
    return clip((jitter.size - TYPICAL_JITTER) / JITTER_UNIT, -1.5, 1.5)


@kernel
def apply_drone_inputs(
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
    """Apply each world's linear map, from `maps`, to the inputs that hold for a drone's whole horizon.

    The outputs go to each drone's row of `sums`, and clipped to their limits to its row of `settings`. `own` and
    `obstacles` have an entry for each of `rows`.
    """
    team = len(sums) // len(maps)
    for index in range(len(rows)):
        row, in_sight = rows[index], 0
        for slot in range(obstacles.shape[1]):
            in_sight += obstacles[index, slot].kind != Kind.EMPTY
        inputs = (  # in the order of `INPUTS`
            2 * math.exp(-own[index].time / TAKE_OFF_TIME),
            _update_roughness(jitters[row], filters[row], period),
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
def _stage_output(sums: Array, weights: Array, later: float, load: float, output: int) -> float:
    """Return the linear map's output number `output` at one stage, clipped to its limits.

    `weights` is the map, `sums` is the drone's result from `apply_drone_inputs`, and `later` and `load` are the stage's
    two `INPUTS`.
    """
    total = sums[output] + later * weights[LATER, output] + load * weights[LOAD, output]
    return clip(total, LOWEST[output], HIGHEST[output])


@subroutine
def _avoidance_factor(gains: Array, sums: Array, weights: Array) -> float:
    """Return the factor, at least 1, by which the map raises the sum of the contour and formation gains.

    The weight of collision avoidance must rise by the same factor, or holding the lane would outweigh it. `weights` is
    the linear map, and `sums` is the drone's result from `apply_drone_inputs`.
    """
    contour, formation = gains[CONTOUR], gains[FORMATION]
    scaled = contour * math.exp(_stage_output(sums, weights, 0.0, 0.0, CONTOUR))
    scaled += formation * math.exp(_stage_output(sums, weights, 0.0, 0.0, FORMATION))
    return float(scaled / (contour + formation)) if scaled > contour + formation else 1.0


@kernel
def apply_stage_inputs(
    rows: Indices,
    drones: Records[Drone],
    states: Array,
    constants: Records[FullConstants],
    maps: Array,
    sums: Array,
    stage_time: float,
    stages: Records[ScaledStage],
) -> None:
    """Set each stage's factors on the gains, tighten its thrust and speed limits, and scale the collision weight.

    The limits tighten gradually along the horizon, so that a plan from the present state can keep them. `states` (the
    solver's initial guess), `constants` and `stages` have an entry for each of `rows`. `maps` has each world's linear
    map, and `sums` comes from `apply_drone_inputs`.
    """
    team = len(sums) // len(maps)
    for index in range(len(rows)):
        row, constant, guess = rows[index], constants[index], states[index]
        weights, spare_thrust = maps[row // team], max(drones[row].thrust_limit - HOVER_THRUST, 1.0)
        constant.collision_weight *= _avoidance_factor(constant.gains, sums[row], weights)
        for k in range(len(guess)):
            stage, time, thrust = stages[index, k], k * stage_time, 0.0
            for rotor in range(4):
                thrust += guess[k, FIRST_THRUST + rotor]
            later = 2 * min(time / PLAN_TIME, 1.0) - 0.8
            load = clip(3 * (thrust - HOVER_THRUST) / spare_thrust - 2, -3.0, 1.0)
            for gain in range(GAINS):
                stage.factors[gain] = math.exp(_stage_output(sums[row], weights, later, load, gain))
            reserve = _stage_output(sums[row], weights, later, load, RESERVE) * min(time / RESERVE_FROM, 1.0)
            stage.max_collective_thrust -= reserve * max(stage.max_collective_thrust - constant.mass * GRAVITY, 0.0)
            with_slack = stage.max_progress_speed * (1 - _stage_output(sums[row], weights, later, load, SLACK))
            after_braking = guess[0, PROGRESS_SPEED] - constant.max_progress_acceleration / 2 * time
            stage.max_progress_speed = clip(after_braking, with_slack, stage.max_progress_speed)
