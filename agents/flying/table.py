"""A flight's metrics as a table."""

from typing import Any

from ffmpcc_env import Recording
from ffmpcc_env.internal import Table, number

# A title, the factor to its unit, and the digits.
_SHOWN = {
    "completion_time": ("completion time (s)", 1, 2),
    "sfte": ("SFTE (m)", 1, 3),
    "mapde": ("MAPDE (m)", 1, 3),
    "shape_error": ("shape error", 1, 5),
    "path_error_mean": ("distance from lane, mean (m)", 1, 3),
    "path_error_max": ("distance from lane, most (m)", 1, 3),
    "min_separation": ("least separation (m)", 1, 2),
    "min_clearance": ("least clearance (m)", 1, 2),
    "max_speed": ("top speed (m/s)", 1, 1),
    "cost": ("cost (score 2)", 1, 2),
    "solver_failures": ("solver failures", 1, 0),
    "solve_time": ("solve time, one drone (ms)", 1000, 2),
    "wall_time": ("wall time (s)", 1, 2),
}


def metrics_table(recording: Recording) -> Table:
    metrics: Any = recording.metrics
    rows = [
        [title, number(None if metrics.get(name) is None else factor * metrics[name], digits)]
        for name, (title, factor, digits) in _SHOWN.items()
    ]
    outcome = metrics["outcome"] + (f" (in {recording.simulator})" if recording.simulator else "")
    outcome += "" if recording.forces is None else ", with external forces"
    return Table([recording.scenario.name, recording.policy], [["outcome", outcome], *rows])
