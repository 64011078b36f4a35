"""What flies in `ffmpcc_env`: FF-MPCC, its baselines, learning, and the benchmark.

The names in `__all__` are public. The modules behind them are not, and may change.
"""

from .benchmark.results import Results
from .benchmark.running import bench
from .flight import fly
from .learning.bridge import from_sb3, sb3_env
from .learning.demonstrations import demonstrations
from .learning.environments import gain_tuning_env, residual_env
from .policy import Policy
from .registry import make, policy_names
from .solvers.interface import SolverUnavailable
from .team import DronePolicy

__all__ = [
    "DronePolicy",
    "Policy",
    "Results",
    "SolverUnavailable",
    "bench",
    "demonstrations",
    "fly",
    "from_sb3",
    "gain_tuning_env",
    "make",
    "policy_names",
    "residual_env",
    "sb3_env",
]
