"""The one interface that `ffmpcc_agents` may use beside the public names. It is not for users, and may change.

Drawing is apart, in `ffmpcc_env.internal.drawing`, because it loads Matplotlib.
"""

from ..course.atlas import Atlas, Courses, CurveRecord, frame_at, label_at, make_atlas, offset_at, point_at, progress_at
from ..course.hazards import closest_pass, hazards
from ..course.knots import LABEL, arc_length
from ..envs.access import TASK_ATTRIBUTE, stop_autoreset, world_and_view
from ..envs.actions import Actions, action_parts, numbers, read_team_actions, read_wishes
from ..envs.common import check_control
from ..envs.flat import LIMIT, LOOK_AHEAD, NEIGHBOUR_SIZE, OWN_PARTS, OWN_SIZE, Floats, flatten, to_actions, to_control
from ..envs.flat_obstacles import OBSTACLES_SIZE, add_listed
from ..envs.forces import ForceHook, Forces
from ..envs.infos import SAFETY_KEYS
from ..envs.loans import Loan, copy_policy, take_back, warn_of_sharing
from ..envs.observations import (
    MESSAGE_KEYS,
    OBSTACLE_KEYS,
    OWN_KEYS,
    as_dictionary,
    observe_each,
    obstacle_entries,
    obstacles_in_sight,
    pick,
)
from ..envs.single import SingleAgentEnv
from ..envs.vector import FormationVectorEnv
from ..envs.views import FlatView
from ..files.archive import check_format, load_archive, save_archive, versions
from ..files.cache import cache_entry, content_hash, load_entry, replace_file, say_once, store_entry, writable_entry
from ..files.errors import unknown
from ..files.locks import locked
from ..files.safe_yaml import dump_yaml, parse_yaml
from ..files.settings import Count, NonNegative, Positive, Settings
from ..files.sources import read_source, source_hash
from ..files.storage import PathLike, atomic, refuse_to_overwrite, write_text
from ..files.tables import Table, number, printable, to_csv
from ..files.terminal import encodable, spell_out_on_standard_streams
from ..files.text import read_text
from ..logs.scoring import scored_log
from ..numerics.ahead import expect_kernels
from ..numerics.blocks import take_one
from ..numerics.compiling import Array, Indices, Mask, kernel, subroutine
from ..numerics.geometry import (
    UP,
    ZERO,
    Four,
    Quaternion,
    Vector,
    add,
    add_scaled,
    add_scaled_four,
    clip,
    clip_four,
    cross,
    dot,
    four,
    from_rotation_vector,
    inverse,
    lerp,
    lerp_four,
    multiply,
    nearest_on_segment,
    norm,
    normalise,
    put,
    scale,
    subtract,
    times,
    times_four,
    to_body,
    to_world,
    turn,
    unit,
    vector,
)
from ..numerics.kernel_cache import compiler
from ..numerics.layout import (
    ATTITUDE,
    CONTROL_PERIOD,
    CONTROL_RATE,
    GRAVITY,
    MESSAGE,
    OWN,
    PLAN_POINTS,
    PLAN_STEP,
    POSITION,
    RATES,
    STATE_SIZE,
    VELOCITY,
    Message,
    Metrics,
    Own,
    agent_name,
)
from ..numerics.records import Record, Records, dtype_of, field
from ..numerics.sharing import distinct
from ..numerics.shelf import Shelf
from ..numerics.threads import available_cores, in_parallel
from ..numerics.wide import scratch, side_by_side
from ..obstacles.placing import Opening, Placed
from ..obstacles.solids import OBSTACLE, OBSTACLE_SLOTS, Kind, Obstacle, surface, swept_distance
from ..recording.recording import FILE_NAME
from ..scenario.briefing import fleet
from ..scenario.conditions import Conditions, ConditionsLike
from ..scenario.current_briefings import CurrentBriefings, latest_of, say_the_same
from ..scenario.loading import ScenarioLike, scenario_table, shipped_outlines
from ..scenario.obstacles import obstacle_hazards
from ..scenario.scenario import mapped_obstacles, size_of
from ..simulators.bridge import bridge_to
from ..simulators.named import SIMULATORS, SimulatorLike, find_simulator, make_simulator, mode_for, versions_of
from ..vehicle.dynamics import FALLING, integrate, limit_thrusts, mix, motor_decay
from ..vehicle.motion import DRONE, Drone, substeps_of
from ..vehicle.named import NAMED_VEHICLES
from ..vehicle.onboard import RANGE, Control, ControlRange, allocate, control_ranges, rate_loop, velocity_loop
from ..vehicle.parameters import VEHICLE, VehicleRecord, size_factor, vehicle_records
from ..vehicle.state import (
    ATTITUDE_AT,
    POSITION_AT,
    RATES_AT,
    VELOCITY_AT,
    State,
    attitude_of,
    position_of,
    rates_of,
    read_state,
    velocity_of,
    write_state,
)
from ..world.clutter import obstacles_of
from ..world.messages import is_coasting, planned_motion
from ..world.prepared import checked_seed, period_of
from ..world.radio import MESSAGE_BYTES, ON_SCHEDULE
from ..world.reward import ALL_TERMS, REWARD_TERMS
from ..world.score import FAILURE_COST, SCORE_VERSION, UNFLOWN_COST
from ..world.tables import shortest_time
from ..world.world import World

__all__ = [
    "ALL_TERMS",
    "ATTITUDE",
    "ATTITUDE_AT",
    "CONTROL_PERIOD",
    "CONTROL_RATE",
    "DRONE",
    "FAILURE_COST",
    "FALLING",
    "FILE_NAME",
    "GRAVITY",
    "LABEL",
    "LIMIT",
    "LOOK_AHEAD",
    "MESSAGE",
    "MESSAGE_BYTES",
    "MESSAGE_KEYS",
    "NAMED_VEHICLES",
    "NEIGHBOUR_SIZE",
    "OBSTACLE",
    "OBSTACLES_SIZE",
    "OBSTACLE_KEYS",
    "OBSTACLE_SLOTS",
    "ON_SCHEDULE",
    "OWN",
    "OWN_KEYS",
    "OWN_PARTS",
    "OWN_SIZE",
    "PLAN_POINTS",
    "PLAN_STEP",
    "POSITION",
    "POSITION_AT",
    "RANGE",
    "RATES",
    "RATES_AT",
    "REWARD_TERMS",
    "SAFETY_KEYS",
    "SCORE_VERSION",
    "SIMULATORS",
    "STATE_SIZE",
    "TASK_ATTRIBUTE",
    "UNFLOWN_COST",
    "UP",
    "VEHICLE",
    "VELOCITY",
    "VELOCITY_AT",
    "ZERO",
    "Actions",
    "Array",
    "Atlas",
    "Conditions",
    "ConditionsLike",
    "Control",
    "ControlRange",
    "Count",
    "Courses",
    "CurrentBriefings",
    "CurveRecord",
    "Drone",
    "FlatView",
    "Floats",
    "ForceHook",
    "Forces",
    "FormationVectorEnv",
    "Four",
    "Indices",
    "Kind",
    "Loan",
    "Mask",
    "Message",
    "Metrics",
    "NonNegative",
    "Obstacle",
    "Opening",
    "Own",
    "PathLike",
    "Placed",
    "Positive",
    "Quaternion",
    "Record",
    "Records",
    "ScenarioLike",
    "Settings",
    "Shelf",
    "SimulatorLike",
    "SingleAgentEnv",
    "State",
    "Table",
    "Vector",
    "VehicleRecord",
    "World",
    "action_parts",
    "add",
    "add_listed",
    "add_scaled",
    "add_scaled_four",
    "agent_name",
    "allocate",
    "arc_length",
    "as_dictionary",
    "atomic",
    "attitude_of",
    "available_cores",
    "bridge_to",
    "cache_entry",
    "check_control",
    "check_format",
    "checked_seed",
    "clip",
    "clip_four",
    "closest_pass",
    "compiler",
    "content_hash",
    "control_ranges",
    "copy_policy",
    "cross",
    "distinct",
    "dot",
    "dtype_of",
    "dump_yaml",
    "encodable",
    "expect_kernels",
    "field",
    "find_simulator",
    "flatten",
    "fleet",
    "four",
    "frame_at",
    "from_rotation_vector",
    "hazards",
    "in_parallel",
    "integrate",
    "inverse",
    "is_coasting",
    "kernel",
    "label_at",
    "latest_of",
    "lerp",
    "lerp_four",
    "limit_thrusts",
    "load_archive",
    "load_entry",
    "locked",
    "make_atlas",
    "make_simulator",
    "mapped_obstacles",
    "mix",
    "mode_for",
    "motor_decay",
    "multiply",
    "nearest_on_segment",
    "norm",
    "normalise",
    "number",
    "numbers",
    "observe_each",
    "obstacle_entries",
    "obstacle_hazards",
    "obstacles_in_sight",
    "obstacles_of",
    "offset_at",
    "parse_yaml",
    "period_of",
    "pick",
    "planned_motion",
    "point_at",
    "position_of",
    "printable",
    "progress_at",
    "put",
    "rate_loop",
    "rates_of",
    "read_source",
    "read_state",
    "read_team_actions",
    "read_text",
    "read_wishes",
    "refuse_to_overwrite",
    "replace_file",
    "save_archive",
    "say_once",
    "say_the_same",
    "scale",
    "scenario_table",
    "scored_log",
    "scratch",
    "shipped_outlines",
    "shortest_time",
    "side_by_side",
    "size_factor",
    "size_of",
    "source_hash",
    "spell_out_on_standard_streams",
    "stop_autoreset",
    "store_entry",
    "subroutine",
    "substeps_of",
    "subtract",
    "surface",
    "swept_distance",
    "take_back",
    "take_one",
    "times",
    "times_four",
    "to_actions",
    "to_body",
    "to_control",
    "to_csv",
    "to_world",
    "turn",
    "unit",
    "unknown",
    "vector",
    "vehicle_records",
    "velocity_loop",
    "velocity_of",
    "versions",
    "versions_of",
    "warn_of_sharing",
    "world_and_view",
    "writable_entry",
    "write_state",
    "write_text",
]
