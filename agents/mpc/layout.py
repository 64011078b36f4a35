"""The horizon, the augmented state, and the run-time parameters of the optimal control problems."""

from ffmpcc_env.compiling import record
from ffmpcc_env.layout import PLAN_POINTS, PLAN_STEP, STATE_SIZE

# The horizon is the plan that the radio carries.
STAGES = PLAN_POINTS - 1
STEP = PLAN_STEP

# The state: the 13 of the rigid body, then these. The tracking problem ends after the thrusts.
THRUSTS = slice(STATE_SIZE, STATE_SIZE + 4)
FIRST_THRUST, PROGRESS, PROGRESS_SPEED = THRUSTS.start, THRUSTS.stop, THRUSTS.stop + 1
# The input: progress acceleration, then the four thrust rates.
PROGRESS_ACCELERATION, THRUST_RATES = 0, slice(1, 5)

AVOIDED = 2  # neighbours kept clear of at each stage

# The vehicle as the controller believes it to be.
MODEL_FIELDS = {
    "mass": float,
    "arm_length": float,
    "inertia": 3,
    "torque_coefficient": float,
    "drag": 3,
    "disturbance": 3,
    "min_rotor_thrust": float,
    "max_rotor_thrust": float,
    "max_thrust_rate": float,
}

# The limits that change along the horizon.
LIMIT_FIELDS = {"max_rates": 3, "min_collective_thrust": float, "max_collective_thrust": float}

CONTOURING_STAGE = record(
    **LIMIT_FIELDS,
    point=3,
    tangent=3,
    progress=float,
    target=3,
    formation_share=float,
    max_progress_speed=float,
    clear_normals=3 * AVOIDED,
    clear_offsets=AVOIDED,
)
CONTOURING_CONSTANTS = record(
    **MODEL_FIELDS,
    gains=7,
    collision_weight=float,
    max_progress=float,
    max_progress_acceleration=float,
)

TRACKING_STAGE = record(**LIMIT_FIELDS, position=3, velocity=3)
TRACKING_CONSTANTS = record(**MODEL_FIELDS, gains=4)
