"""What flies in `ffmpcc_env`: FF-MPCC, its baselines, and the benchmark.

The names in `__all__` are public. The modules behind them are not, and may change.
"""

from .benchmark.results import Results
from .benchmark.running import bench
from .flight import fly
from .policy import Policy
from .registry import make, policy_names
from .solvers.interface import SolverUnavailable
from .team import DronePolicy

__all__ = ["DronePolicy", "Policy", "Results", "SolverUnavailable", "bench", "fly", "make", "policy_names"]
