"""The policies that fly in `ffmpcc_env` (FF-MPCC, its baselines and learned ones), with training and benchmarking.

The names in `__all__` are public. The modules behind them are not, and may change.
"""

from importlib import metadata as _metadata

from .benchmark.results import Results
from .benchmark.running import bench
from .flying.demonstrations import demonstrations
from .flying.differentiable import differentiable_env
from .flying.environments import gain_tuning_env, residual_env
from .flying.flight import fly
from .flying.layer import mpc_layer
from .flying.registry import make, policy_names
from .integrations.adapters import from_flat, from_sb3, sb3_env
from .policy.interface import Policy
from .policy.team import DronePolicy
from .solvers.interface import SolverUnavailable

__version__ = _metadata.version("ffmpcc")

__all__ = [
    "DronePolicy",
    "Policy",
    "Results",
    "SolverUnavailable",
    "bench",
    "demonstrations",
    "differentiable_env",
    "fly",
    "from_flat",
    "from_sb3",
    "gain_tuning_env",
    "make",
    "mpc_layer",
    "policy_names",
    "residual_env",
    "sb3_env",
]
