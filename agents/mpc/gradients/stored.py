"""Stored steps. One drone's step is a row of floats that holds all that is needed to solve it again."""

import math
import zlib
from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array, Indices
from ffmpcc_env.core.records import dtype_of
from ffmpcc_env.vehicle.dynamics import DRONE
from ffmpcc_env.vehicle.onboard import CONTROL_RANGE
from ffmpcc_env.vehicle.parameters import VEHICLE

from ...solvers.interface import Batch
from ...solvers.problem import Problem
from ..estimation.estimator import Timing, make_estimator_state
from ..runtime.commands import CommandContext

_ESTIMATE_FIELDS = {
    "observed": DRONE,
    "drones": DRONE,
    "bodies": VEHICLE,
    "nominals": VEHICLE,
    "timings": dtype_of(Timing),
}


class Storage:
    """Writes and reads `steps`, which are arrays of (rows, `size`).

    The first number of a row is a checksum of the layout and of the problem, so that another policy's rows are refused.
    """

    def __init__(self, problem: Problem, stage_time: float) -> None:
        (nx, nu, parameters, constants), stages = problem.sizes, problem.stages
        shapes = {"mark": (), "mode": (), "period": (), "scales": (), "ranges": (CONTROL_RANGE.itemsize // 8,)}
        shapes |= {name: (record.itemsize // 8,) for name, record in _ESTIMATE_FIELDS.items()}
        shapes |= {"states": (stages + 1, nx), "inputs": (stages, nu), "parameters": (stages + 1, parameters)}
        shapes |= {"constants": (constants,)}
        self._layout = np.dtype([(name, float, shape) for name, shape in shapes.items()])
        self.size = sum(map(math.prod, shapes.values()))
        self._mark = zlib.crc32(repr((shapes, _ESTIMATE_FIELDS, problem.fingerprint, stage_time)).encode()) % 2**24
        self._empty = make_estimator_state(np.zeros((0, 0), VEHICLE), 0, 1.0)

    def store_problems(self, steps: Array, indices: Indices, batch: Batch) -> None:
        """Write the initial trajectories and the parameters of a batch into the rows `indices` of `steps`."""
        rows = steps.view(self._layout)[:, 0]
        for name, values in zip(batch._fields, batch, strict=True):
            rows[name][indices] = values

    def store_context(self, steps: Array, selected: Indices, context: CommandContext) -> None:
        """Write the estimates and the control settings into `steps`. Step i gets row `selected[i]` of the `context`."""
        rows = steps.view(self._layout)[:, 0]
        rows["mark"], rows["mode"], rows["period"] = self._mark, context.mode, context.period
        rows["scales"] = context.estimates.scales[selected]
        for name, records in [
            ("ranges", context.ranges),
            *((name, getattr(context.estimates, name)) for name in _ESTIMATE_FIELDS),
        ]:
            rows[name] = records.reshape(-1, 1).view(float)[selected]  # none of their integer fields is read again

    def check(self, steps: Array) -> None:
        """Raise `InputError` unless all the steps have this layout and problem, and share a control mode and rate."""
        if steps.shape[1] != self.size or (steps[:, 0] != self._mark).any():
            raise InputError(
                "these are not steps of this layer. Store `layer.last_step` whole, and replay it with the same policy, "
                "options and release."
            )
        if (steps[:, 1:3] != steps[:1, 1:3]).any():
            raise InputError("these steps have several control modes or control rates. Replay each kind by itself.")

    def problems(self, steps: Array) -> Batch:
        """Return the stored problems. The initial trajectories are copies, because a solver overwrites them."""
        rows = steps.view(self._layout)[:, 0]
        return Batch(rows["states"].copy(), rows["inputs"].copy(), rows["parameters"], rows["constants"])

    def context(self, steps: Array) -> CommandContext:
        """Return the stored context. Its estimates have no filters, which are not needed for computing a control."""
        rows = steps.view(self._layout)[:, 0]
        records: dict[str, Any] = {
            name: rows[name].copy().view(record)[:, 0] for name, record in _ESTIMATE_FIELDS.items()
        }
        estimates = self._empty._replace(scales=rows["scales"].copy(), **records)
        return CommandContext(
            estimates, rows["ranges"].copy().view(CONTROL_RANGE), int(rows["mode"][0]), float(rows["period"][0])
        )
