"""Fast quadrotor formation flight as a PettingZoo environment.

Make an environment with `parallel_env` for one team, or with `vector_env` for many. Importing this package also
registers "ffmpcc/Formation-v0" with Gymnasium.

The names in `__all__` are public. The modules behind them are not, and may change.
"""

from importlib import metadata as _metadata

import gymnasium
import pettingzoo

from .course.course import Course
from .envs.parallel import FormationEnv as parallel_env
from .envs.parallel import env
from .envs.vector import FormationVectorEnv as vector_env
from .files.errors import InputError
from .logs.scoring import score_log
from .recording.recording import Recording
from .scenario.briefing import Briefing
from .scenario.generator import generate_scenario, training_scenarios
from .scenario.loading import load_scenario, save_scenario, scenario_names
from .scenario.scenario import Scenario
from .simulators.interface import Simulator
from .vehicle.parameters import Vehicle
from .vehicle.rollout import rollout
from .world.offline import measure
from .world.records import Truth

__all__ = [
    "Briefing",
    "Course",
    "InputError",
    "Recording",
    "Scenario",
    "Simulator",
    "Truth",
    "Vehicle",
    "env",
    "generate_scenario",
    "load_scenario",
    "measure",
    "parallel_env",
    "rollout",
    "save_scenario",
    "scenario_names",
    "score_log",
    "training_scenarios",
    "vector_env",
]
__version__ = _metadata.version("ffmpcc")

if hasattr(pettingzoo, "register"):  # older releases have no registry
    pettingzoo.register("parallel", "ffmpcc/formation-v0", entry_point="ffmpcc_env:parallel_env")
    pettingzoo.register("aec", "ffmpcc/formation-v0", entry_point="ffmpcc_env:env")
gymnasium.register(
    "ffmpcc/Formation-v0",
    entry_point="ffmpcc_env.envs.single:SingleAgentEnv",
    vector_entry_point="ffmpcc_env.envs.single:TeamVectorEnv",
)
