"""The clock, the layout of a state, and the records that the world and its policies exchange."""

from .compiling import record

GRAVITY = 9.81
CONTROL_PERIOD = 0.02
SUBSTEPS = 4
PHYSICS_STEP = CONTROL_PERIOD / SUBSTEPS

# A state: position (world), attitude (wxyz, body to world), velocity (world), rates (body).
POSITION, ATTITUDE, VELOCITY, RATES = slice(0, 3), slice(3, 7), slice(7, 10), slice(10, 13)
STATE_SIZE = 13
STATE_NAMES = ("x", "y", "z", "qw", "qx", "qy", "qz", "vx", "vy", "vz", "wx", "wy", "wz")

# A plan: the positions that a drone expects to pass, from the moment of sending on.
PLAN_POINTS = 21
PLAN_STEP = 0.05

LARGE = 1e9  # bounds the entries of a space that have no physical bound

# What a drone knows of itself.
OWN = record(time=float, state=STATE_SIZE, progress=float, control=4, thrust_limit=float)
# What it last heard from one neighbour.
MESSAGE = record(id=int, heard=int, age=float, state=STATE_SIZE, progress=float, plan=(PLAN_POINTS, 3))


def agent_name(drone: int) -> str:
    return f"drone_{drone}"
