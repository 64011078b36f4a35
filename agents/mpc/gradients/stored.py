"""One drone's step as a row of numbers, which holds all that it takes to solve it again."""

import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array, Indices
from ffmpcc_env.core.records import Records, dtype_of
from ffmpcc_env.vehicle.dynamics import DRONE
from ffmpcc_env.vehicle.onboard import CONTROL_RANGE, ControlRange
from ffmpcc_env.vehicle.parameters import VEHICLE

from ...solvers.interface import Batch
from ...solvers.problem import Problem
from ..estimation.estimator import EstimatorState, Timing, make_estimator_state

_RECORDS = {"observed": DRONE, "drones": DRONE, "bodies": VEHICLE, "nominals": VEHICLE, "timings": dtype_of(Timing)}


class Setting(NamedTuple):
    """What turns some rows' plans into controls."""

    beliefs: EstimatorState  # without the filters
    ranges: Records[ControlRange]  # (rows, 1)
    mode: int
    period: float


class Storage:
    """The layout of a row. Its first number names the layout and the problem, so that no other row passes."""

    def __init__(self, problem: Problem, stage_time: float) -> None:
        (nx, nu, parameters, constants), stages = problem.sizes, problem.stages
        shapes = {"mark": (), "mode": (), "period": (), "scales": (), "ranges": (CONTROL_RANGE.itemsize // 8,)}
        shapes |= {name: (record.itemsize // 8,) for name, record in _RECORDS.items()}
        shapes |= {"states": (stages + 1, nx), "inputs": (stages, nu), "parameters": (stages + 1, parameters)}
        shapes |= {"constants": (constants,)}
        self._layout = np.dtype([(name, float, shape) for name, shape in shapes.items()])
        self.size = sum(map(math.prod, shapes.values()))
        self._mark = zlib.crc32(repr((shapes, _RECORDS, problem.fingerprint, stage_time)).encode()) % 2**24
        self._empty = make_estimator_state(np.zeros((0, 0), VEHICLE), 0, 1.0)

    def store_problems(self, steps: Array, places: Indices, batch: Batch) -> None:
        rows = steps.view(self._layout)[:, 0]
        for name, values in zip(batch._fields, batch, strict=True):
            rows[name][places] = values

    def store_setting(self, steps: Array, chosen: Indices, setting: Setting) -> None:
        """`chosen` are the rows of the setting that the steps are of."""
        rows = steps.view(self._layout)[:, 0]
        rows["mark"], rows["mode"], rows["period"] = self._mark, setting.mode, setting.period
        rows["scales"] = setting.beliefs.scales[chosen]
        for name, records in [
            ("ranges", setting.ranges),
            *((name, getattr(setting.beliefs, name)) for name in _RECORDS),
        ]:
            rows[name] = records.reshape(-1, 1).view(float)[chosen]  # no whole number among them is read

    def check(self, steps: Array) -> None:
        if steps.shape[1] != self.size or (steps[:, 0] != self._mark).any():
            raise InputError(
                "these are not steps of this layer. Store `layer.last_step` whole, and replay it with the same policy, "
                "options and release."
            )
        if (steps[:, 1:3] != steps[:1, 1:3]).any():
            raise InputError("these steps have several control modes or control rates. Replay each kind by itself.")

    def problems(self, steps: Array) -> Batch:
        rows = steps.view(self._layout)[:, 0]
        return Batch(rows["states"].copy(), rows["inputs"].copy(), rows["parameters"], rows["constants"])

    def setting(self, steps: Array) -> Setting:
        rows = steps.view(self._layout)[:, 0]
        records: dict[str, Any] = {name: rows[name].copy().view(record)[:, 0] for name, record in _RECORDS.items()}
        beliefs = self._empty._replace(scales=rows["scales"].copy(), **records)
        return Setting(
            beliefs, rows["ranges"].copy().view(CONTROL_RANGE), int(rows["mode"][0]), float(rows["period"][0])
        )
