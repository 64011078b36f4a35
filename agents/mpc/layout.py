"""The horizon, the augmented state, and the run-time parameters of the optimal control problems."""

from ffmpcc_env import Vehicle
from ffmpcc_env.internal import PLAN_POINTS, PLAN_STEP, STATE_SIZE, Array, Record, dtype_of, field

# The default horizon is the plan that the radio carries. The gains are for stages of this length.
STAGES = PLAN_POINTS - 1
STEP = PLAN_STEP
PLAN_TIME = (PLAN_POINTS - 1) * PLAN_STEP

# The state: the 13 of the rigid body, then these. The tracking problem ends after the thrusts.
THRUSTS = slice(STATE_SIZE, STATE_SIZE + 4)
FIRST_THRUST, PROGRESS, PROGRESS_SPEED = THRUSTS.start, THRUSTS.stop, THRUSTS.stop + 1
# The input: progress acceleration, then the four thrust rates.
PROGRESS_ACCELERATION, THRUST_RATES = 0, slice(1, 5)

HOVER_THRUST = Vehicle().weight  # N, of every vehicle once it is scaled
LEAST_LOAD = 0.2  # of that, below which drag no longer falls with the rotors' speed

AVOIDED = 2  # neighbours kept clear of at each stage
PLANES = AVOIDED + 2  # and obstacles


class Member(Record):
    """This drone, or a neighbour that it has heard."""

    id: int = field("drone")
    trust: float = field("1")
    progress: float = field("m")


MEMBER = dtype_of(Member)


class Model(Record):
    """The vehicle as the controller believes it to be, scaled to the benchmark's mass."""

    mass: float = field("kg")
    arm_length: float = field("m")
    inertia: Array = field("kg m²", 3)
    torque_coefficient: float = field("m")
    drag: Array = field("N s/m", 3)
    rotor_drag: Array = field("N s/m", 3)  # more, if the rotors turn twice as fast as in a hover
    disturbance: Array = field("m/s²", 3)  # in the world frame
    min_rotor_thrust: float = field("N")
    max_rotor_thrust: float = field("N")
    max_thrust_rate: float = field("N/s")


class StageLimits(Record):
    """The limits that change along the horizon."""

    max_rates: Array = field("rad/s", 3)
    min_collective_thrust: float = field("N")
    max_collective_thrust: float = field("N")


class ContouringStage(StageLimits):
    """FF-MPCC's parameters at one stage."""

    point: Array = field("m", 3)  # of the lane, where it is linearised
    tangent: Array = field("1", 3)
    progress: float = field("m")  # at that point
    target: Array = field("m", 3)  # the paper's λ
    formation_share: float = field("1")  # of the formation gain
    max_progress_speed: float = field("m/s")
    clear_normals: Array = field("1", 3 * PLANES)  # of the planes that keep it from its neighbours, then from obstacles
    clear_offsets: Array = field("m", PLANES)


CONTOURING_STAGE = dtype_of(ContouringStage)


class ContouringConstants(Model):
    """FF-MPCC's parameters for the whole horizon."""

    gains: Array = field("1 over each term's", 7)
    collision_weight: float = field("1/m²")
    max_progress: float = field("m")
    max_progress_acceleration: float = field("m/s²")
    extra_body_rate: float = field("1")  # times the gain, added to it for a vehicle that turns slowly


CONTOURING_CONSTANTS = dtype_of(ContouringConstants)


class TrackingStage(StageLimits):
    """The baseline's reference at one stage."""

    position: Array = field("m", 3)
    velocity: Array = field("m/s", 3)


TRACKING_STAGE = dtype_of(TrackingStage)


class TrackingConstants(Model):
    """The baseline's parameters for the whole horizon."""

    gains: Array = field("1 over each term's", 4)


TRACKING_CONSTANTS = dtype_of(TrackingConstants)
