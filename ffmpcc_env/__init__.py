"""Fast quadrotor formation flight as a PettingZoo environment.

The names in `__all__` are public. The modules behind them are not, and may change.
"""

import pettingzoo

from .briefing import Briefing
from .course.course import Course
from .envs.parallel import FormationEnv as parallel_env
from .errors import InputError
from .recording import Recording
from .scenario.loading import load_scenario, save_scenario, scenario_names
from .scenario.scenario import Scenario
from .vehicle.motion import rollout
from .vehicle.parameters import Vehicle
from .world.metrics import measure

__all__ = [
    "Briefing",
    "Course",
    "InputError",
    "Recording",
    "Scenario",
    "Vehicle",
    "load_scenario",
    "measure",
    "parallel_env",
    "rollout",
    "save_scenario",
    "scenario_names",
]

pettingzoo.register("parallel", "ffmpcc/formation-v0", entry_point="ffmpcc_env:parallel_env")
