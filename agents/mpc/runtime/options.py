"""The options that every MPC policy has."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ffmpcc_env import InputError
from ffmpcc_env.core.records import Records
from ffmpcc_env.files.errors import unknown_name
from ffmpcc_env.files.settings import Count, NonNegative, Positive, Settings

from ...solvers import DEFAULT_SOLVER, SOLVERS
from ..estimation.actuation import MAX_LATENCY
from ..model import STAGES, STEP

FLOAT32_TOLERANCE = 1e-4  # the smallest tolerance that a solver can meet in float32

Latency = Annotated[NonNegative, Field(le=MAX_LATENCY)]


class MpcOptions(Settings):
    """The options of every MPC policy.

    Attributes:
        solver: "simd", "acados" or "casadi". Default: "simd".
        threads: the number of threads that the `simd` solver uses. By default one for each core.
        precision: of `simd`'s arithmetic: "float64", or "float32", whose solutions are checked in float64 and solved
            again if they fail the check. By default "float32", except with a limit from `extend`.
        gains: a dictionary of the gains to change, or the path of a gains file.
        tuner: a function from (observation, look_ahead) to gains by name, called for each drone at every step.
            `look_ahead` is (6, 3): the points of the drone's lane from 1 m to 16 m ahead. By default none.
        estimator: whether Kalman filters estimate the state, the mass, the drag and the wind, and identify the
            response of the motors and of the rate loop.
        latency: the time from a measurement to the effect of the control that is computed from it (s), up to 0.4. By
            default each drone estimates its own in flight.
        stages: the number of stages in the horizon, from 2 to 500. Default: 20.
        stage_time: the duration of each stage (s), from 0.005 to 0.2. Default: 0.05.
        extend: a function that adds cost terms, limits and parameters to an `MpcProblem`. By default none.
    """

    solver: str = DEFAULT_SOLVER
    threads: Count | None = None
    precision: Literal["float32", "float64"] | None = None
    gains: Any = None
    tuner: Any = None
    estimator: bool = True
    latency: Latency | None = None
    stages: Annotated[Count, Field(ge=2, le=500)] = STAGES
    stage_time: Annotated[Positive, Field(ge=0.005, le=0.2)] = STEP
    extend: Any = None


def check_options(options: MpcOptions) -> None:
    """Raise `InputError` for an unknown solver, a precision that the solver lacks, or a tuner that cannot be called."""
    if options.solver not in SOLVERS:
        raise unknown_name("solver", options.solver, SOLVERS)
    if options.precision == "float32" and options.solver != "simd":
        raise InputError(f"the {options.solver} solver computes in float64. Leave out `precision`, or `solver`.")
    if not (options.tuner is None or callable(options.tuner) or hasattr(options.tuner, "schedule")):
        raise InputError("tuner must be a function from (observation, look_ahead) to gains by name.")


def uses_float32(options: MpcOptions, tolerance: float, soft_limits: bool) -> bool:
    """Return whether the `simd` solver is to compute in float32.

    With soft limits the default is float64. float32 solutions would fail their check so often that both versions of the
    solver would have to be compiled.
    """
    if options.precision == "float32" and tolerance < FLOAT32_TOLERANCE:
        raise InputError(f"float32 cannot meet a tolerance below {FLOAT32_TOLERANCE:g}. Leave out `precision`.")
    if options.precision is None:
        return tolerance >= FLOAT32_TOLERANCE and not soft_limits
    return options.precision == "float32"


def options_record(options: MpcOptions, layout: np.dtype[np.void]) -> Records[Any]:
    """Return an array of one record for compiled code. Each field of `layout` gets the option of the same name."""
    return np.array([tuple(getattr(options, name) for name in layout.names or ())], layout)
