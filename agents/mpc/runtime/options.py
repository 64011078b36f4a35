"""The options that every MPC agent has."""

from typing import Annotated, Any, Literal

from pydantic import Field

from ffmpcc_env import InputError
from ffmpcc_env.files.errors import unknown_name
from ffmpcc_env.files.settings import Count, NonNegative, Positive, Settings

from ...solvers import DEFAULT_SOLVER, SOLVERS
from ..estimation.actuation import MAX_LATENCY
from ..model import STAGES, STEP

FINEST_IN_FLOATS = 1e-4  # of a solver's tolerance

Latency = Annotated[NonNegative, Field(le=MAX_LATENCY)]


class MpcOptions(Settings):
    """The options of every MPC agent.

    Attributes:
        solver: "simd", "acados" or "casadi". Default: "simd".
        threads: for `simd`; by default one for each core.
        precision: of `simd`'s arithmetic: "float64", or "float32", whose answers are checked in float64 and solved
            again if they miss. By default "float32", except with a limit from `extend`.
        gains: a table of those to change, or the path of a gains file.
        tuner: a function from (observation, look_ahead) to gains by name, called at every step; by default none.
        estimator: whether Kalman filters estimate the state, mass, drag and wind, and how the motors and the rate loop
            answer.
        latency: from a measurement to the effect of the control that answers it (s), up to 0.4. By default each drone
            estimates its own in flight.
        stages: of the horizon, from 2 to 500. Default: 20.
        stage_time: the length of each (s), from 0.005 to 0.2. Default: 0.05.
        extend: a function that adds cost terms, limits and parameters to an `MpcProblem`; by default none.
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
    if options.solver not in SOLVERS:
        raise unknown_name("solver", options.solver, SOLVERS)
    if options.precision == "float32" and options.solver != "simd":
        raise InputError(f"the {options.solver} solver computes in float64. Leave out `precision`, or `solver`.")
    if not (options.tuner is None or callable(options.tuner) or hasattr(options.tuner, "schedule")):
        raise InputError("tuner must be a function from (observation, look_ahead) to gains by name.")


def in_floats(options: MpcOptions, tolerance: float, soft_limits: bool) -> bool:
    """With a soft limit, floats miss often enough that doubles would be compiled as well."""
    if options.precision == "float32" and tolerance < FINEST_IN_FLOATS:
        raise InputError(f"float32 cannot meet a tolerance below {FINEST_IN_FLOATS:g}. Leave out `precision`.")
    if options.precision is None:
        return tolerance >= FINEST_IN_FLOATS and not soft_limits
    return options.precision == "float32"
